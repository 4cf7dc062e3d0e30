"""Accounts for the rows of a file that a table of another shape loses or merges, and for the rows that it invents.

Every row of the file is in the result, or is counted here. Only the thinning that the user asked for passes in silence.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jorsl.reading.common.signals import LoggedSignal, RunSignals
from jorsl.reading.time.grid import Grid, all_stamps
from jorsl.records.sampling import ALIKE, sampling_of

MOSTLY_EMPTY = 0.5
"""A grid is named as mostly empty if no row of the file falls into more than this share of its rows."""
ONE_GAP = 0.5
"""The emptiness is blamed on one step of the clock if that makes this share of it."""


def untimed_doubts(run: RunSignals) -> Iterator[str]:
    """Yields a warning if rows that hold values have no time, and so no place in the result."""
    lost = [signal.rows[~np.isfinite(_seconds(signal)) & ~np.isnan(signal.values)] for signal in run]
    rows = np.unique(np.concatenate(lost))
    if len(rows):
        assert run[0].times
        yield (
            f"rows that are left out, as their {run[0].times.name!r} is missing or cannot be read: {len(rows):,}, "
            f"the first being row {rows[0]}; mend their times, or set time to none to keep all rows as they are"
        )


def grid_doubts(run: RunSignals, grid: Grid) -> Iterator[str]:
    """Yields a warning for each way in which a grid would misrepresent a run."""
    yield from untimed_doubts(run)
    merged = [
        _sharing(signal, grid.rows_of(_seconds(signal))) for signal in run if not _is_thinned(signal, grid.dt)
    ]
    if len(rows := np.unique(np.concatenate([np.empty(0, int), *merged]))):
        yield (
            f"rows that fall into the same step of {grid.dt:g} s as an earlier one, and are merged with it: "
            f"{len(rows):,}, the first being row {rows[0]}; if the clock is wrong there, set time to none"
        )

    stamps = all_stamps(run)
    empty = grid.rows - len(np.unique(grid.rows_of(stamps)))
    if empty > MOSTLY_EMPTY * grid.rows:
        steps = np.diff(stamps)
        cause = f"the rows are about {np.median(steps):g} s apart, so check dt and the clock's unit"
        if steps.max() > ONE_GAP * empty * grid.dt:
            # Of the two stamps around the leap, the one with fewer others on its side is the likelier to be wrong.
            before = int(steps.argmax())
            suspect = stamps[before] if before < len(steps) / 2 else stamps[before + 1]
            row = np.concatenate([signal.rows[_seconds(signal) == suspect] for signal in run]).min()
            cause = f"the clock leaps by {steps.max():g} s at row {row}, so check the dates about there"
        yield f"the grid is mostly empty, as no row of the file falls into {empty:,} of its {grid.rows:,}; {cause}"


def repeated_stamp_doubts(run: RunSignals) -> Iterator[str]:
    """Yields a warning if a signal has several values at one time, where the result has room for the last alone."""
    rows = np.unique(np.concatenate([_sharing(signal, _seconds(signal)) for signal in run]))
    if len(rows):
        yield (
            f"rows that repeat an earlier time of their channel, and replace its value: {len(rows):,}, "
            f"the first being row {rows[0]}"
        )


def _seconds(signal: LoggedSignal) -> np.ndarray:
    assert signal.times
    return signal.times.seconds


def _is_thinned(signal: LoggedSignal, dt: float) -> bool:
    """Tells whether `dt` is longer than a signal's usual step, so that the user must want its rows merged."""
    usual = sampling_of(np.sort(_seconds(signal)[~np.isnan(signal.values)])).usual
    return usual is not None and dt > (1 + ALIKE) * usual


def _sharing(signal: LoggedSignal, places: np.ndarray) -> Int[np.ndarray, " rows"]:
    """Returns the file's rows whose values go to the same place as that of an earlier row."""
    kept = np.flatnonzero(np.isfinite(_seconds(signal)) & ~np.isnan(signal.values))
    _, firsts = np.unique(places[kept], return_index=True)
    return signal.rows[np.delete(kept, firsts)]
