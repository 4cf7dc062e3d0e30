"""The process model in a bank: where it takes over, and what the runs then say of the plant."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jorsl
from tests import logs_of_plants as logs
from tests.data import lag, levels, noisy, rms
from tests.logs_of_plants import OTHER_STEPS, STEPS, heard, identified, walk

T = np.arange(900)
Y = noisy(lag(STEPS))


def weight_of_process(model):
    bank = model.stored.fit().bank
    return bank.weights[:, bank.places_of("paths")].mean(axis=(0, 1))


def tangent(model):
    return heard(jorsl.linearize, model, u=np.zeros(len(model.inputs)))[0].channels["u1", "y1"]


@pytest.mark.parametrize(
    ("u", "y", "within"),
    [
        (STEPS, Y + T / 300, 0.01),
        (STEPS, Y + walk(900), 0.05),
        (*logs.under_control(levels(900, 100), walk(900, 0.01)), 0.1),
        (levels(900, 60), noisy(lag(lag(lag(levels(900, 60)), 0.8, 1), 0.8, 1)) + T / 300, 0.03),
    ],
    ids=["trend", "wander", "closed loop", "third order and trend"],
)
def test_under_a_disturbance_every_run_has_the_gain_of_the_process_model(u, y, within):
    model = identified(u, y)
    gain = jorsl.process_model(model)["u1", "y1"].gain.value
    assert gain == pytest.approx(2, rel=within) and tangent(model).gain == pytest.approx(gain, rel=0.02)
    up, down = (
        jorsl.simulate(model, np.r_[u[:50], np.full(300, level)], y[:50])[-1, 0] for level in (0.3, -0.2)
    )
    assert up - down == pytest.approx(0.5 * gain, rel=0.02)


def test_a_forecast_holds_the_level_of_a_drift_and_its_band_takes_in_the_rest():
    y = noisy(lag(STEPS)) + T / 300
    run, std = jorsl.forecast(identified(STEPS[:800], y[:800]), STEPS[800:], return_std=True)
    offset = run[:, 0] - lag(STEPS)[800:]
    assert (
        np.abs(offset[20:] - 800 / 300).max() < 0.05 and np.mean(np.abs(run - y[800:, None]) < 2 * std) > 0.9
    )


def test_a_band_is_as_wide_as_a_wander_makes_it_even_where_the_folds_were_calm():
    model = identified(STEPS, Y + walk(900, seed=4))
    assert 0.8 < jorsl.forecast(model, STEPS[:128], return_std=True)[1][-1, 0] / (0.02 * 128**0.5) < 2


@pytest.mark.parametrize("before", [1, 5])
@pytest.mark.parametrize("more_lags", [0, 3])
def test_after_a_step_test_the_heater_goes_off_and_the_plant_returns_to_its_ambient(before, more_lags):
    u, _ = logs.step_test(before)
    response = lag(u, 0.99, 0.6)
    for _ in range(more_lags):
        response = lag(response, 0.9, 1)
    model = identified(u, 21 + noisy(response, 0.01))
    assert jorsl.forecast(model, np.zeros(900))[-1, 0] == pytest.approx(21, abs=0.6)


@pytest.mark.parametrize("seed", range(4))
def test_rounding_moves_neither_the_forecast_nor_the_gain_of_a_step_test_on_four_lags(seed):
    """A trend can take up the misfit, and the search with a free start can stick at a gain 100 times too large."""
    u, _ = logs.step_test(1)
    response = lag(lag(lag(lag(u, 0.99, 0.6), 0.9, 1), 0.9, 1), 0.9, 1)
    rounding = 1e-12 * seed * np.random.default_rng(seed).normal(size=len(u))
    model = identified(u, 21 + noisy(response, 0.01) + rounding)
    gain = jorsl.process_model(model)["u1", "y1"].gain
    assert 0.5 < gain.low < 0.6 < gain.high < 0.7
    assert jorsl.forecast(model, np.zeros(900))[-1, 0] == pytest.approx(21, abs=0.2)


def test_a_band_has_the_doubt_about_a_gain_that_a_free_start_leaves():
    u = np.r_[np.full(50, -1.0), np.ones(300)]
    model = identified(u[40:], noisy(lag(u, 0.98), 0.005)[40:])
    run, std = jorsl.forecast(model, np.full(300, -1.0), return_std=True)
    assert (
        std[-1, 0] > 0.02 and abs(run[-1, 0] - lag(np.r_[u, np.full(300, -1.0)], 0.98)[-1]) < 2 * std[-1, 0]
    )


@pytest.mark.parametrize("pole", [1.01, 1.05])
def test_an_unstable_plant_has_an_unstable_model_that_validate_judges_some_steps_ahead(pole):
    u, y = logs.unstable(pole)
    model = identified(u, y)
    assert tangent(model).time_constants[0] == pytest.approx(-1 / np.log(pole), rel=0.1)
    assert jorsl.validate(model, u, y).ahead["y1"].model.fit > 80


def test_a_tank_keeps_its_dead_time_and_its_balance():
    plant = lambda u: lfilter([0] * 6 + [0.02], [1, -1], u - 0.2)
    model = identified(STEPS, noisy(plant(STEPS)))
    assert tangent(model).integrates and tangent(model).dead_time == pytest.approx(6, abs=1)
    assert rms(jorsl.simulate(model, OTHER_STEPS, plant(OTHER_STEPS)[:50])[:, 0] - plant(OTHER_STEPS)) < 0.02


def test_each_output_is_taken_over_for_itself_and_only_if_it_is_linear_and_of_low_order():
    u = np.c_[STEPS, levels(900, 3, seed=2)]
    resonances = lfilter([0, 1], np.convolve([1, -1.8, 0.9], [1, -0.5, 0.9]), u[:, 1])
    y = noisy(np.c_[lag(STEPS) + lag(u[:, 1], 0.5, -1, 4), lag(np.tanh(2 * STEPS)), resonances])
    np.testing.assert_allclose(weight_of_process(identified(u, y)), [1, 0, 0], atol=1e-6)


def test_it_has_no_say_where_the_experiment_settles_no_gain():
    assert not weight_of_process(identified(*logs.one_sine())).any()


def test_it_gives_way_to_a_vote_that_clearly_beats_it():
    with_late_tail = lag(STEPS, 0.7) + lag(STEPS, 0.97, 0.5, 20)
    assert not weight_of_process(identified(STEPS, noisy(with_late_tail + T / 900, 0.002))).any()


def test_an_output_that_was_logged_only_late_is_still_simulated():
    u = np.c_[levels(1200), levels(1200, 13, seed=2)]
    truth = np.c_[lag(u[:, 0]), lag(u[:, 1], 0.7, 3)]
    y = noisy(truth)[:1000]
    y[:-150, 1] = np.nan
    assert rms(jorsl.forecast(identified(u[:1000], y), u[1000:])[:, 1] - truth[1000:, 1]) < 0.05


def test_a_pure_gain_with_no_noise_is_exact():
    for seed in range(3):
        y = 3 * np.r_[0, (u := levels(700, seed=seed))[:-1]]
        assert np.abs(jorsl.forecast(identified(u[:500], y[:500]), u[500:])[:, 0] - y[500:]).max() < 1e-3


def test_the_paths_are_saved_and_run_in_float32_with_their_gradient(tmp_path):
    model = identified(STEPS, Y + T / 300)
    expected = jorsl.forecast(model, OTHER_STEPS[:200])
    jorsl.save(tmp_path / "model.npz", model)
    loaded = jorsl.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(jorsl.forecast(loaded, OTHER_STEPS[:200]), expected)
    plant = jorsl.dynamics(loaded)
    run = lambda shift: jax.lax.scan(plant.step, plant.init(), OTHER_STEPS[:200] + shift)[1]
    np.testing.assert_allclose(run(0.0), expected, atol=1e-3)
    assert jax.grad(lambda shift: run(shift)[-1, 0])(0.0) == pytest.approx(2, rel=0.01)


def test_friction_in_a_real_drive_is_not_given_up_as_a_disturbance(records):
    u, y = (side[:3600] for side in jorsl.read(records / "emps.csv"))
    assert not weight_of_process(jorsl.identify(u, y)[0]).any()
