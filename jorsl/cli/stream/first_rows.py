"""Whether the first rows of a stream can be this model's."""

import numpy as np

from jorsl.reading.lines import Line
from jorsl.records.columns import Names
from jorsl.records.scaling import Scaling

FEWEST, MOST = 3, 20
"""Rows are judged from when there are this many, until there are this many."""
FAR = 10.0
"""Values beyond this many spreads count alike, so an error code, which fits no channel, decides nothing."""
GAIN, RATIO = 9.0, 4.0
"""Another order fits far better if it lowers a typical row's squared distance by this much, and by this factor."""


class FirstRows:
    def __init__(self, names: Names, scaling: Scaling | None) -> None:
        """A new model has no `scaling`, and then only the count of cells is judged."""
        self._names = names
        self._scaling = scaling
        self._lines: list[Line] = []
        self.doubt: str | None = None
        """Why the rows so far seem not to be the model's."""

    def add(self, line: Line, *, trust_order: bool) -> None:
        """Judges the rows again, if this is one of the first."""
        if len(self._lines) < MOST:
            self._lines.append(line)
            self.doubt = self._wrong_count() or (None if trust_order else self._wrong_order())

    def fault(self, is_final: bool) -> str | None:
        """Returns the doubt, once enough rows bear it out or no more will come."""
        return self.doubt if is_final or len(self._lines) >= FEWEST else None

    def _wrong_count(self) -> str | None:
        misfits = [line.misfit for line in self._lines if line.misfit]
        if 2 * len(misfits) <= len(self._lines):
            return None
        return (
            f"the rows cannot be this model's: {misfits[-1]}; begin with a header line, or give the columns of "
            f"{', '.join(self._names)} by number with --inputs and --outputs"
        )

    def _wrong_order(self) -> str | None:
        if self._scaling is None:
            return None
        from scipy.optimize import linear_sum_assignment

        rows = np.array([line.row for line in self._lines if not line.misfit])
        with np.errstate(over="ignore"):
            distance = np.abs(rows[:, :, None] - self._scaling.centre) / self._scaling.spread
        cost = np.minimum(np.nan_to_num(distance), FAR) ** 2  # (rows, columns, channels)
        columns, channels = linear_sum_assignment(cost.sum(axis=0))
        moved = columns[columns != channels]
        given, best = cost[:, moved, moved].sum(axis=1), cost[:, moved, channels[moved]].sum(axis=1)
        if np.median(given - best) <= GAIN or np.median(given - RATIO * best) <= 0:
            return None
        return (
            f"the first rows are read as {', '.join(self._names)}, but fit the model's scaling far better as "
            f"{', '.join(self._names[k] for k in channels)}; begin with a header line, or give the columns with "
            "--inputs and --outputs, or pass --trust-order if they are right"
        )
