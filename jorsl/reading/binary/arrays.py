"""Makes a table of a file's variables: its vectors and matrices are columns, and its scalars are settings."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jorsl.reading.binary.lazy import LazyArray
from jorsl.reading.binary.structs import VALUE_FIELDS, ArrayVariable, Settings, find_arrays, is_matlab_object
from jorsl.reading.common.cells import Kind, kind_of
from jorsl.reading.common.settings import is_timing_name, stated_dt
from jorsl.reading.common.table import RowBatch, StrayLines, Table, TableColumn, default_name

SAMPLED_CELLS = 50
"""This many cells show what an array of text holds, without the cost of looking at all."""
WITHOUT_OBJECTS = "save table2struct(T, 'ToScalar', true) for a table, and posixtime(t) for a datetime"


class _ColumnOrigin(NamedTuple):
    """Where one of the table's columns is to be found."""

    runs: list[LazyArray]
    """Its array in each run."""
    array_column: int
    path: str


def array_table(variables: Mapping[str, Any]) -> Table:
    """Returns a table with a column for each vector, and for each column of a matrix, however deeply it is nested."""
    settings: Settings = {}
    arrays = list(find_arrays("", variables, settings))
    # A Parquet file is a table already, and keeps its order. Elsewhere the numeric variables are numbered first.
    if not all(isinstance(value, LazyArray) for value in variables.values()):
        arrays.sort(key=lambda array: array.runs[0].holds_text)

    names: list[str] = []
    aliases: dict[str, list[int]] = {}
    origins: list[_ColumnOrigin] = []
    for array in arrays:
        _add_names(array, names, aliases)
        origins += [_ColumnOrigin(array.runs, k, array.path) for k in range(array.runs[0].column_count)]
    if not names:
        raise ValueError(
            "found no vector or matrix of numbers; save the signals as plain arrays or structs, not objects: "
            f"in MATLAB, {WITHOUT_OBJECTS}"
        )
    timing = {path: value for path, value in settings.items() if is_timing_name(path)}
    has_objects = any(map(is_matlab_object, variables.values()))
    return Table(
        names,
        batches=partial(_batches, names, origins),
        kinds={index: _kind(origin.runs[0]) for index, origin in enumerate(origins)},
        aliases=aliases,
        units={index: origin.runs[0].unit for index, origin in enumerate(origins)},
        lengths={index: tuple(run.row_count for run in origin.runs) for index, origin in enumerate(origins)},
        dt=stated_dt(timing),
        own_dts={index: _nearest_dt(origin.path, timing) for index, origin in enumerate(origins)},
        doubts=(f"some variables are MATLAB objects, which are not read; {WITHOUT_OBJECTS}",)
        if has_objects
        else (),
    )


def _nearest_dt(path: str, timing: Settings) -> float | None:
    """Returns the sample time that is stated on a variable itself, or else in the nearest struct around it."""
    while path:
        nearest = {name: value for name, value in timing.items() if name.rpartition(".")[0] == path}
        if nearest:
            return stated_dt(nearest)
        path = path.rpartition(".")[0]
    return None


def _add_names(array: ArrayVariable, names: list[str], aliases: dict[str, list[int]]) -> None:
    """Appends a name for each of an array's columns, and adds the other names by which they can be chosen.

    A column goes by its label if it has one, and otherwise by the array's path, numbered if that is a matrix.
    """
    path = array.path
    count = array.runs[0].column_count
    labels = _numbered(array.labels[0], count) if len(array.labels) == 1 else array.labels
    indices = list(range(len(names), len(names) + count))
    for k, (index, column_path) in enumerate(zip(indices, _numbered(path, count), strict=True)):
        if len(labels) == count:
            names.append(labels[k])
            aliases[column_path] = [index]
        else:
            names.append(column_path if path else default_name(index))
        if path and count > 1:
            aliases.setdefault(path, []).append(index)
    # "speed.values" can be chosen as "speed".
    struct, _, field = path.rpartition(".")
    if field in VALUE_FIELDS and struct not in names:
        aliases.setdefault(struct, indices)


def _numbered(name: str, count: int) -> tuple[str, ...]:
    """Returns "y_1", "y_2" and so on for the columns of a matrix y, and "y" alone for a vector."""
    return (name,) if count == 1 else tuple(f"{name}_{k + 1}" for k in range(count))


def _batches(
    names: list[str], origins: list[_ColumnOrigin], indices: Collection[int], strays: StrayLines
) -> Iterator[RowBatch]:
    """Yields one batch for each run. A variable with one run stands in every run, as a shared clock does."""
    name_by_run_count = {len(origins[index].runs): names[index] for index in indices}
    if len(name_by_run_count.keys() - {1}) > 1:
        counts = " but ".join(f"{name!r} has {count}" for count, name in name_by_run_count.items())
        raise ValueError(f"the signals differ in their number of runs: {counts}")
    for run in range(max(name_by_run_count)):
        batch = {}
        for index in indices:
            runs, array_column, _ = origins[index]
            vector = runs[run if len(runs) > 1 else 0].column(array_column)
            rows = np.arange(1, len(vector) + 1, dtype=np.int32)
            batch[index] = TableColumn(names[index], _as_cells(vector), rows)
        yield batch


def _as_cells(vector: np.ndarray) -> Any:
    """Returns strings, bytes and objects as a list of texts, and any other vector as it is."""
    if vector.dtype.kind not in "OUS":
        return vector
    return [_as_text(cell) for cell in vector]


def _as_text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return "" if cell is None else str(cell)


def _kind(array: LazyArray) -> Kind:
    """Tells what an array mostly holds. Only one of text has to be loaded for that."""
    if not array.holds_text:
        return "date" if array.dtype.kind in "Mm" else "number"
    kinds = [kind_of(cell.strip()) for cell in _as_cells(array.column(0)[:SAMPLED_CELLS])]
    return max((kind for kind in kinds if kind != "missing"), key=kinds.count, default="text")
