"""Whether the rows from before a change should be left out of a fit.

The stream's detector says where the plant changed. The older rows may still do more good than harm, as they do if the
change was slight, or if the later rows are few.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jorsl.fitting.bank.output_error import OutputErrorTrial
from jorsl.fitting.bank.voting import LEAST_MEAN_SQUARE, free_run_errors, mean_squares
from jorsl.fitting.least_squares import unexplained
from jorsl.records.columns import Rows
from jorsl.records.stored.prepared import PreparedRecord
from jorsl.records.stored.store import ROWS_AFTER_CHANGE
from jorsl.simulators.bank import FittedBank

MIN_ROWS_PER_WEIGHT = 4
"""Each side needs this many rows for each weight of the simple model, which would otherwise fit any few rows."""
MIN_IMPROVEMENT = 1.3
"""Leaving out the rows before a change must divide the squared error by this. The alarm is the rest of the evidence."""
PLAIN_IMPROVEMENT = 25.0
"""No bank need be tried if one simple model errs this much more on the later rows than each side's own does."""
FITTED_SHARE = 0.7
"""This share of the activity after a change is fitted, and the rest decides whether the change is believed."""
MIN_OVERLAP = 0.3
"""An input's later values must cover this share of its earlier range, or the plant may be resting, or elsewhere."""
MIN_COVERED_SHARE = 0.5
"""This share of the inputs must do so if the change is plain, and all of them if it is not."""
RANGE_QUANTILES = (0.02, 0.98)
"""A signal's range lies between these, so that a few stray values do not widen it."""

FitBank = Callable[[PreparedRecord], FittedBank]


class _Split(NamedTuple):
    """The mean squared errors of a simple model about a change."""

    shared: float
    """On the later rows, with one set of weights for all rows."""
    later: float
    """On the later rows, with weights of their own."""
    earlier: float
    """On the earlier rows, likewise."""


def is_worth_cutting(record: PreparedRecord, row: int, trials: list[OutputErrorTrial], fit: FitBank) -> bool:
    """Tells whether the plant is better described without the rows before this one.

    The `trials` are simple fits to the whole record, and settle the plain cases. Otherwise a bank that begins at the
    row must simulate the last rows better than one that has all rows, when neither has seen those last rows.
    """
    splits = [split for trial in trials if (split := _split_at(trial, row))]
    if not any(split.shared > MIN_IMPROVEMENT * split.later for split in splits):
        return False
    is_covered = _covered_inputs(record.u, row)
    if not is_covered.any() or is_covered.mean() < MIN_COVERED_SHARE:
        return False
    if any(split.shared > PLAIN_IMPROVEMENT * max(split.later, split.earlier) for split in splits):
        return True
    # The last rows cannot show what is lost with the moves of an input that they lack.
    if not is_covered.all():
        return False
    cut = row + record.between(row, len(record)).rows_at_shares((FITTED_SHARE,))[0]
    if cut - row < ROWS_AFTER_CHANGE // 2:
        return False

    errors_of_all = free_run_errors(fit(record.between(0, cut)), record, cut, len(record))
    errors_of_later = free_run_errors(fit(record.between(row, cut)), record, cut, len(record))
    best_of_all = mean_squares(errors_of_all).min(axis=0)
    best_of_later = mean_squares(errors_of_later).min(axis=0)
    return bool(
        (best_of_all > MIN_IMPROVEMENT * best_of_later).any() and best_of_later.sum() < best_of_all.sum()
    )


def _split_at(trial: OutputErrorTrial, row: int) -> _Split | None:
    """Returns the errors about this row, unless a side has too few. The fit is linearised, so this is quick."""
    signals = np.vstack([trial.regressors, trial.slopes])
    is_later = trial.problem.rows >= row
    if min(is_later.sum(), (~is_later).sum()) < max(ROWS_AFTER_CHANGE, MIN_ROWS_PER_WEIGHT * len(signals)):
        return None

    def left_in(side: Bool[np.ndarray, " rows"]) -> float:
        left = unexplained(trial.residual[side], signals[:, side])
        return max(float(np.mean(left**2)), LEAST_MEAN_SQUARE)

    return _Split(float(np.mean(trial.residual[is_later] ** 2)), left_in(is_later), left_in(~is_later))


def _covered_inputs(u: Rows, row: int) -> Bool[np.ndarray, " moved"]:
    """Tells, for each input that moved before the row, whether it goes over the same ground after it."""
    low, high = np.quantile(u[:row], RANGE_QUANTILES, axis=0)
    later_low, later_high = np.quantile(u[row:], RANGE_QUANTILES, axis=0)
    overlap = np.minimum(high, later_high) - np.maximum(low, later_low)
    return (overlap > MIN_OVERLAP * (high - low))[high > low]
