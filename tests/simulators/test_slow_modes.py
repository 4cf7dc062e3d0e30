"""The Kalman filter stays stable where slow modes are hard to tell from a disturbance, or from one another."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jorsl
from jorsl.simulators import driver
from jorsl.simulators.paths import FittedPaths
from tests import logs_of_plants as logs
from tests.data import lag, levels, noisy, rms

ROWS = 5000
RANDOM_WALK = 1 - 1e-9


def paths_with(poles, persistence, drift):
    """One path for each pair of poles, under a noise of variance 1."""
    return FittedPaths.idle(len(poles), 1)._replace(
        feedback=-np.array([[np.poly(pair)[1:] for pair in poles]]),
        prior=np.tile(1e4 + np.diag([0, 1.0]), (1, len(poles), 1, 1)),
        persistence=np.array([persistence]),
        drift=np.array([drift]),
        disturbance=np.array([100 * drift]),
    )


def error_ahead(paths, y):
    inputs = paths.delay.shape[1]
    simulator = paths.simulator(inputs, np.ones((1, 1)))
    ahead = driver.run(simulator, np.zeros((len(y), inputs)), y[:, None], horizon=20)
    return rms((ahead[:, 0, 0] - y)[500:])


@pytest.mark.parametrize("seed", range(40))
def test_no_mixture_of_slow_poles_makes_the_filter_diverge(seed):
    rng = np.random.default_rng(seed)
    poles = np.c_[rng.choice([0.5, 0.985, 0.991, 0.994, 0.998, 1], 2), rng.choice([0, 0, 0.9, 0.993], 2)]
    persistence = rng.choice([0.9, 0.995, 0.999, RANDOM_WALK, RANDOM_WALK])
    drift = rng.choice([1e-9, 1e-4, 1e-2, 1])
    y = lfilter([drift**0.5], [1, -persistence], rng.normal(size=ROWS)) + rng.normal(size=ROWS)
    unavoidable = np.sqrt(1 + 20 * drift)
    assert error_ahead(paths_with(poles, persistence, drift), y) < 2 * unavoidable


def test_two_integrators_keep_their_digits_over_a_long_record():
    u = np.c_[levels(ROWS, 100), levels(ROWS, 70, seed=2)]
    y = noisy(lfilter([0, 0.01], [1, -1], u[:, 0] - u[:, 1]), 0.02)
    ahead = jorsl.predict(logs.identified(u[:-300], y[:-300]), u, y, horizon=20)
    assert rms((ahead[:, 0] - y)[100:]) < 0.025


def test_a_lone_integrator_goes_on_following_the_outputs():
    y = np.random.default_rng(0).normal(size=ROWS) + 10 * (np.arange(ROWS) > 3000)
    assert error_ahead(paths_with([(1, 0), (0.9, 0)], RANDOM_WALK, 1e-9), y) < 2


@pytest.mark.parametrize("pole", [0.99, 0.993])
def test_a_slow_heater_under_a_drift_cools_to_the_ambient_that_it_has_reached(pole):
    u, _ = logs.step_test(30)
    y = 21 + noisy(lag(u, pole, 0.6), 0.01) + np.linspace(0, 2, len(u))
    assert jorsl.forecast(logs.identified(u, y), np.zeros(900))[-1, 0] == pytest.approx(23, abs=0.3)


def test_a_slow_saturating_plant_under_a_wander_is_predicted_to_the_end_of_a_long_record():
    u = levels(ROWS, 200, seed=1)
    y = noisy(lag(np.tanh(3 * u), 0.993) + logs.walk(ROWS, 0.003, seed=1))
    ahead = jorsl.predict(logs.identified(u[:-300], y[:-300]), u, y, horizon=20)
    assert rms((ahead[:, 0] - y)[100:]) < 0.1
