"""Using a model with its weights frozen: k steps ahead, and in free run."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jorsl.model.engine import Engine
from jorsl.model.identify import check_length, check_model, records_for
from jorsl.model.model import Model
from jorsl.model.precision import float64
from jorsl.model.stream import pushed, regressor_vector
from jorsl.records.alignment import check_alignment
from jorsl.records.columns import Columns, Rows, as_columns, as_inputs
from jorsl.records.experiments import as_pairs
from jorsl.records.gaps import held
from jorsl.records.signals import Signals
from jorsl.xla import as_one_kernel

BLOCK = 1024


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

    `y` needs at least `model.warm_up` rows. A time series has `u=None`, and `steps` rows in all.
    """
    check_model(model)
    pairs, is_list = as_pairs(u, y, model.outputs)
    runs = [_simulate(model, one_u, one_y, steps, where) for where, one_u, one_y in pairs]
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
    rows = _without_outputs(model, inputs.values)
    rows = np.concatenate([model.state.past, model.scaling.scaled(rows)])
    return Signals(
        model.scaling.unscaled(_run(model, _filled(model, rows), 1)[model.warm_up :]), model.outputs
    )


def predict_rows(model: Model, rows: Rows, horizon: int) -> Signals:
    return Signals(
        model.scaling.unscaled(_run(model, _filled(model, model.scaling.scaled(rows)), horizon)),
        model.outputs,
    )


def simulate_rows(model: Model, rows: Rows, given: int) -> Signals:
    """A free run over one experiment's inputs, from its first `given` outputs."""
    inputs = len(model.inputs)
    start = rows[:given, inputs:]
    simulated = predict_rows(
        model, np.concatenate([rows[:given], _without_outputs(model, rows[given:, :inputs])]), 1
    )
    simulated[:given] = np.where(np.isfinite(start), start, simulated[:given])
    return simulated


def _simulate(model: Model, u: Any, y: Any, steps: int | None, where: str) -> Signals:
    inputs, given = (
        _future_inputs(model, u, steps, where),
        as_columns(y, "y", model.outputs, model.inputs, where),
    )
    check_alignment(inputs, given, where)
    rows, start = _without_outputs(model, inputs.values), given.values
    if len(start) < model.warm_up:
        raise ValueError(
            f"y has {len(start)} rows but {model.lags} needs at least {model.warm_up} rows to start from"
        )
    if len(start) > len(rows):
        raise ValueError(f"y has {len(start)} rows but the run has {len(rows)}; give only its first outputs")
    rows[: len(start), len(model.inputs) :] = start
    return simulate_rows(model, rows, len(start))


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


def _filled(model: Model, rows: Rows) -> Rows:
    """Only outputs that can be predicted are left missing."""
    inputs, rows = len(model.inputs), rows.copy()
    rows[:, :inputs], rows[: model.warm_up] = held(rows[:, :inputs]), held(rows[: model.warm_up])
    return rows


def _run(model: Model, rows: Rows, horizon: int) -> Float[np.ndarray, "rows outputs"]:
    """Scaled predictions. Blocks of one size keep the memory flat and the compilation single."""
    depth, total = model.warm_up, len(rows)
    result = np.full((total + BLOCK, len(model.outputs)), np.nan)
    padded = np.concatenate([rows, np.zeros((BLOCK + horizon, rows.shape[1]))])
    with float64():
        packed, past = jnp.asarray(model.packed), jnp.asarray(padded[:depth])
        for first in range(depth, total - horizon + 1, BLOCK):
            block, last = padded[first : first + BLOCK + horizon - 1], first + horizon - 1
            past, result[last : last + BLOCK] = _run_block(model.engine, horizon, packed, past, block)
    return result[:total]


@partial(jax.jit, static_argnums=(0, 1))
def _run_block(
    engine: Engine, horizon: int, packed: Array, past: Float[Array, "depth channels"], rows: Array
) -> tuple[Float[Array, "depth channels"], Float[Array, "block outputs"]]:
    regressors, state = engine.regressors, engine.with_keys(engine.unpack(packed)).learner

    def free_step(past: Array, u: Array) -> tuple[Array, Array]:
        y_hat = engine.learner.predict(state, regressor_vector(regressors, past, u))
        return pushed(past, u, y_hat), y_hat

    def step(past: Array, first: Array) -> tuple[Array, Array]:
        ahead = jax.lax.dynamic_slice_in_dim(rows, first, horizon)
        y_hat = jax.lax.scan(free_step, past, ahead[:, : regressors.inputs])[1]
        u, y = ahead[0, : regressors.inputs], ahead[0, regressors.inputs :]
        return pushed(past, u, jnp.where(jnp.isfinite(y), y, y_hat[0])), y_hat[-1]

    return as_one_kernel(lambda past: jax.lax.scan(step, past, jnp.arange(BLOCK)), past)
