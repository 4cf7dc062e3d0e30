"""`predict`, `simulate` and `forecast`: their checks and warnings, and the way from physical units and back."""

import warnings
from typing import Any

import numpy as np

from jorsl.model.identify import check_model, records_for
from jorsl.model.model import Model
from jorsl.model.runs.bands import forecast_std, predict_std, simulate_std
from jorsl.model.runs.from_stream import forecast_rows
from jorsl.model.runs.frozen import simulator_of
from jorsl.model.runs.new_moves import NewMoves, new_moves, new_moves_of_forecast
from jorsl.model.runs.runs import full_start, predict_rows, simulate_by, withheld_after
from jorsl.model.runs.starts import doubt_of_forecast, doubt_of_start
from jorsl.model.runs.waiting import ready_model
from jorsl.records.alignment import check_alignment
from jorsl.records.columns import Columns, Rows, as_columns, as_inputs
from jorsl.records.experiments import as_pairs, check_length
from jorsl.records.sampling import warn_if_unlike
from jorsl.records.signals import Signals

FAR_WIDTHS = 1.0
"""An input is far outside the range that the model has seen if it is beyond it by this many times its width."""
LEAST_EXCESS = 1e-3
"""An input that never moved must be this many spreads from its one value, so that rounding gives no warning."""
WARNED_DOUBT = 0.5
"""A short start is warned of if the unknown past could move the run by this many spreads. Less only widens the band."""


def predict(model: Model, u: Any, y: Any, horizon: int = 1, *, return_std: bool = False) -> Any:
    """Row t predicts y[t] from the outputs up to t − `horizon` and the inputs up to t.

    It has y's rows, NaN where the lags are not yet there. A missing output is replaced by its prediction and a
    missing input by its last value. The cost grows with `horizon`.

    With `return_std` it returns `(y, std)`, and each row's standard deviation follows the errors known by then.
    """
    if not isinstance(horizon, int | np.integer) or horizon < 1:
        raise ValueError(
            f"horizon must be a whole number from 1, got {horizon!r}; for a free run use simulate"
        )
    records = records_for(model, u, y)
    check_length(records, model.warm_up + horizon, f"{model.lags} at horizon {horizon}")
    runs, stds = [], []
    for rows in map(model.scaling.scaled, records.experiments):
        y_hat = predict_rows(model, rows, int(horizon))
        runs.append(_as_outputs(model, y_hat))
        if return_std:
            stds.append(_as_stds(model, predict_std(model, rows, int(horizon), y_hat)))
    return (records.like_given(runs), records.like_given(stds)) if return_std else records.like_given(runs)


def simulate(
    model: Model, u: Any, y: Any, *, steps: int | None = None, return_std: bool = False, wait: bool = True
) -> Any:
    """A free run over u's rows, the first of which are the outputs `y` that start it.

    Before its first row the plant is taken to have been at rest. If the first rows do not show that, and are too few
    for the model's lags and dead times, a warning says how many rows to give. Another tells of inputs that are far
    outside the range that the model has seen, or that move as they never did.
    A time series has `u=None`, and `steps` rows in all.

    With `return_std` it returns `(y, std)`. The standard deviation is 0 where an output was given.
    `wait` is as for `forecast`.
    """
    check_model(model)
    model = ready_model(model, wait)
    pairs, is_list = as_pairs(u, y, model.outputs)
    starts = [_rows_to_simulate(model, one_u, one_y, steps, where) for where, one_u, one_y in pairs]
    is_far = warn_if_far(model, np.concatenate([rows[:, : len(model.inputs)] for rows, _ in starts]))
    runs, stds = [], []
    for rows, given in starts:
        run = Simulation(model, rows, given)
        if run.is_start_short:
            warnings.warn(
                f"the {given} rows that start the run do not show the plant at rest, and this model looks further "
                f"back, so the run may begin far off; give {full_start(model)} rows of y or more",
                stacklevel=2,
            )
        if not is_far:
            _warn_if_new(run.new_moves)
        runs.append(run.outputs())
        if return_std:
            stds.append(run.stds())
    if not is_list:
        return (runs[0], stds[0]) if return_std else runs[0]
    return (runs, stds) if return_std else runs


def forecast(
    model: Model, u: Any = None, *, steps: int | None = None, return_std: bool = False, wait: bool = True
) -> Any:
    """A free run from where the stream stands. Row 0 of `u`, and of the result, is the next sample.

    A time series has no `u`, and takes the number of `steps`. With `return_std` it returns `(y, std)`.

    With `wait=False` it never waits for the bank to be fitted. It takes the last bank that was, or else the one-step
    model, while the fit that is due goes on in another process. The result then depends on timing.
    """
    check_model(model)
    model = ready_model(model, wait)
    if model.state.filled < model.warm_up:
        raise ValueError(
            f"the stream has {model.state.filled} of the {model.warm_up} rows that its lags need"
        )
    inputs = _future_inputs(model, u, steps)
    check_alignment(inputs)
    warn_if_unlike(inputs.dt, model.dt, "the model's", 2)
    scaled = model.scaling.scaled(inputs.values)
    moves = new_moves_of_forecast(model, scaled)
    if not warn_if_far(model, inputs.values):
        _warn_if_new(moves)
    doubt = doubt_of_forecast(model, scaled)
    if doubt.max(initial=0) > WARNED_DOUBT:
        warnings.warn(
            "the stream's present experiment is shorter than this model looks back, and does not show the plant at "
            "rest, so the run may begin far off; "
            f"update the model until the experiment has {full_start(model)} rows",
            stacklevel=2,
        )
    y_hat = forecast_rows(model, scaled)
    run = _as_outputs(model, y_hat)
    if not return_std:
        return run
    return run, _as_stds(model, np.hypot(forecast_std(model, scaled, y_hat, doubt), moves.deviation))


class Simulation:
    """A model's run over one experiment's checked rows, from its first `given` outputs, in physical units."""

    def __init__(self, model: Model, rows: Rows, given: int) -> None:
        inputs = len(model.inputs)
        self._model = model
        self.given = given
        self._start = rows[:given, inputs:]
        self._rows = withheld_after(model.scaling.scaled(rows), inputs, given)
        self._y_hat = simulate_by(simulator_of(model), self._rows, inputs, given)
        self._doubt = doubt_of_start(model, self._rows, given)
        self.new_moves = new_moves(model, self._rows[:, :inputs], given)

    @property
    def is_start_short(self) -> bool:
        """Whether the run hangs much on what came before its first row."""
        return bool(self._doubt[self.given :].max(initial=0) > WARNED_DOUBT)

    def outputs(self) -> Signals:
        """Returns the run. The given outputs stand in it to the last digit, which scaling would round."""
        run = self._model.scaling.unscaled(self._y_hat)
        np.copyto(run[: self.given], self._start, where=np.isfinite(self._start))
        return Signals(run, self._model.outputs, self._model.dt)

    def stds(self) -> Signals:
        """Returns the standard deviation of each row."""
        std = simulate_std(self._model, self._rows, self.given, self._y_hat, self._doubt)
        return _as_stds(self._model, np.hypot(std, self.new_moves.deviation))


def warn_if_far(model: Model, u: Rows) -> bool:
    """Warns of each input that is far outside the range that the model has seen, and tells whether any is.

    It does so on behalf of the caller's caller.
    """
    if not model.samples:
        warnings.warn(
            "the model has learned no rows, so its run means nothing; update it first", stacklevel=3
        )
        return True
    if model.state.screen is None:
        return False
    is_far = False
    lows, highs = model.input_range
    spreads = model.scaling.spread[: u.shape[1]]
    for name, column, low, high, spread in zip(model.inputs, u.T, lows, highs, spreads, strict=True):
        values = column[np.isfinite(column)]
        beyond = np.maximum(low - values, values - high)
        if beyond.max(initial=0) > FAR_WIDTHS * (high - low) + LEAST_EXCESS * spread:
            warnings.warn(
                f"{name} reaches {values[beyond.argmax()]:.4g}, far outside the range of {low:.4g} to {high:.4g} "
                "that the model has seen, so the run is an extrapolation",
                stacklevel=3,
            )
            is_far = True
    return is_far


def _warn_if_new(moves: NewMoves) -> None:
    if moves.inputs:
        warnings.warn(
            f"the run moves {', '.join(moves.inputs)} in a way that the record never did, so the response is not "
            "known; return_std=True gives the band, and process_model names the experiment that would settle it",
            stacklevel=3,
        )


def _as_outputs(model: Model, y_hat: Rows) -> Signals:
    return Signals(model.scaling.unscaled(y_hat), model.outputs, model.dt)


def _as_stds(model: Model, std: Rows) -> Signals:
    return Signals(model.scaling.unscaled(std, centred=False), model.outputs, model.dt)


def _rows_to_simulate(model: Model, u: Any, y: Any, steps: int | None, where: str) -> tuple[Rows, int]:
    """Returns one experiment's checked rows, with NaN for the outputs to come, and how many outputs were given."""
    inputs = _future_inputs(model, u, steps, where)
    outputs = as_columns(y, "y", model.outputs, model.inputs, where)
    check_alignment(inputs, outputs, where)
    warn_if_unlike(inputs.dt or outputs.dt, model.dt, "the model's", 3)
    given = len(outputs.values)
    length = len(inputs.values)
    if not given and model.warm_up:
        raise ValueError(f"y{where} has no rows; give at least the first output, from which the run starts")
    if given > length:
        raise ValueError(f"y has {given} rows but the run has {length}; give only its first outputs")
    to_come = np.full((length - given, len(model.outputs)), np.nan)
    return np.hstack([inputs.values, np.vstack([outputs.values, to_come])]), given


def _future_inputs(model: Model, u: Any, steps: int | None, where: str = "") -> Columns:
    """Returns the checked inputs of a run. For a time series those are `steps` rows with no columns."""
    if u is None and not model.inputs and not (isinstance(steps, int | np.integer) and steps >= 0):
        raise ValueError(
            f"a time series has no u to count its rows; give a whole number as steps, got {steps!r}"
        )
    inputs = as_inputs(u, model.inputs, steps or 0, model.outputs, where)
    if steps is not None and steps != len(inputs.values):
        raise ValueError(f"steps is {steps} but u has {len(inputs.values)} rows; leave steps out")
    return inputs
