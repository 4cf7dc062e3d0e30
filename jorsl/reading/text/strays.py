"""Judges the odd lines among a table's rows: are they rows after all, or comments, headers, statistics or messages?"""

import dataclasses
import re
from collections import Counter
from itertools import pairwise
from typing import Literal

import numpy as np

from jorsl.reading.common.cells import MAX_QUOTED_CHARACTERS, is_number, parse_number
from jorsl.reading.common.table import StrayLines
from jorsl.reading.text.layout import Layout
from jorsl.reading.text.splitting import COMMENT, trimmed

RAGGED_SHARE = 0.2
"""If this share of the rows have a wrong count of cells, they were not cut: the table is ragged, or was misjudged."""
MAX_GROUP_LINES = 1000
"""Adjacent stray lines are judged together in groups of at most this many, which bounds the work on each."""
MIN_SAMPLE_FOR_WIDTH = 3
"""With fewer sampled rows than this there is no usual width, so a short last row is not known to be cut."""
MIN_CELLS_FOR_FORMAT = 8
"""This many cells above the last one are taken to show what a whole cell would look like."""
CUT_FALL_RATIO = 3
"""A last value has lost digits if it falls by over this many times the largest move among the values above it."""

_STATISTIC = re.compile(
    r"((grand |sub)?totals?|sum(me)?|mean|median|average|avg|min(imum)?|max(imum)?|range|rms|count|var(iance)?"
    r"|st(an)?d(ard)?[ ._]*(d?ev(iation)?)?|sd|mittelwert|moyenne)[.:]?",
    re.IGNORECASE,
)

Verdict = Literal[
    "row",  # It is data after all.
    "short",  # It is data, but ends before a chosen cell.
    "labelled",  # It has a word where data have none. The lines around it settle what it is.
    "statistic",  # It is a total, a mean or the like.
    "break",  # It is a comment, a blank line, or text around a repeated header.
    "empty",  # It has nothing but separators.
    "header",  # It repeats the header.
    "message",  # It is text, or was cut short.
    "misfit",  # It has values, but too many or too few to be lined up.
]


@dataclasses.dataclass
class OddLine:
    """A line that may not be a plain row."""

    number: int
    """Its line in the file, from 1."""
    line_count: int
    """It is more than one if a quoted cell runs on."""
    text: str
    cells: list[str] | None
    """Its trimmed cells, or None if the file ends within a quote."""
    cell_count: int
    """The count of its cells before they were trimmed."""
    verdict: Verdict = "row"

    @property
    def is_row(self) -> bool:
        return self.verdict in ("row", "short")

    @property
    def next_number(self) -> int:
        """The number of the line below it."""
        return self.number + self.line_count


class LineJudge:
    """Gives a verdict on each odd line of one file, and notes in `strays` those that are not plain rows."""

    def __init__(self, layout: Layout, indices: list[int], strays: StrayLines) -> None:
        self._layout = layout
        self._strays = strays
        self._last_chosen = max(indices)
        self._width = len(layout.table.names)
        self._usual_count = layout.usual_cell_count
        cell_counts = Counter(cell.strip() for cells in layout.sample for cell in cells)
        self._data_labels = {cell for cell, count in cell_counts.items() if count > 1}
        """Cells that recur in the data. A mode called "max" is one, and is then no statistic."""
        self._misfits: list[OddLine] = []
        self._row_count = 0
        """The rows so far, with the misfits."""

    def decide(
        self, odd_lines: list[OddLine], first: int, stop: int, is_last: bool, has_ending: bool
    ) -> None:
        """Sets the verdicts of one chunk's odd lines.

        The chunk has the lines from `first` up to `stop`. `is_last` tells whether it ends the file, and `has_ending`
        whether it ends in a line ending.
        """
        for line in odd_lines:
            line.verdict = self._verdict_alone(line)
        for group in _adjacent_strays(odd_lines):
            self._settle(group, is_at_end=is_last and group[-1].next_number == stop)
        if is_last:
            _mark_statistics_under_labels(odd_lines)
            if not has_ending and odd_lines[-1].is_row and self._is_cut(odd_lines[-1], odd_lines[:-1]):
                odd_lines[-1].verdict = "message"

        self._row_count += stop - first
        for line in odd_lines:
            self._note(line)
            self._row_count -= line.line_count
            if line.is_row or line.verdict == "misfit":
                self._row_count += 1

    def finish(self) -> None:
        """Ends the file. Many misfits are an error, and many short rows are the file's habit and need no warning."""
        if self._row_count and len(self._misfits) >= max(RAGGED_SHARE * self._row_count, 1):
            misfit = self._misfits[0]
            raise ValueError(
                f"expected {self._width} cells in row {misfit.number} but found {len(misfit.cells or ())}; "
                "write NaN for a missing value, and quote a cell that holds the separator"
            )
        if len(self._strays.short) >= RAGGED_SHARE * self._row_count:
            self._strays.short.clear()

    def _verdict_alone(self, line: OddLine) -> Verdict:
        """Judges a line by its own cells."""
        layout = self._layout
        cells = line.cells
        is_short = line.cell_count < self._usual_count
        if cells is None:
            return "message"
        if not cells:
            return "break" if is_short or not line.text.strip() or COMMENT.match(line.text) else "empty"
        if cells == layout.header:
            return "header"
        if layout.dialect.names and len(cells) < self._width:
            return "message"  # A line of pairs was rewritten with all its cells.

        kinds = {index: layout.kind(cell) for index, cell in enumerate(cells) if cell}
        first_filled = min(kinds)
        opens_in_text_column = layout.table.kinds.get(first_filled) == "text"
        statistic = self._statistic_index(cells)
        if statistic is not None:
            return "statistic" if statistic == first_filled and not opens_in_text_column else "labelled"
        if "number" not in kinds.values():
            shared_names = (set(cells) & set(layout.header)) - {""}
            if len(shared_names) > len(kinds) / 2:
                raise ValueError(
                    f"row {line.number} is another header, with other columns; split the file there"
                )

        value_kinds = [kind for index, kind in kinds.items() if index in layout.value_kinds]
        is_long = len(cells) > self._width
        if value_kinds.count("text") > len(value_kinds) / 2:
            return "message"
        if (is_short or is_long) and ("text" in value_kinds or not value_kinds):
            return "message"
        if is_long or (layout.dialect.has_fixed_width and len(cells) < self._width):
            return "misfit"
        if kinds.get(0) == "text" and not opens_in_text_column:
            return "labelled"
        if is_short and line.number == layout.start and not layout.header:
            return "message"  # The capture began in the middle of a line.
        return "short" if is_short and line.cell_count <= self._last_chosen else "row"

    def _statistic_index(self, cells: list[str]) -> int | None:
        """Returns the index of the cell that names a statistic, if one does."""
        for index, cell in enumerate(cells):
            if _STATISTIC.fullmatch(cell) and cell not in self._data_labels:
                return index
        return None

    def _settle(self, group: list[OddLine], is_at_end: bool) -> None:
        """Revises the verdicts of adjacent stray lines in the light of each other.

        A label is only a bad cell in a row, unless it is among a header's settings or in a summary below the data.
        """
        verdicts = {line.verdict for line in group}
        labelled = [line.cells or [] for line in group if line.verdict == "labelled"]
        labels = [cells[self._statistic_index(cells) or 0] for cells in labelled]
        is_summary = is_at_end and len(set(labels)) == len(labels)
        for line in group:
            if "header" in verdicts and line.verdict != "header":
                line.verdict = "break"
            elif line.verdict == "labelled" and not is_summary:
                line.verdict = "row"
            elif line.verdict == "labelled":
                are_statistics = "statistic" in verdicts or _STATISTIC.fullmatch(labels[0])
                line.verdict = "statistic" if are_statistics else "message"
            elif line.verdict == "empty" and is_at_end:
                line.verdict = "break"

    def _is_cut(self, last: OddLine, above: list[OddLine]) -> bool:
        """Tells whether a last line with no ending stops before or within a chosen cell."""
        cells = last.cells or []
        index = last.cell_count - 1
        if index > self._last_chosen:
            return False
        if last.cell_count < self._usual_count:
            return len(self._layout.sample) >= MIN_SAMPLE_FOR_WIDTH

        column = [
            line.cells[index] for line in above if line.is_row and line.cells and index < len(line.cells)
        ]
        numbers_above = [cell for cell in column if is_number(cell)]
        if len(numbers_above) < MIN_CELLS_FOR_FORMAT or index >= len(cells):
            return False
        cell = cells[index]
        if len(cell) >= min(map(len, numbers_above)):
            return False
        if not is_number(cell):
            return self._layout.kind(cell) == "text"
        return _has_lost_digits(cell, numbers_above)

    def _note(self, line: OddLine) -> None:
        """Adds a line to the list of `strays` that its verdict belongs to."""
        strays = self._strays
        if line.verdict in ("message", "misfit", "short"):
            text = self._layout.dialect.separator.join(line.cells or trimmed([line.text]))
            strays.texts[line.number] = " ".join(text.split())[:MAX_QUOTED_CHARACTERS]
        match line.verdict:
            case "row":
                pass
            case "short":
                strays.short.append(line.number)
            case "header":
                strays.headers.append(line.number)
            case "empty":
                strays.empty.append(line.number)
            case "message":
                strays.messages.append(line.number)
            case "misfit":
                strays.messages.append(line.number)
                self._misfits.append(line)
            case _:
                strays.breaks.append(line.number)


def _adjacent_strays(odd_lines: list[OddLine]) -> list[list[OddLine]]:
    """Groups the lines that are not rows, so that each group is an unbroken stretch of the file."""
    groups: list[list[OddLine]] = []
    for line in odd_lines:
        if line.is_row:
            continue
        if groups and groups[-1][-1].next_number == line.number and len(groups[-1]) < MAX_GROUP_LINES:
            groups[-1].append(line)
        else:
            groups.append([line])
    return groups


def _mark_statistics_under_labels(odd_lines: list[OddLine]) -> None:
    """Marks the last rows as statistics for as long as each has a statistic's name alone on the line above."""
    filled = [line for line in odd_lines if line.cells]
    for label, line in reversed(list(pairwise(filled))):
        if line.is_row:
            if label.verdict != "statistic" or any(map(is_number, label.cells or ())):
                return
            line.verdict = "statistic"


def _has_lost_digits(cell: str, numbers_above: list[str]) -> bool:
    """Tells whether a number that is shorter than all those above it was cut, by its size or by its decimals."""
    sizes = np.abs([parse_number(number) for number in numbers_above])
    largest_move = np.abs(np.diff(sizes)).max()
    if largest_move > 0 and sizes[-1] - abs(parse_number(cell)) > CUT_FALL_RATIO * largest_move:
        return True
    length = _fraction_length(cell)
    ends_at_mark = length == 1
    # One digit fewer than a fixed format has is more often a zero that was left out, and matters little.
    lengths_above = {_fraction_length(number) for number in numbers_above}
    return ends_at_mark or (len(lengths_above) == 1 and length < min(lengths_above) - 1)


def _fraction_length(number: str) -> int:
    """Counts the characters from the first point or comma on, that mark included."""
    return len(re.sub(r"^[^.,]*", "", number))
