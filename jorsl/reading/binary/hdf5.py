"""Turns an HDF5 file into nested dicts and lists of arrays, following MATLAB's and pandas' conventions."""

import math
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from jorsl.reading.binary.attributes import as_described, as_text, timing_settings
from jorsl.reading.binary.lazy import LazyArray
from jorsl.reading.common.containers import check_unpacked_size, parsing

MAX_NODES = 100_000
"""Reading stops after this many groups and datasets, since groups and references may run in circles."""


class Hdf5Reader:
    """Reads one file, of `packed_size` bytes. It is given `h5py`, which is an optional dependency."""

    def __init__(self, h5py: ModuleType, packed_size: int) -> None:
        self._h5py = h5py
        self._packed_size = packed_size
        self._node_count = 0

    def value(self, node: Any) -> Any:
        """Returns what a group or a dataset holds, or None if it is empty or is not to be read."""
        self._node_count += 1
        if self._node_count > MAX_NODES:
            raise ValueError(f"it has more than {MAX_NODES:,} parts")
        if isinstance(node, self._h5py.Group):
            return self._group(node)
        # Only this file is read, though a dataset may point to others.
        if not isinstance(node, self._h5py.Dataset) or node.external or node.is_virtual or not node.size:
            return None
        return self._dataset(node)

    def _dataset(self, node: Any) -> Any:
        matlab_class = as_text(node.attrs.get("MATLAB_class", ""))
        if node.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in node.attrs:
            return None
        if self._h5py.check_ref_dtype(node.dtype):  # A cell array holds references to its cells.
            follow_each = np.frompyfunc(lambda reference: self.value(node.file[reference]), 1, 1)
            cells = follow_each(self._load(node).T)
            is_matrix = np.ndim(cells.squeeze()) == 2
            return cells if is_matrix else list(cells.ravel())
        if matlab_class == "char":
            return "".join(map(chr, self._load(node).ravel()))
        if node.size == 1 or node.dtype.names:
            return self._load(node).squeeze()[()]
        if matlab_class:  # MATLAB's arrays lie transposed.
            return LazyArray(node.shape[::-1], node.dtype, cache(lambda: self._load(node).T))
        return as_described(LazyArray(node.shape, node.dtype, cache(lambda: self._load(node))), node.attrs)

    def _group(self, node: Any) -> Any:
        """Returns a group's members and settings by name, or a list of structs if it is a struct array."""
        if "MATLAB_sparse" in node.attrs:
            return self._sparse_matrix(node)
        members = {name: self.value(node[name]) for name in node if self._is_variable(node, name)}
        if as_text(node.attrs.get("pandas_type", "")) == "frame":
            return self._data_frame(node)
        # The fields of a struct array are references with no class of their own.
        if members and all(
            isinstance(value, list) and "MATLAB_class" not in node[name].attrs
            for name, value in members.items()
        ):
            return [dict(zip(members, values, strict=True)) for values in zip(*members.values(), strict=True)]
        settings = timing_settings(node.attrs)
        for name, member in members.items():
            if isinstance(member, LazyArray):
                settings |= {
                    f"{name}.{key}": value for key, value in timing_settings(node[name].attrs).items()
                }
        return settings | members

    def _sparse_matrix(self, node: Any) -> LazyArray | None:
        """Returns the whole of a matrix of which MATLAB has stored only what is not 0, column by column."""
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1

        def load() -> np.ndarray:
            check_unpacked_size(math.prod(shape) * np.dtype(float).itemsize)
            with parsing("MATLAB v7.3 or HDF5"):
                matrix = np.zeros(shape)
                if "data" in node:
                    columns = np.repeat(np.arange(shape[1]), np.diff(self._load(node["jc"]).astype(int)))
                    matrix[self._load(node["ir"]), columns] = self._load(node["data"])
            return matrix

        return LazyArray(shape, np.dtype(float), cache(load)) if math.prod(shape) else None

    def _is_variable(self, group: Any, name: str) -> bool:
        """Tells whether a member is neither MATLAB's own, such as "#refs#", nor a link to somewhere else."""
        return not name.startswith("#") and isinstance(group.get(name, getlink=True), self._h5py.HardLink)

    def _data_frame(self, node: Any) -> dict[str, Any]:
        """Returns the numeric columns of a frame that `DataFrame.to_hdf` wrote, and its index if that is time."""
        columns: dict[str, Any] = {}
        index = self._load(node["axis1"])
        index_kind = as_text(node["axis1"].attrs.get("kind", ""))
        if index_kind.startswith(("datetime64", "timedelta64")):
            columns["index"] = index.view(index_kind if "[" in index_kind else f"{index_kind}[ns]")
        for block in range(int(node.attrs["nblocks"])):
            names = node[f"block{block}_items"]
            values = node[f"block{block}_values"]
            if values.dtype.kind in "biuf" and "value_type" not in values.attrs:
                columns.update(zip(map(as_text, self._load(names)), self._load(values).T, strict=True))
        return columns

    def _load(self, node: Any) -> np.ndarray:
        check_unpacked_size(math.prod(node.shape) * node.dtype.itemsize, self._packed_size)
        with parsing("MATLAB v7.3 or HDF5"):
            return np.asarray(node[()])
