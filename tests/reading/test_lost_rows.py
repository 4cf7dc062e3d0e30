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
from tests.reading.clocks import ROWS, assert_whole, outcome, stamps, table

LAST_SUMMER_NIGHT = datetime(2024, 10, 27)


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


@pytest.mark.parametrize(
    ("start", "form"),
    [
        (LAST_SUMMER_NIGHT + timedelta(days=3), "%F %X"),
        (LAST_SUMMER_NIGHT + timedelta(days=56), "%F %X"),
        (LAST_SUMMER_NIGHT + timedelta(hours=6), "%F %X"),
        (LAST_SUMMER_NIGHT + timedelta(hours=6), "%X"),
        (LAST_SUMMER_NIGHT + timedelta(minutes=20), "%X"),
    ],
    ids=["a Wednesday", "December", "by day", "by day, with no date", "between hours, with no date"],
)
def test_any_other_step_back_of_an_hour_is_no_summer_time(log, start, form):
    _, said = outcome(log(table(stamps(300 * ROWS - 3600 * (ROWS >= 36), form, start))), dt=300)
    assert "merged with it: 12, the first being row 38" in said[-1] and "summer" not in " ".join(said)


@pytest.mark.parametrize(
    ("hours", "form"),
    [([0, 1, 1, 2, 2, 3, 4, 5], "%F %X"), ([0, 1, 2, 2, 3, 4], "%X"), ([0, 2, 3, 5, 7], "%F %X")],
)
def test_nor_is_a_repeated_or_short_step_among_slow_ones(log, hours, form):
    _, said = outcome(log(table(stamps(3600 * np.array(hours), form, LAST_SUMMER_NIGHT))))
    assert "summer" not in " ".join(said)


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


def test_reading_from_threads_leaves_the_filters_of_warnings_as_they_were(tmp_path):
    pd.DataFrame({"u": ROWS, "y": ROWS}).to_excel(path := tmp_path / "log.xlsx", index=False)
    read(path)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(read, [path] * 24))) == 24
    assert warnings.filters == before
