import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jorsl.reading.common.options import Options
from jorsl.reading.read import read, read_logs
from jorsl.reading.text import encodings, parsing
from jorsl.reading.time import stamps
from tests.reading.logs import FLOW, HEAT, NAMES, assert_reads, rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SPELLINGS = [
    "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%dT%H:%M:%S+05:30", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M:%S",
    "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M:%S %p", "%d-%b-%y %H:%M:%S", "%d %B %Y %H:%M", "%b %d %Y %H:%M:%S",
    "%a %b %d %H:%M:%S %Y", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S", "%Y-%m-%d_%H-%M-%S", " %m/%d  %H:%M:%S", "%H:%M:%S",
    "%I:%M %p", "%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%d %H:%M:%S:000", "%Y%m%d %H:%M:%S", "%Y%m%d%H%M", "%Y%m%d_%H%M%S",
]  # fmt: skip


def with_gap(pattern):
    """Three samples are missing after the sixth."""
    return rows(pattern, 0, 6) + rows(pattern, 9)


def assert_gap_is_found(path, step=60):
    with pytest.warns(UserWarning, match=f"uneven sampling in 1 of 10 steps.* row 8.*give dt={step:g} "):
        read(path, **NAMES)
    is_lost = np.isin(np.arange(len(FLOW)), (6, 7, 8))
    assert_reads(path, np.where(is_lost, FLOW[5], FLOW), np.where(is_lost, np.nan, HEAT), step, dt=step)


@pytest.mark.parametrize("many", [0, 100])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_gap_is_found_and_filled_in_every_spelling(log, spelling, many, monkeypatch):
    monkeypatch.setattr(stamps, "MAX_STAMPS_WITHOUT_PANDAS", many)
    monkeypatch.setattr(parsing, "MAX_BYTES_WITHOUT_PANDAS", 100 * many)
    assert_gap_is_found(log("Timestamp,flow,heat\n" + with_gap(f"{{t:{spelling}}},{{u}},{{y}}")))


@pytest.mark.parametrize(
    ("name", "first", "step", "seconds"),
    [
        ("t_stamp", 1_740_000_000_000, 500, 0.5),
        ("timestamp", 1_740_000_000, 5, 5),
        ("time", 1_740_000_000 * 10**9, 10**8, 0.1),
        ("epoch", 1_740_000_000, 5, 5),
        ("Time (ms)", 0, 20, 0.02),
        ("millis", 1500, 20, 0.02),
        ("time_us", 0, 250, 0.00025),
        ("Time [min]", 0, 0.5, 30),
        ("Date", 45_000, 1 / 1440, 60),
        ("time", 739_000, 1 / 24, 3600),
    ],
)
def test_a_clock_of_numbers_is_in_the_unit_that_its_name_or_size_shows(log, name, first, step, seconds):
    lines = [
        f"{first + step * int(k)},{rest}"
        for k, rest in (line.split(",", 1) for line in with_gap("{k},{u},{y}").split())
    ]
    assert_gap_is_found(log("\n".join([f"{name},flow,heat", *lines, ""])), seconds)


def test_a_clock_may_be_named_or_turned_off(log):
    path = log("tick,time,flow,heat\n" + rows("{k}.5,{k}0,{u},{y}"))
    for time, dt in ((None, 10), ("tick", 1), (1, 1), ("none", None)):
        assert_reads(path, sample_time=dt, time=time)
    assert_reads(path, sample_time=0.2, time="none", dt=0.2)


def test_a_clock_that_cannot_be_read_brings_a_warning_and_makes_no_grid(log):
    path = log("Time,y\ndawn,1\nnoon,2\ndusk,3\n")
    with pytest.warns(UserWarning, match="'Time' cannot be read, such as 'dawn'"):
        assert read(path)[1].dt is None
    with pytest.raises(ValueError, match="'Time' cannot be read"):
        read(path, dt=1)


def test_days_and_months_that_could_be_either_bring_a_warning(log):
    path = log("Date,y\n01/02/2025,1\n01/03/2025,2\n01/04/2025,3\n")
    with pytest.warns(UserWarning, match="day or its month first.*set dayfirst"):
        read(path)
    assert read(path, dayfirst=False)[1].dt == 86_400 < read(path, dayfirst=True)[1].dt / 28


def test_rows_that_run_newest_first_are_put_in_order(log):
    lines = rows("{t},{u},{y}").splitlines(keepends=True)
    assert_reads(log("".join(["Time,flow,heat\n", *lines[::-1]])), sample_time=60)


def timed(times):
    return "Time,y\n" + "".join(f"{time},1\n" for time in times)


@pytest.mark.parametrize(
    "times",
    [
        [0, 1.05, 1.98, 3.1, 4],
        [0, 1, "", 3, 4],
        [0, 0, 0, 1, 1, 1, 2],
        ["23:59:58", "23:59:59", "00:00:00", "00:00:01"],
        ["11/01/2024", "12/01/2024", "13/01/2024", "14/01/2024"],
        ["2024-03-31T01:59+01:00", "2024-03-31T03:00+02:00", "2024-03-31T03:01+02:00"],
    ],
)
def test_even_sampling_passes_quietly(log, times):
    assert len(read(log(timed(times)))[1]) == len(times)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 2, 4, 5], "steps by 2, not the usual 1, at row 5"),
        ([0, 1, 1, 2, 3], "steps by 0, not the usual 1, at row 4"),
        ([0, 1, 2, 1, 3], "runs backward at row 5"),
        ([f"2024-01-31 12:0{minute}:00" for minute in (0, 1, 2, 7)], "steps by 300, not the usual 60,"),
        ([f"31.01.2024 12:0{minute}" for minute in (0, 1, 2, 1)], "runs backward at row 5"),
    ],
)
def test_uneven_sampling_warns(log, times, message):
    with pytest.warns(UserWarning, match=f"uneven sampling.*'Time' {message}"):
        read(log(timed(times)))


@given(steps=st.lists(st.integers(1, 40), min_size=3, max_size=30), dt=st.sampled_from([1, 7, 16]))
def test_the_grid_holds_inputs_averages_outputs_and_never_looks_ahead(tmp_path_factory, steps, dt):
    t = np.cumsum([0, 1, 50, 9, *steps])
    u, y = np.random.default_rng(0).normal(size=(2, len(t)))
    np.savez(path := tmp_path_factory.mktemp("logs") / "log.npz", t=t, u=u, y=y)
    ends = np.arange(0, t[-1] + dt, dt)
    within = [y[(end - dt < t) & (t <= end)] for end in ends]
    expected = [
        (u[t <= end][-1], own.mean() if own.size else np.nan) for end, own in zip(ends, within, strict=True)
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(mostly empty|merged with it)")
        np.testing.assert_allclose(np.hstack(read(path, dt=dt)), expected, atol=1e-14)


def test_a_steady_loggers_jitter_leaves_no_holes(log):
    jitter = np.random.default_rng(0).uniform(-0.05, 0.05, len(HEAT))
    lines = [f"{k + late},{u},{y}" for k, (late, u, y) in enumerate(zip(jitter, FLOW, HEAT, strict=True))]
    assert_reads(log("\n".join(["t,flow,heat", *lines, ""])), dt=1)


def test_channels_that_were_logged_at_different_times_are_joined(log):
    path = log("tag,t,value\nflow,0,1\nheat,0,10\nheat,4,11\nflow,5,2\nheat,6,12\nheat,8,14\nheat,16,15\n")
    with pytest.warns(UserWarning, match="logged at different times.*give dt="):
        assert_reads(path, [1, np.nan, 2, np.nan, np.nan, np.nan], [10, 11, np.nan, 12, 14, 15])
    assert_reads(path, [1, 1, 2, 2, 2], [10, 11, 13, np.nan, 15], 4, dt=4)


@pytest.mark.parametrize(
    ("dt", "message"),
    [(1e-9, "above the limit.*give a longer dt"), (0, "above 0"), ("1s", "number of seconds")],
)
def test_an_absurd_grid_is_refused(log, dt, message):
    with pytest.raises(ValueError, match=message):
        read(log("t,y\n0,1\n1,2\n2,3\n"), dt=dt)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        '"%d.%m.%Y %H:%M:%S,%f"',
        " %m/%d/%y %H:%M:%S.%f",
        "%A %d %B %Y     %H:%M:%S.%f +00:00",
    ],
)
def test_every_time_of_a_long_log_is_right_whichever_way_its_chunk_is_read(log, spelling, monkeypatch):
    monkeypatch.setattr(parsing, "MAX_BYTES_WITHOUT_PANDAS", 10_000)
    monkeypatch.setattr(encodings, "CHUNK_BYTES", 50_000)
    times = pd.date_range("2025-02-27 22:00", periods=6000, freq="37250ms")
    cells = list(times.strftime(spelling))
    cells[3000] = cells[3000].replace("000000", "0")
    text = "time,u,y\n" + "".join(f"{cell},{k % 7},{k}\n" for k, cell in enumerate(cells))
    (found,) = read_logs(log(text), Options())
    np.testing.assert_array_equal(found.times.dates, times)
    np.testing.assert_array_equal(found.y[:, 0], np.arange(6000))
