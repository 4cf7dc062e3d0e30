"""The unit of a clock is used where there is one, and an unlikely guess is named as one."""

import numpy as np
import pytest

from jorsl.reading.read import read
from tests.reading.clocks import ROWS, assert_whole, outcome, stamps, table


@pytest.mark.parametrize(
    ("times", "name", "options", "step"),
    [
        (45_316 + ROWS, "Date", {}, 86_400),
        (45_316 + ROWS, "time", {"time_unit": "d"}, 86_400),
        (84_000_000 + 20_000 * ROWS, "timestamp", {"time_unit": "us"}, 0.02),
        (600 * ROWS, "time", {}, 600),
        (2 * ROWS, "Temps", {}, 2),
        (2 * ROWS, "temps_min", {}, 120),
        (2 * ROWS, "Zeit [Std]", {}, 7200),
        (2 * ROWS, "Время (мс)", {}, 0.002),
        (2 * ROWS, "Time (10 ms)", {}, 0.02),
        (2 * ROWS, "Time (0.4 s)", {}, 0.8),
        (2 * ROWS, "uptime_ms", {}, 0.002),
        (1_700_000_000 + ROWS, "time (UTC)", {}, 1),
        (45_316 + 7 * ROWS / 86_400, "time", {}, 7),
        ([f"{row - 20} ms" for row in ROWS], "time", {}, 0.001),
        (50 * ROWS, "time", {}, 50),
        (7 + 60 * ROWS, "time", {}, 60),
        (12_000_000 + 600 * ROWS, "time", {}, 600),
        (7 + 30 * ROWS, "time", {}, 30),
        (7 + 600 * ROWS, "time", {}, 600),
        (1_700_000_007 + 3600 * ROWS, "time", {}, 3600),
        (1_700_000_007 + 45 * ROWS, "time", {}, 45),
        (250 * ROWS, "time", {"dt": 250}, 250),
        (np.round(2_460_000.5 + ROWS / 24, 7), "time", {"dt": 3600}, 3600),
        (np.round(45_316 + ROWS / 1440, 6), "time", {"dt": 60}, 60),
        ([f"{250 * row} ms" if row < 4 else f"{row / 4}s" for row in ROWS], "time", {}, 0.25),
        ([f"{row // 120}h{row // 2 % 60}m{row % 2 * 30}s" for row in ROWS], "time", {}, 30),
        ([f"PT{row}M" for row in ROWS], "time", {}, 60),
        (stamps(ROWS, "%M:%S"), "time", {"time_unit": "s"}, 1),
        (stamps(ROWS, "%M:%S"), "time (mm:ss)", {}, 1),
        (stamps(30 * ROWS, "%M:%S"), "time", {}, 30),
        (stamps(ROWS, "%M:%S"), "time", {"time_unit": "min"}, 60),
        (stamps(ROWS, "%M:%S"), "time (hh:mm)", {}, 60),
        (stamps(60 * ROWS, "%H:%M"), "time", {}, 60),
    ],
)
def test_a_unit_that_is_there_or_is_stated_is_used(log, times, name, options, step):
    assert_whole(log(table(times, name)), step, **options)


@pytest.mark.parametrize(
    "times",
    [
        45_316 + ROWS,
        45_316 + ROWS / 4,
        np.round(ROWS / 1440, 8),
        250 * ROWS,
        1213 + 50 * ROWS,
        np.round(50.37 * ROWS),
        112_574_307 + 5100 * ROWS,
        712_574_307 + 4000 * ROWS,
        12_574_307 + 3600 * ROWS,
        stamps(ROWS, "%M:%S"),
        stamps(2530 + ROWS, "%M:%S"),
    ],
)
def test_a_unit_that_is_an_unlikely_guess_is_named_as_one(log, times):
    (said,) = outcome(log(table(times)))[1]
    assert "set time_unit to" in said


def test_a_dt_far_from_the_guess_does_not_confirm_it(log):
    assert "unlikely step of 250 s" in outcome(log(table(250 * ROWS)), dt=0.25)[1][0]


def test_a_unit_that_is_not_known_is_named(log):
    (said,) = outcome(log(table(ROWS, "Time (ticks)")))[1]
    assert "'ticks', is not known" in said


@pytest.mark.parametrize("clock", ["time: {} ms,", "time: {}ms", "time: {} ms", "{} ms", "[{}ms]"])
def test_a_unit_in_each_cell_is_used(log, clock):
    assert_whole(log("".join(f"{clock.format(250 * row)} u: 1, y: {row}\n" for row in ROWS)), 0.25)


@pytest.mark.parametrize(("name", "step"), [("Tempo", 2), ("Temps (min)", 120), ("temps_max", None)])
def test_a_foreign_clock_may_stand_in_any_column(log, name, step):
    assert_whole(log(f"u,y,{name}\n" + "".join(f"1,{row},{2 * row}\n" for row in ROWS)), step)


def test_a_foreign_word_with_a_unit_of_time_is_a_clock_and_no_possible_input(log):
    assert read(log("y,Temps (s)\n" + "".join(f"{row},{2 * row}\n" for row in ROWS)))[0] is None


def test_a_foreign_word_for_time_makes_no_clock_of_a_column_that_goes_up_and_down(log):
    assert_whole(log(table(20 + ROWS % 3, "temps")), None)


def test_cells_with_units_are_read_in_every_batch(log, monkeypatch):
    monkeypatch.setattr("jorsl.reading.text.encodings.CHUNK_BYTES", 800)
    assert_whole(log(table(f"{250 * row} ms" for row in ROWS)), 0.25, dt=0.25)


def test_an_unknown_unit_is_refused(log):
    with pytest.raises(ValueError, match=r"time_unit must be .* got 'months'"):
        read(log(table(ROWS)), time_unit="months")
