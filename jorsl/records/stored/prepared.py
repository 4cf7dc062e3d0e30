"""The one form in which batch fits and backtests take a record: unbroken stretches, with only real measurements."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int

from jorsl.records.columns import Column, Rows
from jorsl.records.filtering import through_poles
from jorsl.records.gaps import held, latest_rows

MAX_VALUE = 1e30
"""A scaled value beyond this counts as missing, since it would overflow a fit."""
MAX_HELD_SAMPLES = 10
"""A missing input is filled with its last value for at most this many of its usual sampling intervals."""
MAX_HELD_ERROR = 3.0
"""A gap is not filled if its length in such intervals, times the input's change across it in spreads, is above this."""

MIN_LAB_VALUES = 10
"""With fewer distinct readings than this, nothing shows that an output is a lab value which is logged again."""
MIN_LAB_REPEATS = 3
"""Such a value usually stands for at least this many rows."""
MIN_LAB_NOVELTY = 0.8
"""More than this share of such values are new ones, whereas the levels of a coarse converter keep coming back."""
MAX_LEVEL_STEP = 1.5
"""A change of less than this many times the smallest is one level of a converter, which allows for printed digits."""

FAST_MEMORY = 4
"""A signal is moving where its mean over about this many rows, which smooths the noise, differs from a slower one."""
SLOW_MEMORY = 64
"""The rows of that slower mean."""
MOTION_MEMORY = 32
"""The squared difference is averaged over about this many rows, so that a zero crossing is no rest."""
LIVELY_QUANTILE = 0.95
"""This quantile of that average is the record's lively motion."""
FULL_ACTIVITY = 0.02
"""A row with this share of the lively motion counts in full, so that a few large moves do not outweigh the rest."""
RESTING_ACTIVITY = 0.01
"""Every row counts at least this much, so that a record with no motion is divided evenly."""
MAX_UNMEASURED_ROWS = 50
"""Rows this long after the last measured output count as no activity, since nothing can be scored on them."""


@dataclasses.dataclass(frozen=True)
class PreparedRecord:
    """Unbroken stretches of scaled rows, end to end. Before each, the plant is taken to have been at rest."""

    u: Float[np.ndarray, "rows inputs"]
    """The inputs, with their gaps filled."""
    y: Float[np.ndarray, "rows outputs"]
    """The outputs, with NaN where there is nothing to fit."""
    first: Int[np.ndarray, " rows"]
    """The row at which each row's stretch begins."""
    changes: tuple[int, ...] = ()
    """For each change that the stream's detector found, the first row that is surely of the new plant, in order."""

    def __len__(self) -> int:
        return len(self.y)

    def between(self, start: int, stop: int) -> "PreparedRecord":
        """Returns these rows as a record of their own."""
        first = np.maximum(self.first[start:stop] - start, 0)
        changes = tuple(row - start for row in self.changes if start <= row < stop)
        return PreparedRecord(self.u[start:stop], self.y[start:stop], first, changes)

    @functools.cached_property
    def slices(self) -> list[slice]:
        """The rows of each stretch."""
        ends = [*np.unique(self.first).tolist(), len(self)]
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    def stretches(self) -> list[Rows]:
        """Returns each stretch's inputs and outputs, side by side."""
        return [np.hstack([self.u[part], self.y[part]]) for part in self.slices]

    @functools.cached_property
    def bridged(self) -> Float[np.ndarray, "rows outputs"]:
        """The outputs, with straight lines through their gaps."""
        t = np.arange(len(self))
        bridged = np.zeros(self.y.shape)
        for output, y in enumerate(self.y.T):
            is_measured = np.isfinite(y)
            if is_measured.any():
                bridged[:, output] = np.interp(t, t[is_measured], y[is_measured])
        return bridged

    def rows_before(
        self, t: Int[np.ndarray, "*rows"], lags: Int[np.ndarray, " lags"]
    ) -> Int[np.ndarray, "*rows lags"]:
        """Returns the rows t − lag, or the first of t's stretch where those would lie before it."""
        return np.maximum(t[..., None] - lags, self.first[t][..., None])

    def rows_at_shares(self, shares: tuple[float, ...]) -> list[int]:
        """Returns the rows by which these shares of the record's activity have passed. A plant at rest has little."""
        signals = np.hstack([self.u, self.bridged])
        signals = signals - signals[:1]
        difference = _fading_mean(signals, FAST_MEMORY) - _fading_mean(signals, SLOW_MEMORY)
        motion = _fading_mean(difference**2, MOTION_MEMORY)
        lively = np.quantile(motion, LIVELY_QUANTILE, axis=0).max()
        activity = np.minimum(motion.max(axis=1) / (FULL_ACTIVITY * lively + 1 / MAX_VALUE), 1)
        is_scored = np.arange(len(self)) - latest_rows(self.y).max(axis=1) < MAX_UNMEASURED_ROWS
        total = np.cumsum((activity + RESTING_ACTIVITY) * is_scored)
        return np.searchsorted(total, np.multiply(shares, total[-1])).tolist()


def prepared_record(
    rows: Rows, starts: Bool[np.ndarray, " rows"], inputs: int, changes: Iterable[int] = ()
) -> PreparedRecord:
    """Prepares scaled rows with NaN in their gaps, of which those that `starts` marks follow no row here.

    Rows in which an input is unknown are left out, and the next row begins a new stretch. The `changes` count
    the rows as they are given.
    """
    if not len(rows):
        return PreparedRecord(rows[:, :inputs], rows[:, inputs:], np.zeros(0, int))
    rows = np.where(np.abs(rows) < MAX_VALUE, rows, np.nan)
    u = rows[:, :inputs]
    y = np.column_stack([_without_repeats(column) for column in rows[:, inputs:].T])
    is_known = np.ones(len(rows), bool)
    for column in u.T:
        is_known &= _is_known(column)
    follows_known = np.r_[False, is_known[:-1]]
    starts = (starts | ~follows_known)[is_known]
    first = np.maximum.accumulate(np.where(starts, np.arange(len(starts)), 0))
    changes = tuple(int(is_known[:row].sum()) for row in changes)
    return PreparedRecord(held(u)[is_known], y[is_known], first, changes)


def prepared_experiments(experiments: list[Rows], inputs: int) -> PreparedRecord:
    """Prepares the scaled rows of separate experiments as one record."""
    starts = np.concatenate([np.arange(len(rows)) == 0 for rows in experiments])
    return prepared_record(np.concatenate(experiments), starts, inputs)


def _fading_mean(signals: Rows, memory: float) -> Rows:
    # The offset keeps a decaying response clear of denormal numbers, which are slow.
    return through_poles([1, 1 / memory - 1], (signals.T + 1e-100) / memory).T


def _is_known(u: Column) -> Bool[np.ndarray, " rows"]:
    """Tells where an input was measured, or its last value will do. After any other gap the state is unknown."""
    logged = np.flatnonzero(np.isfinite(u))
    if len(logged) < 2:
        return np.ones(len(u), bool)
    intervals = np.diff(logged, append=len(u))
    missed = intervals / np.median(intervals) - 1
    change = np.abs(np.diff(u[logged], append=u[logged[-1]]))
    may_hold = (missed <= MAX_HELD_SAMPLES) & (missed * change <= MAX_HELD_ERROR)
    before_first = np.full(logged[0], logged[0] <= MAX_HELD_SAMPLES)
    return np.isfinite(u) | np.r_[before_first, np.repeat(may_hold, intervals)]


def _without_repeats(y: Column) -> Column:
    """Returns an output with NaN for each repeated value that was not measured anew."""
    is_new = np.r_[True, y[1:] != y[:-1]]
    reading = np.cumsum(is_new) - 1
    values = y[is_new]
    is_finite = np.isfinite(values)
    if _are_lab_values(values[is_finite], np.bincount(reading)[is_finite]):
        return np.where(is_new, y, np.nan)
    # A reading is known to be frozen, and becomes a gap, only some rows after it froze.
    ends_in_gap = np.r_[~is_finite[1:], False]
    return np.where(is_new | ~ends_in_gap[reading], y, np.nan)


def _are_lab_values(values: Float[np.ndarray, " readings"], lengths: Int[np.ndarray, " readings"]) -> bool:
    """Tells whether readings that each stood for so many rows were logged again until the next one came."""
    if len(values) < MIN_LAB_VALUES or np.median(lengths) < MIN_LAB_REPEATS:
        return False
    # A converter that has held a level leaves it for the next, even on a way that it never goes back.
    changes = np.abs(np.diff(values))
    changes = changes[(lengths[:-1] >= MIN_LAB_REPEATS) & (changes > 0)]
    is_converter = changes.size > 0 and np.median(changes) < MAX_LEVEL_STEP * changes.min()
    return not is_converter and len(np.unique(values)) > MIN_LAB_NOVELTY * len(values)
