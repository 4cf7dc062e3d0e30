import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jorsl
from tests.data import mimo, run_from_seed

U = np.arange(1.0, 17.0).reshape(8, 2)
Y = -U


def test_they_come_channel_by_channel_with_the_newest_first():
    x, y = jax.jit(jorsl.regressors, static_argnums=2)(U, Y, jorsl.Lags(na=(2, 1), nb=(1, 2), nk=(0, 2)))
    expected = [
        [U[t, 0], U[t - 2, 1], U[t - 3, 1], Y[t - 1, 0], Y[t - 2, 0], Y[t - 1, 1]] for t in range(3, 8)
    ]
    assert_array_equal(x, expected)
    assert_array_equal(y, Y[3:])


def test_vectors_time_series_and_batches_are_taken():
    assert_array_equal(jorsl.regressors(U[:, 0], Y[:, 0], 1)[0], np.c_[U[:-1, 0], Y[:-1, 0]])
    assert_array_equal(jorsl.regressors(None, Y, 1)[0], Y[:-1])
    x, y = jorsl.regressors(np.stack([U, 2 * U]), np.stack([Y, 2 * Y]), 2)
    assert_array_equal(x[1], 2 * jorsl.regressors(U, Y, 2)[0])
    assert y.shape == (2, 6, 2)


def test_they_are_what_a_learner_sees_inside_an_identifier(x64):
    u, y = mimo(60)
    lags = jorsl.Lags((2, 1), (1, 3), (0, 1))
    learner = jorsl.learner(jorsl.mlp(3), jorsl.optimal_rate())
    _, inside = run_from_seed(jorsl.identifier(learner, lags), u, y)
    _, outside = run_from_seed(learner, *jorsl.regressors(u, y, lags))
    assert_allclose(inside.prediction[3:], outside.prediction, atol=1e-12)


@pytest.mark.parametrize(
    ("u", "y", "lags", "message"),
    [
        (U[1:], Y, 1, "one row of each"),
        (U, Y, 8, "at least 9"),
        (1.0, Y, 1, "scalar"),
        (U, Y, 0, "lags must"),
    ],
)
def test_misuse_is_named(u, y, lags, message):
    with pytest.raises(ValueError, match=message):
        jorsl.regressors(u, y, lags)
