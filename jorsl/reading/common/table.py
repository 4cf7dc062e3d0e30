"""Defines the table that every format is read into.

A table knows its columns' names and kinds at once, and reads its rows only when it is asked for some columns.
In the code a column goes by its index, from 0. Users and messages give its number, from 1.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jorsl.reading.common.cells import Kind, parse_column
from jorsl.reading.common.options import Options


class TableColumn(NamedTuple):
    """The cells of one column in a batch of rows."""

    name: str
    cells: list[str] | np.ndarray
    """A list of texts, or an array of numbers, of dates, or of texts as bytes."""
    rows: Int[np.ndarray, " rows"]
    """The row of the file that each cell came from, counted from 1."""
    likely_decimal: str = "."
    """The decimal mark that the rest of the file suggests."""

    def texts(self) -> list[str]:
        """Returns the cells as text."""
        if isinstance(self.cells, list):
            return self.cells
        if self.cells.dtype.kind == "S":
            return list(map(bytes.decode, self.cells.tolist()))
        return list(map("{:g}".format, self.cells.tolist()))

    def numbers(self, options: Options) -> Float[np.ndarray, " rows"]:
        """Returns the cells as numbers, with NaN for missing ones. Any other cell raises a ValueError."""
        if isinstance(self.cells, list) or self.cells.dtype.kind == "S":
            return parse_column(
                self.texts(),
                self.rows,
                self.name,
                options.decimal,
                self.likely_decimal,
                options.missing_words,
            )
        if self.cells.dtype.kind not in "biuf":
            raise ValueError(f"expected real numbers in {self.name!r} but found {self.cells.dtype}")
        return self.cells.astype(np.float64)

    def at(self, positions: Int[np.ndarray, " some"]) -> "TableColumn":
        """Returns the column with only the cells at these positions in the batch."""
        rows = self.rows[positions]
        if isinstance(self.cells, list):
            return self._replace(cells=[self.cells[k] for k in positions.tolist()], rows=rows)
        return self._replace(cells=self.cells[positions], rows=rows)


@dataclass
class StrayLines:
    """The numbers of the lines among a table's rows that are not plain rows. They are noted as rows are read."""

    messages: list[int] = field(default_factory=list)
    """Lines of text and lines that were cut short, which are passed over."""
    headers: list[int] = field(default_factory=list)
    """Repeated headers, and the rows after which a column of run labels changes. Either may end a run."""
    empty: list[int] = field(default_factory=list)
    """Rows of nothing but separators."""
    short: list[int] = field(default_factory=list)
    """Rows that were kept, though they lack a chosen cell that nearly all others have."""
    breaks: list[int] = field(default_factory=list)
    """Comments, blank lines and statistics, which are passed over without a warning."""
    texts: dict[int, str] = field(default_factory=dict)
    """The start of each message and short row, for a warning to quote."""


RowBatch = dict[int, TableColumn]
"""Some consecutive rows of the columns that were asked for, by the columns' indices."""


@dataclass(frozen=True)
class Table:
    """A file's columns, whatever its format."""

    names: list[str]
    batches: Callable[[Collection[int], StrayLines], Iterator[RowBatch]] = lambda *_: iter(())
    """Reads the columns at these indices, so that no others are held in memory, and notes the stray lines."""
    kinds: Mapping[int, Kind] = field(default_factory=dict)
    """What each column mostly holds. An empty column has no entry."""
    aliases: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """Further names for one column or several, such as the name of a matrix."""
    units: Mapping[int, str] = field(default_factory=dict)
    """The cells of a row of units below the names."""
    stamp_columns: Sequence[tuple[int, ...]] = ()
    """Groups of columns that are one date and time, which was split at its spaces."""
    lengths: Mapping[int, tuple[int, ...]] | None = None
    """Each column's length in each run, in a file of variables. Each batch is then a run of its own.

    It is None for text, where all columns have the same rows.
    """
    dt: float | None = None
    """The sample time that the file states."""
    own_dts: Mapping[int, float | None] = field(default_factory=dict)
    """That which it states for a column's own variable or group, which comes first."""
    doubts: tuple[str, ...] = ()
    """Warnings for the user on why the names may not be the expected ones."""


def default_name(index: int) -> str:
    """Returns the name of a column that has none of its own."""
    return f"column {index + 1}"
