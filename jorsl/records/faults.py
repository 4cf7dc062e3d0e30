"""Finds a sensor's faults in a whole record, so that they can be left out of the scaling and of batch fits.

`identifiers/screen.py` does the like one row at a time. Here each value is compared with its channel's *bulk*, which
is all of the channel's values but the outermost few.
"""

import numpy as np
from jaxtyping import Bool, Float

from jorsl.identifiers.error_codes import CODE_DISTANCE, CODES
from jorsl.records.columns import Column, Rows

TRIM_ONE_IN = 200
"""The bulk leaves out one value in this many at each end, and at least one, so that a few faults do not widen it."""
MIN_BULK_SIZE = 8
"""A bulk of fewer values says too little of the channel's range to call any value faulty."""
WILD_DISTANCE = 30.0
"""A value is wild if it lies outside the bulk by this many times the bulk's range, which spares ordinary peaks."""
UNKNOWN_CODE_DISTANCE = 3 * WILD_DISTANCE
"""A rare extreme is a code this many ranges from the bulk's mean. It may fill more rows than a wild value can."""
RARE_ONE_IN = 10
"""An extreme is rare if fewer than one value in this many equal it. A commoner one may be a true level."""

PERIODS = (2 * np.pi, 360.0)
"""The periods at which an angle may wrap, in radians and in degrees."""
MAX_ANGLE_RANGE = 1.05
"""A wrapped angle spans at most this many periods, which leaves a little room for noise."""
MIN_MOVES_PER_WRAP = 4
"""It makes more than this many ordinary moves for each wrap, unlike a signal that switches between two levels."""
USUAL_MOVE_QUANTILE = 0.99
"""This quantile of the ordinary moves is taken as the largest usual one, so that a few spikes do not count."""
MAX_ANGLE_MOVE = 0.25
"""An angle moves by less than this share of a period in a row. A faster one cannot be told from noise."""
MAX_MOVE_AT_WRAP = 3
"""Once it is unwrapped, a wrap must be less than this many times the largest usual move."""


def is_tame(column: Column) -> Bool[np.ndarray, " rows"]:
    """Tells which values of a channel are usable: finite, and neither error codes nor wild."""
    is_usable = np.isfinite(column) & ~_is_code(column)
    bulk = _bulk(column[is_usable])
    if not _shows_range(bulk):
        return is_usable
    margin = WILD_DISTANCE * (bulk[-1] - bulk[0])
    return is_usable & (column >= bulk[0] - margin) & (column <= bulk[-1] + margin)


def without_wild(experiments: list[Rows]) -> list[Rows]:
    """Returns copies of the experiments with NaN for each value that fails `is_tame`, judged over them all."""
    rows = np.concatenate(experiments)
    is_usable = np.column_stack([is_tame(column) for column in rows.T])
    rows[~is_usable] = np.nan
    ends = np.cumsum([len(experiment) for experiment in experiments])
    return np.split(rows, ends[:-1])


def wrapping_period(experiments: list[Column]) -> float | None:
    """Returns 2π or 360 if a channel looks like an angle that wraps at that period, and otherwise None.

    Such a channel keeps within one period and moves smoothly, except that it jumps from one end to the other.
    """
    moves = np.abs(np.concatenate([np.diff(column[np.isfinite(column)]) for column in experiments]))
    values = np.concatenate(experiments)
    for period in PERIODS:
        if _wraps_at(period, values, moves):
            return period
    return None


def _wraps_at(period: float, values: Column, moves: Float[np.ndarray, " moves"]) -> bool:
    wraps = moves[moves > period / 2]
    ordinary_moves = moves[moves <= period / 2]
    if not wraps.size or np.count_nonzero(ordinary_moves) <= MIN_MOVES_PER_WRAP * wraps.size:
        return False
    is_within_period = np.nanmax(values) - np.nanmin(values) < MAX_ANGLE_RANGE * period
    if not is_within_period:
        return False
    usual_move = np.quantile(ordinary_moves, USUAL_MOVE_QUANTILE)
    move_at_wrap = np.abs(period - wraps).max()
    is_smooth = usual_move < MAX_ANGLE_MOVE * period
    return bool(is_smooth and move_at_wrap < min(MAX_MOVE_AT_WRAP * usual_move, MAX_ANGLE_MOVE * period))


def _bulk(values: Column) -> Column:
    """Sorts the values, and drops the outermost at each end."""
    trimmed = max(1, len(values) // TRIM_ONE_IN)
    return np.sort(values)[trimmed:-trimmed]


def _shows_range(bulk: Column) -> bool:
    """Tells whether a bulk has enough values, and enough variety, for others to be judged by it."""
    return len(bulk) >= MIN_BULK_SIZE and bulk[0] != bulk[-1]


@np.errstate(over="ignore", invalid="ignore")
def _is_code(column: Column) -> Bool[np.ndarray, " rows"]:
    """Tells which values are error codes.

    The usual codes may fill any share of a record. Any other code is known by being the channel's largest or smallest
    value, rare, and very far from the rest.
    """
    is_finite = np.isfinite(column)
    finite = column[is_finite]
    # Zero is never taken for a code.
    extremes = [value for value in (finite.min(initial=0), finite.max(initial=0)) if value != 0]
    rare_extremes = [value for value in extremes if RARE_ONE_IN * np.sum(finite == value) < len(finite)]
    is_rare_extreme = np.isin(column, rare_extremes)
    is_listed = np.isin(column, CODES)

    bulk = _bulk(column[is_finite & ~is_listed & ~is_rare_extreme])
    if not _shows_range(bulk):
        return np.zeros(len(column), bool)
    distance = np.abs(column - bulk.mean())
    is_usual_code = is_listed & (distance > CODE_DISTANCE * bulk.std())
    is_unknown_code = is_rare_extreme & (distance > UNKNOWN_CODE_DISTANCE * np.ptp(bulk))
    return is_usual_code | is_unknown_code
