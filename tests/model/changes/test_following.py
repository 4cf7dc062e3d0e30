"""The bank and the process model follow the changes that the detector finds."""

import dataclasses

import numpy as np
import pytest

import jorsl
from jorsl.fitting.bank import cleaning
from tests.data import changing, lag, levels, noisy

U = levels(3400, 20)
DRIFTING_GAIN = np.interp(np.arange(3400), [600, 2600], [2.0, 1.0])
DRIFTING = noisy(lag(DRIFTING_GAIN * U, gain=1.0))


def identified(u, y):
    return jorsl.identify(u, y, lags=4, learner="linear")[0]


def gain_of(model):
    ends = [jorsl.forecast(model, np.full(120, level))[-1, 0] for level in (-0.5, 0.5)]
    return ends[1] - ends[0]


@pytest.fixture(scope="module")
def drifting():
    return identified(U[:1860], DRIFTING[:1860])


def test_a_change_makes_a_fit_fall_due_soon_and_that_has_the_new_gain():
    u = levels(4300)
    y = noisy(changing(u, 4100, gain=1.0))
    model = identified(u[:4180], y[:4180])
    assert model.stored.store.due >= model.changes[0].found_at + 50
    assert gain_of(model) == pytest.approx(1.0, abs=0.05)


def test_with_no_change_found_no_row_is_left_out():
    model = identified(U[:1200], noisy(changing(U[:1200], 800, gain=1.0)))
    store = model.stored.store._replace(changes=())
    unaware = dataclasses.replace(model, stored=dataclasses.replace(model.stored, store=store))
    assert jorsl.process_model(unaware).rows == 1200
    assert jorsl.process_model(model).rows == 1200 - model.changes[0].found_at


def test_an_alarm_that_the_rows_do_not_bear_out_costs_no_row_and_is_noted():
    model = identified(U[:800], noisy(lag(U[:800])))
    model = dataclasses.replace(model, stored=model.stored.with_change())
    process = jorsl.process_model(jorsl.update(model, U[800:1200], noisy(lag(U))[800:1200])[0])
    assert process.rows == 1200 and "recent=401" in process.notes[0]


def test_a_drifting_gain_is_given_as_it_is_now(drifting):
    assert gain_of(drifting) == pytest.approx(DRIFTING_GAIN[1860], rel=0.03)
    process = jorsl.process_model(drifting)
    gain = process["u1", "y1"].gain
    assert gain.value == pytest.approx(DRIFTING_GAIN[1860], rel=0.03)
    assert gain.high - gain.low > 0.04 and any("has drifted" in note for note in process.notes)


def test_a_drift_is_corrected_for_even_if_no_row_is_left_out(drifting, monkeypatch):
    monkeypatch.setattr(cleaning, "is_worth_cutting", lambda *_: False)
    process = jorsl.process_model(drifting)
    assert process.rows == 1860
    assert process["u1", "y1"].gain.value == pytest.approx(DRIFTING_GAIN[1860], rel=0.05)


def test_a_drift_that_has_stopped_is_not_carried_on(drifting):
    assert gain_of(jorsl.update(drifting, U[1860:3100], DRIFTING[1860:3100])[0]) == pytest.approx(1, rel=0.02)


def test_recent_describes_the_last_rows_alone_whatever_they_hold(drifting):
    process = jorsl.process_model(drifting, recent=1000)
    assert process.rows == 1000 and "averages over both sides" in process.notes[0]
    assert process["u1", "y1"].gain.value == pytest.approx(DRIFTING_GAIN[1360], rel=0.05)


@pytest.mark.parametrize("recent", [0, 19, 50.0, True, "all"])
def test_a_bad_count_of_recent_rows_is_refused(drifting, recent):
    with pytest.raises(ValueError, match="recent must be a whole number of rows from 20"):
        jorsl.process_model(drifting, recent=recent)


def test_the_plots_mark_a_change_and_give_the_gain_on_each_side():
    y = noisy(changing(U[:1200], 800, gain=1.0))
    start, _ = jorsl.identify(U[:300], y[:300], lags=4, learner="linear", dt=2.0)
    model, trace = jorsl.update(start, U[300:1200], y[300:])
    found_at = model.changes[0].found_at

    def lines(ax, label):
        return [line for line in ax.lines if line.get_label() == label]

    assert lines(jorsl.plot.trace(trace).axes[0], "change")[0].get_xdata()[0] == 2 * (found_at - 300)
    (ax,) = jorsl.plot.gains(model, window=400).axes
    assert lines(ax, "change")[0].get_xdata()[0] == 2 * found_at
    steps = [line.get_ydata()[0] for line in ax.lines if line.get_color() == jorsl.plot.style.BLUE]
    assert steps == pytest.approx([2, 2, 1], abs=0.02) and len(ax.collections) == 3


def test_a_window_at_rest_shows_no_gain():
    u = np.where(np.arange(800) < 300, U[:800], 0.3)
    (ax,) = jorsl.plot.gains(identified(u, noisy(lag(u))), window=400).axes
    assert len(ax.collections) == 1 and "not settled" in ax.get_legend_handles_labels()[1]
