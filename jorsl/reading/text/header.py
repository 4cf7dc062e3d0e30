"""Tells the header from the titles, units and settings around it, and lines its names up with the columns."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from jorsl.reading.common.cells import Kind, is_number, is_status_word, kind_of
from jorsl.reading.common.names import count_wanted, is_clock_name
from jorsl.reading.common.options import Options
from jorsl.reading.common.units import is_unit

MAX_WORDS_IN_NAME = 2
"""A name seldom has more words than this before its unit. A row of mostly longer cells describes the columns."""

# Besides units, a row of them holds such cells as these.
_IN_ROW_OF_UNITS = re.compile(r"[(\[].*[)\]]|[-=]+|units?|ts|rn|smp|avg|tot", re.IGNORECASE)
_SETTING = re.compile(r"(gain|offset|scale|span|range|zero|min(imum)?|max(imum)?):?", re.IGNORECASE)

Kinds = dict[int, Kind]
"""What some columns hold, by their indices."""


class DataSample(NamedTuple):
    """Rows that are almost surely data, against which the rows above them are judged."""

    rows: list[list[str]]
    """Their trimmed cells."""
    value_kinds: Kinds
    """The columns of numbers or dates, which alone tell a header from data."""
    text_kinds: Kinds
    """The columns of text."""
    usual_width: int
    """The commonest count of cells."""
    has_one_quoted_cell: bool
    """Whether the first row has exactly one cell in quotes, as a row with R's row name does."""


def aligned_names(cells: list[str], sample: DataSample) -> tuple[list[str], list[tuple[int, ...]]]:
    """Pads a header that has too few names with empty ones, and returns it with any stamp's group of columns.

    It has too few if it has one name for a stamp that spaces split into several cells, or none for R's row names.
    """
    lacking = sample.usual_width - len(cells)
    if lacking < 1 or not cells or any(map(is_number, cells)):
        return cells, []
    stamp = _split_stamp(sample, lacking + 1)
    if stamp:
        after_name = stamp[0] + 1
        return [*cells[:after_name], *[""] * lacking, *cells[after_name:]], [stamp]
    if lacking == 1 and _has_row_names(cells, sample):
        return ["", *cells], []
    return cells, []


def _split_stamp(sample: DataSample, cell_count: int) -> tuple[int, ...]:
    """Returns the indices of so many adjacent cells that make one date and time together, if there are any."""
    row = next(row for row in sample.rows if len(row) == sample.usual_width)
    for index in sorted(sample.value_kinds):
        stop = index + 1
        if stop < len(row) and re.fullmatch("[AP]M", row[stop], re.IGNORECASE):
            stop += 1
        start = stop - cell_count
        if ":" in row[index] and start >= 0 and kind_of(" ".join(row[start:stop])) == "date":
            return tuple(range(start, stop))
    return ()


def _has_row_names(header: list[str], sample: DataSample) -> bool:
    """Tells whether it is the first column that lacks a name, given a header that is one name short."""
    firsts = [row[0] for row in sample.rows]
    if len(set(firsts)) < len(firsts) or is_clock_name(header[0]) or len(header) == 1:
        return False
    counts_up = all(map(str.isdecimal, firsts)) and all(int(a) < int(b) for a, b in pairwise(firsts))
    if counts_up and sample.has_one_quoted_cell:
        return True
    leaves_last_values_unnamed = len(header) == max(sample.value_kinds)
    return leaves_last_values_unnamed and (counts_up or sample.value_kinds.get(0) != "number")


def are_units(cells: Sequence[str]) -> bool:
    """Tells whether most of a row's filled cells look like units."""
    unit_count = sum(is_unit(cell) or bool(_IN_ROW_OF_UNITS.fullmatch(cell)) for cell in cells)
    return unit_count > sum(map(bool, cells)) / 2


class HeaderSearch(NamedTuple):
    """Looks through a file's first rows for the header, and for the first row of data."""

    rows: list[list[str]]
    """Their trimmed cells, after `aligned_names`."""
    sample: DataSample
    width: int
    """The count of cells that a header needs."""
    has_fixed_width: bool
    """Whether it may have no more than that."""
    options: Options

    def header_and_start(self, may_have_header: bool) -> tuple[int | None, int]:
        """Returns the positions in `rows` of the header, if there is one, and of the first row of data."""
        rows = self.rows
        last = len(rows) - 1
        first_clean = next((k for k, cells in enumerate(rows) if self._is_clean_data(cells)), last)
        fitting = [k for k in range(first_clean) if self._fits(rows[k])]

        header = None
        if may_have_header:
            # Channels may be named 1, 2, 3, but a row with any other number is data with a bad cell.
            candidates = [
                k for k in fitting if all(cell.isdigit() or not is_number(cell) for cell in rows[k])
            ]
            if candidates:
                header = max(candidates, key=self._merit)
            elif all(map(is_status_word, self._value_cells(rows[first_clean]).values())):
                # Names such as "Error" passed for missing values.
                header = first_clean
                first_clean = min(first_clean + 1, last)

        # The data may open with rows that have a bad cell.
        opens_with_clock = self.sample.value_kinds.get(0) == "date" or (
            header is not None and is_clock_name(rows[header][0])
        )
        for k in fitting:
            is_below_header = header is None or k > header
            if is_below_header and self._has_numbers(rows[k]) and not _is_setting(rows[k], opens_with_clock):
                return header, k
        return header, first_clean

    def _value_cells(self, cells: list[str]) -> dict[int, str]:
        """Returns a row's filled cells in the columns of numbers or dates."""
        return {
            index: cells[index] for index in self.sample.value_kinds if index < len(cells) and cells[index]
        }

    def _is_clean_data(self, cells: list[str]) -> bool:
        """Tells whether each column of numbers or dates holds what it should in this row, or is missing."""
        kinds = self.sample.value_kinds
        value_cells = self._value_cells(cells)
        if all(re.fullmatch("-+", cell) for cell in value_cells.values()):  # a title, a rule, or no units
            return False
        if len(cells) <= max(kinds) and "text" in map(kind_of, cells):  # a setting, such as "Rate,100"
            return False
        if 0 not in kinds and 0 not in self.sample.text_kinds and kind_of(cells[0]) == "text":
            return False  # a setting for each channel, named in a column that the data leave empty
        return all(kind_of(cell) in (kinds[index], "missing") for index, cell in value_cells.items())

    def _has_numbers(self, cells: list[str]) -> bool:
        return any(map(is_number, self._value_cells(cells).values()))

    def _fits(self, cells: list[str]) -> bool:
        """Tells whether a row is as wide as the data, and fills at least half of their columns of values."""
        is_wide_enough = len(cells) == self.width if self.has_fixed_width else len(cells) >= self.width
        return is_wide_enough and len(self._value_cells(cells)) >= len(self.sample.value_kinds) / 2

    def _merit(self, position: int) -> tuple[int, ...]:
        """Ranks a row as the header.

        The names that were asked for win. Then names beat units, settings, the repeated titles of groups, and
        descriptions. Of equals, the nearest to the data wins.
        """
        row = self.rows[position]
        cells = list(self._value_cells(row).values())
        word_counts = [len(re.sub(r"[(\[].*", "", cell).split()) for cell in cells]
        is_description = sum(count > MAX_WORDS_IN_NAME for count in word_counts) > len(cells) / 2
        return (
            count_wanted(row, self.options),
            not are_units(cells),
            not self._has_numbers(row),
            len(set(cells)),
            not is_description,
            position,
        )


def _is_setting(cells: list[str], opens_with_clock: bool) -> bool:
    """Tells whether a row under the names gives each channel's gain or the like, as any with a word for a time does."""
    has_word_for_time = opens_with_clock and not re.search(r"\d|^$", cells[0])
    return are_units(cells) or any(map(_SETTING.fullmatch, cells)) or has_word_for_time
