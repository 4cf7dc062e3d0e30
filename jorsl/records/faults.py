"""What a sensor's faults look like in a whole record."""

import numpy as np
from jaxtyping import Bool, Float

from jorsl.records.columns import Rows

WILD = 30.0
"""A value this many times the range of a channel's bulk outside that range is left out of a fit."""
_NINES = [999.0, 9999.0, 99999.0, 999999.0, 9999999.0, 999.9, 9999.9, 999.99, 9999.99, 999.25]
_FULL_SCALES = [3276.7, 3276.8, 6553.5, 32767.0, 32768.0, 65535.0, 2.0**31 - 1, 2.0**31, 2.0**32 - 1]
CODES = np.outer([1, -1], _NINES + _FULL_SCALES).ravel()
"""What loggers write when they have no reading."""
CODE_DISTANCE = 10.0
"""One of those is an error code if it is this many spreads from the channel's centre."""
PERIODS = (2 * np.pi, 360.0)

Column = Float[np.ndarray, " rows"]


def is_tame(column: Column) -> Bool[np.ndarray, " rows"]:
    """Which values are finite, and neither error codes nor wild."""
    tame = np.isfinite(column) & ~_is_code(column)
    bulk = _bulk(column[tame])
    if len(bulk) < 8 or bulk[0] == bulk[-1]:
        return tame
    leeway = WILD * (bulk[-1] - bulk[0])
    return tame & (column >= bulk[0] - leeway) & (column <= bulk[-1] + leeway)


def without_wild(experiments: list[Rows]) -> list[Rows]:
    """The experiments, with NaN for each value that is not tame among them all."""
    rows = np.concatenate(experiments)
    rows[~np.column_stack([is_tame(column) for column in rows.T])] = np.nan
    return np.split(rows, np.cumsum([*map(len, experiments)])[:-1])


def wrapping_period(experiments: list[Column]) -> float | None:
    """2π or 360, if a channel keeps within that range and otherwise moves smoothly, but jumps from end to end."""
    moves = np.abs(np.concatenate([np.diff(column[np.isfinite(column)]) for column in experiments]))
    values = np.concatenate(experiments)
    for period in PERIODS:
        jumps, others = moves[moves > period / 2], moves[moves <= period / 2]
        if (
            jumps.size
            and np.count_nonzero(others) > 4 * jumps.size
            and np.nanmax(values) - np.nanmin(values) < 1.05 * period
        ):
            usual = np.quantile(others, 0.99)
            if usual < period / 4 and np.abs(period - jumps).max() < min(3 * usual, period / 4):
                return period
    return None


def _bulk(values: Column) -> Column:
    """In order, all but the outermost half per cent at each end."""
    trimmed = max(1, len(values) // 200)
    return np.sort(values)[trimmed:-trimmed]


@np.errstate(over="ignore", invalid="ignore")
def _is_code(column: Column) -> Bool[np.ndarray, " rows"]:
    """The usual codes may fill any share of a record. Any other is known by being its rare and very far extreme."""
    finite, is_usual = column[np.isfinite(column)], np.isin(column, CODES)
    extremes = [value for value in (finite.min(initial=0), finite.max(initial=0)) if value]
    is_rare = np.isin(column, [value for value in extremes if 10 * np.sum(finite == value) < len(finite)])
    bulk = _bulk(column[np.isfinite(column) & ~is_usual & ~is_rare])
    if len(bulk) < 8 or bulk[0] == bulk[-1]:
        return np.zeros(len(column), bool)
    distance = np.abs(column - bulk.mean())
    return is_usual & (distance > CODE_DISTANCE * bulk.std()) | is_rare & (distance > 3 * WILD * np.ptp(bulk))
