"""Loads the variables of NumPy, MATLAB, netCDF, HDF5 and Parquet files, as nested dicts and lists of arrays."""

import importlib
import io
from contextlib import suppress
from functools import cache, partial
from types import ModuleType
from typing import Any

import numpy as np

from jorsl.reading.binary import modelica
from jorsl.reading.binary.attributes import as_described, timing_settings
from jorsl.reading.binary.hdf5 import Hdf5Reader
from jorsl.reading.binary.lazy import LazyArray
from jorsl.reading.common.containers import Source, check_unpacked_size, parsing, size_of

BYTES_PER_VALUE = 8
"""A Parquet column is reckoned to unpack to this much a row, as float64 does."""


def from_numpy(source: Source) -> dict[str, Any]:
    """Returns the arrays of an .npz file by name, or the one array of an .npy file under the name ""."""
    source.file.seek(0)
    with parsing("NumPy arrays"):
        loaded = np.load(source.file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"": loaded}
        arrays = {}
        for name in loaded.files:
            with suppress(ValueError):  # a pickled member is never loaded, and need not spoil the others
                arrays[name] = loaded[name]
        return arrays


def from_matlab(source: Source) -> dict[str, Any]:
    """Returns the variables of a .mat file of a version before 7.3."""
    import scipy.io

    with parsing("a MATLAB file"):
        variables = scipy.io.loadmat(source.file, simplify_cells=True)
        if all(name in variables for name in modelica.MATRICES):
            source.file.seek(0)
            return modelica.signals_of(scipy.io.loadmat(source.file, chars_as_strings=False))
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def from_netcdf3(source: Source) -> dict[str, Any]:
    """Returns the variables of a classic netCDF file. Those of netCDF-4 are HDF5."""
    import scipy.io

    source.file.seek(0)
    with parsing("netCDF"):
        # SciPy closes the file that it is given, so it gets a copy.
        file = scipy.io.netcdf_file(io.BytesIO(source.file.read()), mmap=False)
        variables: dict[str, Any] = timing_settings(file._attributes)
        for name, variable in file.variables.items():
            stored = LazyArray(variable.data.shape, variable.data.dtype, partial(np.asarray, variable.data))
            variables[name] = as_described(stored, variable._attributes) if variable.shape else variable.data
    return variables


def from_parquet(source: Source) -> dict[str, Any]:
    """Returns the columns of a Parquet file, each of which is read only if it is needed."""
    parquet = _import_optional("pyarrow.parquet", "Parquet")
    packed_size = size_of(source.file)
    with parsing("Parquet"):
        file = parquet.ParquetFile(source.file)
        # A table with no rows shows each column's dtype, with nothing to load.
        empty = file.schema_arrow.empty_table()
        dtypes = [column.to_numpy().dtype for column in empty.columns]
        for index, field in enumerate(empty.schema):
            if "decimal" in str(field.type):
                dtypes[index] = np.dtype(float)
        of_pandas = file.schema_arrow.pandas_metadata or {}
        periods = {
            column["field_name"]: column["numpy_type"]
            for column in of_pandas.get("columns", ())
            if str(column.get("numpy_type")).startswith("period[")
        }
        dtypes = [
            np.dtype("M8[us]") if name in periods else dtype
            for name, dtype in zip(empty.column_names, dtypes, strict=True)
        ]
        row_count = file.metadata.num_rows
        ranges = _range_indexes(of_pandas, row_count)

    def load(name: str, dtype: np.dtype) -> np.ndarray:
        check_unpacked_size(BYTES_PER_VALUE * row_count, packed_size)
        with parsing("Parquet"):
            values = file.read([name], use_threads=False).column(0).to_numpy()
            if name in periods:
                return _starts_of_periods(values, periods[name])
            # Booleans with a gap, and decimals, come as objects.
            return values.astype(float) if values.dtype.kind == "O" and dtype.kind != "O" else values

    columns = {
        name: LazyArray((row_count,), dtype, cache(partial(load, name, dtype)))
        for name, dtype in zip(empty.column_names, dtypes, strict=True)
    }
    return columns | {name: array for name, array in ranges.items() if name not in columns}


def _range_indexes(of_pandas: dict[str, Any], row_count: int) -> dict[str, LazyArray]:
    """Returns each named index of even steps, which pandas keeps in a Parquet file's metadata and in no column."""
    ranges = {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in of_pandas.get("index_columns", ())
        if isinstance(index, dict) and index.get("kind") == "range" and index.get("name") is not None
    }
    return {
        name: LazyArray((row_count,), np.dtype(int), partial(np.arange, steps.start, steps.stop, steps.step))
        for name, steps in ranges.items()
        if len(steps) == row_count
    }


def _starts_of_periods(ordinals: np.ndarray, dtype: str) -> np.ndarray:
    """Returns the dates at which pandas' periods begin. A missing one is NaN among the ordinals."""
    import pandas as pd

    is_known = ~np.isnan(ordinals)
    periods = pd.arrays.PeriodArray(
        ordinals[is_known].astype(np.int64), dtype=pd.api.types.pandas_dtype(dtype)
    )
    dates = np.full(len(ordinals), np.datetime64("NaT", "us"))
    dates[is_known] = periods.to_timestamp().to_numpy()
    return dates


def from_hdf5(source: Source) -> dict[str, Any]:
    """Returns the variables of an HDF5 file, which is also what a .mat file of version 7.3 is."""
    h5py = _import_optional("h5py", "MATLAB v7.3 and HDF5")
    reader = Hdf5Reader(h5py, size_of(source.file))
    with parsing("MATLAB v7.3 or HDF5"):
        return reader.value(h5py.File(source.file, "r"))


def _import_optional(module: str, formats: str) -> ModuleType:
    """Imports a module that only these formats need, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"{formats} files need {module.partition('.')[0]}; install it with pip install 'jorsl[formats]'"
        ) from None
