"""Finds how a file's lines are written, and rewrites those of other kinds as values between tabs.

The other kinds are cells between spaces, lines behind a terminal's time stamp, and pairs such as "level=20.1".
"""

import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from jorsl.reading.common.cells import is_number, may_be_value, parse_number
from jorsl.reading.common.names import is_clock_name
from jorsl.reading.common.units import differ_in_prefix, seconds_in
from jorsl.reading.text.pairs import Labelled, pairs_in
from jorsl.reading.text.splitting import COMMENT, SEPARATORS, joined, parse_line, separator_of, split_line

SAMPLE_ROWS = 50
"""This many rows stand for the data where they are judged cell by cell: enough to outvote a few stray lines."""
PAIR_LINES_PER_PLAIN_ROW = 4
"""A file is one of pairs if it has over this many lines of them for each plain row. Fewer are a table's settings."""
MIN_LINES_TO_DROP_NAMES = 3
"""With this many lines of pairs, a name that comes only once is a setting. With fewer, it may yet be a signal."""
MAX_MEAN_PAIRS_IF_SINGLE = 1.5
"""A logger writes one pair to a line if the mean count is below this, and so is nearer to one than to two."""

# A terminal's stamp before each line, as Arduino's serial monitor and PuTTY write it.
_TERMINAL_STAMP = re.compile(r"\s*\[?((?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?Z?)(?: ->|\]) ?")


class Dialect(NamedTuple):
    """How to get a file's cells: rewrite its lines if there is a need, and then split them at the separator."""

    separator: str
    rewrite: Callable[[Iterable[str]], Iterator[str]] | None = None
    """Gives a line for each line, so that they keep their numbers."""
    has_fixed_width: bool = False
    """Whether no cell can be empty, so that a row with another count of cells cannot be lined up."""
    names: Sequence[str] = ()
    """The columns' names, if the cells carry their own, as pairs do."""
    units: Sequence[str] = ()
    """The units that those cells mostly have."""
    aliases: Sequence[str] = ()
    """Another name for each of those columns, or ""."""


def find_dialect(lines: Sequence[str], decimal: str | None) -> Dialect:
    """Judges the dialect from a file's first lines that are neither blank nor comments."""
    sample = lines[-SAMPLE_ROWS:]
    dialect = _dialect_of_pairs(lines, sample)
    if dialect:
        return dialect

    has_terminal_stamps = sum(bool(_TERMINAL_STAMP.match(line)) for line in sample) > len(sample) / 2
    if has_terminal_stamps:
        sample = [_TERMINAL_STAMP.sub("", line, count=1) for line in sample]
    separator = _commonest_separator(sample, decimal)
    if separator == "," and not decimal:
        _check_commas(lines)
    if has_terminal_stamps:
        return Dialect("\t", partial(_rewrite_stamped, separator), has_fixed_width=separator is None)
    if separator is None:
        return Dialect("\t", _rewrite_spaced, has_fixed_width=True)
    return Dialect(separator)


def _commonest_separator(lines: Sequence[str], decimal: str | None) -> str | None:
    """Returns the separator of most of the lines that hold numbers."""
    votes: Counter[str | None] = Counter()
    for line in lines:
        is_one_number = decimal == "," and is_number(line)
        separator = None if is_one_number else separator_of(line)
        if any(map(is_number, split_line(line, separator))):
            votes[separator] += 1
    return max(SEPARATORS, key=lambda separator: votes[separator])


def _check_commas(lines: Sequence[str]) -> None:
    """Refuses to guess whether lines such as "1,5" under a single name are one column or two."""
    with_comma = [line.strip() for line in lines if "," in line]
    if len(with_comma) < len(lines) and all(re.fullmatch(r"[-+]?\d+,\d+", line) for line in with_comma):
        raise ValueError(
            f"{with_comma[0]!r} may be one number or two; set decimal to ',' for one, or to '.' for two"
        )


def _ending(line: str) -> str:
    """Returns a line's ending. A rewritten line keeps it, since a last line without one may have been cut."""
    return "\n" if line.endswith("\n") else ""


def _rewrite_spaced(lines: Iterable[str]) -> Iterator[str]:
    for line in lines:
        cells = split_line(line, None)
        needs_quotes = '"' in line and not COMMENT.match(line)
        yield (joined(cells, "\t") if needs_quotes else "\t".join(cells)) + _ending(line)


def _rewrite_stamped(separator: str | None, lines: Iterable[str]) -> Iterator[str]:
    """Makes the terminal's stamp the first cell of each line that has one."""
    for line in lines:
        stamp = _TERMINAL_STAMP.match(line)
        if stamp:
            cells = split_line(line[stamp.end() :].rstrip("\n"), separator)
            yield joined([stamp[1], *cells], "\t") + _ending(line)
        else:
            yield line


def _dialect_of_pairs(lines: Sequence[str], sample: Sequence[str]) -> Dialect | None:
    """Returns the dialect if the sample is mostly of pairs that hold numbers. The names come from all the lines."""
    pairs_by_line = []
    plain_rows = 0
    for line in sample:
        pairs = pairs_in(line)
        if pairs:
            pairs_by_line.append(pairs)
        elif any(map(is_number, parse_line(line))):
            plain_rows += 1
    if len(pairs_by_line) <= PAIR_LINES_PER_PLAIN_ROW * plain_rows:
        return None
    if not any(is_number(pair.value) for pairs in pairs_by_line for pair in pairs.values()):
        return None

    pairs_by_name = defaultdict(list)
    for line in lines:
        for name, pair in pairs_in(line).items():
            pairs_by_name[name].append(pair)
    units = {
        name: statistics.mode(pair.unit for pair in pairs)
        for name, pairs in pairs_by_name.items()
        if len(pairs) > 1 or len(pairs_by_line) < MIN_LINES_TO_DROP_NAMES
    }
    is_one_to_a_line = sum(map(len, pairs_by_line)) < MAX_MEAN_PAIRS_IF_SINGLE * len(pairs_by_line)
    # A line that has only a stamp and words, as a command that was sent to the plant does, is no sample.
    row_names = {
        name
        for name in units
        if is_one_to_a_line or any(may_be_value(pair.value) for pair in pairs_by_name[name])
    }
    rewrite = partial(_rewrite_pairs, units, row_names, is_one_to_a_line)
    aliases = [pairs_by_name[name][0].alias for name in units]
    return Dialect(
        "\t", rewrite, has_fixed_width=True, names=list(units), units=list(units.values()), aliases=aliases
    )


def _rewrite_pairs(
    units: Mapping[str, str], row_names: Collection[str], is_one_to_a_line: bool, lines: Iterable[str]
) -> Iterator[str]:
    """Writes pairs as cells, in the order and the units of `units`. A line that has none of `row_names` is text.

    If the pairs come one to a line, a row lasts until a name repeats.
    """
    row: dict[str, Labelled] = {}
    row_ending = ""
    # The lines below the row's first wait until the row is complete, so that all keep their numbers.
    waiting: list[str] = []

    def finished_lines() -> list[str]:
        if not row:
            return waiting
        cells = (_in_unit(name, row.get(name), unit) for name, unit in units.items())
        return [joined(cells, "\t") + row_ending, *waiting]

    for line in lines:
        if COMMENT.match(line):
            waiting.append(line)
            continue
        pairs = pairs_in(line)
        if pairs.keys().isdisjoint(row_names):
            waiting.append(joined([line.strip()], "\t") + _ending(line))
        elif is_one_to_a_line and row and pairs.keys().isdisjoint(row):
            row |= pairs
            waiting.append("\n")
        else:
            yield from finished_lines()
            row = pairs
            row_ending = _ending(line)
            waiting = []
    yield from finished_lines()


def _in_unit(name: str, pair: Labelled | None, unit: str) -> str:
    """Returns a pair's cell in a column of this unit.

    A clock's value is converted to it. Any other keeps a unit such as mV among V, and so is refused if it is chosen.
    """
    if not pair or not pair.value:
        return "NaN"
    if pair.unit == unit:
        return pair.value
    seconds = seconds_in(pair.unit)
    usual_seconds = seconds_in(unit)
    if seconds and usual_seconds and is_clock_name(name):
        converted = f"{parse_number(pair.value) * seconds / usual_seconds:.15e}"
        return converted.replace(".", ",") if "," in pair.value else converted
    return f"{pair.value} {pair.unit}" if differ_in_prefix(pair.unit, unit) else pair.value
