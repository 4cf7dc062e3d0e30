"""The standard deviation of each row of a run, in scaled units. docs/bands.md gives the method and its coverage."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jorsl.fitting.growth import LEAST_VARIANCE
from jorsl.identifiers.stream import VARIANCE_MEMORY
from jorsl.model.model import Model
from jorsl.model.runs.from_stream import HISTORY_ROWS, forecast_rows
from jorsl.model.runs.frozen import simulator_of
from jorsl.model.runs.growth import LARGEST_VARIANCE, variance_at
from jorsl.model.runs.runs import predict_rows, simulate_by
from jorsl.records.columns import Rows
from jorsl.records.filtering import through_poles
from jorsl.records.gaps import held, latest_rows

BAND_STDS = 2.0
"""A 95 % band reaches about this many standard deviations to each side."""
PRIOR_ROWS = 10
"""The model's usual error counts as this many of a record's own errors, so that the first few do not decide."""
HORIZONS_REMEMBERED = 10
"""Errors at a horizon overlap, so a prediction's band follows those of this many horizons, if that is more rows."""


def predict_std(model: Model, rows: Rows, horizon: int, y_hat: Rows) -> Rows:
    """Returns the model's usual error, scaled by how this record's have compared with it up to `horizon` rows ago."""
    u, y = np.hsplit(rows, [len(model.inputs)])
    horizons = _rows_since_measured(y, horizon)
    usual = np.ones(y.shape) * np.maximum(model.state.variance, LEAST_VARIANCE)
    # One step ahead, and with no gaps, the bank has no part and is not waited for.
    if horizons[model.warm_up + 1 :].max(initial=horizon) > 1:
        one_step, grown = np.split(variance_at(model, np.vstack([np.ones_like(horizons[:1]), horizons])), [1])
        usual = grown if horizon > 1 else usual * grown / one_step
    with np.errstate(all="ignore"):
        ratios = (y - y_hat) ** 2 / usual
    memory = max(VARIANCE_MEMORY, HORIZONS_REMEMBERED * horizon)
    level = np.column_stack([_fading_level(column, memory) for column in ratios.T])
    known_level = np.vstack([np.ones_like(level[:horizon]), level[:-horizon]])

    def run_under(inputs: Rows) -> Rows:
        return predict_rows(model, np.hstack([inputs, y]), horizon)

    return _with_extrapolation(model, known_level * usual, u, y_hat, run_under)


def simulate_std(model: Model, rows: Rows, given: int, y_hat: Rows, doubt: Rows) -> Rows:
    """Returns the usual error at each row's horizon, widened to take in the `doubt_of_start`.

    The outputs in `rows` are NaN after the first `given`, and those that were given have no error.
    """
    u, y = np.hsplit(rows, [len(model.inputs)])
    variance = variance_at(model, _rows_since_measured(y, 1)) + _variance_of(doubt)

    def run_under(inputs: Rows) -> Rows:
        return simulate_by(simulator_of(model), np.hstack([inputs, y]), len(model.inputs), given)

    return np.where(np.isfinite(y), 0, _with_extrapolation(model, variance, u, y_hat, run_under))


def forecast_std(model: Model, u: Rows, y_hat: Rows, doubt: Rows) -> Rows:
    """Returns a band that starts from the stream's recent error, and passes to the model's usual one.

    The usual variance h rows after the last measurement is scaled by the ratio of the recent one-step variance to
    the usual one. That ratio fades to 1 as quickly as the stream itself forgets its errors.
    """
    recent = model.state.variance
    variance = np.ones(y_hat.shape) * recent
    # One row is the predictor's alone, so it does not wait for the bank.
    if len(u) > 1:
        horizons = _rows_unmeasured(model) + 1 + np.arange(len(u))[:, None]
        one_step, usual = np.split(variance_at(model, np.vstack([np.ones_like(horizons[:1]), horizons])), [1])
        ratio = recent / one_step
        share = (1 - 1 / VARIANCE_MEMORY) ** (horizons - 1)
        # A large ratio fades geometrically, or it would outlast hundreds of rows.
        variance = usual * np.where(ratio > 1, ratio**share, 1 + share * (ratio - 1))
        variance[0] = np.maximum(variance[0], recent)
    variance += _variance_of(doubt)
    return _with_extrapolation(model, variance, u, y_hat, lambda inputs: forecast_rows(model, inputs))


@np.errstate(over="ignore")
def _variance_of(doubt: Rows) -> Rows:
    """Returns the variance whose band reaches as far as this."""
    return (doubt / BAND_STDS) ** 2


@np.errstate(all="ignore")
def _with_extrapolation(
    model: Model, variance: Rows, u: Rows, y_hat: Rows, run_under: Callable[[Rows], Rows]
) -> Rows:
    """Returns the standard deviation, with the doubt over inputs beyond the range that the model has seen.

    The run is repeated with those mirrored into the range. Half the difference is what rests on extrapolation, and
    the band gains about that much. An input of no known effect still widens the band, by its own excess.
    """
    low, high = model.scaled_input_range
    beyond = np.where(np.isfinite(u), u - np.clip(u, low, high), np.nan)
    excess = np.sum(held(beyond) ** 2, axis=1, keepdims=True)
    if excess.max(initial=0) > np.finfo(float).eps:
        mirrored = run_under(np.clip(u - 2 * beyond, low, high))
        variance = variance * (1 + excess) + _variance_of((y_hat - mirrored) / 2)
    std = np.sqrt(np.nan_to_num(variance, nan=np.inf, posinf=np.inf))
    return np.where(np.isnan(y_hat), np.nan, std)


def _rows_unmeasured(model: Model) -> Int[np.ndarray, " outputs"]:
    """Returns how many of the stream's last rows lack each output."""
    y = model.stored.store.latest(HISTORY_ROWS)[:, len(model.inputs) :]
    return len(y) - 1 - latest_rows(y).max(axis=0, initial=-1)


def _rows_since_measured(y: Rows, horizon: int) -> Int[np.ndarray, "rows outputs"]:
    """Returns each row's distance from the last measured output that is at least `horizon` rows older."""
    latest = np.vstack([np.full_like(y[:horizon], -1, int), latest_rows(y)[:-horizon]])
    return np.arange(len(y))[:, None] - latest


def _fading_level(ratios: Float[np.ndarray, " rows"], memory: float) -> Float[np.ndarray, " rows"]:
    """Returns the fading mean of the finite ratios up to each row, drawn towards 1 while they are few.

    Below 1 it is drawn geometrically, or a usual error that is far too large would never be forgotten.
    """
    is_known = np.isfinite(ratios)
    known = np.clip(ratios[is_known], LEAST_VARIANCE, LARGEST_VARIANCE)
    fading = 1 - 1 / memory
    total, count = through_poles([1, -fading], np.array([known, np.ones(len(known))]))
    mean = total / count
    share = count / (count + PRIOR_ROWS * fading ** np.arange(len(count)))
    levels = np.where(mean > 1, 1 + share * (mean - 1), mean**share)
    return np.r_[1, levels][np.cumsum(is_known)]
