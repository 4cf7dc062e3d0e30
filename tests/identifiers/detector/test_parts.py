"""The detector's parts against their equations, in plain NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jorsl.identifiers.detector import evidence, reference
from jorsl.identifiers.detector import step as detector
from jorsl.identifiers.detector.watched import MAX_LAGS
from jorsl.identifiers.lags import Lags, regressors_of

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(400, 5))
OUTPUTS = FEATURES @ np.arange(5.0) + 0.1 * RANDOM.normal(size=400)


def run_reference(features, outputs, row_variances, is_observed):
    def step(state, row):
        state, z, is_tested = reference.step(state, *row, np.True_)
        return state, (z, is_tested)

    rows = features, outputs, row_variances, is_observed
    return jax.lax.scan(step, reference.start(features.shape[1], features.dtype), rows)


def test_the_reference_is_weighted_least_squares_on_the_observed_rows(x64):
    variances = np.linspace(1, 3, 400)
    is_observed = np.arange(400) % 7 > 0
    state, _ = run_reference(FEATURES, OUTPUTS, variances, is_observed)
    weighted = FEATURES.T * is_observed / variances
    information = weighted @ FEATURES + np.eye(5) / reference.PRIOR_SCALE**2
    assert_allclose(state.weights, np.linalg.solve(information, weighted @ OUTPUTS), rtol=1e-9, atol=1e-12)
    assert_allclose(state.root @ state.root.T, np.linalg.inv(information), atol=1e-12)


def test_its_innovations_have_unit_variance_and_a_spike_hardly_moves_it(x64):
    spiked = OUTPUTS + 50 * (np.arange(400) == 300)
    runs = [run_reference(FEATURES, y, np.ones(400), np.ones(400, bool)) for y in (OUTPUTS, spiked)]
    (clean, (z, is_tested)), (after_spike, (spiked_z, _)) = runs
    assert is_tested.argmax() == reference.FIRST_ROWS and 0.85 < z[150:].std() < 1.05
    assert spiked_z[300] == reference.LARGEST_TESTED and spiked_z[301:].std() > 0.8
    assert_allclose(after_spike.weights, clean.weights, atol=0.005)


def test_a_sensor_that_gets_noisier_is_followed_at_once_and_no_noise_gives_no_innovations(x64):
    def innovations(noise):
        outputs = FEATURES @ np.arange(5.0) + noise * np.random.default_rng(3).normal(size=400)
        return run_reference(FEATURES, outputs, np.ones(400), np.ones(400, bool))[1][0]

    assert innovations(np.where(np.arange(400) < 340, 0.01, 0.1))[355:385].std() < 1.3
    assert np.abs(innovations(0)[200:]).max() < 0.1


def test_errors_that_are_rare_never_add_up_to_an_alarm(x64):
    is_move = np.arange(10_000) % 200 == 0
    step = lambda state, row: evidence.step(state, *row, np.True_, 1e9, np.False_)[:2]
    _, strengths = jax.lax.scan(step, evidence.start(1, float), (2.0 * is_move[:, None], 3.0 * is_move))
    assert 0 < strengths.max() < 1


def test_a_row_that_would_overflow_leaves_the_detector_sound():
    watched = regressors_of(Lags(1, 1), 1, 1).watched
    x = np.where(np.arange(400)[:, None] == 100, 1e30, FEATURES[:, :2]).astype(np.float32)
    step = lambda state, x: detector.step(state, watched, x, x[:1], np.ones(2, bool), np.True_)
    state, _ = jax.lax.scan(step, detector.start(1, 1, np.float32), x)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_each_sum_is_the_largest_log_likelihood_ratio_over_all_starts_and_its_age_is_that_start(x64):
    directions = FEATURES[:100, :2]
    z = np.random.default_rng(1).normal(size=100) + directions[:, 1] * (np.arange(100) >= 70)

    def step(state, row):
        state, _, age = evidence.step(state, *row, np.True_, 1000.0, np.False_)
        return state, age

    state, ages = jax.lax.scan(step, evidence.start(2, float), (directions, z))
    means = np.multiply.outer(evidence.SIZES, np.hstack([directions, -directions]).T)
    ratios = (z**2 - (z - means) ** 2) / 2 - evidence.LEAK
    from_each_start = np.cumsum(ratios[..., ::-1], axis=-1)
    assert_allclose(state.sums, np.maximum(from_each_start.max(axis=-1), 0), atol=1e-12)
    assert (
        ages[-1]
        == np.unravel_index(from_each_start.argmax(), ratios.shape)[-1] + 1
        == pytest.approx(30, abs=8)
    )


def test_the_watched_lags_are_each_channels_newest_and_then_its_moves():
    regressors = regressors_of(Lags(na=2, nb=(3, 0), nk=4), inputs=2, outputs=1)
    newer, older = np.r_[0, 10, 20, 40, 100, 300][regressors.watched]
    assert (newer - older).tolist() == [10, 0, 100, 10, 200, 20] + [0] * 9


def test_their_number_is_bounded_and_the_outputs_are_among_them():
    regressors = regressors_of(Lags(3, 3), inputs=100, outputs=2)
    newer, _ = regressors.watched
    assert len(newer) == MAX_LAGS and {100, 101} <= {regressors.channel[place - 1] for place in newer}
