"""Judges by its steps whether a clock with no unit counts seconds, or is likelier to count days or finer ticks."""

import math

import numpy as np
from jaxtyping import Float

from jorsl.reading.common.signals import Times
from jorsl.reading.time.dates import DAY, HOUR, MINUTE
from jorsl.records.sampling import ALIKE, JITTER, usual_step

DAY_COUNTS = (
    (32_000, 75_000, 25_569),  # Excel
    (726_000, 770_000, 719_529),  # MATLAB
    (2_447_000, 2_490_000, 2_440_587.5),  # Julian dates
)
"""Each count's day numbers for about 1989 and 2103, and for 1 January 1970."""
MAX_STEP_IN_DAYS = 0.05
"""Numbers are taken as days only if they step by less than this, which admits hourly samples."""
WHOLE_SECOND_TOLERANCE = 0.1
"""A step in days is a whole number of seconds if it is this near to one, since days are written with few digits."""
ROUNDING_TOLERANCE = 1e-5
"""A step is round if, within this share, it has only three digits. The share allows for rounding in a difference."""
CUSTOMARY_COUNTS = (1, 2, 5, 10, 15, 20, 30)
"""A logger is usually set to step by so many seconds or minutes."""
CUSTOMARY_HOURS = (1, 2, 3, 4, 6, 8, 12, 24)
"""Otherwise it steps by so many hours."""
SHORT_STEP = 20.0
"""Any step of up to this many seconds is likely enough. A longer one may be milliseconds."""
LONG_STEP = 100.0
"""Below this many seconds, a step is also likely if the times are whole multiples of it, as a simulation's are."""
LATE_SECONDS = 2.0
"""A logger's step of whole minutes may be off by this much."""
LATEST_START = 7 * DAY
"""An elapsed time in seconds seldom begins later than this, unless at a whole minute. Ticks since a boot do."""
MAX_STEP_RATIO = math.sqrt(1000)
"""Two steps that differ by less than this factor are nearer to each other than to a thousandth of either."""


def day_of_1970_in(low: float, high: float) -> float | None:
    """Returns the number of 1 January 1970 in the count of days that has these numbers in our times, if one does."""
    return next((day for earliest, latest, day in DAY_COUNTS if earliest < low and high < latest), None)


def steps_like_days(values: Float[np.ndarray, " rows"]) -> bool:
    """Tells whether the usual step is a whole number of seconds if it is in days, and no round number as it stands."""
    steps = np.diff(values[np.isfinite(values)])
    step = usual_step(steps)
    seconds = step * DAY
    is_whole_seconds = round(seconds) >= 1 and abs(seconds - round(seconds)) < WHOLE_SECOND_TOLERANCE
    # With few decimals each step is a round number, and only their mean shows what was meant.
    is_meant = _is_customary(_mean_step(steps) * DAY)
    return step < MAX_STEP_IN_DAYS and (is_meant or (is_whole_seconds and not _is_round(step)))


def doubt_of_seconds(times: Times, written_unit: str) -> str | None:
    """Returns a warning if numbers that were taken as seconds are unlikely to be that.

    `written_unit` is what the file has in place of a unit, which is none that is known.
    """
    if written_unit and not times.is_dated:
        return f"the unit of {times.name!r}, {written_unit!r}, is not known, and is taken as seconds; set time_unit"
    known = times.seconds[np.isfinite(times.seconds)]
    step = _mean_step(np.diff(known))
    may_count_days = step < MAX_STEP_IN_DAYS or day_of_1970_in(known.min(), known.max())
    if may_count_days and _is_customary(step * DAY):
        return f"{times.name!r} is taken as seconds, but may be a spreadsheet's days; set time_unit to 's' or 'd'"
    if _is_likely(step, known.min(), times.is_dated):
        return None
    return (
        f"{times.name!r} has no unit and is taken as seconds, which gives an unlikely step of {step:,.0f} s; "
        "set time_unit to 'ms', 'us' or 's'"
    )


def agrees_with(times: Times, dt: float) -> bool:
    """Tells whether the sample time that a user asked for is so near a clock's step that it confirms the unit."""
    step = usual_step(np.diff(times.seconds[np.isfinite(times.seconds)]))
    return max(step / dt, dt / step) < MAX_STEP_RATIO


def _is_likely(step: float, start: float, is_dated: bool) -> bool:
    """Tells whether a clock that begins at `start` would step by so many seconds, and not by so many finer ticks."""
    if step <= SHORT_STEP or math.isclose(step, MINUTE / 2, rel_tol=ALIKE):
        return True
    whole_minutes = MINUTE * max(round(step / MINUTE), 1)
    is_whole_minutes = abs(step - whole_minutes) <= LATE_SECONDS
    if step < LONG_STEP:
        is_simulated = _is_round(step) and abs(math.remainder(start, step)) < ROUNDING_TOLERANCE * step
        return is_whole_minutes or is_simulated or is_dated
    fits_day = is_whole_minutes and not max(DAY, whole_minutes) % min(DAY, whole_minutes)
    return fits_day and (is_dated or start < LATEST_START or not start % MINUTE)


def _is_customary(seconds: float) -> bool:
    """Tells whether loggers are often set to this step."""
    steps = [count * unit for count in CUSTOMARY_COUNTS for unit in (1, MINUTE)]
    steps += [HOUR * hours for hours in CUSTOMARY_HOURS]
    return any(abs(seconds - step) < WHOLE_SECOND_TOLERANCE * min(1, step / MINUTE) for step in steps)


def _mean_step(steps: Float[np.ndarray, " steps"]) -> float:
    """Returns the mean size of the usual steps, in which the rounding of each time cancels."""
    sizes = np.abs(steps)
    usual = usual_step(steps)
    return float(sizes[np.abs(sizes - usual) <= JITTER * usual].mean())


def _is_round(step: float) -> bool:
    return math.isclose(step, float(f"{step:.2e}"), rel_tol=ROUNDING_TOLERANCE)
