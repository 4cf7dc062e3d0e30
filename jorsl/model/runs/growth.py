"""How a model's squared error grows with the horizon, in scaled units."""

import numpy as np
from jaxtyping import Float, Int

from jorsl.fitting.backtest import Fold
from jorsl.fitting.growth import HORIZON_BINS, LEAST_VARIANCE, Growth, error_growth
from jorsl.model.model import Model
from jorsl.model.runs.from_stream import predictor_at_stream
from jorsl.model.runs.frozen import simulator_of
from jorsl.records.columns import Rows
from jorsl.simulators import driver

BACKTESTED_ROWS = 2048
"""A model whose fit kept no errors is run over this many of its last stored rows, as many as one with no bank keeps."""
PROPAGATED_ROWS = 256
"""A model with no stored rows has its one-step error followed for this many rows."""
SLOPE_BINS = 3
"""Beyond the longest run that was tried, the variance grows as it did over the last so many bins."""
STEEPEST_GROWTH = 1.0
"""It grows there by no higher power of the horizon than this, which is a random walk's."""
LARGEST_VARIANCE = 1e100
"""The variance of a run that diverges is clipped to this, so that it can still be interpolated."""


def variance_at(model: Model, horizons: Int[np.ndarray, "rows outputs"]) -> Rows:
    """Returns the variance of each output's error, that many rows after it was last measured."""
    variance = np.empty(horizons.shape)
    for output, squares in enumerate(_growth_of(model).T):
        is_known = np.isfinite(squares)
        log_bins = np.log(HORIZON_BINS[is_known])
        log_squares = np.log(squares[is_known].clip(LEAST_VARIANCE, LARGEST_VARIANCE))
        span = np.ptp(log_bins[-SLOPE_BINS:])
        slope = (log_squares[-1] - log_squares[-SLOPE_BINS:][0]) / span if span else 0.0
        log_horizons = np.log(np.maximum(horizons[:, output], 1))
        beyond = min(slope, STEEPEST_GROWTH) * np.maximum(log_horizons - log_bins[-1], 0)
        variance[:, output] = np.exp(np.interp(log_horizons, log_bins, log_squares) + beyond)
    return variance


def _growth_of(model: Model) -> Growth:
    """Returns the growth on unseen rows if a fit kept it, or else on the stored rows, or else from the lags alone."""
    fit = model.stored.fit()
    growth = fit.growth if fit and fit.growth is not None else _on_stored_rows(model)
    is_unknown = np.isnan(growth).all(axis=0)
    return np.where(is_unknown, _propagated(model), growth) if is_unknown.any() else growth


def _on_stored_rows(model: Model) -> Growth:
    store = model.stored.store
    if not store.size:
        return np.full((len(HORIZON_BINS), len(model.outputs)), np.nan)
    record = store.prepared()
    fold = Fold(simulator_of(model), len(record) - BACKTESTED_ROWS, len(record))
    return model.stored.optimism * error_growth(record, [fold])


@np.errstate(all="ignore")
def _propagated(model: Model) -> Growth:
    """Returns the one-step variance, summed over the responses by which the predictor's own lags pass it on."""
    predictor, start = predictor_at_stream(model)
    last_inputs, last_outputs = np.split(model.state.last, [len(model.inputs)])
    u = np.tile(last_inputs, (PROPAGATED_ROWS, 1))

    def run_after(error: Float[np.ndarray, " outputs"]) -> Rows:
        y = np.full((PROPAGATED_ROWS, len(error)), np.nan)
        y[0] = last_outputs + error
        return driver.run(predictor, u, y, start)[1:]

    variance = np.asarray(model.state.variance)
    undisturbed = run_after(np.zeros(len(variance)))
    responses = sum((run_after(error) - undisturbed) ** 2 for error in np.diag(np.sqrt(variance)))
    terms = np.nan_to_num(np.vstack([variance, responses]), nan=LARGEST_VARIANCE, posinf=LARGEST_VARIANCE)
    growth = np.full((len(HORIZON_BINS), len(variance)), np.nan)
    is_reached = HORIZON_BINS <= PROPAGATED_ROWS
    growth[is_reached] = np.cumsum(terms, axis=0)[HORIZON_BINS[is_reached] - 1]
    return growth
