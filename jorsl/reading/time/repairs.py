"""Finds the times that a clock's stamps stand for, where they are too coarse or repeat an hour."""

from itertools import pairwise

import numpy as np
from jaxtyping import Int

from jorsl.reading.common.signals import Times
from jorsl.reading.time.dates import DAY, HOUR
from jorsl.records.sampling import JITTER, Seconds, usual_step

MONTHS_OF_LAST_SUMMER_DAY = (3, 4, 9, 10, 11)
"""Summer time ends in one of these months, in the south or in the north."""
WEEKEND = "Sat Sun"
"""It ends in the night before a Sunday, almost everywhere."""
REPEATED_HOURS = (23, 0, 1, 2, 3)
"""The hour that comes twice begins at one of these, by the local clock."""


def with_summer_time_kept(clock: Times) -> tuple[Times, Int[np.ndarray, " ends"]]:
    """Returns a local clock as if it were never put back by an hour, and the rows at which it was."""
    steps = np.diff(clock.seconds)
    if not clock.is_dated or not (steps <= 0).any() or not (steps > 0).any():
        return clock, np.empty(0, int)
    usual = usual_step(steps[steps > 0])
    # Under a coarse stamp the step back is a whole hour less one tick, as it is under any other.
    rows = np.flatnonzero((steps <= 0) & (np.abs(steps + HOUR - usual) <= JITTER * usual)) + 1
    dates = clock.at(rows).dates
    months = dates.astype("M8[M]").astype(int) % 12 + 1
    is_weekend = np.is_busday(dates.astype("M8[D]"), weekmask=WEEKEND)
    is_night = np.isin(clock.seconds[rows] % DAY // HOUR, REPEATED_HOURS)
    rows = rows[np.isin(months, MONTHS_OF_LAST_SUMMER_DAY) & is_weekend & is_night]
    # Stamps that are cut to the hour repeat all the time, and a year has one such night.
    if not len(rows) or (np.diff(clock.seconds[rows]) < DAY).any():
        return clock, np.empty(0, int)
    hours_back = np.searchsorted(rows, np.arange(len(clock.seconds)), side="right")
    return clock._replace(seconds=clock.seconds + HOUR * hours_back), rows


def spread_evenly(stamps: Seconds, dt: float) -> Seconds:
    """Returns the times of evenly spaced rows whose stamps are too coarse to tell them apart on a grid of `dt`.

    Each stretch between two gaps is spread on its own. One whose rows cannot have been even keeps its stamps.
    """
    steps = np.diff(stamps)
    if not (steps == 0).any() or not (steps > 0).any():
        return stamps
    tick = usual_step(steps[steps > 0])
    if dt >= tick:
        return stamps
    is_gap = ~((steps >= 0) & (steps <= (1 + JITTER) * tick))
    ends = [0, *(np.flatnonzero(is_gap) + 1), len(stamps)]
    return np.concatenate([_spread_stretch(stamps[start:stop], tick, dt) for start, stop in pairwise(ends)])


def _spread_stretch(stamps: Seconds, tick: float, dt: float) -> Seconds:
    """Tries `dt` as the rows' step, and then the one that the ticks show. Each time must lie in its stamp's tick."""
    if len(stamps) < 2:
        return stamps
    ticks = np.flatnonzero(np.diff(stamps)) + 1
    paces = [dt]
    if len(ticks) > 1:
        paces.append((stamps[ticks[-1]] - stamps[ticks[0]]) / (ticks[-1] - ticks[0]))
    for pace in paces:
        elapsed = pace * np.arange(len(stamps))
        starts = stamps - elapsed
        # Rows that come a little early or late may fall into the next tick, which a part of a step allows for.
        if np.ptp(starts) < tick + JITTER * pace:
            return starts.max() + elapsed
    return stamps
