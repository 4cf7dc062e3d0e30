"""Arrays that remember their channels' names and their sample time."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np


class Signals(np.ndarray):
    """A (rows, channels) array that keeps its channels' `names` and `dt` when it is copied or rows are taken from it.

    Any other indexing or arithmetic gives a plain array, since the names might no longer fit.
    """

    names: tuple[str, ...] | None = None
    dt: float | None = None
    """The sample time in seconds, if it is known."""

    def __new__(cls, values: Any, names: Sequence[str], dt: float | None = None) -> Self:
        signals = np.asarray(values, np.float64).view(cls)
        signals.names, signals.dt = tuple(names), dt
        return signals

    def __getitem__(self, index: Any) -> Any:
        taken = np.asarray(self)[index]
        if self.names and not isinstance(index, tuple) and np.shape(taken)[1:] == (len(self.names),):
            step = (1 if index.step is None else index.step) if isinstance(index, slice) else 0
            return Signals(taken, self.names, self.dt * step if self.dt and step > 0 else None)
        return taken

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> Any:
        return (
            (Signals, (np.asarray(self), self.names, self.dt))
            if self.names
            else np.asarray(self).__reduce__()
        )

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def copy(self, order: Any = "C") -> Any:
        copied = np.asarray(self).copy(order)
        return Signals(copied, self.names, self.dt) if self.names else copied
