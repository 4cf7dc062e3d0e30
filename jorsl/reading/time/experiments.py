"""Makes an experiment of each run: one table of rows with its sample time, on an even grid if that is asked for."""

from typing import NamedTuple

import numpy as np

from jorsl.reading.common.signals import RunSignals, Selection, Times
from jorsl.reading.time.grid import Grid, at_every_stamp, on_grid
from jorsl.reading.time.losses import grid_doubts, repeated_stamp_doubts, untimed_doubts
from jorsl.reading.time.repairs import spread_evenly
from jorsl.reading.time.runs import separate_runs, shared_clock, with_clock
from jorsl.records.columns import Rows
from jorsl.records.sampling import Sampling, sampling_of


class Experiment(NamedTuple):
    """One run as a table, with the inputs in its first columns and the outputs after them."""

    rows: Rows
    times: Times | None
    dt: float | None


def experiments_in(selection: Selection, dt: float | None, file_dt: float | None) -> list[Experiment]:
    """Returns the experiments in a selection, and adds any doubts about their sampling to it.

    `dt` is the sample time that the user asked for, and `file_dt` is the one that the file states.
    """
    return [_experiment(run, selection, dt, file_dt) for run in separate_runs(selection)]


def _experiment(run: RunSignals, selection: Selection, dt: float | None, file_dt: float | None) -> Experiment:
    """Resamples a run if `dt` is given and its times are known, and otherwise keeps its rows as they were logged."""
    if dt and file_dt and not any(signal.times for signal in run):
        run = [
            signal._replace(times=Times("time", file_dt * np.arange(len(signal.values)), is_dated=False))
            for signal in run
        ]
    if all(signal.times for signal in run):
        if dt:
            return _resampled(run, selection, dt)
        if not shared_clock(run):
            return _joined(run, selection)

    for signal in run:
        if len(signal.values) != len(run[0].values):
            raise ValueError(
                f"{run[0].name!r} has {len(run[0].values)} rows but {signal.name!r} has {len(signal.values)}; "
                "choose signals of one experiment"
            )
    clock = shared_clock(run)
    logged_dt = file_dt
    if clock:
        sampling = sampling_of(clock.seconds)
        if len(sampling.uneven):
            selection.doubts.append(_uneven_sampling_doubt(run, clock, sampling))
        if not np.isfinite(clock.seconds[-1]):
            selection.doubts.append(_untimed_end_doubt(clock, run[0].rows))
        if sampling.usual:
            logged_dt = sampling.dt
    return Experiment(np.column_stack([signal.values for signal in run]), clock, dt or logged_dt)


def _resampled(run: RunSignals, selection: Selection, dt: float) -> Experiment:
    """Puts a run, all of whose signals have a clock, on an even grid."""
    clock = shared_clock(run)
    if clock:
        backward = np.flatnonzero(clock.seconds[1:] < clock.seconds[:-1])
        if backward.size:
            selection.doubts.append(
                f"{clock.name!r} runs backward at row {run[0].rows[backward[0] + 1]}; rows are placed by their times"
            )
    run, grid = _with_grid(run, dt)
    seconds, rows = on_grid(run, selection.input_count, grid)
    selection.doubts.extend(grid_doubts(run, grid))
    assert run[0].times
    return Experiment(rows, run[0].times._replace(seconds=seconds), dt)


def _with_grid(run: RunSignals, dt: float) -> tuple[RunSignals, Grid]:
    """Returns the run with the times by which its rows are placed on a grid of this step, and that grid."""
    if clock := shared_clock(run):
        run = with_clock(run, clock._replace(seconds=spread_evenly(clock.seconds, dt)))
    return run, Grid.of(run, dt)


def _joined(run: RunSignals, selection: Selection) -> Experiment:
    """Joins signals whose clocks differ, without a grid. If they share their rows in the file, they keep them."""
    clocks = [signal.times for signal in run if signal.times]
    steps = [sampling_of(np.sort(clock.seconds)).usual for clock in clocks]
    known_steps = [step for step in steps if step]
    output_steps = [step for step in steps[selection.input_count :] if step]
    suggested_dt = min(output_steps or known_steps, default=1)
    advice = f"give dt={suggested_dt:g}, or another step in seconds, to join them on an even grid"

    if all(np.array_equal(signal.rows, run[0].rows) for signal in run):
        selection.doubts.append(
            f"the channels have clocks of their own, which differ; rows stay as they are, so {advice}"
        )
        return Experiment(np.column_stack([signal.values for signal in run]), times=None, dt=None)
    seconds, rows = at_every_stamp(run)
    selection.doubts.extend([*untimed_doubts(run), *repeated_stamp_doubts(run)])
    selection.doubts.append(
        f"the channels were logged at different times, each of which is a row here; {advice}"
    )
    return Experiment(rows, clocks[0]._replace(seconds=seconds), sampling_of(seconds).dt)


def _uneven_sampling_doubt(run: RunSignals, clock: Times, sampling: Sampling) -> str:
    """Names the first uneven step, and advises a grid only if that would lose no row and invent few."""
    rows = run[0].rows
    step = sampling.steps[0]
    usual = sampling.usual
    assert usual
    advice = f"give dt={usual:g} to put them on an even grid"
    if harm := next(grid_doubts(*_with_grid(run, usual)), None):
        advice = f"a grid of {usual:g} s would not mend that: {harm}"
    event = "runs backward" if step < 0 else f"steps by {step:.6g}, not the usual {usual:.6g},"
    return (
        f"uneven sampling in {len(sampling.uneven)} of {len(rows) - 1} steps: {clock.name!r} {event} at row "
        f"{rows[sampling.uneven[0]]}. Rows are taken as evenly spaced; {advice}"
    )


def _untimed_end_doubt(clock: Times, rows: np.ndarray) -> str:
    last_timed = np.flatnonzero(np.isfinite(clock.seconds)).max(initial=-1)
    return (
        f"from row {rows[last_timed + 1]} on there is no {clock.name!r}; "
        "remove those rows if they are statistics and not samples"
    )
