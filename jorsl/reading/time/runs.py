"""Puts the rows of a log in the order of time, and splits them where one run ends and the next begins."""

from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Int

from jorsl.reading.common.signals import MIN_RUN_ROWS, LoggedSignal, RunSignals, Selection, Times
from jorsl.reading.common.table import StrayLines
from jorsl.reading.time.repairs import without_summer_time
from jorsl.records.sampling import FEW, JITTER, sampling_of, usual_step


def separate_runs(selection: Selection) -> list[RunSignals]:
    """Returns the runs, each with its oldest row first. It brings the selection's strays and doubts up to date."""
    cleaned = [_without_cut_rows(_with_equal_clocks_shared(run), selection.strays) for run in selection.runs]
    runs = []
    for run in cleaned:
        in_order = _in_steady_time(_oldest_first(run, selection.doubts), selection.doubts)
        runs += _split(in_order, selection.strays, selection.doubts)
    return runs


def shared_clock(run: RunSignals) -> Times | None:
    """Returns the clock that all the signals have, or None if they have none or several."""
    return run[0].times if all(signal.times is run[0].times for signal in run) else None


def with_clock(run: RunSignals, clock: Times) -> RunSignals:
    """Returns the run with one clock for all its signals."""
    return [signal._replace(times=clock) for signal in run]


def _with_equal_clocks_shared(run: RunSignals) -> RunSignals:
    """Makes one clock of equal ones, and extends it to any variable of its length that has none."""
    clocks = [signal.times for signal in run if signal.times]
    if not clocks or shared_clock(run):
        return run
    are_equal = all(np.array_equal(clock.seconds, clocks[0].seconds, equal_nan=True) for clock in clocks)
    if are_equal and all(len(signal.values) == len(clocks[0].seconds) for signal in run):
        return with_clock(run, clocks[0])
    return run


def _take(run: RunSignals, rows: slice | np.ndarray) -> RunSignals:
    """Returns these rows of each signal. Signals that shared a clock still do."""
    clocks = {id(signal.times): signal.times.at(rows) for signal in run if signal.times}
    return [
        LoggedSignal(signal.name, signal.values[rows], signal.rows[rows], clocks.get(id(signal.times)))
        for signal in run
    ]


def _without_cut_rows(run: RunSignals, strays: StrayLines) -> RunSignals:
    """Drops each short row whose neighbours are only one step apart: it is a piece of a line, and no sample."""
    clock = shared_clock(run)
    if not strays.short or not clock:
        return run
    usual = sampling_of(clock.seconds).usual
    if not usual:
        return run
    short = np.flatnonzero(np.isin(run[0].rows[1:-1], strays.short)) + 1
    between_neighbours = np.abs(clock.seconds[short + 1] - clock.seconds[short - 1])
    cut = short[between_neighbours < (1 + JITTER) * usual]
    cut_lines = run[0].rows[cut].tolist()
    strays.messages += cut_lines
    strays.short = sorted(set(strays.short) - set(cut_lines))
    return _take(run, np.delete(np.arange(len(clock.seconds)), cut))


def _oldest_first(run: RunSignals, doubts: list[str]) -> RunSignals:
    """Reverses the rows if nearly all of the clock's steps go backward."""
    clock = shared_clock(run)
    if not clock:
        return run
    forward_steps = np.count_nonzero(clock.seconds[1:] > clock.seconds[:-1])
    backward_steps = np.count_nonzero(clock.seconds[1:] < clock.seconds[:-1])
    if forward_steps >= FEW * backward_steps:
        return run
    if not clock.is_dated:
        doubts.append(
            f"{clock.name!r} runs backward, so the rows are reversed; set time to none if it is no clock"
        )
    return _take(run, slice(None, None, -1))


def _in_steady_time(run: RunSignals, doubts: list[str]) -> RunSignals:
    """Makes a local clock carry on where summer time begins or ends, and tells of that."""
    local = shared_clock(run)
    if not local:
        return run
    clock, changes = without_summer_time(local)
    for row in changes:
        is_put_back = local.seconds[row] <= local.seconds[row - 1]
        event = "repeats an hour" if is_put_back else "skips an hour"
        doubts.append(
            f"{clock.name!r} {event} at row {run[0].rows[row]}, as when summer time "
            f"{'ends' if is_put_back else 'begins'}; the rows are taken to follow at the usual step"
        )
    return with_clock(run, clock)


def _split(run: RunSignals, strays: StrayLines, doubts: list[str]) -> list[RunSignals]:
    """Splits where a header comes again and the clock does not carry on, and where the clock starts again."""
    clock = shared_clock(run)
    if not clock and any(signal.times for signal in run):
        return [run]
    rows = run[0].rows
    is_boundary = _steps_across(strays.headers, rows)
    if clock and (strays.headers or (clock.seconds[1:] < clock.seconds[:-1]).any()):
        is_boundary = _boundaries_by_clock(clock, rows, is_boundary, strays, doubts)
    if not is_boundary.any():
        return [run]

    # Text between two runs is a title, and needs no warning.
    for step in np.flatnonzero(is_boundary):
        above, below = sorted(rows[step : step + 2])
        strays.messages = [line for line in strays.messages if not above < line < below]
    starts = np.flatnonzero(is_boundary) + 1
    return [_take(run, slice(start, stop)) for start, stop in pairwise([0, *starts, None])]


def _boundaries_by_clock(
    clock: Times,
    rows: Int[np.ndarray, " rows"],
    crosses_header: Bool[np.ndarray, " steps"],
    strays: StrayLines,
    doubts: list[str],
) -> Bool[np.ndarray, " steps"]:
    """Tells for each step from a row to the next whether a new run begins there."""
    steps = np.diff(clock.seconds)
    usual = usual_step(steps[steps > 0]) if (steps > 0).any() else 0
    carries_on = (steps >= 0) & (steps < (1 + JITTER) * usual)
    restarts = (steps < 0) & (np.abs(clock.seconds[1:] - clock.seconds[0]) <= usual)
    jumps_back = steps < -MIN_RUN_ROWS * usual
    crosses_stray_line = _steps_across([*strays.messages, *strays.breaks, *strays.empty], rows)
    is_boundary = (crosses_header & ~carries_on) | (crosses_stray_line & (restarts | jumps_back))

    # With no line to mark it, a restart counts only if no run would be too short, and the user is told.
    unmarked = np.flatnonzero(restarts & ~is_boundary)
    run_lengths = np.diff(np.r_[-1, unmarked, len(steps)])
    if unmarked.size and run_lengths.min() >= MIN_RUN_ROWS:
        is_boundary[unmarked] = True
        doubts.append(
            f"{clock.name!r} starts again at row {rows[unmarked[0] + 1]}, so the file is read as a list of "
            f"{is_boundary.sum() + 1} experiments; set time to none to keep it whole"
        )
    return is_boundary


def _steps_across(lines: list[int], rows: Int[np.ndarray, " rows"]) -> Bool[np.ndarray, " steps"]:
    """Tells for each step from a row to the next whether it passes one of these lines of the file."""
    if not lines:
        return np.zeros(len(rows) - 1, bool)
    return np.diff(np.searchsorted(sorted(lines), rows)) != 0
