"""Whatever users pass as u and y, checked against each other and split into experiments."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from jorsl.records.alignment import check_alignment
from jorsl.records.columns import Names, Rows, as_columns, as_inputs, check_not_traced
from jorsl.records.sampling import warn_if_uneven, warn_if_unlike

AMBIGUOUS_LENGTH = 5
"""From this length on, a list of equal vectors is as likely to hold short experiments as rows."""


class Records(NamedTuple):
    """One or more experiments. The columns of each are the inputs and then the outputs."""

    experiments: list[Rows]
    inputs: Names
    outputs: Names
    is_list: bool
    dt: float | None
    """The first sample time that any of them has."""

    def like_given(self, results: list[Any]) -> Any:
        """One result for each experiment: a list of them if a list was given."""
        return results if self.is_list else results[0]


def as_records(u: Any, y: Any, inputs: Names | None = None, outputs: Names | None = None) -> Records:
    """Checks u and y against each other and, if they are given, against a model's channels."""
    if y is None:
        raise ValueError("y is None; a time series is given as y, with u=None")
    pairs, is_list = as_pairs(u, y, outputs)
    experiments, is_new, dt = [], outputs is None, None
    for where, one_u, one_y in pairs:
        y_side = as_columns(one_y, "y", outputs, inputs, where)
        u_side = as_inputs(one_u, inputs, len(y_side.values), outputs, where)
        if len(u_side.values) != len(y_side.values):
            raise ValueError(
                f"u{where} has {len(u_side.values)} rows but y has {len(y_side.values)}; "
                "give one row of each per sample"
            )
        if not y_side.names:
            raise ValueError("y has no columns; give at least one output")
        check_alignment(u_side, y_side, where)
        if is_new:
            warn_if_uneven(u_side.labels if y_side.labels is None else y_side.labels, 3)
        for own in (y_side.dt, u_side.dt):
            warn_if_unlike(own, dt := dt or own, "that of the rest", 3)
        inputs, outputs = u_side.names, y_side.names
        experiments.append(np.concatenate([u_side.values, y_side.values], axis=1))
    assert inputs is not None and outputs is not None
    if is_new and _are_named_like(inputs, "y") and _are_named_like(outputs, "u"):
        warnings.warn(
            f"u has {', '.join(inputs)} and y has {', '.join(outputs)}, so they may be swapped: the inputs come first",
            stacklevel=3,
        )
    return Records(experiments, inputs, outputs, is_list, dt)


def check_length(records: Records, needed: int, purpose: str, remedy: str = "") -> None:
    longest = max(map(len, records.experiments))
    if longest < needed:
        what = "the longest experiment" if records.is_list else "the record"
        raise ValueError(f"{what} has {longest} rows but {purpose} needs at least {needed} rows{remedy}")


def as_pairs(u: Any, y: Any, outputs: Names | None) -> tuple[list[tuple[str, Any, Any]], bool]:
    """Each experiment's place, for messages, with its u and y; and whether they came as a list."""
    if not _is_list_of_experiments(u, y, outputs):
        return [("", u, y)], False
    if u is not None and not (isinstance(u, list | tuple) and len(u) == len(y)):
        raise ValueError(f"y is a list of {len(y)} experiments, so u must be a list of {len(y)} too, or None")
    return [(f" of experiment {k + 1}", None if u is None else u[k], one) for k, one in enumerate(y)], True


def _is_list_of_experiments(u: Any, y: Any, outputs: Names | None) -> bool:
    shapes = _shapes(y)
    if not shapes or len(shapes[0]) != 1:
        return bool(shapes) and len(shapes[0]) > 1
    # What is left is a list of vectors: the rows of one experiment, or experiments of one output.
    lengths = [shape[0] if shape else 0 for shape in shapes]
    if outputs is not None:
        return len(outputs) == 1 and max(lengths) > 1
    if min(lengths) > len(y):
        return True
    if u is not None:
        u_shapes = _shapes(u)
        if [shape[:1] for shape in u_shapes] != shapes:
            return False
        if len(u_shapes[0]) > 1 or len(set(lengths)) > 1:
            return True
    elif len(set(lengths)) > 1:
        return min(lengths) >= AMBIGUOUS_LENGTH
    if hasattr(y[0], "iloc"):
        return y[0].index.inferred_type != "string" and isinstance(y[0].name, str | None)
    _check_rows_are_meant(len(y), lengths[0], 1 + (u is not None))
    return False


def _check_rows_are_meant(count: int, length: int, sides: int) -> None:
    doubt = (
        f"y is a list of {count} vectors of {length} values, which may be rows of {length} channels or "
        f"experiments of {length} rows; give each experiment as a column, such as y[:, None], or the rows as one array"
    )
    # So few rows of so many channels could teach nothing.
    if length > 2 and count <= 2 * sides * length:
        raise ValueError(doubt)
    if length >= AMBIGUOUS_LENGTH:
        warnings.warn(f"{doubt}. They are taken as rows", stacklevel=6)


def _shapes(data: Any) -> list[tuple[int, ...]]:
    """The shapes of the items of a list of arrays or lists; none for anything else."""
    if not isinstance(data, list | tuple) or not data or not hasattr(data[0], "__len__"):
        return []
    check_not_traced(data)
    try:
        return [np.shape(item) for item in data]
    except ValueError:
        return []


def _are_named_like(names: Names, letter: str) -> bool:
    return bool(names) and all(re.fullmatch(rf"{letter}\d*", name, re.IGNORECASE) for name in names)
