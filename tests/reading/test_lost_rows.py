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


def test_a_step_back_on_another_night_is_no_summer_time(log):
    times = stamps(300 * ROWS - 3600 * (ROWS >= 36), start=LAST_SUMMER_NIGHT + timedelta(days=3))
    _, said = outcome(log(table(times)), dt=300)
    assert "merged with it: 12, the first being row 38" in said[-1] and "summer" not in " ".join(said)


WRONG_YEAR = [stamps([0])[0].replace("2024", "2023"), *stamps(60 * ROWS[1:])]
REPEATED = [*range(100), *range(95, 165)]


def test_a_grid_that_is_mostly_empty_names_the_leap_or_the_step(log):
    assert "leaps by 3.16225e+07 s to row 3" in outcome(log(table(WRONG_YEAR)), dt=60)[1][0]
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


@pytest.mark.parametrize("times", [45_316 + ROWS, 250 * ROWS, 20_037 * ROWS, stamps(ROWS, "%M:%S")])
def test_a_unit_that_is_an_unlikely_guess_is_named_as_one(log, times):
    (said,) = outcome(log(table(times)))[1]
    assert "set time_unit to" in said


@pytest.mark.parametrize("cell", ["{} ms,", "{}ms"])
def test_a_unit_in_each_cell_is_used(log, cell):
    assert_whole(log("".join(f"time: {cell.format(250 * row)} u: 1, y: {row}\n" for row in ROWS)), 0.25)


def test_a_foreign_word_for_time_makes_no_clock_of_a_column_that_goes_up_and_down(log):
    assert_whole(log(table(20 + ROWS % 3, "temps")), None)


def test_an_unknown_unit_is_refused(log):
    with pytest.raises(ValueError, match=r"time_unit must be .* got 'weeks'"):
        read(log(table(ROWS)), time_unit="weeks")


def test_reading_from_threads_leaves_the_filters_of_warnings_as_they_were(tmp_path):
    pd.DataFrame({"u": ROWS, "y": ROWS}).to_excel(path := tmp_path / "log.xlsx", index=False)
    read(path)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(read, [path] * 24))) == 24
    assert warnings.filters == before
