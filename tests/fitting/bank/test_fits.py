import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.signal import lfilter

from jorsl.fitting.bank import narx
from jorsl.fitting.bank.delays import dead_times
from jorsl.fitting.bank.narx_runs import NarxTrial, ShortRuns, lagged_outputs_of
from jorsl.fitting.bank.output_error import OutputError, denominator, reflections
from jorsl.fitting.whitening import OUTPUT_UNIT, whitening_of
from jorsl.identifiers.lags import Lags, regressors_of
from jorsl.records.stored.prepared import prepared_record
from tests.data import lag, levels, mimo, noisy


def record(u, y):
    return prepared_record(
        np.column_stack([u, y]), np.arange(len(y)) == 0, np.reshape(u, (len(y), -1)).shape[1]
    )


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=4))
def test_every_theta_is_a_stable_denominator_and_can_be_found_from_it(theta):
    a = denominator(np.array(theta))
    assert np.abs(np.roots(a)).max() < 1
    np.testing.assert_allclose(reflections(a), theta, atol=1e-5)


def test_an_output_error_fit_is_the_minimum_that_a_general_solver_finds():
    u = levels(800, 3)
    y = noisy(lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + 3, 1.0)
    found = OutputError(record(u, y), u[:, None, None], 0, np.array([1]), 2).fit()
    drive = lambda p: lfilter([0, *p[2:5]], [1], u)[3:] + p[5]
    errors = lambda p: y[3:] - lfilter([1], [1, *p[:2]], drive(p), zi=p[6:])[0]
    best = least_squares(errors, [-1.5, 0.7, 1, 0.5, 0, 0.6, 0, 0])
    numerator, offset = found.numerators()
    assert found.cost == pytest.approx(2 * best.cost, rel=1e-4)
    np.testing.assert_allclose([*found.denominator[1:], *numerator.ravel(), offset], best.x[:6], atol=5e-3)


@pytest.mark.parametrize("horizon", [1, 7])
def test_a_networks_sensitivities_are_its_finite_differences(horizon):
    rng = np.random.default_rng(0)
    data = record(*mimo(200))
    regressors = regressors_of(Lags((2, 1), 2), 2, 2)
    x = narx.Narx(data, regressors, 50)._x
    t = np.arange(2, 190, 27) + np.arange(horizon)[:, None]
    start = narx.NarxWeights(*(0.3 * rng.normal(size=shape) for shape in ((2, 8), (3, 8), (2, 3))))
    runs = ShortRuns(data, t, x[t], lagged_outputs_of(regressors), whitening_of(x[:, :-1], data.y), start)
    errors = lambda theta: NarxTrial(runs, theta).errors / runs.error_scale
    steps = 1e-6 * np.eye(len(runs.start))
    expected = np.stack(
        [(errors(runs.start - step) - errors(runs.start + step)) / 2e-6 for step in steps], axis=-1
    )
    found = NarxTrial(runs, runs.start).sensitivities()[:, -horizon:].swapaxes(0, 1)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_an_outputs_unit_is_that_of_the_lines_through_its_gaps():
    u, y = mimo(200)
    y[:5, 0] = y[50:70, 0] = y[::3, 1] = np.nan
    data = record(u, y)
    moves = np.sqrt(np.mean(np.diff(data.bridged, axis=0) ** 2, axis=0))
    np.testing.assert_allclose(whitening_of(u, data.y).unit, OUTPUT_UNIT * moves, rtol=1e-9)
    assert whitening_of(u, np.ones((200, 1)), default_move=2.0).unit == pytest.approx(2 * OUTPUT_UNIT)


@pytest.mark.parametrize("delays", [(1, 1), (200, 1), (37, 120)])
def test_each_inputs_dead_time_is_found(delays):
    u, shortest = np.column_stack([levels(2000), levels(2000, 7, seed=3)]), np.ones(2, int)
    y = noisy(lag(u[:, 0], delay=delays[0]) + lag(u[:, 1], 0.7, -1, delays[1]), 0.05)
    # A numerator has three taps, so it can make up for a delay that is one row short.
    assert set(delays - dead_times(record(u, y), 0, shortest, shortest)) <= {0, 1}
