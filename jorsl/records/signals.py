"""Arrays that remember their channels' names."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np


class Signals(np.ndarray):
    """A (rows, channels) array that keeps its channels' `names` when it is copied or rows are taken from it.

    Any other indexing or arithmetic gives a plain array, since the names might no longer fit.
    """

    names: tuple[str, ...] | None = None

    def __new__(cls, values: Any, names: Sequence[str]) -> Self:
        signals = np.asarray(values, np.float64).view(cls)
        signals.names = tuple(names)
        return signals

    def __getitem__(self, index: Any) -> Any:
        taken = np.asarray(self)[index]
        if self.names and not isinstance(index, tuple) and np.shape(taken)[1:] == (len(self.names),):
            return Signals(taken, self.names)
        return taken

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> Any:
        return (Signals, (np.asarray(self), self.names)) if self.names else np.asarray(self).__reduce__()

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def copy(self, order: Any = "C") -> Any:
        copied = np.asarray(self).copy(order)
        return Signals(copied, self.names) if self.names else copied
