"""Finds the times that a clock's stamps stand for, where they are too coarse, start again or change by an hour."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

from jorsl.reading.common.signals import Times
from jorsl.reading.time.dates import DAY, HOUR, MONTHS_PER_YEAR
from jorsl.records.sampling import JITTER, Seconds, usual_step

MONTHS_OF_LAST_SUMMER_DAY = (3, 4, 9, 10, 11)
"""Summer time ends in one of these months, in the south or in the north."""
WEEKEND = "Sat Sun"
"""It ends in the night before a Sunday, almost everywhere."""
REPEATED_HOURS = (23, 0, 1, 2, 3)
"""The hour that comes twice begins at one of these, by the local clock."""
FIRST_SUMMER_WEEKS = ((3, 8), (3, 25), (9, 24), (10, 1))
"""It begins on the first Sunday from this month and day: in North America, Europe, New Zealand and Australia.

These are exact, since a gap of an hour has many other causes, and a step back by one has few.
"""
HOURS_AFTER_SKIP = (2, 3, 4)
"""The hour that is skipped ends at one of these."""
DAYS_PER_WEEK = 7


def carried_on(counts: Float[np.ndarray, " rows"], periods: Iterable[float]) -> Float[np.ndarray, " rows"]:
    """Returns a count as if it never started again, where a step back is a usual step less one of these periods.

    A step back to the count's first value is left alone, since a new run may begin there.
    """
    steps = np.diff(counts)
    backward = np.flatnonzero(steps < 0)
    if not len(backward) or not (steps > 0).any():
        return counts
    usual = usual_step(steps[steps > 0])
    backward = backward[np.abs(counts[backward + 1] - counts[0]) > usual]
    lost = np.zeros(len(counts))
    for period in periods:
        lost[backward[np.abs(steps[backward] + period - usual) <= JITTER * usual] + 1] = period
    return counts + np.cumsum(lost)


def without_summer_time(clock: Times) -> tuple[Times, Int[np.ndarray, " changes"]]:
    """Returns a local clock as if it were never put back or on by an hour, and the rows at which it was."""
    steps = np.diff(clock.seconds)
    if not (steps > 0).any() or np.fmax.reduce(steps) - np.fmin.reduce(steps) < HOUR / 2:
        return clock, np.empty(0, int)
    usual = usual_step(steps[steps > 0])

    def rows_after(hours: int) -> Int[np.ndarray, " rows"]:
        # Under a coarse stamp the step is a whole hour and one tick, as it is under any other.
        return np.flatnonzero(np.abs(steps - hours * HOUR - usual) <= JITTER * min(usual, HOUR)) + 1

    put_back = rows_after(-1)
    put_back = put_back[(steps[put_back - 1] <= 0) & _may_end_summer(clock, put_back, usual)]
    put_on = rows_after(1)
    # If other steps are as long, this one too is only a gap.
    if not clock.is_dated or not _begins_summer(clock.at(put_on)).all():
        put_on = put_on[:0]
    rows = np.union1d(put_back, put_on)
    # Stamps that are cut to the hour repeat all the time, and a year has two such nights.
    if not len(rows) or (np.diff(clock.seconds[rows]) < DAY).any():
        return clock, np.empty(0, int)
    hours = np.zeros(len(clock.seconds))
    hours[put_back] = 1
    hours[put_on] = -1
    return clock._replace(seconds=clock.seconds + HOUR * np.cumsum(hours)), rows


def _may_end_summer(clock: Times, rows: Int[np.ndarray, " some"], usual: float) -> Bool[np.ndarray, " some"]:
    """Tells for each of these rows whether the clock could have been put back just before it."""
    times = clock.at(rows)
    is_night = np.isin(times.seconds % DAY // HOUR, REPEATED_HOURS)
    if not clock.is_dated:
        # With no date to go by, it must be a true step back, on the hour, and not to where another run would begin.
        is_on_the_hour = times.seconds % HOUR < usual
        return is_night & is_on_the_hour & (times.seconds > clock.seconds[0] + usual) & (usual < HOUR)
    is_weekend = np.is_busday(times.dates.astype("M8[D]"), weekmask=WEEKEND)
    return is_night & is_weekend & np.isin(_months(times), MONTHS_OF_LAST_SUMMER_DAY)


def _begins_summer(times: Times) -> Bool[np.ndarray, " rows"]:
    """Tells for each time whether it is just after the hour that summer time skips somewhere."""
    days = times.dates.astype("M8[D]")
    days_of_month = (days - days.astype("M8[M]")).astype(int) + 1
    is_in_week = [
        (_months(times) == month) & (first <= days_of_month) & (days_of_month < first + DAYS_PER_WEEK)
        for month, first in FIRST_SUMMER_WEEKS
    ]
    is_that_hour = np.isin(times.seconds % DAY // HOUR, HOURS_AFTER_SKIP)
    return np.any(is_in_week, axis=0) & np.is_busday(days, weekmask="Sun") & is_that_hour


def _months(times: Times) -> Int[np.ndarray, " rows"]:
    return times.dates.astype("M8[M]").astype(int) % MONTHS_PER_YEAR + 1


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
