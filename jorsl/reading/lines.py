"""Reads a model's rows from lines that come one at a time, where nothing can be learned by looking ahead."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorsl.reading.columns import choose, find_all
from jorsl.reading.common.cells import MAX_QUOTED_CHARACTERS, is_missing, is_number, kind_of, parse_number
from jorsl.reading.common.names import column_number
from jorsl.reading.common.options import Options, Wanted
from jorsl.reading.common.table import Table, default_name
from jorsl.reading.text.splitting import parse_line, separator_of
from jorsl.reading.time.clock_columns import Clock, find_clocks
from jorsl.reading.time.line_clock import Jump, LineClock
from jorsl.records.columns import Names

SETTING_CELLS = 2
"""A setting above the rows, such as "Rate,100", has this many cells: a name and a value."""


class Line(NamedTuple):
    """One line of data, as a row for the model."""

    row: Float[np.ndarray, " channels"]
    """The inputs and then the outputs, with NaN for whatever is missing or bad."""
    misfit: str | None = None
    """Why the line's cells cannot be matched with the channels, if they cannot."""
    jump: Jump | None = None
    """The gap in the clock, or its step back, that led to this row."""


class OtherColumns(ValueError):
    """A later header names columns that are not the model's. The rows before it were sound."""


class LineReader:
    """Finds a model's channels in each line: by a header, by the numbers of their columns, or else in order.

    Args:
        inputs: The names of the model's inputs.
        outputs: The names of its outputs.
        options: What the user stated. Its inputs and outputs are columns, and None stands for the model's names.
        dt: The sample time that the rows should keep, if it is known.

    Attributes:
        names: The model's names for its inputs and then its outputs.
        column_names: What the header calls those columns, if there is one.
        clock: It follows the rows' times, if a column has them.
    """

    def __init__(self, inputs: Names, outputs: Names, options: Options, dt: float | None) -> None:
        self.names = inputs + outputs
        self.column_names = self.names
        self.clock = LineClock(dt, options)
        self._options = options
        self._inputs = _wanted_columns("inputs", inputs, options.inputs)
        self._outputs = _wanted_columns("outputs", outputs, options.outputs)
        self._is_chosen = (options.inputs, options.outputs) != (None, None)
        self._by_name = not any(map(column_number, self._inputs + self._outputs))
        self._indices: list[int] = []
        """The column of each channel. It is empty until a header or the first row settles them."""
        self._width = 0
        """How many cells a row must have."""
        self._has_header = False
        self._has_rows = False
        self._rejected_headers: dict[int, str] = {}
        """Why each line of text above the rows is not the header, by its count of cells."""
        self._texts_by_width: dict[int, list[str]] = {}
        """The first of those lines of each width."""
        self._header: list[str] = []
        """The cells of the header that the rows follow, if any."""
        self._separator: str | None = None
        self._suspect: tuple[int, str] | None = None
        """If the last line may have been a header of another width: that width, and the error if rows of it follow."""
        self._timing: tuple[Table, Clock] | None = None
        """The columns, and which of them tell the time. The first row under a header settles them."""

    @property
    def is_named(self) -> bool:
        """Whether a header has vouched for the order of the columns."""
        return self._by_name and self._has_header

    def read(self, number: int, line: str) -> Line | None:
        """Returns the row in the line with this number, or None for a header, title, comment or blank line.

        Raises:
            ValueError: At the first row, if the model's columns cannot be found.
            OtherColumns: At a later header that lacks them.
        """
        cells = parse_line(line)
        if not cells or self._take_text(number, cells):
            return None
        if self._has_rows and self._header and self._is_later_header(number, line, cells):
            return None
        if not self._indices:
            self._locate_without_header(cells)
        if not self._has_rows:
            self._separator = separator_of(line.rstrip("\r\n"))
        self._has_rows = True

        row = np.full(len(self.names), np.nan)
        if len(cells) < self._width or any(cells[self._width :]):
            misfit = f"expected {self._width} values but found {len(cells)}"
            warnings.warn(f"line {number}: {misfit}; treated as missing", stacklevel=1)
            self.clock.pass_row()
            return Line(row, misfit)

        table, clock = self._timing or self._timing_of(cells)
        # A row whose clock is blank leaves the search to the next.
        if clock or len(table.kinds) == len(table.names):
            self._timing = table, clock
        stamp = [cells[index] for index in clock]
        if stamp and kind_of(stamp[0]) == "text" and table.kinds.get(clock[0]) in ("number", "date"):
            # Such a line, as a row of totals is, holds no sample.
            warnings.warn(
                f"line {number}: {stamp[0][:MAX_QUOTED_CHARACTERS]!r} is no time; treated as missing",
                stacklevel=1,
            )
            self.clock.pass_row()
            return Line(row)
        jump = self.clock.advance(table, clock, stamp)
        for channel, index in enumerate(self._indices):
            try:
                row[channel] = self._value(cells[index])
            except ValueError as error:
                warnings.warn(
                    f"line {number}, column {self.names[channel]!r}: {error}; treated as missing",
                    stacklevel=1,
                )
        return Line(row, jump=jump)

    def _value(self, cell: str) -> float:
        if cell.lower() in self._options.missing_words:
            return np.nan
        value = parse_number(cell, self._options.decimal)
        return np.nan if value in self._options.missing_codes else value

    def _timing_of(self, cells: list[str]) -> tuple[Table, Clock]:
        """Finds the clock by the header and one row."""
        names = (self._header or [default_name(index) for index in range(len(cells))])[: self._width]
        kinds = {index: kind_of(cell) for index, cell in enumerate(cells[: len(names)])}
        table = Table(names, kinds={index: kind for index, kind in kinds.items() if kind != "missing"})
        if self._options.time is not None:
            return table, tuple(find_all(table, self._options.time))
        return table, find_clocks(table, self._indices).get(self._indices[-1], ())

    def _is_later_header(self, number: int, line: str, cells: list[str]) -> bool:
        """Tells whether a line among the rows repeats the header, and refuses one that names other columns.

        A line of distinct words that is split as the rows are is a header if it has their width, or if the next row
        has its own. Any other is a bad line.
        """
        width = _filled_width(cells)
        suspect = self._suspect
        self._suspect = None
        if cells[:width] == self._header[: _filled_width(self._header)]:
            return True
        words = {cell for cell in cells if kind_of(cell) == "text"}
        if suspect and suspect[0] == width and len(words) < width:
            raise OtherColumns(suspect[1])
        is_split_alike = separator_of(line.rstrip("\r\n")) == self._separator
        if len(words) > 1 and len(words) == sum(map(bool, cells)) and is_split_alike:
            error = (
                f"line {number} is a header with other columns, {', '.join(map(repr, cells[:width]))}, than those of "
                f"the rows before it, {', '.join(map(repr, self._header[: self._width]))}"
            )
            if width == self._width:
                raise OtherColumns(error)
            self._suspect = width, error
        return False

    def _take_text(self, number: int, cells: list[str]) -> bool:
        """Tells whether the line is a header, which is then followed, or other text above the rows."""
        number_count = sum(map(is_number, cells))
        if number_count == len(cells) or all(map(is_missing, cells)):
            # A spreadsheet writes the blank line below its title as separators.
            return not any(cells) and bool(self._rejected_headers) and not self._indices

        is_setting = len(cells) == SETTING_CELLS and cells[0][:1].isalpha() and not self._indices
        is_text_above_rows = (not number_count or is_setting) and not self._has_rows
        # Any line has a column 2, so only names can tell a header from a row with a bad cell.
        if self._by_name:
            may_be_header = True
        elif self._is_chosen:
            may_be_header = is_text_above_rows
        else:
            may_be_header = set(self.names) <= set(cells)
        if may_be_header:
            try:
                self._locate(cells, cells)
            except ValueError as error:
                if is_text_above_rows:
                    self._rejected_headers.setdefault(_filled_width(cells), f"line {number}: {error}")
                    self._texts_by_width.setdefault(_filled_width(cells), cells)
            else:
                self._has_header = True
                self._header = cells
                self._timing = None
                self.column_names = tuple(cells[index] for index in self._indices)
                return True
        return is_text_above_rows

    def _locate_without_header(self, cells: list[str]) -> None:
        """Settles the columns at the first row. Text above it of the same width was a header with other names."""
        width = _filled_width(cells)
        doubt = self._rejected_headers.get(width)
        # A model of bare arrays has no names of its own that a header could contradict.
        has_own_names = not all(re.fullmatch(r"[uy]\d+", name) for name in self.names)
        if doubt and (has_own_names or self._is_chosen or width != len(self.names)):
            raise ValueError(f"{doubt}; name the model's columns with --inputs and --outputs")
        if doubt:
            warnings.warn(f"{doubt}; they are taken as {', '.join(self.names)}", stacklevel=1)
            self._header = self._texts_by_width[width]
        if not self._is_chosen and (self._by_name or len(self.names) in (width, len(cells))):
            self._indices = list(range(len(self.names)))
            self._width = len(self.names)
            return
        try:
            self._locate([default_name(index) for index in range(len(cells))], cells)
        except ValueError as error:
            raise ValueError(f"the rows have no header, and {error}") from None

    def _locate(self, names: list[str], cells: list[str]) -> None:
        """Finds the channels among columns with these names, and takes the width of a row from `cells`."""
        u, y = choose(Table(names), self._inputs, self._outputs)
        self._indices = u + y
        self._width = max(_filled_width(cells), max(self._indices) + 1)


def _wanted_columns(flag: str, model_names: Names, given: Wanted | None) -> Names:
    """Returns the columns to look for: those given with the flag, one for each of the model's, or else its own."""
    if given is None:
        return model_names
    if len(given) != len(model_names):
        listed = ", ".join(model_names) or "none"
        raise ValueError(
            f"--{flag} gives {len(given)} columns but the model has {len(model_names)}: {listed}"
        )
    return tuple(map(str, given))


def _filled_width(cells: list[str]) -> int:
    """Counts the cells, less the empty ones at the end."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
