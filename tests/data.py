"""Small records that several test files use."""

import jax
import numpy as np
from scipy.signal import lfilter

import jorsl


def paper_rows(steps, seed=0):
    u, y = jorsl.plants.sha_bajic(jax.random.key(seed), steps + 1)
    return jorsl.regressors(u, y, lags=1)


def run_from_seed(learner, x, y, seed=0):
    return jorsl.run(learner, learner.init(jax.random.key(seed), x[0], y[0]), x, y)


def siso(rows=600, seed=0, noise=0.02, bend=0.3, u=None):
    """y[t] = 1.2 y[t−1] − 0.5 y[t−2] + u[t−1] + bend · tanh(2 u[t−2]) + noise, as (rows, 1) arrays."""
    random = np.random.default_rng(seed)
    u = random.uniform(-1, 1, rows) if u is None else u
    y, shocks = np.zeros(len(u)), noise * random.normal(size=len(u))
    for t in range(2, len(u)):
        y[t] = 1.2 * y[t - 1] - 0.5 * y[t - 2] + u[t - 1] + bend * np.tanh(2 * u[t - 2]) + shocks[t]
    return u[:, None], y[:, None]


def mimo(rows=600, seed=0, **options):
    plant = jorsl.plants.sha_bajic(jax.random.key(seed), rows, excitation="random", **options)
    return tuple(np.array(signal, float) for signal in plant)


def levels(rows, hold=10, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, rows // hold + 1)[np.arange(rows) // hold]


def lag(u, pole=0.9, gain=2.0, delay=1):
    return lfilter([0] * delay + [gain * (1 - pole)], [1, -pole], u)


def changing(u, at, pole=0.9, gain=2.0, delay=1):
    """The response of `lag`, which from this row on has these settings."""
    y = lag(u)
    for t in range(at, len(u)):
        y[t] = pole * y[t - 1] + gain * (1 - pole) * u[t - delay]
    return y


def noisy(y, noise=0.02, seed=1):
    return y + noise * np.random.default_rng(seed).normal(size=np.shape(y))


def error_from_rest(model, plant=lag, hold=25):
    """Of a free run on a new input, as a share of the true response."""
    truth = plant(u := np.r_[np.zeros(50), 0.9 * levels(700, hold, seed=9)])
    return rms(jorsl.simulate(model, u, truth[:50])[:, 0] - truth) / truth.std()


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def assert_trees_close(a, b, **tolerance):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for one, other in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(one, other, **{"rtol": 0, **tolerance})
