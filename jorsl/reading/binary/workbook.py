"""Reads an Excel workbook by writing a sheet out as text, so that its titles and headers are found in the same way."""

import contextlib
import datetime
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from jorsl.reading.common.containers import Source, parsing
from jorsl.reading.common.options import Options
from jorsl.reading.common.table import Table
from jorsl.reading.text.dialects import Dialect
from jorsl.reading.text.reader import table_in
from jorsl.reading.text.splitting import joined
from jorsl.reading.time.dates import DAY

FIRST_YEARS = (1899, 1900, 1904)
"""A workbook counts its days from one of these years. A date in it is a time of day that has passed 24 hours."""

_one_reader = threading.Lock()
"""Python's filters of warnings belong to the whole process, so only one thread at a time may set and restore them."""


@contextlib.contextmanager
def _parsing_quietly() -> Iterator[None]:
    """Silences openpyxl alone, which warns of styles and macros that have no bearing on the numbers."""
    with parsing(".xlsx"), _one_reader, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        yield


def read_workbook(source: Source, options: Options) -> Table:
    """Returns the table in the chosen sheet, or else in the only sheet that holds numbers."""
    import openpyxl

    with _parsing_quietly():
        book = openpyxl.load_workbook(source.file, read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    titles = list(sheets)
    if options.sheet is not None:
        titles = [_find_title(titles, options.sheet)]

    tables = {}
    for title in titles:
        table = _sheet_table(sheets[title], options)
        if table:
            tables[title] = table
    if not tables:
        raise ValueError(f"found no rows of numbers in sheet {' or '.join(map(repr, titles))}")
    if len(tables) > 1:
        raise ValueError(
            f"the sheets {', '.join(map(repr, tables))} all hold numbers; set sheet to one of them"
        )
    (table,) = tables.values()
    return table


def _find_title(titles: list[str], wanted: str | int) -> str:
    """Returns the title that a name or a number from 1 stands for. Text is tried as a name first."""
    known = {str(number): title for number, title in enumerate(titles, 1)}
    if isinstance(wanted, str):
        known |= {title.casefold(): title for title in titles}
    title = known.get(str(wanted).casefold())
    if title is None:
        raise ValueError(f"no sheet {wanted!r}; the sheets are {', '.join(map(repr, titles))}")
    return title


def _sheet_table(sheet: Any, options: Options) -> Table | None:
    """Returns the table in a sheet, or None if it holds no numbers."""
    from openpyxl.utils.datetime import to_excel

    def as_text(value: Any) -> str:
        if isinstance(value, float):  # exact, and unlike "1.234" not to be mistaken for a thousand
            return f"{value:.17e}".replace(".", options.decimal or ".")
        if isinstance(value, datetime.datetime) and value.year in FIRST_YEARS:
            value = datetime.timedelta(seconds=round(DAY * to_excel(value, sheet.parent.epoch), 3))
        return "" if value is None else str(value).replace("\r", " ")

    lines = []
    cell_counts = []
    with _parsing_quietly():
        sheet.reset_dimensions()  # some exporters state a wrong size
        for row in sheet.values:
            values = row or [None]
            lines.append(joined(map(as_text, values), "\t"))
            cell_counts.append(len(values))
    width = max(cell_counts, default=0)
    text = "".join(
        line + "\t" * (width - count) + "\n" for line, count in zip(lines, cell_counts, strict=True)
    )
    return table_in(lambda: [text], Dialect("\t"), options)
