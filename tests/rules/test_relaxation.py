import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jorsl
from jorsl.sweeps import shard
from jorsl.sweeps.batching import Batching
from tests import reference
from tests.data import paper_rows, run_from_seed

AUTO = jorsl.optimal_rate(relaxation="auto")
LINEAR = jorsl.Network(lambda key, x, y: jnp.zeros_like(x), lambda w, x: (w @ x)[None])
SEEDS = 16


def flipping(rows, flip_at):
    """A noisy linear regression whose weights change sign."""
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, 5))
    y = np.where(np.arange(rows) < flip_at, 1, -1) * x.sum(axis=1) + 0.1 * random.normal(size=rows)
    return x, y[:, None]


def records(plant, **options):
    u, y = jax.vmap(lambda key: plant(key, **options))(jax.random.split(jax.random.key(3), SEEDS))
    return jnp.concatenate([u, y], axis=-1)[:, :-1], y[:, 1:]


def test_weights_and_rates_equal_the_equations(x64):
    x, y = flipping(700, 500)
    state, trace = run_from_seed(jorsl.learner(LINEAR, AUTO), x, y)
    weights, rates = reference.relaxed_nlms(x, y[:, 0])
    np.testing.assert_allclose(state.params, weights, atol=1e-9)
    np.testing.assert_allclose(trace.rate, rates, atol=1e-9)


def test_the_scale_of_the_loss_changes_nothing(x64):
    rules = AUTO, optax.chain(optax.scale(1 / 32), AUTO)
    plain, scaled = (run_from_seed(jorsl.learner(LINEAR, rule), *flipping(700, 500))[1] for rule in rules)
    np.testing.assert_allclose(plain.error, scaled.error, atol=1e-9)


def test_after_a_long_calm_it_is_near_the_noise_and_still_follows_a_change():
    rules = AUTO, jorsl.optimal_rate()
    auto, plain = (
        np.square(run_from_seed(jorsl.learner(LINEAR, one), *flipping(50_200, 50_000))[1].error)
        for one in rules
    )
    assert auto[25_000:50_000].mean() < 1.05 * 0.1**2 < 0.6 * plain[25_000:50_000].mean()
    assert auto[50_000:].sum() < 1.5 * plain[50_000:].sum()


def test_it_has_a_gradient_from_the_first_sample_on(x64):
    x, y = flipping(30, 30)
    error = jax.jit(
        lambda gain: jnp.sum(run_from_seed(jorsl.learner(LINEAR, AUTO), x, y + gain * x[:, :1])[1].error ** 2)
    )
    np.testing.assert_allclose(jax.grad(error)(1.0), (error(1 + 1e-6) - error(1 - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("excitation", ["sine", "random"])
def test_it_matches_the_best_fixed_rate_at_any_noise(excitation):
    builds = {
        "auto": lambda hidden: jorsl.learner(jorsl.mlp(hidden, capacity=20), AUTO),
        "fixed": lambda hidden, rate: jorsl.learner(jorsl.mlp(hidden, capacity=20), optax.sgd(rate)),
    }
    for noise in (1e-5, 1e-3, 3e-2):
        rows = records(jorsl.plants.sha_bajic, noise=noise, excitation=excitation)
        axes = {"hidden": [10, 20], "rate": np.geomspace(0.03, 0.7, 10)}
        auto, fixed = np.median(jorsl.sweep(builds, *rows, seeds=SEEDS, axes=axes).mse, axis=-1).min(axis=-1)
        assert (auto < 1.03 * fixed).all(), noise


def test_it_recovers_from_a_jump_nearly_as_fast_as_the_full_step():
    build = lambda rule: lambda: jorsl.learner(jorsl.mlp(10, output="linear"), rule)
    builds = {"plain": build(jorsl.optimal_rate()), "auto": build(AUTO)}
    error = jorsl.sweep(builds, *records(jorsl.plants.drifting), seeds=SEEDS, keep="error").trace.error
    squares = np.square(error).sum(axis=-1).mean(axis=1)
    after = np.lib.stride_tricks.sliding_window_view(squares[:, 1999:], 20, axis=1).mean(axis=-1)
    plain, auto = np.argmax(after < 2 * squares[0, 1500:1999].mean(), axis=1)
    assert 0 < auto < 1.5 * plain


def test_it_takes_the_noise_out_of_forgetting_too():
    build = lambda relaxation: (
        lambda: jorsl.learner(
            jorsl.mlp(10), jorsl.optimal_rate(jorsl.variable_forgetting(100), relaxation=relaxation)
        )
    )
    rows = records(jorsl.plants.sha_bajic, noise=1e-2)
    plain, auto = np.median(
        jorsl.sweep({"plain": build(1.0), "auto": build("auto")}, *rows, seeds=SEEDS).mse, axis=1
    )
    assert auto < 0.7 * plain


def test_a_large_sweep_runs_it_in_lanes(monkeypatch):
    chosen, choose = [], shard.choose_batching
    monkeypatch.setattr(shard, "choose_batching", lambda *job: chosen.append(choose(*job)) or chosen[-1])
    online, (x, y) = jorsl.learner(jorsl.mlp(10), AUTO), paper_rows(2000)
    result = jorsl.sweep(lambda: online, x, y, seeds=1024)
    assert set(chosen) == {Batching.LANES}
    np.testing.assert_allclose(
        result.mse[0], jorsl.running_mse(run_from_seed(online, x, y)[1].error)[-1], rtol=1e-3
    )
