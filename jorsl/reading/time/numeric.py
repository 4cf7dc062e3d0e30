"""Reads a clock of plain numbers: in its stated unit, or as the count of time that the numbers' size suggests."""

import math
import re

import numpy as np
from jaxtyping import Float

from jorsl.reading.common.signals import Times
from jorsl.reading.time.dates import DAY
from jorsl.reading.time.guesses import day_of_1970_in, doubt_of_seconds, steps_like_days
from jorsl.reading.time.repairs import carried_on
from jorsl.reading.time.stamps import Stamps

EARLIEST_UNIX_TIME = 6e8
"""Seconds are taken as Unix time from this count, in 1989. An elapsed time as large would be 19 years."""
LATEST_UNIX_TIME = 4.2e9
"""They are taken so up to this count, in 2103."""
UNIX_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
"""Unix time is logged in seconds, milliseconds, microseconds or nanoseconds."""
DAY_COUNT_DECIMALS = 3
"""Seconds from a count of days are rounded to the millisecond, as the further digits are rounding error."""
PACKED_STAMP_DIGITS = (10, 12, 14)
"""A date and time written as one number, such as 20250227235500, ends in the hour, the minute or the second."""
PACKED_DATE_DIGITS = 8
"""A date alone has this many digits. It could be any count, so its column must be named like a date."""
EARLIEST_PACKED_MILLENNIA = 1.95
"""Such a number opens with its year, which is expected from 1950."""
LATEST_PACKED_MILLENNIA = 2.06
"""The year is expected before 2060."""
COUNTER_PERIODS = (2**16, 2**32)
"""A microcontroller's counter starts again after so many ticks."""
CLOCK_PERIODS = (DAY, 7 * DAY)
"""The seconds of the day start again after so many, and so do those of the week, which GPS gives."""


def times_from_numbers(
    name: str, values: Float[np.ndarray, " rows"], unit: float | None, written_unit: str
) -> tuple[Times, str | None]:
    """Returns the times that a clock's numbers stand for, and a doubt if their unit is an unlikely guess.

    `unit` is the stated unit in seconds, if there is one, and `written_unit` is whatever the file has in its place.
    With no unit the numbers are tried as packed digits, as Unix time and as a count of days, and are otherwise seconds.
    """
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    if not low < high:
        return Times(name, values, is_dated=False), None

    def is_unix_time(unit: float) -> bool:
        return low * unit > EARLIEST_UNIX_TIME and high * unit < LATEST_UNIX_TIME

    doubt = None
    if unit is None:
        times = _from_packed_digits(name, values, low, high)
        if times:
            return times, None
        day_of_1970 = day_of_1970_in(low, high)
        if day_of_1970 and (_is_named_like_date(name) or steps_like_days(values)):
            return Times(
                name, np.round((values - day_of_1970) * DAY, DAY_COUNT_DECIMALS), is_dated=True
            ), None
        unit = next(filter(is_unix_time, UNIX_UNITS), 1.0)
        if unit == 1:
            doubt = doubt_of_seconds(Times(name, values, is_unix_time(unit)), written_unit)

    values = carried_on(values, COUNTER_PERIODS + tuple(period / unit for period in CLOCK_PERIODS))
    if unit > 1:
        values = values * unit
    elif unit < 1:
        # 1000 is exact in binary and 0.001 is not, so dividing rounds once only.
        values = values / round(1 / unit) if math.isclose(1 / unit, round(1 / unit)) else values * unit
    return Times(name, values, is_dated=is_unix_time(unit)), doubt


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
