"""Derivatives of a whole run by a learner's settings, and the memory that they take."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jorsl
from tests.data import assert_trees_close, paper_rows, run_from_seed


def loss_of(rule, x, y, hidden=3, **options):
    learner = jorsl.learner(jorsl.mlp(hidden, output="linear"), rule)
    _, trace = jorsl.run(learner, learner.init(jax.random.key(0), x[0], y[0]), x, y, **options)
    return jnp.mean(trace.error**2)


@pytest.mark.parametrize(
    ("rule", "default", "inward"),
    [
        (jorsl.gauss_newton, 1.0, -1),
        (lambda drift: jorsl.gauss_newton(drift=drift), 0.0, 1),
        (jorsl.optimal_rate, 0.0, 1),
    ],
    ids=["forgetting", "drift", "momentum"],
)
def test_at_a_default_on_a_bound_the_gradient_is_the_slope_toward_the_inside(x64, rule, default, inward):
    x, y = paper_rows(200)
    # An input that has not yet moved leaves some variances exactly at their priors, and so does a shock.
    x = x.at[:20, 0].set(0)
    y = y.at[150].add(3)
    loss = jax.jit(jax.value_and_grad(lambda setting: loss_of(rule(setting), x, y)))
    step = inward * 1e-9
    value, gradient = loss(default)
    assert_allclose(gradient, (loss(default + step)[0] - value) / step, rtol=1e-3)


@pytest.mark.parametrize("checkpoint", [True, 10, 1000])
def test_checkpoints_change_neither_the_run_nor_its_gradient(x64, quick_compile, checkpoint):
    x, y = paper_rows(50)
    learner = jorsl.learner(jorsl.mlp(2), jorsl.optimal_rate())
    start = learner.init(jax.random.key(0), x[0], y[0])
    assert_trees_close(
        jorsl.run(learner, start, x, y, checkpoint=checkpoint), run_from_seed(learner, x, y), atol=1e-10
    )
    gradient = lambda **options: jax.grad(lambda f: loss_of(jorsl.optimal_rate(f), x, y, **options))(0.1)
    assert_allclose(gradient(checkpoint=checkpoint), gradient(), rtol=1e-9, equal_nan=False)


def test_with_checkpoints_a_gradient_keeps_a_small_share_of_the_arrays():
    x, y = paper_rows(2500)

    def kept(checkpoint):
        loss = lambda forgetting: loss_of(jorsl.gauss_newton(forgetting), x, y, checkpoint=checkpoint)
        pull_back = jax.eval_shape(lambda forgetting: jax.vjp(loss, forgetting)[1], 0.99)
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert kept(True) < kept(False) / 50


@pytest.mark.parametrize("checkpoint", [0, 2.5, "yes"])
def test_a_checkpoint_that_is_no_number_of_rows_is_refused(checkpoint):
    with pytest.raises(ValueError, match="checkpoint must be"):
        loss_of(jorsl.optimal_rate(), *paper_rows(5), checkpoint=checkpoint)


def test_drift_does_not_raise_a_variance_that_is_at_its_prior_and_its_gradient_agrees():
    def variance_of_unused_weight(drift):
        learner = jorsl.learner(jorsl.mlp((), output="linear"), jorsl.gauss_newton(drift=drift))
        state, _ = run_from_seed(learner, jnp.zeros((5, 1)), jnp.ones((5, 1)))
        return state.opt_state.variances[0]

    assert jax.value_and_grad(variance_of_unused_weight)(0.0) == (1, 0)
