"""Reading a record's inputs and outputs from a file."""

import os
import warnings
from pathlib import Path

import numpy as np

from jorsl.files.binary import read_binary
from jorsl.files.columns import Choice, choose, find_clock, lasting_name
from jorsl.files.sampling import uneven_sampling
from jorsl.files.table import Column
from jorsl.files.text import read_text
from jorsl.records.signals import Signals


def read(
    path: str | os.PathLike[str],
    *,
    inputs: Choice | None = None,
    outputs: Choice | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> tuple[Signals | None, Signals]:
    """Reads u and y from a CSV, TSV, whitespace-separated, .xlsx, .mat, .npy or .npz file.

    Args:
        path: The file. Its format is known by its content.
        inputs: Column names or numbers from 1, or `[]` for a time series. By default, those named like
            u, u1 or uEst.
        outputs: Likewise; by default, those named like y.
        encoding: That of a text file. By default, what its byte-order mark says, else UTF-8 or cp1252.
        decimal: "." or ",", for a file in which "1,234" could be read either way.
        sheet: A name or a number from 1, for a workbook in which several sheets hold numbers.

    Returns:
        u and y as float64 arrays of shape (rows, channels), with their `names` and with NaN for missing
        values. u is None if there are no inputs.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If its content is malformed or ambiguous, or lacks a column.

    Warns:
        UserWarning: If a time column shows uneven sampling, or the column names are in doubt.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"expected '.' or ',' for decimal but got {decimal!r}")
    path = Path(path)
    data = path.read_bytes()
    try:
        table = read_binary(data, path.suffix, sheet, decimal) or read_text(data, encoding, decimal)
        u, y = choose(table, inputs, outputs)
        places = u + y
        clock = find_clock(table, places)
        columns = table.take(places if clock is None else [*places, clock])
        values = _values(columns[: len(places)], decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    # Among the variables of a .mat or .npz file, a clock of another length belongs to another experiment.
    timed = clock is not None and len(columns[-1].rows) == len(values)
    for doubt in filter(None, [*table.doubts, timed and uneven_sampling(columns[-1], decimal)]):
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    names = [lasting_name(table, place) for place in places]
    split = len(u)
    return Signals(values[:, :split], names[:split]) if u else None, Signals(values[:, split:], names[split:])


def _values(columns: list[Column], decimal: str | None) -> np.ndarray:
    first = columns[0]
    if not first.rows:
        raise ValueError("found a header but no rows of data")
    vectors = []
    for column in columns:
        if len(column.rows) != len(first.rows):
            raise ValueError(
                f"{first.name!r} has {len(first.rows)} rows but {column.name!r} has {len(column.rows)}; "
                "choose signals of one experiment"
            )
        vectors.append(column.numbers(decimal))
        if np.isnan(vectors[-1]).all():
            raise ValueError(f"every value of {column.name!r} is missing; choose the columns without it")
    return np.column_stack(vectors)
