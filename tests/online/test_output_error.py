import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jorsl
from tests.data import assert_trees_close, error_from_rest, lag, levels, noisy, paper_rows, run_from_seed

LINE = jorsl.mlp((), output="linear")


@pytest.mark.parametrize("rule", ["sgd", "optimal rate"])
def test_it_is_the_recursive_output_error_method(x64, rule):
    """On ŷ = θ · (u, ŷ(t−1), ŷ(t−2)), with the recursion written out."""
    u = levels(60, 2)
    y = noisy(lag(u), 0.1)
    x = np.column_stack([u[1:-1], y[1:-1], y[:-2]])
    theta, fed, slopes, expected = np.array([0.1, 0.5, 0.1]), x[0, 1:], np.zeros((2, 3)), []
    network = jorsl.Network(lambda *_, start=theta: jnp.asarray(start), lambda w, x: (w @ x)[None])
    for row, target in zip(x, y[2:], strict=True):
        expected.append(y_hat := theta @ (own := np.r_[row[0], fed]))
        slope = own + theta[1:] @ slopes
        theta = theta + (0.02 if rule == "sgd" else 0.1 / (slope @ slope)) * (target - y_hat) * slope
        fed, slopes = np.r_[y_hat, fed[0]], np.array([slope, slopes[0]])
    optimizer = optax.sgd(0.02) if rule == "sgd" else jorsl.optimal_rate(relaxation=0.1)
    state, trace = run_from_seed(jorsl.output_error(network, optimizer, na=2), x, y[2:, None])
    np.testing.assert_allclose(trace.prediction[:, 0], expected, atol=1e-10)
    np.testing.assert_allclose(state.params, theta, atol=1e-10)


def test_a_sweep_gives_what_run_gives_under_jit():
    x, y = paper_rows(60)
    build = lambda rate: jorsl.output_error(jorsl.mlp(3), optax.sgd(rate))
    swept = jorsl.sweep(build, x, y, seeds=2, axes={"rate": [0.01, 0.1]}, keep="error")
    alone = jax.jit(lambda seed: run_from_seed(build(0.1), x, y, seed)[1].error)(1)
    assert_trees_close(swept.trace.error[1, 1], alone, atol=1e-4)


def test_an_unstable_network_starts_again_and_a_gap_is_run_through():
    x, y = np.ones((400, 2), np.float32), np.ones((400, 1), np.float32)
    x[100, 0] = y[200:210] = np.nan
    doubling = jorsl.Network(lambda *_: jnp.full(1, 2.0), lambda w, x: w * x[1])
    _, trace = run_from_seed(jorsl.output_error(doubling, optax.sgd(0.0)), x, y)
    assert trace.prediction[:6, 0].tolist() == [2, 4, 8, 16, 2, 4]
    assert np.nanmax(trace.prediction) == 16 and np.isfinite(trace.prediction[101:]).all()


def test_under_identify_it_is_not_biased_by_noise():
    y = noisy(lag(u := levels(3000)), 0.3)
    biased, unbiased = (
        error_from_rest(jorsl.identify(u, y, lags=1, learner=make(LINE, jorsl.gauss_newton(0.999)))[0])
        for make in (jorsl.learner, jorsl.output_error)
    )
    assert unbiased < 0.05 and biased > 0.2


def test_lags_that_x_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="na must be a whole number"):
        jorsl.output_error(LINE, optax.sgd(0.1), na=0)
    with pytest.raises(ValueError, match="must end with 3 lags of each of 2 outputs"):
        run_from_seed(jorsl.output_error(LINE, optax.sgd(0.1), na=3), *paper_rows(5))
