"""Finds the vectors, matrices and scalars in nested structs and cell arrays, as MATLAB and its tools save them."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jorsl.reading.binary.lazy import LazyArray
from jorsl.reading.common.containers import check_unpacked_size
from jorsl.reading.common.units import seconds_in

LABEL_FIELDS = ("label", "name", "Name")
"""Simulink and dSPACE log a signal as a struct, with its name in one of these fields."""
VALUE_FIELDS = ("values", "data", "Data")
"""Its samples are in one of these."""
MATRIX_AXES = 2
"""An array with more long axes than a matrix has is no signal."""
MIN_CELL_TABLE_ROWS = 3
"""A cell array is a table if it has a row of names and at least two of samples. With one, it lists settings."""

# The fields in which SciPy gives an object's header, in older releases and in newer.
_OBJECT_FIELDS = (("s0", "s1", "s2", "arr"), ("_TypeSystem", "_Class", "_ObjectMetadata"))

Settings = dict[str, float]
"""A file's scalars by their paths, among which may be its sample time."""


class ArrayVariable(NamedTuple):
    """A vector or a matrix that may be a signal."""

    path: str
    """Its name, after those of the structs around it, as in "run.u"."""
    runs: list[LazyArray]
    """Its array in each run."""
    labels: tuple[str, ...] = ()
    """The names that the file gives its columns."""


def find_arrays(path: str, value: Any, settings: Settings) -> Iterator[ArrayVariable]:
    """Yields the vectors and matrices within the value at `path`, and adds its scalars to `settings`."""
    value = _plain(value)
    if isinstance(value, Mapping):
        yield from _arrays_in_struct(path, value, settings)
    elif isinstance(value, list) and value:
        yield from _arrays_in_list(path, value, settings)
    elif isinstance(value, LazyArray):
        long_axes = sum(size > 1 for size in value.shape)
        if math.prod(value.shape) > 1 and long_axes <= MATRIX_AXES:
            yield ArrayVariable(path, [value])
    elif isinstance(value, int | float):
        settings[path] = value


def is_matlab_object(value: Any) -> bool:
    """Tells whether SciPy has given only the header of an object, such as a table, whose numbers are no samples."""
    return isinstance(value, np.ndarray | np.void) and value.dtype.names in _OBJECT_FIELDS


def _plain(value: Any) -> Any:
    """Returns a struct as a dict, a cell array as a list, an array as a `LazyArray`, and a scalar as Python's."""
    if is_matlab_object(value):
        return None
    if hasattr(value, "toarray"):  # SciPy's sparse matrix
        return LazyArray(value.shape, value.dtype, partial(_dense, value)) if all(value.shape) else None
    if hasattr(value, "_fieldnames"):  # SciPy's class for a MATLAB struct
        return {name: getattr(value, name) for name in value._fieldnames}
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if value.size == 1:
        return _plain(value.item())
    if value.dtype.kind != "O":
        return LazyArray(value.shape, value.dtype, partial(np.asarray, value)) if value.size else None
    cells = np.asarray(value)
    may_be_table = cells.ndim == MATRIX_AXES and len(cells) >= MIN_CELL_TABLE_ROWS
    if may_be_table and all(isinstance(cell, str) for cell in cells[0]):
        return dict(zip(cells[0], cells[1:].T, strict=True))
    return list(cells.ravel())


def _dense(sparse: Any) -> np.ndarray:
    check_unpacked_size(math.prod(sparse.shape) * sparse.dtype.itemsize)
    return sparse.toarray()


def _with_time_axes(fields: dict[str, Any]) -> dict[str, Any]:
    """Names the axes X of a dSPACE recording as clocks. It has one for each rate, beside its signals Y."""
    if "Y" not in fields or "X" not in fields:
        return fields
    axes = [_plain(axis) for axis in (fields["X"] if isinstance(fields["X"], list) else [fields["X"]])]
    if not all(isinstance(axis, Mapping) and {"Name", "Data", "Unit"} <= axis.keys() for axis in axes):
        return fields
    if len(axes) == 1:
        return fields | {"X": {**axes[0], "Name": "time"}}
    return fields | {"X": [{**axis, "Name": f"time {number}"} for number, axis in enumerate(axes, 1)]}


def _arrays_in_struct(path: str, struct: Mapping[str, Any], settings: Settings) -> Iterator[ArrayVariable]:
    """Yields the arrays in each field, with the labels that the other fields give them."""
    fields = _with_time_axes({name: _plain(value) for name, value in struct.items()})
    for name, value in fields.items():
        if name in VALUE_FIELDS and isinstance(value, LazyArray) and isinstance(fields.get("Unit"), str):
            value = value._replace(unit=fields["Unit"])
        field_path = _field_path(path, name)
        labels = _labels_of_field(name, fields)
        for array in find_arrays(field_path, value, settings):
            yield array._replace(labels=labels) if labels and array.path == field_path else array

    # MATLAB's iddata gives the unit of its sample time in another field.
    sample_time_path = _field_path(path, "Ts")
    unit = fields.get("TimeUnit")
    if sample_time_path in settings and isinstance(unit, str):
        settings[sample_time_path] *= seconds_in(unit) or 1


def _field_path(path: str, field: str) -> str:
    return ".".join(filter(None, [path, str(field)]))


def _labels_of_field(name: str, fields: Mapping[str, Any]) -> tuple[str, ...]:
    """Returns the names that a struct gives the columns of one of its fields, if it gives them all one."""
    labels: Any = None
    if "putData" in name:  # iddata has InputName for InputData, and OutputName for OutputData.
        labels = fields.get(name.replace("putData", "putName"))
    elif name in VALUE_FIELDS:
        labels = next((fields[field] for field in LABEL_FIELDS if isinstance(fields.get(field), str)), None)
    if isinstance(labels, str):
        labels = [labels]
    if isinstance(labels, list) and all(isinstance(label, str) and label for label in labels):
        return tuple(labels)
    return ()


def _arrays_in_list(path: str, items: list[Any], settings: Settings) -> Iterator[ArrayVariable]:
    """Yields the arrays in a struct array or a cell array, whose items are samples, or runs, or separate signals."""
    items = [_plain(item) for item in items]
    if all(map(_is_scalar, items)):
        yield from _array_of_scalars(path, items, settings)
    elif all(map(_is_struct_of_scalars, items)):
        samples_by_field = {name: [item.get(name) for item in items] for name in items[0]}
        yield from find_arrays(path, samples_by_field, settings)
    else:
        yield from _runs_or_signals(path, items, settings)


def _is_scalar(item: Any) -> bool:
    return item is None or isinstance(item, int | float | str)


def _is_struct_of_scalars(item: Any) -> bool:
    return isinstance(item, Mapping) and all(_is_scalar(_plain(value)) for value in item.values())


def _array_of_scalars(path: str, items: list[Any], settings: Settings) -> Iterator[ArrayVariable]:
    """Yields a list of scalars as one vector. A number that never changes is a setting as well."""
    numbers = [item for item in items if isinstance(item, int | float)]
    if len(numbers) == len(items) and len(set(numbers)) == 1:
        settings[path] = numbers[0]
    if len(numbers) > len(items) / 2:
        values = [item if isinstance(item, int | float) else np.nan for item in items]
        yield from find_arrays(path, np.array(values), {})
    elif any(items) and not path.endswith(("Name", "Unit")):  # Those describe iddata's channels.
        yield from find_arrays(path, np.array([str(item or "") for item in items]), {})


def _runs_or_signals(path: str, items: list[Any], settings: Settings) -> Iterator[ArrayVariable]:
    """Yields items that are all alike as runs of the same signals, and any others as signals numbered from 1."""
    settings_by_item: list[Settings] = [{} for _ in items]
    arrays_by_item = [
        list(find_arrays(path, item, item_settings))
        for item, item_settings in zip(items, settings_by_item, strict=True)
    ]
    if all(item_settings == settings_by_item[0] for item_settings in settings_by_item):
        settings.update(settings_by_item[0])

    outlines = [
        [(array.path, array.labels, array.runs[0].column_count, len(array.runs)) for array in arrays]
        for arrays in arrays_by_item
    ]
    are_simulink_signals = all(isinstance(item, Mapping) and "values" in item for item in items)
    if not are_simulink_signals and all(outline == outlines[0] for outline in outlines):
        for in_each_item in zip(*arrays_by_item, strict=True):
            yield in_each_item[0]._replace(runs=[run for array in in_each_item for run in array.runs])
    else:
        for number, item in enumerate(items, 1):
            yield from find_arrays(f"{path}_{number}", item, {})
