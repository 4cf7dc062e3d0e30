"""Workbooks, MATLAB files and NumPy files."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from jorsl.files.table import Column, Row, Table, find_table, place_name

_UNSUPPORTED = {
    b"MATLAB 7.3": "MATLAB v7.3 files are not supported; save it again with save(..., '-v7')",
    b"# Created by Octave": "Octave's text format is not supported; save it again with save -v7",
    b"\xd0\xcf\x11\xe0": "old .xls and encrypted workbooks are not supported; save it as .xlsx or CSV",
    b"\x89HDF": "HDF5 files are not supported; export the signals as CSV or .npz",
    b"\x1f\x8b": "the file is compressed with gzip; unpack it first",
}


def read_binary(data: bytes, suffix: str, sheet: str | int | None, decimal: str | None) -> Table | None:
    """The table in a file of a binary format, known by its content; None if it is of no such format."""
    for signature, problem in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise ValueError(problem)
    members = []
    if data.startswith(b"PK\x03\x04"):
        with _parsing(".xlsx or .npz"):
            members = zipfile.ZipFile(io.BytesIO(data)).namelist()
    if "xl/workbook.xml" in members:
        return _read_workbook(data, sheet, decimal)
    if sheet is not None:
        raise ValueError("sheet was set, but only an .xlsx workbook has sheets")
    if data.startswith(b"\x93NUMPY") or any(member.endswith(".npy") for member in members):
        return _array_table(_load_numpy(data))
    if members:
        raise ValueError(
            "expected .xlsx or .npz but found another zip archive; unpack it or export it as CSV"
        )
    # Version 4 has no signature, and `save -ascii` writes text under the same suffix.
    if data.startswith(b"MATLAB 5.0 MAT-file") or (suffix.lower() == ".mat" and b"\0" in data[:4]):
        return _array_table(_load_matlab(data))
    return None


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """The libraries answer a damaged file with many kinds of exception, and warn about styles and macros."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"cannot be read as {kind} ({cause}); save it again, with plain numbers") from error


def _read_workbook(data: bytes, sheet: str | int | None, decimal: str | None) -> Table:
    import openpyxl

    with _parsing(".xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    if sheet is not None:
        known = {str(number): title for number, title in enumerate(pages, 1)}
        known |= {title.casefold(): title for title in pages if isinstance(sheet, str)}
        title = known.get(str(sheet).casefold())
        if title is None:
            raise ValueError(f"no sheet {sheet!r}; the sheets are {', '.join(map(repr, pages))}")
        pages = {title: pages[title]}
    found = {title: table for title, page in pages.items() if (table := find_table(_rows(page, decimal)))}
    if not found:
        raise ValueError(f"found no rows of numbers in sheet {' or '.join(map(repr, pages))}")
    if len(found) > 1:
        raise ValueError(
            f"the sheets {', '.join(map(repr, found))} all hold numbers; set sheet to one of them"
        )
    return found.popitem()[1]


def _rows(page: Any, decimal: str | None) -> list[Row]:
    def spell(value: Any) -> str:
        if isinstance(value, float):  # exact, and unlike "1.234" not to be mistaken for a thousand
            return f"{value:.17e}".replace(".", decimal or ".")
        return "" if value is None else str(value)

    with _parsing(".xlsx"):
        page.reset_dimensions()  # some exporters state a wrong size
        return [(line, [spell(value) for value in row]) for line, row in enumerate(page.values, 1)]


def _load_numpy(data: bytes) -> dict[str, Any]:
    with _parsing("NumPy arrays"):
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"": loaded}
        arrays = {}
        for name in loaded.files:
            with suppress(ValueError):  # a pickled member is never loaded, and need not spoil the others
                arrays[name] = loaded[name]
        return arrays


def _load_matlab(data: bytes) -> dict[str, Any]:
    import scipy.io

    with _parsing("a MATLAB file"):
        variables = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _signals(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The vectors and matrices within `value`, time first; scalars and text are settings, not signals."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {part: value[part] for part in value.dtype.names}
    if isinstance(value, Mapping):
        for part, inner in value.items():
            yield from _signals(".".join(filter(None, [name, part])), inner)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufcMm" and value.size > 1:
        array = value.squeeze()
        if array.ndim <= 2:
            yield name, array.T if len(array) < array.shape[-1] else array


def _array_table(variables: Mapping[str, Any]) -> Table:
    columns: list[Column] = []
    matrices = {}
    for name, array in _signals("", variables):
        vectors = array.reshape(len(array), -1).T
        if name and array.ndim == 2:
            matrices[name] = range(len(columns), len(columns) + len(vectors))
        for number, vector in enumerate(vectors, 1):
            label = f"{name}_{number}" if name in matrices else name or place_name(len(columns))
            columns.append(Column(label, vector, range(1, len(vector) + 1)))
    if not columns:
        raise ValueError(
            "found no vector or matrix of numbers; save the signals as plain arrays, not objects"
        )

    def take(places: Sequence[int]) -> list[Column]:
        return [columns[place] for place in places]

    return Table([column.name for column in columns], take, matrices)
