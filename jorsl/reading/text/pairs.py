"""Reads a line whose values carry their own names, as serial monitors and JSON lines have them."""

import json
import re
from collections.abc import Iterator
from typing import Any

from jorsl.reading.common.cells import is_number
from jorsl.reading.common.names import is_clock_name, seconds_per_unit
from jorsl.reading.common.units import seconds_in

# A stamp or a bare number before a line's pairs.
_BEFORE_PAIRS = re.compile(
    r"\s*\[?((?:[\d/.-]{8,10}[ T])?\d[\d:.]*(?:(?<=:\d\d),\d{3}(?= ))?Z?)(?: ->|\]|(?=[\s,;]))"
)
# A name, a colon or an equals sign, and a value that is either quoted or bare. A second number may follow a slash, as a
# set point does in "T:20.1 /60.0". A word that another pair follows, as in "Recv: T:20.1", has no value.
_PAIR = re.compile(
    r'(?:ok )?((?:[^\W\d]|@)[\w .()\[\]/%°@-]{0,60}?)"?\s*[:=]\s*(?!\s|(?:ok )?[A-Za-z@]\w*:)'
    r'(?:"([^"]*)"|([^\s,;|}]+(?: \d\d?:\d\d[\d:.]*)?)(?: / ?([-+]?\d+(?:\.\d*)?)(?![^\s,;|]))?)'
)
_NESTED = re.compile(r'\s*\{.*"\s*:\s*[{\[]')
# The unit in "20.1°C".
_UNIT_AFTER_NUMBER = re.compile(r"(?<=\d)[^\W\d]{0,4}[%°]?[^\W\d]?$")
# A word that stands alone after a number, and so is not the name of the next pair.
_WORD_AFTER_NUMBER = re.compile(r"\s*([^\W\d]+)\b(?!\s*[:=])")


def pairs_in(line: str) -> dict[str, str]:
    """Returns the values of a line such as "valve:0, level=20.1 m" by name, or none if a number is left over."""
    if nested := _nested_pairs(line):
        return nested
    lead = _BEFORE_PAIRS.match(line)
    rest = line[lead.end() :] if lead else line
    if ("=" not in rest and ":" not in rest) or re.search(r"\d", _PAIR.sub("", rest)):
        return {}
    pairs = {}
    for pair in _PAIR.finditer(rest):
        name = pair[1].strip()
        value = pair[2] or pair[3] or ""
        without_unit = _UNIT_AFTER_NUMBER.sub("", value)
        if is_number(without_unit):
            name = _with_time_unit(name, value.removeprefix(without_unit) + rest[pair.end() :])
            value = without_unit
        pairs[name] = value
        if pair[4]:
            pairs[f"{name} 2"] = pair[4]
    if not lead or not pairs:
        return pairs
    if ":" in lead[1]:
        return {"time": lead[1]} | pairs
    word = _WORD_AFTER_NUMBER.match(rest)
    if word and seconds_in(word[1]) and not any(name.startswith(f"{word[1]} ") for name in pairs):
        return {f"time ({word[1]})": lead[1]} | pairs
    # A bare number is a column with no name, but before a single pair it is more likely a row with a remark.
    return {"": lead[1]} | pairs if len(pairs) > 1 else {}


def _with_time_unit(name: str, after_number: str) -> str:
    """Moves a clock's unit from its cell into its name, where it is looked for: "time: 250 ms" is "time (ms)"."""
    word = _WORD_AFTER_NUMBER.match(after_number)
    if word and is_clock_name(name) and seconds_in(word[1]) and not seconds_per_unit(name):
        return f"{name} ({word[1]})"
    return name


def _nested_pairs(line: str) -> dict[str, str]:
    """Returns the values of a JSON object that holds others or lists, by paths such as "data.level", or else none."""
    if not _NESTED.match(line):
        return {}
    try:
        return dict(_leaves("", json.loads(line.strip().removesuffix(","))))
    except (ValueError, RecursionError):
        return {}


def _leaves(path: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(f"{path}.{name}" if path else name, item)
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _leaves(f"{path}_{number}", item)
    elif isinstance(value, float):
        # This form is exact, and unlike "1.234" it is not mistaken for a thousand.
        yield path, f"{value:.17e}"
    else:
        yield path, "" if value is None else str(value)
