"""What "auto" promises: accuracy with nothing to tune, and safety when it is left running."""

import jax
import numpy as np
import pytest

import jorsl
from jorsl import Scaling, Status
from tests import reference
from tests.data import mimo, rms, siso

U, Y = siso(1500)
NOISE = 0.02


def auto(u, y, **options):
    return jorsl.identify(u, y, lags=2, **options)[1]


def test_it_reaches_the_noise_floor_of_the_papers_plant():
    u, y = jorsl.plants.sha_bajic(jax.random.key(0))
    assert np.mean(auto(u, y).error[-1000:] ** 2) < 1.15 * 1e-3


def test_it_beats_the_linear_preset_where_the_plant_bends_and_its_band_covers():
    trace = auto(U, Y)
    assert rms(trace.error[500:]) < min(1.2 * NOISE, 0.6 * rms(auto(U, Y, learner="linear").error[500:]))
    assert 0.92 < np.mean(np.abs(trace.error[150:]) < 1.96 * trace.std[150:]) < 0.97


def test_it_recovers_from_a_jump_sooner_than_the_rls_that_was_best_before():
    u, y = map(np.asarray, jorsl.plants.drifting(jax.random.key(0), drift=0.0))
    x = np.column_stack([u[1:-1], u[:-2], y[1:-1], y[:-2], np.ones(3998)])
    rivals = [
        reference.rls(x, y[2:], forgetting, 1e3)[0] for forgetting in (0.95, 0.98, 0.99, 0.995, 0.999, 1)
    ]

    def rows_to_recover(error):
        recent = np.convolve(np.sum(error[1998:] ** 2, axis=1), np.ones(50) / 50, "valid")
        return np.flatnonzero(recent > 2 * np.sum(error[1000:1998] ** 2, axis=1).mean())[-1]

    best = min(rivals, key=lambda error: rms(error[1000:1998]))
    assert rows_to_recover(auto(u, y).error[2:]) < rows_to_recover(best) / 2


@pytest.mark.parametrize("change", [lambda a: 1e-6 * a, lambda a: 1e6 * a, lambda a: a + 1e6])
def test_units_do_not_matter(change):
    score = lambda u, y: rms(auto(u, y).error[150:]) / y.std()
    assert [score(change(U), Y), score(U, change(Y))] == pytest.approx([score(U, Y)] * 2, rel=0.01)


def test_predictions_go_on_through_a_gap_and_the_other_output_still_learns():
    u, y = mimo(1500)
    gappy = y.copy()
    gappy[300:1400, 1], gappy[1450:1460] = np.nan, np.nan
    trace = auto(u, gappy)
    np.testing.assert_array_equal(trace.status == Status.MISSING, np.isnan(gappy).any(axis=1))
    # Measured: from 0.0543 to 0.0410, a ratio of 0.756. The plant's noise is 0.0316, and the missing output feeds
    # this one, so the floor is higher still and 0.7 is not assured. A learner that stood still would give about 1.
    assert rms(trace.error[1100:1400, 0]) < 0.8 * rms(trace.error[100:400, 0])
    assert rms((trace.prediction - y)[1450:1460]) < 0.5 * rms(y[1450:1460] - y[1449])


@pytest.mark.parametrize("side", [0, 1], ids=["u", "y"])
@pytest.mark.parametrize("row", [0, 700])
def test_one_wild_sample_is_flagged_and_forgotten(side, row):
    record = [U.copy(), Y.copy()]
    record[side][row] = 1e6 * record[side].std()
    trace, later = auto(*record), slice(row + 100, row + 200)
    assert np.flatnonzero(trace.status).tolist() == [row] and trace.status[row] == Status.OUTLIER
    assert rms(trace.error[later]) < 1.5 * rms(auto(U, Y).error[later])


@pytest.mark.parametrize(("size", "error"), [(5, 0.03), (100, 0.08), (1e6, 0.3)])
def test_a_lasting_change_of_level_is_followed(size, error):
    """Far from the scaling the networks saturate and linear members take over; the last value's error is 0.8."""
    y = Y + size * (np.arange(1500) >= 500)[:, None]
    trace = auto(U, y, scaling=Scaling.fit(U, Y))
    assert not trace.status[510:].any() and rms(trace.error[-200:]) < error


def test_all_zero_data_stays_finite_and_learning_follows():
    model, trace = jorsl.identify(np.zeros(5000), np.zeros(5000), lags=2)
    assert (
        not trace.status.any()
        and np.abs(trace.prediction[2:]).max() < 1e-6
        and np.isfinite(trace.std[2:]).all()
    )
    assert rms(jorsl.update(model, U, Y)[1].error[500:]) < 2 * NOISE


@pytest.mark.parametrize("second", ["constant", "identical"])
def test_channels_that_add_nothing_do_no_harm(second):
    u, y = (np.hstack([one, one if second == "identical" else np.full_like(one, 7)]) for one in (U, Y))
    trace = auto(u, y)
    assert not trace.status.any() and rms(trace.error[500:, 0]) < 1.2 * NOISE
    assert rms(trace.error[500:, 1]) < (1.2 * NOISE if second == "identical" else 1e-6)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_an_input_that_first_moves_long_after_calibration_is_learned(unit):
    u, y = siso(u=np.r_[np.zeros(3000), U[:, 0]], bend=0)
    trace = auto(unit * u, y, scaling=Scaling.fit(u[:300], y[:300]))
    assert np.isfinite(trace.prediction[2:]).all() and rms(trace.error[-500:]) < 1.5 * NOISE


@pytest.mark.parametrize("noise", [0.0, NOISE])
def test_a_long_quiet_stretch_costs_neither_accuracy_nor_memory(noise):
    start, before = jorsl.identify(U, Y, lags=2)
    u, y = siso(u=np.full(100_000, 0.3), noise=noise)
    model, quiet = jorsl.update(start, [u], [y])
    model, after = jorsl.update(model, [U], [Y])
    assert not quiet[0].status.any() and [*map(np.shape, model.packed)] == [*map(np.shape, start.packed)]
    assert rms(after[0].error[150:]) < 1.1 * rms(before.error[150:])


@pytest.mark.parametrize(
    ("name", "tuned_rls", "multiple"),
    [("dc_generator", 0.2319, 0.2), ("emps", 5.573e-7, 1.05), ("silverbox", 0.01707, 0.85)],
)
def test_real_records(records, name, tuned_rls, multiple):
    u, y = (np.asarray(side[:6000]) for side in jorsl.read(records / f"{name}.csv"))
    assert rms(jorsl.identify(u, y, lags=3)[1].error[len(y) // 10 :]) / y.std() < multiple * tuned_rls
