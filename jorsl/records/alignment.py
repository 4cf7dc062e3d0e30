"""Whether pandas' row labels bear out that row t holds u[t] and y[t], in the order of time."""

from typing import Any

import numpy as np

from jorsl.records.columns import Columns

_BY_POSITION = "to pair the rows by position, pass .to_numpy()"


def check_alignment(u: Columns, y: Columns | None = None, where: str = "") -> None:
    """Refuses labels that repeat, run backward or disagree. `y` may be only the first of `u`'s rows."""
    for side, columns in (("u", u), ("y", y)):
        if columns is not None and columns.labels is not None:
            _check_order(columns.labels, side + where)
    if y is None or u.labels is None or y.labels is None:
        return
    first, second = u.labels[: len(y.labels)], y.labels[: len(u.labels)]
    # Rows that are merely counted say nothing against a clock.
    if first.equals(second) or (first.dtype.kind != second.dtype.kind and any(map(_counts, (first, second)))):
        return
    if (
        row := next((row for row, (a, b) in enumerate(zip(first, second, strict=True)) if a != b), None)
    ) is None:
        return
    raise ValueError(
        f"the indexes of u and y{where} disagree, first in row {row}: {first[row]} and {second[row]}; "
        f"take both from one frame, or align them with u.align(y, axis=0); {_BY_POSITION}"
    )


def _check_order(labels: Any, side: str) -> None:
    if not labels.is_unique:
        row = labels.duplicated().argmax()
        raise ValueError(
            f"the index of {side} repeats {labels[row]} in row {row}; drop repeated rows, or give separate "
            f"experiments as a list; {_BY_POSITION}"
        )
    # Text has no order that tells the time.
    if (
        labels.inferred_type not in ("string", "mixed", "mixed-integer")
        and not labels.is_monotonic_increasing
    ):
        row = np.argmin(np.asarray(labels[1:] > labels[:-1])) + 1
        raise ValueError(
            f"the index of {side} runs backward, from {labels[row - 1]} to {labels[row]} in row {row}; "
            f"put the rows in the order of time with .sort_index(); {_BY_POSITION}"
        )


def _counts(labels: Any) -> bool:
    return labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))
