"""Plants that change must be reported soon and once, and others left in peace."""

import pickle

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jorsl
from tests.data import changing, lag, levels, noisy

ROWS = np.arange(2400)
AT = 1500
IS_LATER = ROWS >= AT
U = levels(len(ROWS), 20)
STEADY = noisy(lag(U))
SHOCKS = np.random.default_rng(2).normal(size=len(ROWS))


def alarms(u, y):
    """The detector does not read the learner, so the cheapest serves."""
    return [change.found_at for change in jorsl.identify(u, y, lags=4, learner="linear")[0].changes]


def with_rows(signal, rows, value):
    signal = signal.copy()
    signal[rows] = value
    return signal


@pytest.mark.parametrize(
    ("y", "limit"),
    [
        (noisy(changing(U, AT, gain=1.0)), 40),
        (noisy(changing(U, AT, gain=2.5), 0.1), 100),
        (noisy(changing(U, AT, pole=0.95)), 40),
        (noisy(changing(U, AT, delay=3)), 40),
        (STEADY + 0.1 * IS_LATER, 20),
        (changing(U, AT, gain=1.5), 150),
        (np.where(ROWS % 5, np.nan, noisy(changing(U, AT, gain=1.0))), 200),
    ],
    ids=["gain", "gain under noise", "lag", "dead time", "level", "no noise", "every fifth row"],
)
def test_a_change_is_found_soon_and_once(y, limit):
    (found_at,) = alarms(U, y)
    assert AT <= found_at <= AT + limit


def test_a_second_change_is_found_too():
    y = noisy(np.where(ROWS < 1900, changing(U, AT, gain=1.0), lag(U)))
    assert np.subtract(alarms(U, y), [AT, 1900]) == pytest.approx([25, 25], abs=25)


def test_an_early_change_is_found():
    (found_at,) = alarms(U[:600], noisy(changing(U[:600], 300, gain=1.0)))
    assert 300 <= found_at <= 360


def test_a_change_is_found_although_it_takes_the_input_somewhere_new_as_a_controller_would():
    u = np.where(IS_LATER, 4 * np.where(ROWS < AT + 200, 0.6, U), U)
    (found_at,) = alarms(u, noisy(changing(u, AT, gain=0.5)))
    assert AT <= found_at <= AT + 20


WIDER = U * np.where(IS_LATER, 1.5, 0.3)


@pytest.mark.parametrize(
    ("u", "y"),
    [
        (U, lag(U) + lfilter([0.03], [1, -0.95], SHOCKS)),
        (U, lag(U) + np.cumsum(0.01 * SHOCKS)),
        (U, lag(U) + np.where(IS_LATER, 0.2, 0.02) * SHOCKS),
        (U, lag(U)),
        (U, with_rows(STEADY + (ROWS % 170 == 0), slice(1000, 1300), np.nan)),
        (U, with_rows(STEADY, slice(AT, None), STEADY[AT])),
        (with_rows(U, slice(AT, AT + 200), np.nan), STEADY),
        (with_rows(U, slice(1000, 2000), 0.3), noisy(lag(with_rows(U, slice(1000, 2000), 0.3)))),
        (WIDER, noisy(lag(np.tanh(2 * WIDER)))),
        (U, noisy(lag(np.abs(U)), 0.002)),
    ],
    ids=[
        "coloured noise",
        "a wandering load",
        "a sensor that gets noisier",
        "no noise",
        "spikes and a gap",
        "a frozen reading",
        "an input that goes unlogged",
        "a rest",
        "an input that goes somewhere new",
        "a misfit far above the noise",
    ],
)
def test_a_plant_that_stays_as_it_is_gives_no_alarm(u, y):
    assert alarms(u, y) == []


def test_nor_does_the_start_of_another_experiment():
    other = levels(600, 20, seed=5)
    experiments = [U[:900], other[200:]], [STEADY[:900], noisy(lag(other))[200:]]
    assert alarms(*experiments) == []


def test_one_change_in_two_outputs_is_one_alarm():
    y = noisy(np.column_stack([changing(U, AT, gain=1.0), lag(changing(U, AT, gain=1.0), 0.5, 1.0)]))
    (change,) = jorsl.identify(U, y, lags=1, learner="optimal-rate")[0].changes
    assert AT <= change.found_at <= AT + 40


def changes_in_two(second):
    y = noisy(np.column_stack([lag(U) + 0.3 * IS_LATER, second]))
    return jorsl.identify(U, y, lags=1, learner="optimal-rate")[0].changes


def test_a_change_that_shows_faintly_in_a_second_output_is_still_one_alarm():
    (change,) = changes_in_two(noisy(changing(U, AT, gain=1.0), 0.1))
    assert change.output == "y1"


def test_an_alarm_in_one_output_does_not_hide_a_later_change_in_another():
    first, second = changes_in_two(changing(U, AT + 90, gain=1.0))
    assert (first.output, second.output) == ("y1", "y2")
    assert AT + 90 <= second.found_at <= AT + 130


def test_a_slight_drift_in_another_output_is_not_dated_before_the_last_alarm():
    first, second, *_ = changes_in_two(lag(U) + 0.00008 * np.maximum(ROWS - 1300, 0))
    assert first.found_at < second.row


def test_a_fleet_under_vmap_has_the_alarms_of_identify_in_float32():
    fleet = np.stack([STEADY, noisy(changing(U, AT, gain=1.0))])[..., None]
    online = jorsl.identifier("optimal-rate", lags=2)

    def run(y):
        def step(state, row):
            state, _ = online.step(state, *row)
            return state, state.detector.alarms

        return jax.lax.scan(step, online.init(jax.random.key(0), U[:1], y[0]), (U[:, None], y))[1]

    steady, changed = np.asarray(jax.vmap(run)(fleet))[..., 0]
    model, _ = jorsl.identify(U, fleet[1], lags=2, learner="optimal-rate", scaling=False)
    assert not steady.any() and changed[-1] == 1
    assert changed.argmax() == model.changes[0].found_at


def test_a_state_and_a_trace_still_unpack_into_their_fields_and_keep_the_rest_in_a_pickle():
    model, trace = jorsl.identify(U, STEADY + IS_LATER, lags=4, learner="linear")
    assert (len(model.state), len(trace)) == (8, 6)
    state, trace = pickle.loads(pickle.dumps((model.state._replace(filled=0), trace)))
    assert state.detector.alarms.tolist() == [1] and trace.changes == model.changes
