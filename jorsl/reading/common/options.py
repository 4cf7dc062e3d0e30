"""Checks the keywords of `read`, with which a user says what a file leaves open."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jorsl.reading.common.cells import is_number, parse_number
from jorsl.reading.common.units import seconds_in
from jorsl.records.sampling import checked_dt

ColumnChoice = str | int | Iterable[str | int]
"""One column or several as a user gives them, each by its name or by its number from 1."""
Wanted = tuple[str | int, ...]
"""A `ColumnChoice` that has been checked."""


class Options(NamedTuple):
    """The keywords of `read`, checked. Whatever is None is left for the file to settle."""

    inputs: Wanted | None = None
    outputs: Wanted | None = None
    time: Wanted | None = None
    """The clock's columns. It is empty if the user says that there is no clock."""
    header: int | None = None
    """The header's line from 1. It is 0 if the user says that there is no header."""
    dt: float | None = None
    missing_codes: tuple[float, ...] = ()
    """The numbers that mean that there was no value."""
    missing_words: frozenset[str] = frozenset()
    """The words that mean the same, in lower case."""
    dayfirst: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    time_unit: float | None = None
    """The seconds in one unit of the clock."""


def checked_options(
    inputs: Any,
    outputs: Any,
    *,
    time: Any,
    header: Any,
    dt: Any,
    missing: Any,
    decimal: Any,
    dayfirst: Any,
    encoding: Any,
    sheet: Any,
    time_unit: Any = None,
) -> Options:
    """Checks what can be checked of `read`'s keywords without the file, and brings each to a single form."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"expected '.' or ',' for decimal but got {decimal!r}")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be True or False, got {dayfirst!r}")
    markers = [] if missing is None else _as_list(missing)
    for marker in markers:
        if not isinstance(marker, str | int | float | np.number):
            raise ValueError(f"missing takes numbers and words, such as [-9999, 'OVER'], got {marker!r}")
    words = {marker for marker in markers if isinstance(marker, str) and not is_number(marker)}
    return Options(
        inputs=_checked_columns(inputs),
        outputs=_checked_columns(outputs),
        time=() if _says_none(time) else _checked_columns(time),
        header=_checked_header(header),
        dt=checked_dt(dt),
        missing_codes=tuple(parse_number(str(marker)) for marker in markers if marker not in words),
        missing_words=frozenset(word.strip().lower() for word in words),
        dayfirst=dayfirst,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        time_unit=_checked_time_unit(time_unit),
    )


def _checked_time_unit(unit: Any) -> float | None:
    if unit is None:
        return None
    seconds = seconds_in(unit) if isinstance(unit, str) else None
    if seconds is None:
        raise ValueError(f"time_unit must be 'ns', 'us', 'ms', 's', 'min', 'h' or 'd', got {unit!r}")
    return seconds


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _checked_columns(choice: ColumnChoice | None) -> Wanted | None:
    if choice is None:
        return None
    columns = _as_list(choice)
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, str | int | np.integer):
            raise TypeError(f"expected a column's name or its number from 1 but got {column!r}")
    return tuple(columns)


def _says_none(value: Any) -> bool:
    return value is False or (isinstance(value, str) and value.lower() == "none")


def _checked_header(header: Any) -> int | None:
    if header is None or _says_none(header):
        return 0
    if header == "auto":
        return None
    if isinstance(header, bool) or not isinstance(header, int | np.integer) or header < 1:
        raise ValueError(f"header must be a line's number from 1, or None for no header, got {header!r}")
    return int(header)
