import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jorsl
from tests import reference
from tests.data import assert_trees_close, paper_rows, run_from_seed

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")


@pytest.mark.parametrize("u0", [1.0, 1.6])
@pytest.mark.parametrize("forgetting", [0.0, 0.5, "variable"])
def test_weights_and_rates_equal_the_papers_matrices(forgetting, u0):
    ours, theirs = forgetting, lambda e: forgetting
    if forgetting == "variable":
        ours, theirs = jorsl.variable_forgetting(100), reference.variable_forgetting(100)
    x, y = paper_rows(50)
    learner = jorsl.learner(jorsl.mlp(10, shape_factor=u0), jorsl.optimal_rate(ours, restart=False))
    start = learner.init(jax.random.key(0), x[0], y[0])
    state, trace = jorsl.run(learner, start, x, y)
    expected = reference.sha_bajic(*reference.matrices(start.params), np.array(x), np.array(y), theirs, u0)
    assert_trees_close((*reference.matrices(state.params), trace.rate, trace.forgetting), expected, atol=1e-9)


def test_the_two_halves_chain_into_the_whole():
    x, y = paper_rows(50)
    halves = optax.chain(jorsl.recursive_gradient(0.5), optax.scale(-1), jorsl.scale_by_optimal_rate())
    traces = [
        run_from_seed(jorsl.learner(jorsl.mlp(10), rule), x, y)[1]
        for rule in (halves, jorsl.optimal_rate(0.5, restart=False))
    ]
    assert_trees_close(*traces, atol=1e-12)


def steps(rule, count):
    """Each step's update, rate and gradient, with its error before and, linearised, after."""
    network, (x, y) = jorsl.mlp(10), paper_rows(count)
    params = network.init(jax.random.key(0), x[0], y[0])

    @jax.jit
    def step(params, state, x, y):
        residual_fn = lambda p: y - network.apply(p, x)
        gradient = jax.grad(lambda p: 0.5 * jnp.sum(residual_fn(p) ** 2))(params)
        update, state = rule.update(gradient, state, params, residual_fn=residual_fn)
        return update, state, gradient, *jax.jvp(residual_fn, (params,), (update,))

    state, flat = (
        rule.init(params),
        lambda tree: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]),
    )
    for row in zip(x, y, strict=True):
        update, state, gradient, error, change = step(params, state, *row)
        params = optax.apply_updates(params, update)
        yield flat(update), float(state.rate), flat(gradient), np.array(error), np.array(change)


def test_momentum_form_of_section_3_3():
    history = list(steps(jorsl.optimal_rate(0.6, restart=False), 20))
    for (before, rate_before, *_), (update, rate, gradient, *_) in zip(history, history[1:], strict=False):  # noqa: RUF007
        np.testing.assert_allclose(update, -rate * gradient + rate / rate_before * 0.6 * before, atol=1e-12)


def test_projection_of_section_3_4():
    for *_, error, change in steps(jorsl.optimal_rate(0.6, restart=False), 20):
        M = np.eye(2) - np.outer(change, change) / (change @ change)
        np.testing.assert_allclose(error + change, M @ error, atol=1e-12)
        assert np.linalg.norm(error + change) < np.linalg.norm(error)


def test_restart_keeps_the_rate_positive_where_the_paper_does_not():
    rates = {
        restart: [step[1] for step in steps(jorsl.optimal_rate(0.9, restart=restart), 100)]
        for restart in (True, False)
    }
    assert min(rates[True]) > 0 > min(rates[False])


def test_relaxation_scales_the_step():
    full, half = (next(steps(jorsl.optimal_rate(relaxation=relaxation), 1))[0] for relaxation in (1.0, 0.5))
    np.testing.assert_allclose(half, full / 2, atol=1e-15)


def test_a_direction_that_barely_moves_the_output_gets_a_short_step():
    w, residual_fn, direction = jnp.zeros(2), lambda w: 1 - w[0], jnp.array([1e-3, 1.0])
    for longest, length in ((None, 1e3), (5.0, 1e-3)):
        rule = jorsl.scale_by_optimal_rate(longest=longest)
        update, _ = rule.update(direction, rule.init(w), w, residual_fn=residual_fn)
        assert update[1] == pytest.approx(length, rel=1e-5)


def test_after_adam_no_seed_is_unstable():
    build = lambda: jorsl.learner(jorsl.mlp(10), optax.chain(optax.adam(1.0), jorsl.scale_by_optimal_rate()))
    mse = jorsl.sweep(build, *paper_rows(5000), seeds=16).mse
    # Measured: a median of 0.0056 and a worst of 0.0121. Once the guard trips it shortens every step, so those seeds
    # learn more slowly, and 0.006 holds only for the median. A run that diverges ends above 0.3.
    assert np.median(mse) < 0.006 and mse.max() < 0.015


def test_after_adam_one_output_with_collinear_inputs_is_stable():
    random = np.random.default_rng(0)
    x = random.normal(size=(3000, 1)) + 0.3 * random.normal(size=(3000, 6))
    y = x[:, :1] - x[:, 1:2] + 0.1 * random.normal(size=(3000, 1))
    rule = optax.chain(optax.adam(1.0), jorsl.scale_by_optimal_rate())
    trace = run_from_seed(jorsl.learner(jorsl.mlp(10, output="linear", bypass=True), rule), x, y)[1]
    assert trace.error[-1000:].std() < 0.2


def test_each_forgetting_factor_follows_section_3_5():
    x, y = paper_rows(40)
    run = lambda rule: run_from_seed(jorsl.learner(jorsl.mlp(4), jorsl.optimal_rate(rule)), x, y)[1]
    startup = 1 - np.exp(-np.arange(1, 41) / 20)
    np.testing.assert_allclose(run(jorsl.startup_forgetting(20)).forgetting, startup, atol=1e-12)
    trace, product = run(jorsl.adaptive_forgetting(20)), reference.variable_forgetting(20)
    np.testing.assert_allclose(
        trace.forgetting * startup, [product(e) for e in np.array(trace.error)], atol=1e-12
    )


def test_the_rival_schedule_drives_plain_sgd():
    rule = optax.sgd(jorsl.inverse_time_decay(0.5, 0.02))
    trace = run_from_seed(jorsl.learner(jorsl.mlp(4), rule), *paper_rows(30))[1]
    np.testing.assert_allclose(trace.rate, 0.5 / (1 + np.arange(30) * 0.02 * 0.5), rtol=1e-6)
