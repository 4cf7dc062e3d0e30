"""Finds the sample time among the settings that a file states, as an interval or as a rate."""

import math
import re
from collections.abc import Iterable, Mapping

from jorsl.reading.common.cells import is_number, parse_number
from jorsl.reading.common.units import hertz_in, seconds_in

_INTERVAL = (
    r"Ts|(?i:dt|delta[ _]?[xt]|(x|wf)?[ _]?increment|[xt]inc|hresolution|time[ _]?(step|interval)"
    r"|sampl(e|ing)[ _]?(time|period|interval)|abtastzeit)"
)
_RATE = r"(?i:fs|sampl(e|ing)[ _]?(rate|freq(uency)?)|abtast(rate|frequenz))"
# The unit may follow the name, as in "dt_ms" or "Sample rate (kHz)". But "dt_min" may be a solver's smallest step.
_UNIT_AFTER_NAME = r"(?![ _](?i:min)$)[ _]*[ _(\[](?P<unit>[^()\[\]]+)[)\]]?"
_NAME = re.compile(rf"(?:(?P<interval>{_INTERVAL})|{_RATE})(?:{_UNIT_AFTER_NAME})?")
_QUANTITY = re.compile(r"(?P<number>[-+]?[\d.,']+(?:[eE][-+]?\d+)?)\s*(?P<unit>.*)")


def stated_dt(settings: Mapping[str, float | str]) -> float | None:
    """Returns the sample time on which a file's settings agree, if any. A value may be text, such as "500 Hz"."""
    return agreed(_sample_time_in(path, value) for path, value in settings.items())


def agreed(sample_times: Iterable[float | None]) -> float | None:
    """Returns the sample time that all those that are known have, or None if they differ."""
    known = list(filter(None, sample_times))
    return min(known) if known and math.isclose(min(known), max(known)) else None


def is_timing_name(path: str) -> bool:
    """Tells whether a setting is named like a sample time or a rate."""
    return _sample_time_in(path, 1) is not None


def _sample_time_in(path: str, value: float | str) -> float | None:
    """Returns the seconds between samples that one setting states, or None if it is of another kind.

    With no unit it is in seconds or hertz. With an unknown one it states nothing.
    """
    name = _NAME.fullmatch(path.rpartition(".")[2].strip(" :="))
    quantity = _QUANTITY.fullmatch(str(value).strip())
    if not name or not quantity or not is_number(quantity["number"]):
        return None
    unit = quantity["unit"] or name["unit"]
    size_of = seconds_in if name["interval"] else hertz_in
    size = parse_number(quantity["number"]) * ((size_of(unit) or 0) if unit else 1)
    if not 0 < size < math.inf:
        return None
    return size if name["interval"] else 1 / size
