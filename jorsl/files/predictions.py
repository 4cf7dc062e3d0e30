"""Traces and free runs as CSV files."""

import csv
import io
import os
from collections.abc import Iterator, Sequence
from typing import TextIO

import numpy as np

from jorsl.files.atomic import replacing
from jorsl.records.columns import Rows

Column = tuple[str, np.ndarray]
"""Its name, and its numbers, dates or words."""
BATCH = 10_000


def by_output(names: Sequence[str], parts: dict[str, Rows]) -> list[Column]:
    """For each output, a column of each part, whose key ends the column's name."""
    return [(name + suffix, rows[:, k]) for k, name in enumerate(names) for suffix, rows in parts.items()]


def save_columns(path: str | os.PathLike[str], columns: Sequence[Column]) -> None:
    # Spreadsheets take UTF-8 only with its mark, which plain ASCII can do without.
    encoding = "utf-8" if all(name.isascii() for name, _ in columns) else "utf-8-sig"
    with replacing(path) as file:
        write_columns(text := io.TextIOWrapper(file, encoding, newline=""), columns)
        text.detach()


def write_columns(text: TextIO, columns: Sequence[Column]) -> None:
    """A name that is taken already gets a number."""
    names: list[str] = []
    for name in (_as_text(name) for name, _ in columns):
        choices = (name, *(f"{name}_{number}" for number in range(2, names.count(name) * len(columns) + 2)))
        names.append(next(one for one in choices if one not in names))
    # A name is quoted if it holds what any spreadsheet might split it at.
    risky = any(mark in name for name in names for mark in ";\t\r")
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL).writerow(
        names
    )
    for cells in zip(*(_cells(values) for _, values in columns), strict=True):
        text.write(",".join(cells) + "\n")


def _cells(values: np.ndarray) -> Iterator[str]:
    if values.dtype.kind == "M":
        known = values[~np.isnat(values)]
        unit = next(unit for unit in ("s", "ms", "us") if (known == known.astype(f"M8[{unit}]")).all())
        values = values.astype(f"M8[{unit}]")
    for first in range(0, len(values), BATCH):
        batch = np.asarray(values[first : first + BATCH])
        for cell in map(str, (batch.astype(str) if batch.dtype.kind == "M" else batch).tolist()):
            yield "" if cell in ("nan", "NaT") else cell


def _as_text(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name
