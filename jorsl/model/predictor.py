"""The one-step model with its weights frozen, fed its own outputs where none are measured. All in scaled units."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jorsl.model.engine import Engine
from jorsl.model.model import Model
from jorsl.model.stream import pushed, regressor_vector
from jorsl.records.columns import Rows
from jorsl.records.gaps import held
from jorsl.records.precision import float64
from jorsl.xla import as_one_kernel

BLOCK = 1024


def run_predictor(model: Model, rows: Rows, horizon: int) -> Float[np.ndarray, "rows outputs"]:
    """NaN until the lags are there. Blocks of one size keep the memory flat and the compilation single."""
    depth, total = model.warm_up, len(rows)
    result = np.full((total + BLOCK, len(model.outputs)), np.nan)
    padded = np.concatenate([rows, np.zeros((depth + BLOCK + horizon, rows.shape[1]))])
    # Only outputs that can be predicted are left missing.
    inputs = len(model.inputs)
    padded[:, :inputs], padded[:depth] = held(padded[:, :inputs]), held(padded[:depth])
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
