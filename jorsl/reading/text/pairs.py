"""Reads a line whose values carry their own names, as serial monitors and JSON lines have them."""

import re
from collections.abc import Collection
from typing import NamedTuple

from jorsl.reading.common.cells import is_number
from jorsl.reading.common.names import is_clock_name
from jorsl.reading.common.units import is_unit, seconds_in
from jorsl.reading.text.objects import nested_values

# A stamp or a bare number before a line's pairs. A word after the number may be its unit.
_BEFORE_PAIRS = re.compile(
    r"\s*\[?\s*(?P<lead>(?:[\d/.-]{8,10}[ T])?\d[\d:.]*(?:(?<=:\d\d),\d{3}(?= ))?Z?)"
    r"(?: ->|\]|(?=[\s,;])|(?=[^\W\d]+[\s\],;]))"
)
_WORD_AFTER_LEAD = re.compile(r" ?([^\W\d]+)(?=[\s\],;])(?!\s*[:=])\]?")
# A name, a colon or an equals sign, and a value that is either quoted or bare. A word that another pair follows, as in
# "Recv: T:20.1", has no value.
_PAIR_PATTERN = (
    r'(?:ok )?(?P<name>(?:[^\W\d]|@)[\w .()\[\]/%°@-]{0,60}?)"?\s*[:=]\s*(?!\s)'
    r'(?:(?P<none>(?=(?:ok )?[A-Za-z@]\w*[:=]))|"(?P<quoted>[^"]*)"|(?P<bare>VALUE(?: \d\d?:\d\d[\d:.]*)?))'
)
_PAIR = re.compile(_PAIR_PATTERN.replace("VALUE", r"[^\s,;|}]+"))
# Where semicolons part the pairs and no number has a decimal point, a comma between digits is a decimal mark.
_DECIMAL_POINT = re.compile(r"[:=]\s*[-+]?\d+\.\d+(?![\d.,])")
_PAIR_WITH_COMMAS = re.compile(_PAIR_PATTERN.replace("VALUE", r"(?:[^\s,;|}]|(?<=\d),(?=\d))+"))
# A further number of the same name: the set point in "T:20.1 /60", the raw count in "T:20.1 (3890)", or the other
# scale in "T:20.1°C 68.2°F".
_FURTHER_NUMBER = re.compile(
    r" (?:/ ?(?P<after_slash>[-+]?\d[\d.]*)|\((?P<in_brackets>[-+]?\d[\d.]*)\)|(?P<degrees>[-+]?\d[\d.]*) ?[°*][CF])"
    r"(?![^\s,;|])"
)
_NUMBER_AND_UNIT = re.compile(r"(?P<number>[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)(?P<unit>[^\d.,].*)")
_SHORT_UNIT = re.compile(r"[^\W\d]{0,4}[%°]?[^\W\d]?")
# A word after a number that is not itself a name. It stands alone if a separator or the line's end comes next.
_WORD_AFTER_NUMBER = re.compile(
    r" (?P<word>(?:[^\W\d]|[%°*])[^\s,;|}:=]*)(?![^\s,;|}]|\s*[:=])(?P<alone>\s*(?:[,;|}\t]|  |$))?"
)
_ENDS_IN_UNIT = re.compile(r"\d ?(?![eE][-+]?\d)(?:[^\W\d]|[%°*])[^\s:=]*\s*$")
_QUOTED_LINE = re.compile(r'\s*"([^"]*)"[\s,;]*')
_DIGIT = re.compile(r"\d")


class Labelled(NamedTuple):
    """The value of one pair."""

    value: str
    unit: str = ""
    """What follows a number, if anything does."""
    alias: str = ""
    """Its name as it would be if the word before it, which may be the last value's unit, were read the other way."""


def pairs_in(line: str) -> dict[str, Labelled]:
    """Returns the values of a line such as "valve:0, level=20.1 m" by name, or none if a number is left over."""
    quoted = _QUOTED_LINE.fullmatch(line)
    lead, rest = _lead_and_rest(quoted[1] if quoted else line)
    pairs = {name: Labelled(value) for name, value in nested_values(rest).items()} or _labelled_values(rest)
    if not lead or not pairs:
        return pairs
    if ":" in lead.value or lead.unit:
        return {"time": lead} | pairs
    # A bare number is a column with no name, but before a single pair it is more likely a row with a remark.
    return {"": lead} | pairs if len(pairs) > 1 else {}


def _lead_and_rest(line: str) -> tuple[Labelled | None, str]:
    """Splits off the stamp or the number with which a line opens, if it does, with any unit of time."""
    lead = _BEFORE_PAIRS.match(line)
    if not lead:
        return None, line
    word = _WORD_AFTER_LEAD.match(line, lead.end())
    if word and ":" not in lead["lead"] and seconds_in(word[1]):
        return Labelled(lead["lead"], word[1]), line[word.end() :]
    is_part_of_word = lead.end() == lead.end("lead") and line[lead.end()].isalpha()
    return (None, line) if is_part_of_word else (Labelled(lead["lead"]), line[lead.end() :])


def _labelled_values(text: str) -> dict[str, Labelled]:
    """Returns the pairs in a text, or none if a digit lies outside them."""
    if "=" not in text and ":" not in text:
        return {}
    has_decimal_commas = ";" in text and not _DECIMAL_POINT.search(text)
    pattern = _PAIR_WITH_COMMAS if has_decimal_commas else _PAIR
    pairs: dict[str, Labelled] = {}
    position = 0
    unit_before = ""
    while pair := pattern.search(text, position):
        if _DIGIT.search(text, position, pair.start()):
            return {}
        position = pair.end()
        if pair["none"] is not None:
            continue
        name, alias = _name_and_alias(pair["name"].strip(), unit_before, pairs)
        pairs[name] = _without_attached_unit(pair["quoted"] or pair["bare"] or "")._replace(alias=alias)
        unit_before = ""
        word = _WORD_AFTER_NUMBER.match(text, position)
        if word and _is_unit_of(name, pairs[name], word):
            pairs[name] = pairs[name]._replace(unit=word["word"])
            unit_before = word["word"] if word["alone"] is None else ""
            position = word.end("word")
        count = 1
        while further := _FURTHER_NUMBER.match(text, position):
            count += 1
            pairs[f"{name} {count}"] = Labelled(next(filter(None, further.groups())))
            position = further.end()
    return {} if _DIGIT.search(text, position) else pairs


def _name_and_alias(name: str, unit_before: str, taken: Collection[str]) -> tuple[str, str]:
    """Returns a pair's name, and the other that it has if the word at its start is no unit after all, or is one."""
    if unit_before:
        longer = f"{unit_before} {name}"
        return (longer, "") if name in taken else (name, longer)
    first_word, _, rest = name.partition(" ")
    return name, rest if rest and taken and is_unit(first_word) else ""


def _without_attached_unit(value: str) -> Labelled:
    """Parts the number in "20.1°C" or "3l/min" from its unit."""
    parts = None if value[-1:].isdigit() and "/" not in value else _NUMBER_AND_UNIT.fullmatch(value)
    if not parts or not is_number(parts["number"]):
        return Labelled(value)
    unit = parts["unit"].strip()
    is_worded = _SHORT_UNIT.fullmatch(unit) or (is_unit(unit) and not unit.strip("/")[:1].isdigit())
    return Labelled(parts["number"], unit) if is_worded else Labelled(value)


def _is_unit_of(name: str, labelled: Labelled, word: re.Match[str]) -> bool:
    """Tells whether the word after a value is its unit, and not the first word of the next name.

    In "a: 1 V out: 2" it could be either. It is taken as a unit if the line's last value has one too.
    """
    if labelled.unit or not is_number(labelled.value):
        return False
    if word["alone"] is not None or not word["word"][0].isalpha():
        return True
    if is_clock_name(name) and seconds_in(word["word"]):
        return True
    return is_unit(word["word"]) and bool(_ENDS_IN_UNIT.search(word.string))
