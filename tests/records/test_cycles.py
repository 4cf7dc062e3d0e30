"""A cycle that the lags miss is named, and nothing else is."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jorsl
from jorsl.identifiers.lags import Lags, regressors_of
from jorsl.records.cycles import missed_periods
from tests.data import lag, levels, noisy, rms

ROWS = 2000
TIME = np.arange(ROWS)
U = levels(ROWS)


def white(rows=ROWS, seed=0):
    return np.random.default_rng(seed).normal(size=rows)


def jagged(period, rows=ROWS):
    return np.resize(lfilter([1], [1, -0.6], white(period)), rows)


def smooth(period, sizes=(1, 0.5, 0.4)):
    return sum(size * np.sin(2 * np.pi * k * TIME / period + k) for k, size in enumerate(sizes, 1))


def period_of(y, u=None, na=3, bank_lags=0):
    rows = np.column_stack([y] if u is None else [u, y])
    return missed_periods([rows], regressors_of(Lags(na, 3), rows.shape[1] - 1, 1), bank_lags)[0]


@pytest.mark.parametrize("period", [12, 96, 365, 650, 1000])
def test_the_period_is_found_however_often_it_comes_round(period):
    assert period_of(noisy(jagged(period), 0.1)) == period


def test_a_smooth_cycle_is_found_and_a_period_need_not_be_whole():
    assert period_of(noisy(smooth(96), 0.1)) == 96
    pulses = np.arange(4000) % 52.18 < 20
    assert period_of(noisy(pulses, 0.05)) == pytest.approx(52.18, abs=0.01)


def test_it_is_found_beside_drift_gaps_and_inputs():
    assert period_of(jagged(96) + 0.2 * white(seed=1).cumsum() + 0.01 * TIME) == 96
    assert period_of(np.where(white(seed=1) > 1, np.nan, noisy(jagged(96), 0.1))) == 96
    for seed in range(4):
        u = levels(ROWS, seed=seed)
        assert period_of(noisy(lag(u) + 0.4 * smooth(96)), u) == 96


@pytest.mark.parametrize(
    "poles",
    [[1, -1], [1, -2, 1], [1, -0.9], [1, 0.8], [1, -1.99, 0.998]],
    ids=["walk", "integrated walk", "slow noise", "quick noise", "resonance"],
)
def test_filtered_noise_has_no_cycle(poles):
    for seed in range(20):
        assert period_of(lfilter([1], poles, white(seed=seed))) is None


def test_the_ripples_in_the_spectrum_of_held_noise_are_no_cycle():
    assert not any(period_of(noisy(levels(1000, 20, seed), seed=seed + 1)) for seed in range(20))


def test_two_like_upsets_are_no_cycle():
    upsets = 100.0 * np.isin(TIME, [300, 1200])
    assert period_of(lfilter([1], [1, -0.9], upsets + white())) is None


def test_two_unrelated_tones_are_no_cycle():
    assert period_of(noisy(smooth(41.3, [1]) + smooth(17.9, [1]), 0.1)) is None


def test_what_the_lags_carry_on_is_not_named():
    assert period_of(noisy(smooth(96, [1]), 0.1)) is None
    assert period_of(noisy(smooth(96, [1, 0.1]), 0.01)) is None
    assert period_of(smooth(96), na=8) is None
    assert period_of(noisy(jagged(96), 1.0), na=96) is None
    assert period_of(noisy(jagged(12), 0.1), bank_lags=20) is None


def test_a_cycle_that_an_input_drives_is_not_named():
    assert period_of(noisy(np.tanh(lag(jagged(96), 0.5))), jagged(96)) is None
    # Squaring halves the period.
    u = np.sign(smooth(96, [1]))
    assert period_of(noisy(lag(u) ** 2), u) is None


def test_a_faint_hum_is_not_named():
    assert period_of(noisy(lag(U) + 0.01 * jagged(96), 1e-4), U) is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "y", [np.zeros(ROWS), 1.0 * TIME, np.full(ROWS, np.nan), 1.01**TIME, white(5), 1e200 * white()]
)
def test_odd_records_are_passed_over_in_silence(y):
    assert period_of(y, np.zeros(len(y))) is None


def test_the_note_names_the_period_and_its_remedy_mends_the_forecast():
    truth = jagged(96, ROWS + 96)
    y = noisy(truth[:ROWS], 0.1)
    model, _ = jorsl.identify(None, y, lags=1, learner="optimal-rate", dt=900)
    assert "y1 has a cycle of 96 rows (86400 s)" in model.notes[-1]

    phase = np.arange(ROWS + 96) % 96
    cycle = (np.bincount(phase[:ROWS], y) / np.bincount(phase[:ROWS]))[phase]
    mended, _ = jorsl.identify(None, y - cycle[:ROWS], lags=1, learner="optimal-rate")
    assert not mended.notes
    assert rms(jorsl.forecast(mended, steps=96)[:, 0] + cycle[ROWS:] - truth[ROWS:]) < 0.15 * truth.std()


def test_a_short_cycle_is_left_to_the_bank():
    model, _ = jorsl.identify(None, noisy(jagged(16, 500), 0.1), lags=1, learner="linear")
    assert not model.notes
