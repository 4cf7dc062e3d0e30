"""Finds what a text table's columns hold, what they are called and where its rows begin, from its first rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from jorsl.reading.common.cells import Kind, is_number, kind_of, shows_decimal_comma
from jorsl.reading.common.names import folded
from jorsl.reading.common.options import Options
from jorsl.reading.common.table import Table, default_name
from jorsl.reading.common.units import seconds_in
from jorsl.reading.text.dialects import SAMPLE_ROWS, Dialect
from jorsl.reading.text.header import DataSample, HeaderSearch, Kinds, aligned_names, are_units
from jorsl.reading.text.pairs import pairs_in
from jorsl.reading.text.preamble import dt_in_settings
from jorsl.reading.text.splitting import COMMENT, UnclosedQuote, rows_of, trimmed

HEAD_ROWS = 1000
"""The layout is judged from this many rows, so that a long file costs no more. The data must begin among them."""
MIN_NAMES_BEFORE_INDEX = 2
"""A header may end in the empty name of an index if it has this many others. One cell and a separator is a title."""

RowsByLine = dict[int, list[str]]
"""The cells of rows, by the line of the file on which each begins."""


class Layout(NamedTuple):
    """All that is needed to read the rows of a text table."""

    table: Table
    """The table, with no rows yet."""
    dialect: Dialect
    options: Options
    value_kinds: Kinds
    """The columns of numbers or dates."""
    header: list[str]
    """The header as it is written, by which a repeated one is known. It is empty if there is none."""
    start: int
    """The line of the first row of data."""
    sample: list[list[str]]
    """Some rows of data, untrimmed."""
    decimal: str
    """The decimal mark that was stated, or else the likely one."""

    @property
    def usual_cell_count(self) -> int:
        """The commonest count of cells in a row, with any empty ones at its end."""
        return _commonest_length(self.sample)

    def kind(self, cell: str) -> Kind:
        """Tells what a cell holds, given the user's words for no value."""
        return "missing" if cell.lower() in self.options.missing_words else kind_of(cell)


def find_layout(
    lines: Callable[[], Iterator[str]], dialect: Dialect, comment: Sequence[str], options: Options
) -> Layout | None:
    """Returns the layout of the text that `lines` gives afresh at each call, or None if it holds no numbers.

    `comment` holds the cells of a comment above the rows, which serves as the header if there is no other, as
    `numpy.savetxt` intends.
    """
    untrimmed = _first_rows(lines(), dialect.separator)
    written = {line: trimmed(cells) for line, cells in untrimmed.items()}
    # The head is the rows that may be data: all, or those below a header whose line the user stated.
    head_lines = [line for line in written if line > (options.header or 0)]
    if options.header and not head_lines:
        raise ValueError(f"there are no rows below line {options.header}, so it cannot be the header")
    head = {
        line: ["NaN" if cell.lower() in options.missing_words else cell for cell in written[line]]
        for line in head_lines
    }

    # Settings hold numbers too, but they come first, so the sample is from the later half.
    numeric_lines = [line for line, cells in head.items() if any(map(is_number, cells))]
    sample_lines = numeric_lines[len(numeric_lines) // 2 :][-SAMPLE_ROWS:]
    if not sample_lines:
        return None
    first_sampled = next(islice(lines(), sample_lines[0] - 1, None))
    sample = _data_sample([head[line] for line in sample_lines], first_sampled)
    if not sample.value_kinds:
        return None
    width = sample.usual_width if dialect.has_fixed_width else max(sample.value_kinds) + 1

    ending_in_index = [
        cells
        for line, cells in written.items()
        if len(untrimmed[line]) == sample.usual_width == len(cells) + 1
        and len(cells) >= MIN_NAMES_BEFORE_INDEX
    ]

    def aligned(cells: list[str]) -> tuple[list[str], list[tuple[int, ...]]]:
        return ([*cells, ""], []) if cells in ending_in_index else aligned_names(cells, sample)

    head_rows = list(head.values())
    search = HeaderSearch(
        [aligned(cells)[0] for cells in head_rows], sample, width, dialect.has_fixed_width, options
    )
    header_position, start_position = search.header_and_start(options.header is None and not dialect.names)
    start = head_lines[start_position]

    header = list(dialect.names) if header_position is None else written[head_lines[header_position]]
    lines_above = list(islice(lines(), min(start - 1, HEAD_ROWS)))
    doubts = _misnamed_row_doubts(lines_above, dialect.names)
    if options.header:
        header = written.get(options.header) or trimmed(comment)
        if not header:
            raise ValueError(
                f"line {options.header} is empty, so it cannot be the header; lines count from 1"
            )
    elif not header and options.header is None:
        comment_fits = len(comment) in (width, sample.usual_width, len(sample.rows[-1]))
        if comment_fits and not any(map(is_number, comment)):
            header = trimmed(comment)
        elif start_position:
            above = head_lines[start_position - 1]
            doubts = (f"row {above} is not taken as a header, as it does not fit the rows below; set header",)

    names, stamp_columns = aligned(header)
    if not dialect.has_fixed_width:
        width = max(width, len(names) or max(map(len, sample.rows)))
    below_header = 0 if header_position is None else header_position + 1
    first_rows = [cells for line, cells in written.items() if line >= start]
    rows_below_header = head_rows[below_header:start_position] if header else []
    table = Table(
        _column_names(names, width),
        kinds=sample.text_kinds | sample.value_kinds,
        units=dict(enumerate(dialect.units)) or _units(rows_below_header),
        aliases=_unique_aliases(dialect),
        stamp_columns=stamp_columns,
        dt=dt_in_settings(lines_above, first_rows, dialect.separator),
        doubts=doubts,
    )
    decimal = options.decimal or _likely_decimal(sample.rows, dialect.separator)
    untrimmed_sample = [untrimmed[line] for line in sample_lines]
    return Layout(table, dialect, options, sample.value_kinds, header, start, untrimmed_sample, decimal)


def _first_rows(lines: Iterator[str], separator: str) -> RowsByLine:
    """Returns the first rows that are not blank, untrimmed."""
    rows: RowsByLine = {}
    filled_rows = ((line, cells) for line, cells in rows_of(lines, separator) if "".join(cells).strip())
    try:
        for line, cells in islice(filled_rows, HEAD_ROWS):
            rows[line] = cells
    except UnclosedQuote:
        # It may be a last line that was cut, which is judged with the other rows.
        if not any(is_number(cell) for cells in rows.values() for cell in cells):
            raise
    return rows


def _data_sample(rows: list[list[str]], first_line: str) -> DataSample:
    """Judges what each column holds from some rows of data. `first_line` is the first of them as it is written."""
    counts = Counter((index, kind_of(cell)) for cells in rows for index, cell in enumerate(cells))
    # In rising order of count, so that a column ends up with its commonest kind.
    commonest = {
        index: kind for (index, kind), _ in reversed(counts.most_common()) if kind in ("number", "date")
    }
    # A stray cell beyond most rows is no column.
    median_width = sorted(map(len, rows))[(len(rows) - 1) // 2]
    # Statistics below a short table must not make its first column one of text, so each label is excused once.
    labels = [cells[0] for cells in rows if kind_of(cells[0]) == "text"]
    excused_labels = len(set(labels)) if len(labels) < len(rows) else 0

    value_kinds: Kinds = {}
    for index, kind in commonest.items():
        text_count = counts[index, "text"] - (excused_labels if index == 0 else 0)
        if index < median_width and counts[index, kind] >= text_count:
            value_kinds[index] = kind
    text_kinds: Kinds = {
        index: "text"
        for index in range(median_width)
        if index not in value_kinds and counts[index, "text"] > len(rows) / 2
    }
    has_one_quoted_cell = first_line.count('"') == len('""')
    return DataSample(rows, value_kinds, text_kinds, _commonest_length(rows), has_one_quoted_cell)


def _commonest_length(rows: list[list[str]]) -> int:
    ((length, _),) = Counter(map(len, rows)).most_common(1)
    return length


def _column_names(header: list[str], width: int) -> list[str]:
    """Returns a name on one line for each of `width` columns."""
    names = [re.sub(r"\s*\n\s*", " ", name) for name in header[:width]]
    names += [""] * (width - len(names))
    return [name or default_name(index) for index, name in enumerate(names)]


def _misnamed_row_doubts(lines_above: list[str], names: Sequence[str]) -> tuple[str, ...]:
    """Returns a warning if a line above the rows of pairs has their names in another case, and so is no mere title."""
    known = set(map(folded, names))
    for number, line in enumerate(lines_above if known else (), 1):
        if not COMMENT.match(line) and not known.isdisjoint(map(folded, pairs_in(line))):
            return (f"row {number} is passed over, as its names are not spelled as those of the rows below",)
    return ()


def _unique_aliases(dialect: Dialect) -> dict[str, list[int]]:
    """Returns the columns by those of their aliases that no other column has as its name or its alias."""
    counts = Counter(map(folded, [*dialect.names, *dialect.aliases]))
    return {
        alias: [index] for index, alias in enumerate(dialect.aliases) if alias and counts[folded(alias)] == 1
    }


def _units(rows: list[list[str]]) -> dict[int, str]:
    """Returns each column's unit, from the first of these rows that has mostly units, or opens with one of time."""
    for cells in rows:
        if are_units(cells) or (cells[0].isalpha() and seconds_in(cells[0])):
            return dict(enumerate(cells))
    return {}


def _likely_decimal(rows: list[list[str]], separator: str) -> str:
    """Guesses the decimal mark. Semicolons are the custom where it is a comma, so they count as a sign of that."""
    cells = [cell for row in rows for cell in row]
    is_comma_by_custom = separator == ";" and not any("." in cell and is_number(cell) for cell in cells)
    return "," if is_comma_by_custom or any(map(shows_decimal_comma, cells)) else "."
