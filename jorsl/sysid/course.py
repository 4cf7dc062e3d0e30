"""A stored record, laid out so that a free run may start again from the measured outputs at any row."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jorsl.sysid.lags import Layout
from jorsl.sysid.records import Rows
from jorsl.sysid.simulate import held


class Course(NamedTuple):
    """The rows that can be predicted, from all experiments end to end, in scaled units."""

    x: Float[np.ndarray, "rows regressors"]
    """As measured, with each gap holding the value before it."""
    y: Float[np.ndarray, "rows outputs"]
    """NaN where there is nothing to score."""
    first: Bool[np.ndarray, " rows"]
    """Where a run must start, because the row before does not lead to this one."""
    whole: Bool[np.ndarray, " rows"]
    """Where a run may start, because no lagged output is missing."""

    def ages(self, horizon: int) -> Int[np.ndarray, " rows"]:
        """How many rows have been simulated before each, if runs start about every `horizon` rows."""
        row = np.arange(len(self.x))
        starts, allowed = self.first.copy(), np.flatnonzero(self.whole)
        starts[allowed[np.unique(allowed // horizon, return_index=True)[1]]] = True
        return row - np.maximum.accumulate(np.where(starts, row, 0))

    def take(self, rows: Int[np.ndarray, " taken"]) -> "Course":
        """Those rows, with a start after each jump."""
        first = self.first[rows] | (np.diff(rows, prepend=-2) != 1)
        return Course(self.x[rows], self.y[rows], first, self.whole[rows])

    def excerpt(self, rows: int, pieces: int = 16) -> "Course":
        """At most that many rows, in pieces spread evenly over the course."""
        return self if rows >= len(self.x) else self.take(_spread(len(self.x), rows, pieces))


def lay_course(experiments: list[Rows], layout: Layout, most: int) -> Course:
    """The course through scaled `experiments`, or through `most` of their rows if they have more."""
    rows = np.concatenate(experiments)
    filled = np.concatenate([held(one) for one in experiments])
    usable = np.flatnonzero(np.concatenate([_is_usable(one, layout) for one in experiments]))
    if len(usable) > most:
        usable = usable[_spread(len(usable), most, 16)]
    sources, channel = usable[:, None] - np.array(layout.lag), np.array(layout.channel)
    begins = np.cumsum([0, *map(len, experiments)])
    first = (np.diff(usable, prepend=-2) != 1) | np.isin(usable, begins)
    whole = (np.isfinite(rows[sources, channel]) | (channel < layout.inputs)).all(axis=1)
    return Course(filled[sources, channel], rows[usable, layout.inputs :], first, whole)


def _is_usable(rows: Rows, layout: Layout) -> Bool[np.ndarray, " rows"]:
    """A held input stands in for a short gap. After a long one the plant's state is unknown, so a run ends."""
    row = np.arange(len(rows))
    seen = np.maximum.accumulate(np.where(np.isfinite(rows), row[:, None], -1), axis=0)
    is_stale = (row[:, None] - seen)[:, : layout.inputs] > layout.depth + 1
    is_lost = is_stale.any(axis=1) | (seen[:, layout.inputs :] < 0).all(axis=1)
    return row - np.maximum.accumulate(np.where(is_lost, row, -1)) > layout.depth


def _spread(total: int, rows: int, pieces: int) -> Int[np.ndarray, " rows"]:
    length = max(rows // pieces, 1)
    return (np.linspace(0, total - length, rows // length).astype(int)[:, None] + np.arange(length)).ravel()
