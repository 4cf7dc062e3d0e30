"""What every format is read into, and how a table is found among titles, notes and units."""

import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Literal

import numpy as np

from jorsl.files.cells import is_missing, is_number, parse_column, shows_decimal_comma

Row = tuple[int, list[str]]  # its line in the file, and its cells
Kind = Literal["missing", "number", "date", "text"]

HEAD = 1000  # the rows from which the layout is judged; the data must begin among them
SAMPLE = 50  # how many of those stand for the data

_DATE = re.compile(r"\d{1,4}([-/. ])(\d\d?|[A-Za-z]{3,9})\1\d{1,4}([ T].*)?|\d\d?:\d\d.*")
_UNIT = re.compile(
    r"[(\[].*[)\]]|\S*[%°/]\S*|[-=]+|units?|deg ?[cfk]?|sec(onds)?|min|rpm|psi|ppm|rad|volts?"
    r"|[mkµμnc]?(s|m|g|l|h|v|a|w|n|nm|k|pa|bar|hz)",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column's `cells`, as text or as an array, with the row of the file that each came from."""

    name: str
    cells: list[str] | np.ndarray
    rows: Sequence[int]
    likely_decimal: str = "."

    def numbers(self, decimal: str | None) -> np.ndarray:
        if isinstance(self.cells, list):
            return parse_column(self.cells, self.rows, self.name, decimal, self.likely_decimal)
        if self.cells.dtype.kind not in "biuf":
            raise ValueError(f"expected real numbers in {self.name!r} but found {self.cells.dtype}")
        return self.cells.astype(np.float64)


@dataclass(frozen=True)
class Table:
    """Named columns. `take` is called once, with the places wanted, so that no others are held in memory."""

    names: list[str]
    take: Callable[[Sequence[int]], list[Column]]
    matrices: Mapping[str, Sequence[int]] = field(default_factory=dict)  # names that stand for several places
    dates: Sequence[int] = ()  # the places of columns that hold dates or clock times
    doubts: tuple[str, ...] = ()  # why the names may not be what the user expects


def place_name(place: int) -> str:
    """The name of a column that has none of its own."""
    return f"column {place + 1}"


def find_table(rows: Iterable[Row], separator: str | None = "", comment: Sequence[str] = ()) -> Table | None:
    """The table in `rows`, or None if they hold no numbers.

    `separator` is what the cells were split at, None for whitespace. `comment` holds the cells of a comment
    above the rows, which serves as the header if there is no other, as `numpy.savetxt` intends.
    """
    filled = (row for row in rows if "".join(row[1]).strip())
    head = [(line, _trimmed(cells)) for line, cells in islice(filled, HEAD)]
    numeric = [cells for _, cells in head if any(map(is_number, cells))]
    sample = numeric[len(numeric) // 2 :][-SAMPLE:]
    kinds = _column_kinds(sample) if sample else {}
    if not kinds:
        return None
    # Whitespace cannot mark an empty cell, so there a row of any other width cannot be lined up.
    exact = separator is None
    width = Counter(map(len, sample)).most_common(1)[0][0] if exact else max(kinds) + 1
    header, start = _find_header([cells for _, cells in head], kinds, width if exact else None)

    doubts: tuple[str, ...] = ()
    if not header and len(comment) in (width, len(sample[-1])) and not any(map(is_number, comment)):
        header = list(comment)
    elif not header and start:
        doubts = (f"row {head[start - 1][0]} is not taken as a header, as it does not fit the rows below",)
    if not exact:
        width = max(width, len(header) or max(map(len, sample)))
    names = [re.sub(r"\s*[\r\n]\s*", " ", name) for name in header] + [""] * (width - len(header))
    names = [name or place_name(place) for place, name in enumerate(names)]
    likely = _likely_decimal([cell for cells in sample for cell in cells], separator)

    def take(places: Sequence[int]) -> list[Column]:
        lines, picked = [], []
        tail: deque[list[str]] = deque(maxlen=SAMPLE)
        for line, cells in chain(head[start:], filled):
            if len(cells) != width:
                cells = _fitted(line, cells, width, exact)
            lines.append(line)
            tail.append(cells)
            picked += [cells[place] for place in places]
        # Totals below a table would pass for a sample, as the column with their label is seldom read.
        while tail and _SUMMARY.fullmatch(next(filter(None, _trimmed(tail.pop())))):
            del lines[-1], picked[-len(places) :]
        return [Column(names[p], picked[i :: len(places)], lines, likely) for i, p in enumerate(places)]

    return Table(names, take, dates=[p for p in sorted(kinds) if kinds[p] == "date"], doubts=doubts)


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _kind(cell: str) -> Kind:
    if is_missing(cell):
        return "missing"
    return "number" if is_number(cell) else "date" if _DATE.fullmatch(cell) else "text"


def _column_kinds(sample: list[list[str]]) -> dict[int, Kind]:
    """The places that hold numbers or dates, which alone tell a header from data."""
    counts = Counter((place, _kind(cell)) for cells in sample for place, cell in enumerate(cells))
    # In rising order of count, so that a place ends up with its commonest kind.
    kinds = {place: kind for (place, kind), _ in counts.most_common()[::-1] if kind in ("number", "date")}
    reach = sorted(map(len, sample))[(len(sample) - 1) // 2]  # a stray cell beyond most rows is no column
    return {p: kind for p, kind in kinds.items() if p < reach and counts[p, kind] >= counts[p, "text"]}


def _find_header(head: list[list[str]], kinds: dict[int, Kind], width: int | None) -> tuple[list[str], int]:
    """The header, empty if there is none, and the index of the first row of data."""

    def valued(cells: list[str]) -> dict[int, str]:
        return {place: cells[place] for place in kinds if place < len(cells) and cells[place]}

    def is_data(cells: list[str]) -> bool:
        found = valued(cells)
        if set(found.values()) <= {"-"}:  # a title, or the units of dimensionless columns
            return False
        if len(cells) <= max(kinds) and "text" in map(_kind, cells):  # a setting, such as "Rate,100"
            return False
        return all(_kind(cell) in (kinds[place], "missing") for place, cell in found.items())

    def has_numbers(cells: list[str]) -> bool:
        return any(map(is_number, valued(cells).values()))

    def fits(cells: list[str]) -> bool:
        wide_enough = len(cells) == width if width else len(cells) > max(kinds)
        return wide_enough and 2 * len(valued(cells)) >= len(kinds)

    def merit(index: int) -> tuple[bool, bool, int, int]:
        """Names beat settings, units and group titles; of equals, the nearest to the data wins."""
        cells = list(valued(head[index]).values())
        units = 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)
        return not has_numbers(head[index]), not units, len(set(cells)), index

    first = next((i for i, cells in enumerate(head) if is_data(cells)), len(head) - 1)
    # Channels may be named 1, 2, 3, but a row with any other number is data with a bad cell.
    named = [
        i for i in range(first) if fits(head[i]) and all(c.isdigit() or not is_number(c) for c in head[i])
    ]
    if not named:
        return [], next((i for i in range(first) if fits(head[i])), first)
    best = max(named, key=merit)
    return head[best], next((i for i in range(best + 1, first) if has_numbers(head[i])), first)


def _likely_decimal(cells: list[str], separator: str | None) -> str:
    # Semicolons are the separator of the places where the comma is taken.
    by_custom = separator == ";" and not any("." in cell and is_number(cell) for cell in cells)
    return "," if by_custom or any(map(shows_decimal_comma, cells)) else "."


def _fitted(line: int, cells: list[str], width: int, exact: bool) -> list[str]:
    cells = _trimmed(cells)
    if len(cells) > width or exact:
        raise ValueError(
            f"expected {width} cells in row {line} but found {len(cells)}; "
            "write NaN for a missing value, and quote a cell that holds the separator"
        )
    return cells + [""] * (width - len(cells))
