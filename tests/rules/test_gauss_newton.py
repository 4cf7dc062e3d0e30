import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorsl
from tests import reference
from tests.data import paper_rows, run_from_seed

LINEAR = jorsl.Network(lambda key, x, y: jnp.zeros((len(x), len(y)), x.dtype), lambda w, x: x @ w)
TEXTBOOK = {"noise": 1.0, "noise_memory": None, "outlier": None}


def linear_rows(rows, noise=(0.1, 0.1), inputs=4):
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, inputs))
    return x, x @ random.normal(size=(inputs, len(noise))) + noise * random.normal(size=(rows, len(noise)))


@pytest.mark.parametrize("forgetting", [1.0, 0.95])
def test_on_a_linear_model_it_is_rls_and_weighted_ridge_regression(x64, forgetting):
    x, y = linear_rows(200)
    state, trace = run_from_seed(
        jorsl.learner(LINEAR, jorsl.gauss_newton(forgetting, prior=10.0, **TEXTBOOK)), x, y
    )
    np.testing.assert_allclose(trace.error, reference.rls(x, y, forgetting, 10.0)[0], atol=1e-9)
    weight = forgetting ** np.arange(199, -1, -1)
    ridge = np.linalg.solve(x.T * weight @ x + weight[0] / 10 * np.eye(4), x.T * weight @ y)
    np.testing.assert_allclose(state.params, ridge, atol=1e-9)


def test_one_mini_batch_is_ridge_regression(x64):
    (x, y), w, rule = linear_rows(30), jnp.zeros((4, 2)), jorsl.gauss_newton(prior=2.0, **TEXTBOOK)
    step, _ = rule.update(-x.T @ y, rule.init(w), w, residual_fn=lambda w: y - x @ w)
    np.testing.assert_allclose(step, np.linalg.solve(x.T @ x + np.eye(4) / 2, x.T @ y), atol=1e-10)


def test_with_drift_on_a_network_it_is_the_extended_kalman_filter(x64):
    (x, y), network = paper_rows(30), jorsl.mlp(3)
    learner = jorsl.learner(
        network, jorsl.gauss_newton(drift=0.01, noise=0.01, noise_memory=None, outlier=None)
    )
    w, unravel = jax.flatten_util.ravel_pytree(learner.init(jax.random.key(0), x[0], y[0]).params)
    P, apply = np.eye(len(w)), lambda w, x: network.apply(unravel(w), x)
    linearise = jax.jit(lambda w, x: (jax.jacobian(apply)(w, x), apply(w, x)))
    for row, target in zip(x, y, strict=True):
        H, y_hat = map(np.array, linearise(w, row))
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.01 * np.eye(2))
        w, P = w + gain @ (target - y_hat), P - gain @ H @ P
        P += np.diag(np.minimum(0.01 * 0.01, 1 - np.diag(P)))
    np.testing.assert_allclose(
        jax.flatten_util.ravel_pytree(run_from_seed(learner, x, y)[0].params)[0], w, atol=1e-9
    )


def test_each_outputs_noise_is_estimated_even_through_gaps(x64):
    x, y = linear_rows(4000, noise=(1e-3, 0.5))
    y[::2, 1] = np.nan
    state, _ = run_from_seed(jorsl.learner(LINEAR, jorsl.gauss_newton(noise=1e-6, noise_memory=200)), x, y)
    np.testing.assert_allclose(state.opt_state.noise[:2] ** 0.5, [1e-3, 0.5], rtol=0.15)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("quiet", ["zeros", "steady", "noisy"])
def test_covariance_stays_bounded_and_positive_through_a_million_quiet_samples(x64, dtype, quiet):
    x, y = (part.astype(dtype) for part in linear_rows(400, noise=(0.01,)))
    learner = jorsl.learner(LINEAR, jorsl.gauss_newton(0.95, drift=1e-3))
    state, _ = run_from_seed(learner, x, y)
    level = np.ones((1_000_000, 1), dtype) * (quiet != "zeros")
    noise = (quiet == "noisy") * 0.01 * np.random.default_rng(1).normal(size=level.shape).astype(dtype)
    state, trace = jorsl.run(learner, state, level * x[0], level * y[0] + noise)
    P = np.array(state.opt_state.covariance, float)
    assert not trace.status.any()
    np.testing.assert_allclose(P, P.T, atol=1e-4 * P.max())
    assert np.linalg.eigvalsh(P + P.T).min() > 0 and P.max() <= 100.01
    assert jorsl.run(learner, state, x, -y)[1].error[-100:].std() < 0.015


@pytest.mark.parametrize("forgetting", [0.98, jorsl.variable_forgetting(100)])
def test_forgetting_follows_a_jump_beside_an_input_that_never_moves(x64, forgetting):
    x, y = linear_rows(3000, noise=(0.01,))
    x, y[2000:] = np.column_stack([x, np.zeros(3000)]), -y[2000:]
    errors = [
        run_from_seed(jorsl.learner(LINEAR, jorsl.gauss_newton(rule, **TEXTBOOK)), x, y)[1].error
        for rule in (forgetting, 1.0)
    ]
    assert errors[0][-200:].std() < 0.2 * errors[1][-200:].std()


@pytest.mark.parametrize("forgetting", [1.0, 0.9999])
def test_float32_survives_a_network_whose_variances_shrink_by_many_orders(forgetting):
    x = np.random.default_rng(0).uniform(-2, 2, (20_000, 2)).astype("float32")
    learner = jorsl.learner(jorsl.mlp(16, output="linear"), jorsl.gauss_newton(forgetting, outlier=None))
    trace = run_from_seed(learner, x, np.sin(x[:, :1]) * np.cos(x[:, 1:]))[1]
    assert not trace.status.any() and np.abs(trace.error[5000:]).max() < 0.1


def test_one_wild_target_barely_moves_the_weights(x64):
    x, y = linear_rows(500)
    wild = y.copy()
    wild[-1, 0] = 1e6
    clean, hit = (
        run_from_seed(jorsl.learner(LINEAR, jorsl.gauss_newton()), x, one)[0].params for one in (y, wild)
    )
    np.testing.assert_allclose(hit, clean, atol=2e-3)


def test_too_many_weights_are_refused():
    with pytest.raises(ValueError, match="at most 10,000 weights, got 10,001"):
        jorsl.gauss_newton().init(jnp.zeros(10_001))
