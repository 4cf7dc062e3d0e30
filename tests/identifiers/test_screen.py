"""Sensors' faults are left out, and what only looks like one is learned."""

import numpy as np
import pytest

import jorsl
from jorsl import Status
from tests.data import error_from_rest, lag, levels, noisy

U = levels(800)
Y = noisy(lag(U))
BAD = np.r_[50:800:100, 510:530]


def identified(u, y):
    return jorsl.identify(u, y, lags=2, learner="linear")


@pytest.mark.parametrize(("side", "code"), [(0, 32767), (1, -9999), (1, 4321.5)])
def test_error_codes_spoil_neither_the_scaling_nor_the_model(side, code):
    record = [U.copy(), Y.copy()]
    record[side][BAD] = code
    model, trace = identified(*record)
    assert np.flatnonzero(trace.status == Status.OUTLIER).tolist() == sorted(BAD)
    np.testing.assert_allclose(model.scaling.spread, [U.std(), Y.std()], rtol=0.03)
    assert model.notes == (f"{'uy'[side]}1: error codes or wild values, which were left out: 28",)
    assert error_from_rest(model) < 0.02


def test_a_frozen_reading_is_flagged_and_not_learned():
    model, trace = identified(U, np.r_[Y[:600], np.full(200, Y[600])])
    assert not trace.status[:600].any() and (trace.status[630:] == Status.OUTLIER).all()
    assert "frozen reading" in model.notes[0] and error_from_rest(model) < 0.02


@pytest.mark.parametrize(
    ("u", "reading"),
    [
        (np.r_[U, np.zeros(600), U], lambda y: y),
        (np.r_[U, np.zeros(600), U], lambda y: np.round(y, 1)),
        (np.r_[U, 2 + 0.5 * U], lambda y: np.minimum(noisy(y), 1.0)),
    ],
    ids=["rest", "coarse rest", "saturation"],
)
def test_a_true_rest_or_a_saturation_is_learned(u, reading):
    model, trace = identified(u, reading(lag(u)))
    assert not trace.status.any() and not model.notes


@pytest.mark.parametrize("period", [2 * np.pi, 360])
def test_an_angle_that_wraps_gets_a_note(period):
    angle = period * np.cumsum(0.02 + 0.01 * U)
    assert f"np.unwrap(…, period={period:.7g})" in identified(U, angle % period)[0].notes[0]
    assert not identified(U, angle)[0].notes
