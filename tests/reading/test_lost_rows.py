"""Every row of a file is in the result, or is counted in a warning that says why not."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jorsl.reading.read import read

ROWS = np.arange(170)
LAST_SUMMER_NIGHT = datetime(2024, 10, 27)


def table(stamps, name="time"):
    return f"{name},u,y\n" + "".join(f"{stamp},{row % 7},{row}\n" for row, stamp in enumerate(stamps))


def stamps(seconds, form="%Y-%m-%d %H:%M:%S", start=datetime(2024, 5, 6, 8)):
    return [(start + timedelta(seconds=float(one))).strftime(form) for one in seconds]


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _, y = read(path, **options)
    return y, [str(one.message) for one in caught]


def assert_whole(path, step, **options):
    y, said = outcome(path, **options)
    assert (y[:, 0].tolist(), y.dt, said) == (ROWS.tolist(), step, [])


@settings(max_examples=60)
@given(
    faults=st.dictionaries(
        st.integers(2, 57), st.sampled_from(["", "?!", -10, 0.3, -0.6, 7, 4000]), max_size=5
    ),
    resolution=st.sampled_from([0.001, 1, 6]),
    step=st.sampled_from([1, 2.5]),
)
def test_each_row_is_in_the_result_or_is_counted(tmp_path_factory, faults, resolution, step):
    """Row k has the output 2ᵏ, so a mean tells how many rows went into it."""
    times = []
    for row in range(60):
        fault = faults.get(row, 0)
        late = 100 + step * (row + fault) if not isinstance(fault, str) else None
        times.append(fault if late is None else round(late // resolution * resolution, 3))
    path = tmp_path_factory.mktemp("logs") / "log.csv"
    path.write_text("t (s),y\n" + "".join(f"{time},{2**row + 1}\n" for row, time in enumerate(times)))
    y, said = outcome(path, dt=step)
    y = np.concatenate(y) if isinstance(y, list) else y
    counts = re.findall(r"(?:cannot be read|merged with it): (\d+)", " ".join(said))
    assert np.isfinite(y).sum() + sum(map(int, counts)) == 60
    assert any("mostly empty" in one for one in said) == (np.isnan(y).mean() > 0.5)


@pytest.mark.parametrize(("form", "first"), [("[h]:mm:ss", 0), ("h:mm:ss", 20 / 24)])
def test_a_workbooks_clock_carries_on_past_24_hours(tmp_path, form, first):
    book = openpyxl.Workbook()
    book.active.append(["Time", "u", "y"])
    for row in ROWS.tolist():
        book.active.append([first + row / 144, row % 7, row])
        book.active.cell(row + 2, 1).number_format = form
    book.save(path := tmp_path / "log.xlsx")
    assert_whole(path, 600)
    assert_whole(path, 600, dt=600)


def test_so_does_an_elapsed_time_as_python_prints_it(log):
    assert_whole(log(table(f'"{timedelta(minutes=10 * row)}"' for row in ROWS.tolist())), 600, dt=600)


@pytest.mark.parametrize(
    ("step", "first", "form"), [(10, 0, "%d/%m/%Y %H:%M"), (10, 40, "%H:%M"), (0.3, 0.5, "%X")]
)
def test_rows_under_a_coarse_stamp_are_spread_evenly(log, step, first, form):
    assert_whole(log(table(stamps(first + step * ROWS, form))), step, dt=step)


def test_they_keep_a_gap_and_can_be_thinned(log):
    path = log(table(stamps(10 * (ROWS + 30 * (ROWS >= 60)), "%F %H:%M")))
    y, said = outcome(path, dt=10)
    np.testing.assert_array_equal(y[:, 0], np.insert(ROWS.astype(float), [60] * 30, np.nan))
    assert said == [] and outcome(path, dt=20)[0][:4, 0].tolist() == [0, 1.5, 3.5, 5.5]


@pytest.mark.parametrize("minutes", [5, 60])
@pytest.mark.parametrize("is_gridded", [False, True])
def test_the_hour_that_comes_twice_keeps_its_rows(log, minutes, is_gridded):
    local = pd.date_range(LAST_SUMMER_NIGHT, periods=170, freq=f"{minutes}min", tz="Europe/Berlin")
    y, said = outcome(log(table(local.strftime("%F %X"))), dt=60 * minutes if is_gridded else None)
    assert (y[:, 0].tolist(), y.dt, len(said)) == (ROWS.tolist(), 60 * minutes, 1) and "summer time" in said[
        0
    ]


@pytest.mark.parametrize(
    ("day", "zone", "form", "minutes", "events"),
    [
        ("2024-11-03", "America/New_York", "%m/%d/%Y %I:%M %p", 5, ["ends"]),
        ("2024-10-27", "Europe/Berlin", "%X", 5, ["ends"]),
        ("2024-03-31", "Europe/London", "%F %X", 5, ["begins"]),
        ("2024-03-10", "America/New_York", "%F %X", 60, ["begins"]),
        ("2024-10-06", "Australia/Sydney", "%F %X", 10, ["begins"]),
    ],
)
def test_summer_time_neither_loses_rows_nor_invents_them(log, day, zone, form, minutes, events):
    local = pd.date_range(day, periods=170, freq=f"{minutes}min", tz=zone)
    y, said = outcome(log(table(local.strftime(form))), dt=60 * minutes)
    assert y[:, 0].tolist() == ROWS.tolist() and re.findall(r"summer time (\w+)", " ".join(said)) == events


def test_a_year_of_local_hours_is_whole(log):
    local = pd.date_range("2024-01-01", periods=8784, freq="h", tz="Europe/Berlin")
    y, said = outcome(log(table(local.strftime("%F %X"))), dt=3600)
    assert y[:, 0].tolist() == list(range(8784)) and len(said) == 2


@pytest.mark.parametrize(
    ("start", "gaps"),
    [
        (datetime(2024, 3, 24), [24]),
        (datetime(2024, 3, 30), [24]),
        (datetime(2024, 3, 31, 6), [24]),
        (datetime(2024, 3, 31), [24, 100]),
    ],
    ids=["a week early", "a Saturday", "by day", "one of several"],
)
def test_any_other_gap_of_an_hour_is_a_gap(log, start, gaps):
    seconds = 300 * ROWS + 3600 * np.searchsorted(gaps, ROWS, side="right")
    y, said = outcome(log(table(stamps(seconds, start=start))), dt=300)
    assert (len(y), said) == (170 + 12 * len(gaps), [])


@pytest.mark.parametrize(
    ("times", "name", "step"),
    [
        ((2**32 - 5000 + 100 * ROWS) % 2**32, "millis", 0.1),
        ((60_000 + 100 * ROWS) % 2**16, "time_ms", 0.1),
        ((86_000 + 10 * ROWS) % 86_400, "time", 10),
        ((604_700 + 2 * ROWS) % 604_800, "time (s)", 2),
        (stamps(300 * ROWS, "%I:%M:%S"), "time", 300),
        ([stamp[:-5] for stamp in stamps(3570 + ROWS / 2, "%M:%S.%f")], "time", 0.5),
        ([f"{row // 144}.{row // 6 % 24:02}:{row % 6}0:00".removeprefix("0.") for row in ROWS], "time", 600),
        ([f"{row // 144}d {row // 6 % 24:02}:{row % 6}0:00" for row in ROWS], "time", 600),
    ],
)
def test_a_clock_that_starts_again_on_time_carries_on(log, times, name, step):
    assert_whole(log(table(times, name)), step, dt=step)


@pytest.mark.parametrize("times", [1200 * (ROWS[:144] % 72), stamps(60 * (ROWS[:120] % 60) - 6 * 3600, "%X")])
def test_runs_of_just_a_day_or_an_hour_are_still_runs(log, times):
    assert [len(run) for run in outcome(log(table(times)))[0]] == [len(times) // 2] * 2


def test_a_step_back_on_another_night_is_no_summer_time(log):
    times = stamps(300 * ROWS - 3600 * (ROWS >= 36), start=LAST_SUMMER_NIGHT + timedelta(days=3))
    _, said = outcome(log(table(times)), dt=300)
    assert "merged with it: 12, the first being row 38" in said[-1] and "summer" not in " ".join(said)


WRONG_YEAR = [stamps([0])[0].replace("2024", "2023"), *stamps(60 * ROWS[1:])]
REPEATED = [*range(100), *range(95, 165)]


def test_a_grid_that_is_mostly_empty_names_the_leap_or_the_step(log):
    assert "leaps by 3.16225e+07 s at row 2" in outcome(log(table(WRONG_YEAR)), dt=60)[1][0]
    late = [
        stamp.replace("2024", "2025") if row == 70 else stamp for row, stamp in enumerate(stamps(60 * ROWS))
    ]
    assert "s at row 72" in outcome(log(table(late)), dt=60)[1][-1]
    assert "the rows are about 60 s apart" in outcome(log(table(60 * ROWS)), dt=1)[1][0]


@pytest.mark.parametrize(("times", "harm"), [(WRONG_YEAR, "mostly empty"), (REPEATED, "merged with it: 5")])
def test_no_dt_is_advised_that_would_do_harm(log, times, harm):
    (said,) = outcome(log(table(times)))[1]
    assert "give dt" not in said and harm in said


def test_tags_that_lose_rows_without_a_grid_say_so(log):
    path = log("tag,t,value\nu,0,1\ny,0,10\ny,4,11\ny,4,12\nu,5,2\ny,,13\ny,8,14\nu,9,3\n")
    said = " ".join(outcome(path, inputs="u", outputs="y")[1])
    assert (
        "cannot be read: 1, the first being row 7" in said and "its value: 1, the first being row 5" in said
    )


def test_doubts_beyond_the_twentieth_are_counted(log):
    runs = "".join(table([0, 1, 2, 3, 4, 5, 9 + run]) for run in range(23))
    assert "3 more doubts" in outcome(log(runs))[1][-1]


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
        (50 * ROWS, "time", {}, 50),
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


def test_a_foreign_word_for_time_makes_no_clock_of_a_column_that_goes_up_and_down(log):
    assert_whole(log(table(20 + ROWS % 3, "temps")), None)


def test_an_unknown_unit_is_refused(log):
    with pytest.raises(ValueError, match=r"time_unit must be .* got 'months'"):
        read(log(table(ROWS)), time_unit="months")


def test_reading_from_threads_leaves_the_filters_of_warnings_as_they_were(tmp_path):
    pd.DataFrame({"u": ROWS, "y": ROWS}).to_excel(path := tmp_path / "log.xlsx", index=False)
    read(path)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(read, [path] * 24))) == 24
    assert warnings.filters == before
