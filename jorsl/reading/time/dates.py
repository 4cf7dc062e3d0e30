"""Turns dates into days or seconds since 1970, whether they are text, NumPy's dates, or columns of numbers.

The *order* of a date in text is a string with a letter for each of its numbers, as "DMY" is for 15.01.2024. A month
that is a word takes no letter. A last "L" marks a date with no year as being in a leap year, and the order "N" is
that of a count of days, such as "3 days".
"""

import calendar
import datetime
import math
import re
from typing import Any

import numpy as np
from jaxtyping import Float

MINUTE = 60
"""This and the next two are lengths in seconds."""
HOUR = 3600
DAY = 86_400
MONTHS_PER_YEAR = 12
DAYS_PER_COMMON_YEAR = 365
EPOCH = datetime.date(1970, 1, 1)
"""Dated times count from this day, as Unix time does."""
FULL_YEAR_DIGITS = 4
CENTURY_PIVOT = 70
"""A year of two digits is in the 2000s below this, and otherwise in the 1900s, so that none precedes the epoch."""
SOME_LEAP_YEAR = 2000
"""A date with no year is put in this one if it is read as in a leap year."""
SOME_COMMON_YEAR = 2001
"""Otherwise it is put in this one."""

# How each month's name begins in English, German, French and Spanish.
_MONTH_NAMES = (
    "jan|ene feb|f[eé]v m[aä]r|mrz a[pvb]r ma[yi] jui?n jui?l aug|ao[uû]|ago sep o[ck]t nov d[eéi][cz]"
)
_MONTHS = [re.compile(month, re.IGNORECASE) for month in _MONTH_NAMES.split()]


def seconds_of(times: np.ndarray) -> Float[np.ndarray, " rows"]:
    """Returns NumPy's dates as seconds since 1970, or its durations as seconds."""
    if times.dtype.kind == "M":
        times = times - np.datetime64(EPOCH, "s")
    return times / np.timedelta64(1, "s")


def calendar_seconds(*fields: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """Returns the seconds since 1970 from the years, months and days, and any hours, minutes and seconds."""
    year, month, day, *time_fields = fields
    months = MONTHS_PER_YEAR * (_full_year(year) - EPOCH.year) + month - 1
    start_of_month = seconds_of(months.astype("M8[M]").astype("M8[s]"))
    time_of_day = sum(unit * field for unit, field in zip((HOUR, MINUTE, 1), time_fields, strict=False))
    return start_of_month + DAY * (day - 1) + time_of_day


def is_day_count(date: str) -> bool:
    """Tells whether a stamp's date is the days of an elapsed time, such as "3 days", "3d" or .NET's "3."."""
    return bool(re.fullmatch(r"\d+( days?| ?d|\.)", date))


def possible_orders(date: str, dayfirst: bool | None) -> list[str]:
    """Returns the orders in which a date may be written, the usual one first.

    >>> possible_orders("01/02/2024", None), possible_orders("01.02.", None), possible_orders("15-Jan-24", None)
    (['MDY', 'DMY'], ['DM', 'DML'], ['DY'])
    """
    if is_day_count(date):
        return ["N"]
    numbers, named_month = _numbers_and_month(date)
    opens_with_year = bool(numbers) and len(numbers[0]) == FULL_YEAR_DIGITS
    if named_month:
        if len(numbers) < len("DY"):
            return ["D", "DL"]
        return ["YD"] if opens_with_year else ["DY"]
    if opens_with_year:
        return ["YMD"]

    if dayfirst is not None:
        orders = ["DM"] if dayfirst else ["MD"]
    elif "." in date:  # By custom, a date with points has its day first.
        orders = ["DM"]
    else:
        orders = ["MD", "DM"]
    if len(numbers) < len("DMY"):
        return [order + leap for order in orders for leap in ("", "L")]
    orders = [order + "Y" for order in orders]
    if dayfirst is None and len(numbers[2]) < FULL_YEAR_DIGITS:
        orders.append("YMD")
    return orders


def day_number(date: str, order: str) -> float:
    """Returns the days since 1970 of a date read in this order, or NaN if there is no such day."""
    numbers, named_month = _numbers_and_month(date)
    if order == "N":
        return float(numbers[0]) if numbers else 0
    try:
        fields = dict(zip(order.strip("L"), map(int, numbers), strict=True))
        default_year = SOME_LEAP_YEAR if "L" in order else SOME_COMMON_YEAR
        year = int(_full_year(fields.get("Y", default_year)))
        day = datetime.date(year, named_month or fields["M"], fields["D"])
        return calendar.timegm(day.timetuple()) // DAY
    except (ValueError, KeyError, OverflowError):
        return math.nan


def _full_year(year: Any) -> Any:
    """Adds the century to a year of two digits, or to each in an array."""
    return year + np.select([year < CENTURY_PIVOT, year < 100], [2000, 1900])


def _numbers_and_month(date: str) -> tuple[list[str], int | None]:
    """Returns the numbers in a date, and its month from 1 if that is a word."""
    separated = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", date)
    numbers = re.findall(r"\d+", separated)
    # A weekday comes first and may begin like a month, as "mardi" does.
    for word in reversed(re.findall(r"[^\W\d_]{3,}", date)):
        for month, pattern in enumerate(_MONTHS, 1):
            if pattern.match(word):
                return numbers, month
    return numbers, None
