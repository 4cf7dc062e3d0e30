"""Tells what a cell of text holds, and parses numbers as loggers and spreadsheets spell them."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np

Kind = Literal["missing", "number", "date", "text"]
"""What a cell holds. A time of day counts as a date."""

MAX_QUOTED_CHARACTERS = 40
"""A message quotes at most this much of a cell or a row, so that it stays one line."""
STAMP_LENGTH_LIMIT = 60
"""A time stamp is shorter than this, even with its weekday and month spelled out. A longer cell is prose."""

# An empty cell, a marker such as NA, a spreadsheet's error such as #DIV/0!, or NaN as C libraries print it.
_MISSING = re.compile(
    r"|-|\?|na|n/a|null|none|missing|<na>|#n/a|#[a-z/0]+[!?]|[-+]?(q?nanq?(\(\w*\))?|1[.,]#(qnan|snan|ind)0*)",
    re.IGNORECASE,
)
# What historians and instruments write in place of a value. Unlike the marks above, one could also be a name.
_STATUS_WORD = re.compile(
    r"bad([ _]?(input|total|data|quality|value|\(.*\)))?|i/o timeout|time ?out|shutdown|no ?(data|sample|result|value)"
    r"|pt created|comm fail|scan off|(calc )?failed|configure|intf shut|(arc )?off-?line|not connect(ed)?"
    r"|out of serv(ice)?|(over|under) ?range|overflow|ovf|ovld|err(or)?|invalid|unavailable|unknown|-{2,}|\*{3,}"
    r"|\[-\d+\] .*",
    re.IGNORECASE,
)
_SPELLED_VALUES = {"false": 0.0, "true": 1.0, "1.#inf": math.inf, "-1.#inf": -math.inf}
# These are values only in a column that was chosen, as they could be any text elsewhere.
_SWITCH_POSITIONS = {"off": 0.0, "on": 1.0, "closed": 0.0, "open": 1.0, "no": 0.0, "yes": 1.0}
# The typographic minus, and the full-width minus and point.
_LOOKALIKES = str.maketrans("\u2212－．", "--.")
# Thousands in groups, as in 1,234.5 or 1'234. The first group of the pattern is the separator.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.'\xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
# 1,234 and 1.234 may each be a fraction or a thousand.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# The d of 1.5d+02.
_FORTRAN_EXPONENT = re.compile(r"d(?=[-+]\d+$)")
# float() would take "1_000", and "1," once its comma is a point.
_MALFORMED = re.compile(r"_|,(?!\d)")

_DATE_WORD = r"(?i:mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|day)[a-z]{0,6}"
_STAMP = re.compile(
    r"\d{1,4}([-/. ])(\d\d?|[^\W\d]{3,9})\1\d{1,4}(,?[ T_].*)?"  # 2024-01-15 or 15-Jan-24, and any time
    r"|\d{8}[ T_-]\d{6}.*"  # 20240115T083000
    r"|\d{8} \d\d:.*"  # 20240115 08:30
    r"|\d{4}年.*日.*"  # 2024年1月15日
    rf"|(?:{_DATE_WORD}|[\d/.,\- \[])*\d:\d:?\d.*"  # 08:30, or Mon Jan 15 08:30:00 2024
    rf"|{_DATE_WORD}\.? \d\d?,? \d{{4}}"  # Jan 15, 2024
)


def is_missing(cell: str) -> bool:
    """Tells whether a cell is empty, a marker such as NA, a spreadsheet's error value or a status word."""
    return bool(_MISSING.fullmatch(cell.strip())) or is_status_word(cell)


def is_status_word(cell: str) -> bool:
    """Tells whether a cell is a word such as "Bad" or "I/O Timeout", which a historian logs for no value."""
    return bool(_STATUS_WORD.fullmatch(cell.strip()))


def is_stamp(cell: str) -> bool:
    """Tells whether a cell looks like a date, a time of day, or both."""
    return len(cell) < STAMP_LENGTH_LIMIT and bool(_STAMP.fullmatch(cell))


def kind_of(cell: str) -> Kind:
    """Tells what a trimmed cell holds."""
    if is_missing(cell):
        return "missing"
    if is_number(cell):
        return "number"
    return "date" if is_stamp(cell) else "text"


def parse_number(cell: str, decimal: str | None = None) -> float:
    """Returns a cell's value, or NaN if it is missing. Without `decimal`, a lone point or comma is the mark.

    >>> parse_number("1,5"), parse_number("1,234.5"), parse_number("1,234", "."), parse_number("#N/A")
    (1.5, 1234.5, 1234.0, nan)
    """
    if is_missing(cell):
        return math.nan
    text = cell.strip().translate(_LOOKALIKES).lower()
    if text in _SPELLED_VALUES:
        return _SPELLED_VALUES[text]
    grouped = _GROUPED.fullmatch(text)
    if grouped and grouped[1] != decimal and (decimal or not _AMBIGUOUS.fullmatch(text)):
        text = text.replace(grouped[1], "")
    try:
        if _MALFORMED.search(text) or (decimal and _other_mark(decimal) in text):
            raise ValueError
        return float(_FORTRAN_EXPONENT.sub("e", text.replace(",", ".")))
    except ValueError:
        expected = f"a number with the decimal mark {decimal!r}" if decimal else "a number"
        raise ValueError(f"expected {expected} but found {cell.strip()[:MAX_QUOTED_CHARACTERS]!r}") from None


def is_number(cell: str, decimal: str | None = None) -> bool:
    """Tells whether a cell holds a value, and so is neither text nor missing."""
    try:
        return not math.isnan(parse_number(cell, decimal))
    except ValueError:
        return False


def may_be_value(cell: str) -> bool:
    """Tells whether a column that is chosen may hold this cell: a number, a switch's position, or a missing value."""
    return is_number(cell) or is_missing(cell) or cell.lower() in _SWITCH_POSITIONS


def shows_decimal_comma(cell: str) -> bool:
    """Tells whether a cell is a number whose last comma cannot be a thousands separator."""
    return "," in cell and is_number(cell) and not is_number(cell, ".")


def parse_column(
    cells: Sequence[str],
    rows: np.ndarray,
    name: str,
    decimal: str | None,
    likely_decimal: str,
    missing_words: Collection[str],
) -> np.ndarray:
    """Returns the values of a column's cells, with NaN for the missing ones.

    Args:
        cells: The texts to parse.
        rows: Each cell's row in the file, for errors.
        name: The column's name, for errors.
        decimal: The decimal mark that the user stated, if any.
        likely_decimal: The mark that the rest of the file suggests. Such a guess is enough to read "1,234" as a
            fraction, but never as a thousand.
        missing_words: The user's words for no value, in lower case.
    """
    text = "\0".join(cells)
    mark = decimal or ("," if "," in text and any(map(shows_decimal_comma, cells)) else likely_decimal)
    other_mark = _other_mark(mark)
    # Plain cells go straight to float(), ten times faster than parse_number; "!" makes it refuse the rest.
    plain_cells = text.replace("_", "!").replace(other_mark, "!").replace(mark, ".").split("\0")
    values = []
    for row, cell, plain_cell in zip(rows.tolist(), cells, plain_cells, strict=True):
        try:
            values.append(float(plain_cell))
        except ValueError:
            try:
                values.append(_parse_unusual(cell.strip(), decimal, other_mark, missing_words))
            except ValueError as error:
                raise ValueError(f"row {row}, column {name!r}: {error}") from None
    return np.array(values)


def _parse_unusual(cell: str, decimal: str | None, other_mark: str, missing_words: Collection[str]) -> float:
    """Parses a trimmed cell of a chosen column that float() refused. Its errors say what to do."""
    word = cell.lower()
    if not word or word in missing_words:
        return math.nan
    if word in _SWITCH_POSITIONS:
        return _SWITCH_POSITIONS[word]
    if not decimal and other_mark in cell and _AMBIGUOUS.fullmatch(cell.translate(_LOOKALIKES)):
        raise ValueError(
            f"the {other_mark!r} in {cell!r} may mark decimals or thousands; set decimal to '.' or ','"
        )
    try:
        return parse_number(cell, decimal)
    except ValueError as error:
        raise ValueError(f"{error}; correct it, or give it as missing") from None


def _other_mark(decimal: str) -> str:
    return "," if decimal == "." else "."
