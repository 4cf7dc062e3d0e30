"""Gathers the settings that a text file has above its rows or beside them, to find the sample time among those."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise

from jorsl.reading.common.cells import is_number
from jorsl.reading.common.settings import stated_dt
from jorsl.reading.common.units import is_unit
from jorsl.reading.text.pairs import pairs_in
from jorsl.reading.text.splitting import split_line, trimmed

Setting = tuple[str, str]
"""A name, and a value with any unit."""


def dt_in_settings(lines_above: Iterable[str], rows: Iterable[list[str]], separator: str) -> float | None:
    """Returns the sample time that a file states in the lines above its data, or beside its first `rows` of data."""
    above = [trimmed(split_line(line.strip().lstrip("#%/ \t"), separator)) for line in lines_above]
    return stated_dt(dict([*_settings_above(list(filter(None, above))), *_settings_beside(list(rows))]))


def _settings_above(rows: list[list[str]]) -> Iterator[Setting]:
    """Yields each name that has one value for all channels beside it, a value below it, or one after a colon."""
    for name, *values in rows:
        if len({value for value in values if is_number(value)}) <= 1 and values:
            yield name, _with_unit(values)
    for names, values in pairwise(rows):
        yield from (pair for pair in zip(names, values, strict=False) if is_number(pair[1]))
    for cells in rows:
        # Where spaces part the cells, a setting is spread over several.
        for text in (" ".join(cells), *cells):
            yield from ((name, f"{pair.value} {pair.unit}") for name, pair in pairs_in(text).items())


def _settings_beside(rows: list[list[str]]) -> Iterator[Setting]:
    """Yields each name that comes once in the first column, with the value next to it, as oscilloscopes write them."""
    counts = Counter(cells[0] for cells in rows)
    for name, *values in rows:
        if values and counts[name] == 1 and name[:1].isalpha():
            yield name, _with_unit(values)


def _with_unit(cells: list[str]) -> str:
    """Returns the first cell, and with it the second if that is its unit."""
    value, *others = cells
    return f"{value} {others[0]}" if others and is_number(value) and is_unit(others[0]) else value
