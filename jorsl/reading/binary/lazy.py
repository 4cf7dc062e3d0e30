"""Defines an array whose shape is known at once, and whose values are loaded only if it is chosen."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class LazyArray(NamedTuple):
    """A vector or a matrix in a file. Time runs along its longer axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    unit: str = ""
    """The unit that the file gives its values, if any."""

    @property
    def row_count(self) -> int:
        return max(self.shape)

    @property
    def column_count(self) -> int:
        return math.prod(self.shape) // self.row_count

    @property
    def holds_text(self) -> bool:
        """Whether its cells are strings, bytes or Python objects."""
        return self.dtype.kind in "OUS"

    def column(self, index: int) -> np.ndarray:
        """Loads the array, and returns one signal's samples."""
        array = self.load().squeeze()
        if len(array) < array.shape[-1]:
            array = array.T
        return array.reshape(self.row_count, self.column_count)[:, index]
