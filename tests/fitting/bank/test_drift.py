"""The correction of a record for gains that drift."""

import dataclasses

import numpy as np
import pytest

import jorsl
from jorsl.fitting.bank.cleaning import cleaned
from jorsl.fitting.bank.members import BankSettings
from jorsl.records.stored.prepared import prepared_experiments
from tests.data import changing, lag, levels, noisy, rms

U = levels(600, 20)
OTHER = levels(600, 13, seed=4)
RAMP = np.linspace(-1, 0, 600)


def corrected(u, y, change=0):
    u = np.reshape(u, (len(y), -1))
    record = dataclasses.replace(
        prepared_experiments([np.column_stack([u, y])], u.shape[1]), changes=(change,)
    )
    record, _, drifts = cleaned(record, BankSettings(jorsl.Lags(2, 2), (1,) * u.shape[1], True, 0))
    return record.y[:, 0], drifts[0]


def test_only_the_gain_that_drifts_is_corrected_and_its_level_goes_with_it():
    y, drifts = corrected(np.column_stack([U, OTHER]), noisy(lag((1 + 0.3 * RAMP) * (U + 1)) + lag(OTHER)))
    assert rms((y - lag(U + 1) - lag(OTHER))[50:]) < 0.03
    assert drifts[0] == pytest.approx(0.15 / 0.85, abs=0.02) and drifts[1] == 0


def test_a_slow_spare_pole_does_not_hide_a_drift():
    u = levels(240, 20, seed=5) + 0.3
    assert corrected(u, noisy(lag(np.linspace(1.1, 1, 240) * u)))[1][0] < -0.02


@pytest.mark.parametrize(
    ("y", "change"),
    [
        (lag(U) + RAMP, 0),
        (lag((1 + 0.1 * RAMP) * U) + 0.1 * np.sin(2.0 * np.arange(600)), 0),
        (lag((1 + 0.6 * RAMP) * U) + 0.1 * np.sin(np.arange(600) / 8), 0),
        (changing(U[:200], 160, gain=1.5), 165),
    ],
    ids=["a trend alone", "a small part of the misfit", "beside a slow misfit", "a recent jump"],
)
def test_what_is_no_plain_drift_of_a_gain_is_left_alone(y, change):
    found, drifts = corrected(U[: len(y)], noisy(y), change)
    assert not drifts.any() and np.array_equal(found, noisy(y))
