"""Applies the attributes by which netCDF and other HDF5 files say what a variable's numbers mean."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from jorsl.reading.binary.lazy import LazyArray
from jorsl.reading.common.settings import is_timing_name, stated_dt
from jorsl.reading.common.units import UNIX_SECONDS, seconds_in
from jorsl.reading.time.dates import seconds_of

NO_VALUE_ATTRIBUTES = ("_FillValue", "missing_value")
"""These hold the stored numbers that stand for no value."""
UNIT_ATTRIBUTES = ("units", "unit", "Units", "Unit")

_SINCE = re.compile(
    r"(?P<unit>\w+) since (?P<year>\d{1,4})-(?P<month>\d\d?)-(?P<day>\d\d?)(?:[ T](?P<hour>\d\d?):(?P<minute>\d\d?))?.*"
)


def as_described(array: LazyArray, attributes: Mapping[str, Any]) -> LazyArray:
    """Returns the array in physical values, which are the stored ones times `scale_factor`, plus `add_offset`.

    A clock in "hours since" some date becomes one in seconds since 1970.
    """
    if array.dtype.kind not in "iuf":
        return array
    unit = next((as_text(attributes[name]) for name in UNIT_ATTRIBUTES if name in attributes), "")
    scale = _number_in(attributes.get("scale_factor"), 1.0)
    offset = _number_in(attributes.get("add_offset"), 0.0)
    since = _SINCE.fullmatch(unit.strip())
    if since and (seconds := seconds_in(since["unit"])):
        unit = UNIX_SECONDS
        scale = scale * seconds
        offset = offset * seconds + _seconds_since_1970(since)
    codes = [code for name in NO_VALUE_ATTRIBUTES for code in _numbers_in(attributes.get(name))]
    if not codes and (scale, offset) == (1, 0):
        return array._replace(unit=unit)

    def load() -> np.ndarray:
        stored = array.load()
        return np.where(np.isin(stored, codes), np.nan, stored.astype(float) * scale + offset)

    return LazyArray(array.shape, np.dtype(float), cache(load), unit)


def timing_settings(attributes: Mapping[str, Any]) -> dict[str, float]:
    """Returns the sample time that a group's or a variable's attributes state, as a setting, if they do.

    The unit of an attribute such as `dt` may be in another, `dt_units`.
    """
    settings = {}
    # Only these are loaded, since other attributes may be large, or of types that cannot be read.
    for name in filter(is_timing_name, attributes):
        units = (f"{name}_{suffix}" for suffix in UNIT_ATTRIBUTES)
        unit = next((as_text(attributes[unit]) for unit in units if unit in attributes), "")
        settings[name] = f"{as_text(attributes[name])} {unit}"
    dt = stated_dt(settings)
    return {"sample time": dt} if dt else {}


def _number_in(value: Any, default: float) -> float:
    """Returns an attribute's one number, which netCDF keeps in an array, or the default if it is anything else."""
    numbers = _numbers_in(value)
    return float(numbers[0]) if len(numbers) == 1 else default


def as_text(value: Any) -> str:
    """Returns an attribute or a name as text, however it was stored."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _numbers_in(value: Any) -> np.ndarray:
    values = np.ravel(value) if isinstance(value, int | float | np.number | np.ndarray) else np.empty(0)
    return values if values.dtype.kind in "iuf" else np.empty(0)


def _seconds_since_1970(since: re.Match[str]) -> float:
    """Returns the time from which a clock counts, or 0 if that is no date of our calendar. The steps hold anyway."""
    year, month, day, hour, minute = (int(part or 0) for part in since.groups()[1:])
    with suppress(ValueError):
        return float(seconds_of(np.array(f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}", "M8[s]")))
    return 0.0
