"""One side of a record, in whatever form it came, as named float64 columns."""

import sys
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jorsl.limits import MAX_CHANNELS, check_limit
from jorsl.records.sampling import sample_time_of

Names = tuple[str, ...]
Rows = Float[np.ndarray, "rows channels"]
Column = Float[np.ndarray, " rows"]


class Columns(NamedTuple):
    values: Rows
    names: Names
    labels: Any = None
    """The pandas index of the rows, if they had one."""
    dt: float | None = None


def check_not_traced(data: Any) -> None:
    """Refuses the stand-in that a JAX transformation passes for an array, alone or at the head of a list."""
    while isinstance(data, list | tuple) and data:
        data = data[0]
    # Reading a log does not need JAX, and nothing can be traced unless it is loaded.
    jax = sys.modules.get("jax")
    if jax and isinstance(data, jax.core.Tracer):
        raise TypeError(
            "this function computes in NumPy, so it cannot be called under jit, vmap, scan or grad; "
            "there, learn with jorsl.identifier, and run free with jorsl.rollout or jorsl.dynamics"
        )


def as_inputs(u: Any, expected: Names | None, rows: int, outputs: Names | None, where: str = "") -> Columns:
    """Like `as_columns`, with None as that many `rows` of no inputs."""
    if u is not None:
        return as_columns(u, "u", expected, outputs, where)
    if expected:
        raise ValueError(f"u is None but the model has {len(expected)} inputs: {', '.join(expected)}")
    return Columns(np.empty((rows, 0)), ())


def as_columns(
    data: Any, side: str, expected: Names | None = None, others: Names | None = None, where: str = ""
) -> Columns:
    """`data` as rows by channels. Named columns are put in the `expected` order.

    `side` is "u" or "y", and `others` are the names of the other side, which `data` must not have instead.
    """
    check_not_traced(data)
    is_row = _is_one_row(data, expected, others)
    names, dt = _names_of(data, is_row), None if is_row else sample_time_of(data)
    if names and expected and names != expected:
        if set(expected) <= set(names):
            data, names = _take(data, [names.index(name) for name in expected]), expected
        elif misplaced := [name for name in names if name in (others or ()) and name not in expected]:
            kind = "outputs" if side == "u" else "inputs"
            raise ValueError(
                f"{side}{where} has {', '.join(misplaced)}, which the model has among its {kind}, but "
                f"{', '.join(expected)} were expected; u and y may be swapped: the inputs come first"
            )
    values = _as_floats(data, side + where, names)
    if values.ndim > 2:
        raise ValueError(
            f"{side}{where} must be (rows,) or (rows, channels), got shape {values.shape}; "
            "give separate experiments as a list"
        )
    if values.ndim < 2:
        values = values.reshape(1, -1) if is_row else values.reshape(-1, 1)
    labels = data.index if hasattr(data, "iloc") and not is_row else None
    return Columns(values, _checked_names(names, values.shape[1], expected, side, where), labels, dt)


def _is_one_row(data: Any, expected: Names | None, others: Names | None) -> bool:
    """Whether a vector holds one value of each channel, as `frame.iloc[t]` does, and not one channel's rows."""
    is_flat_list = isinstance(data, list | tuple) and data and np.ndim(data[0]) == 0
    shape = (len(data),) if is_flat_list else getattr(data, "shape", ())
    if not expected or len(shape) != 1:
        return False
    is_labelled = hasattr(data, "iloc") and data.index.inferred_type == "string"
    if is_labelled and not set(data.index).isdisjoint(expected + (others or ())):
        return True
    return shape == (len(expected),) and (len(expected) > 1 or not _is_text(getattr(data, "name", None)))


def _is_text(name: Any) -> bool:
    # pandas numbers the columns that were never named, and polars leaves them empty.
    return isinstance(name, str) and name != ""


def _names_of(data: Any, is_row: bool) -> Names | None:
    if is_row:
        names = tuple(data.index) if hasattr(data, "iloc") else ()
    elif hasattr(data, "columns"):
        names = tuple(data.columns)
    else:
        names = getattr(data, "names", None) or (getattr(data, "name", None),)
    return tuple(map(str, names)) if any(map(_is_text, names)) else None


def _take(data: Any, places: list[int]) -> Any:
    return data.take(places, axis=data.ndim - 1) if hasattr(data, "iloc") else data[:, places]


def _checked_names(
    names: Names | None, channels: int, expected: Names | None, side: str, where: str
) -> Names:
    if expected is None:
        check_limit(
            f"channels in {side}", channels, MAX_CHANNELS, "rows are samples, so it may need transposing"
        )
        if names and len(set(names)) < len(names):
            raise ValueError(f"{side} has columns of the same name: {', '.join(names)}; rename them")
        return names or tuple(f"{side}{number + 1}" for number in range(channels))
    if channels != len(expected):
        raise ValueError(
            f"{side}{where} has {channels} columns but {len(expected)} were expected: {', '.join(expected) or 'none'}"
        )
    if names and any(name in expected and name != own for name, own in zip(names, expected, strict=True)):
        raise ValueError(
            f"{side}{where} has the columns {', '.join(names)} but {', '.join(expected)} were expected"
        )
    return expected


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
