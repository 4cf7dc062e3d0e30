"""Reads a clock of plain numbers: in its stated unit, or as the count of time that the numbers' size suggests."""

import math
import re

import numpy as np
from jaxtyping import Float

from jorsl.reading.common.signals import Times
from jorsl.reading.time.dates import DAY, MINUTE
from jorsl.reading.time.stamps import Stamps
from jorsl.records.sampling import ALIKE, usual_step

EARLIEST_UNIX_TIME = 6e8
"""Seconds are taken as Unix time from this count, in 1989. An elapsed time as large would be 19 years."""
LATEST_UNIX_TIME = 4.2e9
"""They are taken so up to this count, in 2103."""
UNIX_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
"""Unix time is logged in seconds, milliseconds, microseconds or nanoseconds."""
DAY_COUNTS = (
    (32_000, 75_000, 25_569),  # Excel
    (726_000, 770_000, 719_529),  # MATLAB
)
"""Each program's day numbers for about the same earliest and latest years, and for 1 January 1970."""
DAY_COUNT_DECIMALS = 3
"""Seconds from a count of days are rounded to the millisecond, as the further digits are rounding error."""
MAX_STEP_IN_DAYS = 0.05
"""Numbers are taken as days only if they step by less than this, which admits hourly samples."""
WHOLE_SECOND_TOLERANCE = 0.1
"""A step in days is a whole number of seconds if it is this near to one, since days are written with few digits."""
ROUND_STEP_TOLERANCE = 1e-5
"""A step is round if, within this share, it has only three digits. The share allows for rounding in a difference."""
PACKED_STAMP_DIGITS = (10, 12, 14)
"""A date and time written as one number, such as 20250227235500, ends in the hour, the minute or the second."""
PACKED_DATE_DIGITS = 8
"""A date alone has this many digits. It could be any count, so its column must be named like a date."""
EARLIEST_PACKED_MILLENNIA = 1.95
"""Such a number opens with its year, which is expected from 1950."""
LATEST_PACKED_MILLENNIA = 2.06
"""The year is expected before 2060."""
LONG_STEP = 100.0
"""From this many seconds on, loggers step by whole minutes that divide a day. Other steps are likelier milliseconds."""
LATE_SECONDS = 2.0
"""Such a step may be off by this much."""


def times_from_numbers(name: str, values: Float[np.ndarray, " rows"], unit: float | None) -> Times:
    """Returns the times that a clock's numbers stand for. `unit` is its stated unit in seconds, if it has one.

    With no unit they are tried as packed digits, as Unix time and as a count of days, and are otherwise seconds.
    """
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    if not low < high:
        return Times(name, values, is_dated=False)

    def is_unix_time(unit: float) -> bool:
        return low * unit > EARLIEST_UNIX_TIME and high * unit < LATEST_UNIX_TIME

    if unit is None:
        times = _from_packed_digits(name, values, low, high)
        if times:
            return times
        unit = next(filter(is_unix_time, UNIX_UNITS), None)
    if unit is None:
        for earliest, latest, day_of_1970 in DAY_COUNTS:
            if earliest < low and high < latest and (_is_named_like_date(name) or _steps_like_days(values)):
                return Times(name, np.round((values - day_of_1970) * DAY, DAY_COUNT_DECIMALS), is_dated=True)
        unit = 1.0

    if unit > 1:
        values = values * unit
    elif unit < 1:
        # 1000 is exact in binary and 0.001 is not, so dividing rounds once only.
        values = values / round(1 / unit)
    return Times(name, values, is_dated=is_unix_time(unit))


def unit_doubt(times: Times) -> str | None:
    """Returns a warning if bare numbers that were taken as seconds are unlikely to be that."""
    known = times.seconds[np.isfinite(times.seconds)]
    if times.is_dated or not np.ptp(known):
        return None
    step = usual_step(np.diff(known))
    if step == 1 and any(
        earliest < known.min() and known.max() < latest for earliest, latest, _ in DAY_COUNTS
    ):
        return f"{times.name!r} is taken as seconds, but may be a spreadsheet's days; set time_unit to 's' or 'd'"
    in_a_day = max(DAY / step, step / DAY)
    is_round_interval = math.isclose(in_a_day, round(in_a_day), rel_tol=ALIKE) and _is_whole_minutes(step)
    if step < LONG_STEP or is_round_interval:
        return None
    return (
        f"{times.name!r} has no unit and is taken as seconds, which gives an unlikely step of {step:,.0f} s; "
        "set time_unit to 'ms', 'us' or 's'"
    )


def _is_whole_minutes(seconds: float) -> bool:
    return abs(seconds - MINUTE * round(seconds / MINUTE)) <= LATE_SECONDS


def _is_named_like_date(name: str) -> bool:
    return "dat" in name.lower()


def _from_packed_digits(
    name: str, values: Float[np.ndarray, " rows"], low: float, high: float
) -> Times | None:
    """Reads numbers such as 20250227235500, or returns None unless every one is a valid date."""
    digits = len(f"{high:.0f}")
    is_date_alone = digits == PACKED_DATE_DIGITS and _is_named_like_date(name)
    if digits not in PACKED_STAMP_DIGITS and not is_date_alone:
        return None
    millennium = 10 ** (digits - 1)
    if not EARLIEST_PACKED_MILLENNIA < low / millennium <= high / millennium < LATEST_PACKED_MILLENNIA:
        return None

    def as_stamp(date_and_time: re.Match[str]) -> str:
        return f"{date_and_time[1]}T{date_and_time[2]:0<6}"

    stamps = Stamps(name)
    stamps.add([re.sub(r"(\d{8})(\d*)", as_stamp, f"{value:.0f}") for value in values])
    times = next(stamps.readings(dayfirst=None))
    return times if (np.isfinite(times.seconds) == np.isfinite(values)).all() else None


def _steps_like_days(values: Float[np.ndarray, " rows"]) -> bool:
    """Tells whether the usual step is a whole number of seconds if it is in days, and no round number as it stands."""
    step = usual_step(np.diff(values[np.isfinite(values)]))
    seconds = step * DAY
    is_whole_seconds = round(seconds) >= 1 and abs(seconds - round(seconds)) < WHOLE_SECOND_TOLERANCE
    is_round = math.isclose(step, float(f"{step:.2e}"), rel_tol=ROUND_STEP_TOLERANCE)
    return is_whole_seconds and not is_round and step < MAX_STEP_IN_DAYS
