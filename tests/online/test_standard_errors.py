import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jorsl
from tests.data import assert_trees_close, run_from_seed

X = np.random.default_rng(0).normal(size=(200, 3)) * [1, 10, 0]
Y = X @ [[1], [2], [3]] + 0.5 * np.random.default_rng(1).normal(size=(200, 1))
LINEAR = jorsl.mlp((), output="linear")


def test_for_a_linear_model_they_are_those_of_ridge_regression(x64):
    rule = optax.chain(
        jorsl.gauss_newton(prior=4.0, noise=0.25, noise_memory=None, outlier=None), optax.scale(1)
    )
    state, _ = run_from_seed(jorsl.learner(LINEAR, rule), X, Y)
    design = np.c_[X, np.ones(200)]
    expected = np.sqrt(np.diag(np.linalg.inv(design.T @ design / 0.25 + np.eye(4) / 4)))
    errors = jorsl.standard_errors(state)
    assert_allclose(errors.layers[0].weight, expected[None, :3])
    assert_allclose(errors.layers[0].bias, expected[3:])
    assert_trees_close(jorsl.standard_errors(state.opt_state, state.params), errors)


def test_with_the_noise_estimated_they_cover_the_truth():
    def one(key):
        x, noise = jax.random.normal(key, (2, 500, 1))
        return run_from_seed(jorsl.learner(LINEAR, jorsl.gauss_newton()), x, x + noise)[0]

    states = jax.vmap(one)(jax.random.split(jax.random.key(0), 200))
    error = jnp.abs(states.params.layers[0].weight - 1)
    assert 0.85 < np.mean(error < 1.96 * jorsl.standard_errors(states).layers[0].weight) < 0.99


def test_a_state_without_one_gain_matrix_for_its_parameters_is_refused():
    start = lambda learner: learner.init(jax.random.key(0), X[0], Y[0])
    learner = jorsl.learner(LINEAR, jorsl.gauss_newton())
    for arguments, message in [
        ([start(jorsl.learner(LINEAR, jorsl.optimal_rate()))], "gauss_newton"),
        ([start(jorsl.ensemble([learner, learner]))], "needs one"),
        ([start(learner).opt_state], r"\(opt_state, params\)"),
        ([start(learner).opt_state, jnp.zeros(2)], "2 parameters but the gain matrix is for 4"),
    ]:
        with pytest.raises(ValueError, match=message):
            jorsl.standard_errors(*arguments)
