"""Reads a simulation's result as Dymola and OpenModelica save it: a .mat file of a few matrices and their index.

`name` has a row of letters for each variable, and `dataInfo` says where its values are: in which matrix, and in which
column from 1, with a minus if they are to be negated. Matrix 0 is the time, 1 has the constants and 2 the signals.
Under "binTrans", each of these matrices is stored transposed.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from jorsl.reading.binary.lazy import LazyArray

MATRICES = ("Aclass", "name", "dataInfo", "data_2")
"""A result has all of these."""
CONSTANTS = 1
"""This is the matrix of the variables that are no signals."""


def signals_of(matrices: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Returns the signals by name, from the file's matrices with their text as single letters."""
    is_transposed = "binTrans" in "".join(matrices["Aclass"].ravel())
    letters, places, values = (matrices[key].T if is_transposed else matrices[key] for key in MATRICES[1:])

    def signal(column: int) -> LazyArray:
        return LazyArray(
            values.shape[:1], values.dtype, partial(np.multiply, np.sign(column), values[:, abs(column) - 1])
        )

    signals = {
        "".join(row).strip("\0 "): signal(int(column))
        for row, (matrix, column, *_) in zip(letters, places, strict=True)
        if matrix != CONSTANTS
    }
    # The columns can also be chosen as those of any matrix can.
    return signals | {f"data_2_{column}": signal(column) for column in range(1, values.shape[1] + 1)}
