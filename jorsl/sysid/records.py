"""Whatever users pass as u and y, checked and turned into named float64 columns."""

import sys
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jorsl.sysid.limits import MAX_CHANNELS, check_limit

Names = tuple[str, ...]
Rows = Float[np.ndarray, "rows channels"]


class Records(NamedTuple):
    """One or more experiments. The columns of each are the inputs and then the outputs."""

    experiments: list[Rows]
    inputs: Names
    outputs: Names
    is_list: bool

    def like_given(self, results: list[Any]) -> Any:
        """One result for each experiment: a list of them if a list was given."""
        return results if self.is_list else results[0]


def as_records(u: Any, y: Any, inputs: Names | None = None, outputs: Names | None = None) -> Records:
    """Checks u and y against each other and, if they are given, against a model's channels."""
    if y is None:
        raise ValueError("y is None; a time series is given as y, with u=None")
    is_list = is_list_of_experiments(y, outputs)
    if is_list and u is not None and not (isinstance(u, list | tuple) and len(u) == len(y)):
        raise ValueError(f"y is a list of {len(y)} experiments, so u must be a list of {len(y)} too, or None")
    pairs = zip([None] * len(y) if u is None else u, y, strict=True) if is_list else [(u, y)]
    experiments = []
    for number, (one_u, one_y) in enumerate(pairs, 1):
        where = f" of experiment {number}" if is_list else ""
        y_values, outputs = as_columns(one_y, "y", outputs, where)
        u_values, inputs = as_inputs(one_u, inputs, len(y_values), where)
        if len(u_values) != len(y_values):
            raise ValueError(
                f"u{where} has {len(u_values)} rows but y has {len(y_values)}; give one row of each per sample"
            )
        if not outputs:
            raise ValueError("y has no columns; give at least one output")
        experiments.append(np.concatenate([u_values, y_values], axis=1))
    assert inputs is not None and outputs is not None
    return Records(experiments, inputs, outputs, is_list)


def as_inputs(u: Any, names: Names | None, rows: int, where: str = "") -> tuple[Rows, Names]:
    """Like `as_columns`, with None as that many `rows` of no inputs."""
    if u is not None:
        return as_columns(u, "u", names, where)
    if names:
        raise ValueError(f"u is None but the model has {len(names)} inputs: {', '.join(names)}")
    return np.empty((rows, 0)), ()


def as_columns(data: Any, label: str, expected: Names | None, where: str = "") -> tuple[Rows, Names]:
    """`data` as rows by channels, with its names. Named columns are put in the `expected` order."""
    names = _names_of(data)
    if names and expected and names != expected and set(expected) <= set(names):
        places = [names.index(name) for name in expected]
        data, names = data.iloc[:, places] if hasattr(data, "columns") else data[:, places], expected
    values = _as_floats(data, label + where, names)
    if values.ndim > 2:
        raise ValueError(
            f"{label}{where} must be (rows,) or (rows, channels), got shape {values.shape}; "
            "give separate experiments as a list"
        )
    if values.ndim < 2:
        is_one_row = expected is not None and len(expected) > 1 and values.size == len(expected)
        if is_one_row and hasattr(data, "loc") and set(map(str, data.index)) == set(expected or ()):
            values = values[[list(map(str, data.index)).index(name) for name in expected or ()]]
        values, names = (values.reshape(1, -1), None) if is_one_row else (values.reshape(-1, 1), names)
    channels = values.shape[1]
    if expected is None:
        check_limit(
            f"channels in {label}", channels, MAX_CHANNELS, "rows are samples, so it may need transposing"
        )
        if names and len(set(names)) < len(names):
            raise ValueError(f"{label} has columns of the same name: {', '.join(names)}; rename them")
        return values, names or tuple(f"{label}{number + 1}" for number in range(channels))
    if channels != len(expected):
        raise ValueError(
            f"{label}{where} has {channels} columns but {len(expected)} were expected: {', '.join(expected) or 'none'}"
        )
    if names and any(name in expected and name != own for name, own in zip(names, expected, strict=True)):
        raise ValueError(
            f"{label}{where} has the columns {', '.join(names)} but {', '.join(expected)} were expected"
        )
    return values, expected


def is_list_of_experiments(y: Any, outputs: Names | None) -> bool:
    if not isinstance(y, list | tuple) or not y or not hasattr(y[0], "__len__") or isinstance(y[0], str):
        return False
    try:
        if np.ndim(y[0]) != 1:
            return np.ndim(y[0]) > 1
        lengths = {len(item) for item in y}
    except (TypeError, ValueError):
        return False
    if outputs is not None:
        return len(outputs) == 1 and min(lengths) > 1
    # Vectors are rows, unless that would make fewer rows than channels.
    return min(lengths) > len(y)


def _names_of(data: Any) -> Names | None:
    if hasattr(data, "columns"):
        names = tuple(data.columns)
    else:
        names = getattr(data, "names", None) or (getattr(data, "name", None),)
    # pandas numbers the columns that were never named.
    named = any(isinstance(name, str) for name in names)
    return tuple(map(str, names)) if named else None


def _as_floats(data: Any, label: str, names: Names | None) -> np.ndarray:
    if type(data) is np.ndarray and data.dtype == np.float64:
        return data
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(object), np.nan)
    try:
        values = np.asarray(data)
    except ValueError:
        raise ValueError(
            f"the rows of {label} differ in length; give each row one value per channel"
        ) from None
    if values.dtype.kind in "OUST":
        return _from_objects(values.astype(object), label, names)
    if not np.can_cast(values.dtype, np.float64, "same_kind"):
        raise ValueError(f"{label} must hold real numbers, got {values.dtype}")
    return values.astype(np.float64)


def _from_objects(cells: np.ndarray, label: str, names: Names | None) -> np.ndarray:
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    values = np.empty(cells.shape)
    for place, cell in np.ndenumerate(cells):
        try:
            values[place] = np.nan if cell is None or cell is missing else float(cell)
        except (TypeError, ValueError):
            row = f" in row {place[0]}" if place else ""
            column = f", column {names[place[1]] if names else place[1]!r}" if len(place) == 2 else ""
            raise ValueError(
                f"{label} must hold numbers, but has {repr(cell)[:40]}{row}{column}; use NaN for a missing value"
            ) from None
    return values
