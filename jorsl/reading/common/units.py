"""Knows units as files and users spell them: those of time by their size, and others only by their look."""

import functools
import re

from jorsl.reading.common.cells import is_number, parse_number

SECONDS_PER_UNIT = {
    r"ns|nanos?(ec(ond)?s?|econds?)?": 1e-9,
    r"[uµμ]s(ec)?|micros?(ec(ond)?s?|econds?)?": 1e-6,
    r"ms(ec)?|millis?(ec(ond)?s?|econds?)?": 1e-3,
    r"s|sec(ond)?s?|sek": 1.0,
    r"min(ute)?s?": 60.0,
    r"h|h(ou)?rs?": 3600.0,
    r"d|days?": 86_400.0,
    r"weeks?": 604_800.0,
}
"""The seconds in each unit, by the pattern of its spellings."""
UNIX_SECONDS = "s since 1970"
"""The unit of a variable that a file describes as a time since some date. It is a clock, whatever its name."""
CACHED_UNITS = 256
"""This many spellings are remembered, since a file may have one in each of its cells."""

# Other languages' spellings count only where a unit is expected, since some are words of their own, as "std" is.
_SECONDS_ELSEWHERE = {
    r"мкс": 1e-6,
    r"мс|mili[sz]e[gck]\w*|millise[ck][ou]nd\w*": 1e-3,
    r"seg|se[cgk][ou]nd\w*|с|сек|秒": 1.0,
    r"minu+t\w*|мин": 60.0,
    r"std|stunden?|heures?|horas?|ore|uur|uren|timm?[ae]r|godz|ч": 3600.0,
    r"tage?|jours?|d[ií]as?|giorni|dag(en|ar|e)?|сут": 86_400.0,
}
_HERTZ = re.compile(r"(?P<prefix>[kKMG]?)(?i:hz|sps|(sa?|samples)/s(ec)?|1/s)")
_HERTZ_PER_PREFIX = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_ANY_UNIT = re.compile(
    r"\S*[%°/]\S*|deg(rees?)? ?[cfk]?|(milli|micro)?sec(ond)?s?|min(ute)?s?|h(ou)?rs?"
    r"|rpm|psi[ag]?|ppm|rad|volts?|amp(ere)?s?|watts?|met(er|re)s?|percent|celsius|kelvin|counts?"
    r"|[mkµμunc]?(s|m|g|l|h|v|a|w|n|nm|k|pa|bar|hz)",
    re.IGNORECASE,
)
_PREFIX = re.compile(r"^[numµμchkKMG](?=.)")
# A number and its unit. Several in a row, as in "1h 30min", make a sum.
_TERM = r"(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?) ?([^\W\d]+) ?"
_DURATION = re.compile(rf"(?P<sign>-?)(?P<terms>(?:{_TERM})+)")


@functools.lru_cache(maxsize=CACHED_UNITS)
def seconds_in(unit: str) -> float | None:
    """Returns the seconds in a unit such as "ms", "(hours)" or "10 ms", or None if it is no unit of time."""
    if unit == UNIX_SECONDS:
        return 1.0
    unit = unit.strip(" .()[]（）")
    for pattern, seconds in (SECONDS_PER_UNIT | _SECONDS_ELSEWHERE).items():
        if re.fullmatch(pattern, unit, re.IGNORECASE):
            return seconds
    return duration_in(unit) or None


def duration_in(cell: str, decimal: str | None = None) -> float | None:
    """Returns the seconds in a cell that has numbers with units of time, or None for any other.

    >>> duration_in("250 ms"), duration_in("1h2m3s"), duration_in("PT1M30S"), duration_in("2 m")
    (0.25, 3723.0, 90.0, None)
    """
    text = cell.strip()
    duration = _DURATION.fullmatch(text.removeprefix("PT"))
    if not duration:
        return None
    terms = re.findall(_TERM, duration["terms"])
    # Alone, an m is more often a metre.
    may_have_m = len(terms) > 1 or text.startswith("PT")
    total = 0.0
    for number, unit in terms:
        seconds = seconds_in("min" if may_have_m and unit.lower() == "m" else unit)
        if not seconds or not is_number(number, decimal):
            return None
        total += parse_number(number, decimal) * seconds
    return -total if duration["sign"] else total


def hertz_in(unit: str) -> float | None:
    """Returns the samples a second in a unit such as "kHz" or "MSa/s", or None if it is no unit of a rate."""
    rate = _HERTZ.fullmatch(unit.strip(" ()[]"))
    return _HERTZ_PER_PREFIX[rate["prefix"]] if rate else None


def is_unit(word: str) -> bool:
    """Tells whether a word looks like the unit of any quantity."""
    return bool(_ANY_UNIT.fullmatch(word))


def differ_in_prefix(unit: str, other: str) -> bool:
    """Tells whether two units are different multiples of one, as mV and V are."""
    stems = {unit, _PREFIX.sub("", unit)} & {other, _PREFIX.sub("", other)}
    return unit != other and bool(stems)
