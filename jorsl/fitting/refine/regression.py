"""A prepared record, laid out so that a free run may start again from the measured outputs at any row."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jorsl.identifiers.lags import Regressors
from jorsl.records.gaps import held, latest_rows
from jorsl.records.stored.prepared import PreparedRecord

MAX_ROWS = 250_000
"""A longer record is cut to this many rows, since every candidate for the best weights is run over all of them."""
MAX_REGRESSOR_VALUES = 15_000_000
"""It is also cut so that the regressors of all rows are at most this many numbers, or 120 MB."""
PIECES = 8
"""What is kept is in this many pieces, which sample the whole record and still leave room for long runs."""


class Regression(NamedTuple):
    """The rows that can be predicted, as runs laid end to end, in scaled units."""

    x: Float[np.ndarray, "rows regressors"]
    """The regressors as measured. Each gap holds the value before it."""
    y: Float[np.ndarray, "rows outputs"]
    """The outputs, with NaN where there is nothing to score."""
    age: Int[np.ndarray, " rows"]
    """How many rows of the same run come before this one. Outputs from further back are the measured ones."""
    may_start: Bool[np.ndarray, " rows"]
    """Whether a run may start at this row, which it may if no lagged output is missing."""

    def draw(self, rng: np.random.Generator, rows: int, horizon: int) -> "Regression":
        """Draws that many rows, in runs of about `horizon` rows that start at random and cover the record evenly.

        Runs overlap on a short record, so that no fit can lean on the noise in a few starting values.
        """
        passes = math.ceil(rows / len(self.x))
        starts, lengths = np.concatenate([self._cut_into_runs(rng, horizon) for _ in range(passes)]).T
        rows_before_run = lengths.cumsum() - lengths
        age = (np.arange(lengths.sum()) - np.repeat(rows_before_run, lengths))[:rows]
        taken = np.repeat(starts, lengths)[:rows] + age
        return Regression(self.x[taken], self.y[taken], age, self.may_start[taken])

    def _cut_into_runs(self, rng: np.random.Generator, horizon: int) -> Int[np.ndarray, "runs 2"]:
        """Returns the first row and the length of each of a set of runs that cover every row once, in random order."""
        allowed = np.flatnonzero(self.may_start)
        window = (allowed + rng.integers(horizon)) // horizon
        _, first_in_window = np.unique(window, return_index=True)
        starts = np.union1d(np.flatnonzero(self.age == 0), allowed[first_in_window])
        lengths = np.diff(starts, append=len(self.x))
        return rng.permutation(np.column_stack([starts, lengths]))


def regression_of(record: PreparedRecord, regressors: Regressors, most: int = MAX_ROWS) -> Regression:
    """Lays out `record` as one run for each stretch, or evenly spaced pieces of it if it has over `most` rows.

    A stretch's run begins once its lags reach back no further than the stretch's first measured output.
    """
    is_measured_yet = latest_rows(record.y) >= record.first[:, None]
    t = np.arange(len(record))
    t = t[t - record.first >= regressors.depth]
    t = t[is_measured_yet[t - regressors.depth].any(axis=1)]
    most = min(most, MAX_REGRESSOR_VALUES // regressors.size)
    if len(t) > most:
        t = t[_pieces(len(t), most)]

    follows_previous = np.r_[False, np.diff(t) == 1] & (t > record.first[t])
    age = t - np.maximum.accumulate(np.where(follows_previous, 0, t))

    # A line through a gap would put the next measurement among its own regressors, so the last one is held.
    filled = np.hstack([record.u, np.where(is_measured_yet, held(record.y), 0)])
    is_known = np.isfinite(np.hstack([record.u, record.y]))
    lagged_rows = record.rows_before(t, np.array(regressors.lag))
    may_start = is_known[lagged_rows, regressors.channel].all(axis=1)
    return Regression(filled[lagged_rows, regressors.channel], record.y[t], age, may_start)


def _pieces(total: int, rows: int) -> Int[np.ndarray, " rows"]:
    """Chooses about that many of `total` rows, in pieces that are spread from the first row to the last."""
    length = max(rows // PIECES, 1)
    starts = np.linspace(0, total - length, rows // length).astype(int)
    return (starts[:, None] + np.arange(length)).ravel()
