"""Tells what a name says: which column a user means by it, whether it is a signal or a clock, and its unit."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence

from jorsl.reading.common.options import Options
from jorsl.reading.common.units import SECONDS_PER_UNIT, seconds_in

MIN_CALENDAR_COLUMNS = 3
"""A date in separate columns needs a year, a month and a day."""

# u, u1, U_2, u_fan, uEst, YVAL, data.u; but not "unit", "Year" or "UTC".
_SIGNAL = re.compile(
    r"(?P<struct>(\w+\.)*)(?P<letter>[uyUY])"
    r"(?P<suffix>|_\w+?|(?<=[uy])[A-Z][a-z]\w*?|(?i:est|val|train|test))[ _]?(?P<number>\d*)"
)
_TIME = (
    r"(?:(?:date|elapsed|test|run|log|rel(?:ative)?|abs(?:olute)?|sim(?:ulation)?|sys(?:tem)?|local|utc|unix|epoch|up)"
    r"[ _/-]?)?time(?:[ _]?stamp)?|(?:t_?)?stamp|date|datum|elapsed|unix|epoch|x_value"
    r"|zeit(?:stempel)?|uhrzeit|tiempo|tijd|时间"
)
# A capital T is more often a temperature, and Ts a sample time.
_CLOCK = re.compile(
    rf"(?:t|ts|tout|(?i:_*(?:{_TIME})))(?i:[ _/,]*(?:in )?(?P<unit>{'|'.join(SECONDS_PER_UNIT)})|[ _]?utc)?"
    r"(?:[ _.]\d+)?"
    r"|(?P<bare>(?i:secs?|seconds|millis(?:econds)?|micros(?:econds)?|ms|minutes|hours|days))"
)
# Some of these mean other things in English, as "temps", "tid" and "second" may. A unit of time settles that.
_TIME_ELSEWHERE = re.compile(
    r"(?i:temps|heure|durée|tempo|hora|tid|aika|czas|čas|cas|idő|timp|zaman|vrijeme|время|χρόνος|\w+zeit|second)"
    r"(?:[ _/,]+(?:(?:in|en) )?(?P<unit>\w+))?"
)
_CALENDAR = (
    "year|yr|yy(yy)?",
    "month|mo(n|nth)?|mm",
    "day|dy|dd",
    "hour|hr|hh",
    "minute|min|mn|mm",
    "second|sec|ss",
)
# All from the first bracket after a space, as in "Flow (l/s) mean"; or the unit of "Flow[1](l/s)".
_BRACKETED_TAIL = re.compile(r"(?<=\S)\s+[(\[].*|(?<=\])\s*\([^()]*\)$")
# What comes before the unit in "Flow, l/s" and "Flow/l".
_UNIT_SEPARATOR = re.compile(r"(?<=\w)(?:, |/)")


def name_tests(wanted: str) -> Iterator[Callable[[str], bool]]:
    """Yields tests of whether a column's name is the one wanted, the strictest first."""
    whole = folded(wanted)
    bare = folded(without_unit(wanted))
    yield lambda name: name == wanted
    yield lambda name: folded(name) == whole
    # Either side may leave the unit out, but two different units do not match.
    yield lambda name: folded(without_unit(name)) == whole or folded(name) == bare
    if column_number(wanted):
        return
    yield lambda name: folded(_BRACKETED_TAIL.sub("", name)) == whole
    # A field may be given without its struct, and an HDF5 path with slashes.
    path_end = "." + whole.strip("/").replace("/", ".")
    yield lambda name: f".{folded(name)}".endswith(path_end)
    yield lambda name: folded(_UNIT_SEPARATOR.split(name)[0]) == whole


def count_wanted(cells: Sequence[str], options: Options) -> int:
    """Counts the columns asked for by name that these cells would supply, if they were the header.

    If no outputs were asked for, a name like y counts as one.
    """
    wanted = map(str, [*(options.inputs or ()), *(options.outputs or ()), *(options.time or ())])
    names = [name for name in wanted if not column_number(name)]
    count = sum(any(matches(cell) for matches in name_tests(name) for cell in cells) for name in names)
    if options.outputs is None and any(match_signal_name(cell, "y") for cell in cells):
        count += 1
    return count


def column_number(name: str) -> int | None:
    """Returns the number from 1 that "3" or "column 3" stands for, or None for any other name."""
    number = re.fullmatch(r"(?:column )?(\d+)", folded(name))
    return int(number[1]) if number else None


def match_signal_name(name: str, letter: str) -> re.Match[str] | None:
    """Matches a name that is like `letter`, which is "u" or "y". So are the fields of MATLAB's iddata.

    In "data.u_fan2", the match's `struct` is "data.", its `suffix` is "_fan" and its `number` is "2".
    """
    name = re.sub(r"\bOutputData", "y", name)
    name = re.sub(r"\bInputData", "u", name)
    match = _SIGNAL.fullmatch(without_unit(name))
    return match if match and match["letter"].lower() == letter else None


def is_clock_name(name: str) -> bool:
    """Tells whether a name is like "t", "Time (ms)", "timestamp" or "Temps (s)"."""
    return _match_clock_name(name) is not None or (may_be_clock_name(name) and bool(seconds_per_unit(name)))


def may_be_clock_name(name: str) -> bool:
    """Tells whether a name is another language's word for time, which alone does not make its column a clock."""
    match = _TIME_ELSEWHERE.fullmatch(without_unit(name))
    return bool(match and (not match["unit"] or seconds_in(match["unit"])))


def calendar_columns(names: Sequence[str]) -> tuple[int, ...]:
    """Returns the indices of a year, month and day, and of any hour, minute and second, that stand side by side."""
    for first in range(len(names)):
        count = 0
        for pattern, name in zip(_CALENDAR, names[first : first + len(_CALENDAR)], strict=False):
            if not re.fullmatch(pattern, name, re.IGNORECASE):
                break
            count += 1
        if count >= MIN_CALENDAR_COLUMNS:
            return tuple(range(first, first + count))
    return ()


def seconds_per_unit(name: str, unit: str = "") -> float | None:
    """Returns the seconds in a clock's unit, as its name or else its cell in a row of units gives it, or None."""
    match = _match_clock_name(name) or _TIME_ELSEWHERE.fullmatch(without_unit(name))
    in_name = (match["unit"] or match.groupdict().get("bare") or "") if match else ""
    return next(filter(None, map(seconds_in, (unit_in_brackets(name), in_name, unit))), None)


def unit_in_brackets(name: str) -> str:
    """Returns "l/s" for "Flow (l/s)", and "" for a name with no brackets."""
    return name.strip().removeprefix(without_unit(name)).strip(" ()[]（）")


def folded(name: str) -> str:
    """Returns a name in a form that ignores case, spacing and Unicode's variants of a character."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_unit(name: str) -> str:
    """Returns "Flow" for "Flow (l/s)" or "Flow [l/s]"."""
    return re.sub(r"(?<=\S)\s*[(\[（].*[)\]）]$", "", name.strip())


def _match_clock_name(name: str) -> re.Match[str] | None:
    """Matches a clock's name. A struct's field, such as "run.time", goes by its last part."""
    bare = without_unit(name)
    return _CLOCK.fullmatch(bare) or _CLOCK.fullmatch(bare.rpartition(".")[2])
