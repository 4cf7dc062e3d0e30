"""Using a model with its weights frozen: k steps ahead, and in free run."""

import warnings
from typing import Any

import numpy as np

from jorsl.model.identify import check_model, records_for
from jorsl.model.model import Model
from jorsl.prediction.forecast import run_from_stream
from jorsl.prediction.predictor import run_from_rest, run_predictor
from jorsl.records.alignment import check_alignment
from jorsl.records.columns import Columns, Rows, as_columns, as_inputs
from jorsl.records.experiments import as_pairs, check_length
from jorsl.records.signals import Signals
from jorsl.simulators.running import run, run_ahead, sides

FAR = 1.0
"""An input is far outside the range that the model has seen if it is beyond it by this many times its width."""


def predict(model: Model, u: Any, y: Any, horizon: int = 1) -> Any:
    """Row t predicts y[t] from the outputs up to t − `horizon` and the inputs up to t.

    It has y's rows, NaN where the lags are not yet there. A missing output is replaced by its prediction and a
    missing input by its last value. The cost grows with `horizon`.
    """
    if not isinstance(horizon, int | np.integer) or horizon < 1:
        raise ValueError(
            f"horizon must be a whole number from 1, got {horizon!r}; for a free run use simulate"
        )
    records = records_for(model, u, y)
    check_length(records, model.warm_up + horizon, f"{model.lags} at horizon {horizon}")
    return records.like_given([predict_rows(model, rows, int(horizon)) for rows in records.experiments])


def simulate(model: Model, u: Any, y: Any, *, steps: int | None = None) -> Any:
    """A free run over u's rows, the first of which are the outputs `y` that start it.

    Before its first row the plant is taken to have been at rest. A time series has `u=None`, and `steps` rows in all.
    It warns of inputs far outside the range that the model has seen.
    """
    check_model(model)
    pairs, is_list = as_pairs(u, y, model.outputs)
    starts = [_rows_to_simulate(model, one_u, one_y, steps, where) for where, one_u, one_y in pairs]
    _warn_if_far(model, np.concatenate([rows[:, : len(model.inputs)] for rows, _ in starts]))
    runs = [simulate_rows(model, *start) for start in starts]
    return runs if is_list else runs[0]


def forecast(model: Model, u: Any = None, *, steps: int | None = None) -> Signals:
    """A free run from where the stream stands. Row 0 of `u`, and of the result, is the next sample.

    A time series has no `u`, and takes the number of `steps`.
    """
    check_model(model)
    if model.state.filled < model.warm_up:
        raise ValueError(
            f"the stream has {model.state.filled} of the {model.warm_up} rows that its lags need"
        )
    check_alignment(inputs := _future_inputs(model, u, steps))
    _warn_if_far(model, inputs.values)
    scaled = run_from_stream(model, model.scaling.scaled(_without_outputs(model, inputs.values)))
    return Signals(model.scaling.unscaled(scaled), model.outputs)


def predict_rows(model: Model, rows: Rows, horizon: int) -> Signals:
    scaled = model.scaling.scaled(rows)
    if horizon > 1 and (bank := model.simulator.bank()):
        predicted = run_ahead(bank, *sides(scaled, len(model.inputs)), horizon)
        predicted[: model.warm_up + horizon - 1] = np.nan
    else:
        predicted = run_predictor(model, scaled, horizon)
    return Signals(model.scaling.unscaled(predicted), model.outputs)


def simulate_rows(model: Model, rows: Rows, given: int) -> Signals:
    """A free run over one experiment's inputs, from its first `given` outputs."""
    inputs, scaled = len(model.inputs), model.scaling.scaled(rows)
    scaled[given:, inputs:] = np.nan
    if bank := model.simulator.bank():
        free = run(bank, *sides(scaled, inputs)).combined
    else:
        free = run_from_rest(model, scaled, given)
    simulated, start = model.scaling.unscaled(free), rows[:given, inputs:]
    simulated[:given] = np.where(np.isfinite(start), start, simulated[:given])
    return Signals(simulated, model.outputs)


def _rows_to_simulate(model: Model, u: Any, y: Any, steps: int | None, where: str) -> tuple[Rows, int]:
    inputs, given = (
        _future_inputs(model, u, steps, where),
        as_columns(y, "y", model.outputs, model.inputs, where),
    )
    check_alignment(inputs, given, where)
    rows, start = _without_outputs(model, inputs.values), given.values
    if not len(start) and model.warm_up:
        raise ValueError(f"y{where} has no rows; give at least the first output, from which the run starts")
    if len(start) > len(rows):
        raise ValueError(f"y has {len(start)} rows but the run has {len(rows)}; give only its first outputs")
    rows[: len(start), len(model.inputs) :] = start
    return rows, len(start)


def _future_inputs(model: Model, u: Any, steps: int | None, where: str = "") -> Columns:
    if u is None and not model.inputs and not (isinstance(steps, int | np.integer) and steps >= 0):
        raise ValueError(
            f"a time series has no u to count its rows; give a whole number as steps, got {steps!r}"
        )
    inputs = as_inputs(u, model.inputs, steps or 0, model.outputs, where)
    if steps is not None and steps != len(inputs.values):
        raise ValueError(f"steps is {steps} but u has {len(inputs.values)} rows; leave steps out")
    return inputs


def _without_outputs(model: Model, u: Rows) -> Rows:
    return np.column_stack([u, np.full((len(u), len(model.outputs)), np.nan)])


def _warn_if_far(model: Model, u: Rows) -> None:
    if model.state.screen is None:
        return
    centre, spread = (np.array(side[: u.shape[1]]) for side in (model.scaling.centre, model.scaling.spread))
    lows, highs = (
        centre + spread * side[: u.shape[1]] for side in (model.state.screen.low, model.state.screen.high)
    )
    for name, column, low, high, unit in zip(model.inputs, u.T, lows, highs, spread, strict=True):
        values = column[np.isfinite(column)]
        beyond = np.maximum(low - values, values - high)
        if low <= high and beyond.max(initial=0) > FAR * (high - low) + 1e-3 * unit:
            warnings.warn(
                f"{name} reaches {values[beyond.argmax()]:.4g}, far outside the range of {low:.4g} to {high:.4g} "
                "that the model has seen, so the run is an extrapolation",
                stacklevel=3,
            )
