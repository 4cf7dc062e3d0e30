"""One learner over one record."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jorsl.online.learner import Learner, Trace
from jorsl.online.settings import Structure, split
from jorsl.xla import as_one_kernel

Rows = tuple[Float[Array, "time inputs"], Float[Array, "time outputs"]]


def run(
    learner: Learner,
    state: PyTree,
    x: Float[ArrayLike, "time inputs"],
    y: Float[ArrayLike, "time outputs"],
    *,
    checkpoint: bool | int = False,
) -> tuple[PyTree, Trace]:
    """One `lax.scan` of `learner.step` over the rows of `x` and `y`: the last state, and the trace.

    It is compiled once for each kind of learner and shape of data, and works under `jit`, `vmap` and `grad`.

    Args:
        learner: Any `Learner`.
        state: Where it starts, from its `init` or an earlier run.
        x: Regressors, or a plant's inputs for a learner from `identifier` or `state_space`.
        y: The outputs.
        checkpoint: Saves memory under `grad`, which otherwise keeps several states for each row. A number n keeps a
            state for each n rows, and runs those rows again on the way back. `True` takes n = √rows. The results
            are the same, up to rounding.

    >>> import jorsl
    >>> u, y = jorsl.plants.sha_bajic(jax.random.key(0))
    >>> x, y = jorsl.regressors(u, y, lags=1)
    >>> online = jorsl.learner(jorsl.mlp(10), jorsl.optimal_rate())
    >>> state, trace = run(online, online.init(jax.random.key(1), x[0], y[0]), x, y)
    >>> print(f"{running_mse(trace.error)[-1]:.3f}")
    0.004
    """
    x, y = jnp.asarray(x), jnp.asarray(y)
    if x.ndim != 2 or y.ndim != 2:
        raise ValueError(f"x and y must be (time, channels), got shapes {x.shape} and {y.shape}")
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} rows but y has {len(y)}; give one row of each per sample")
    structure, numbers = split(learner.step)
    return _scan(structure, _segment_rows(checkpoint, len(x)), numbers, state, x, y)


def _segment_rows(checkpoint: bool | int, rows: int) -> int | None:
    """Returns the number of rows from one checkpoint to the next, or None if there are to be none."""
    if isinstance(checkpoint, bool | np.bool_):
        return max(math.isqrt(rows), 1) if checkpoint else None
    if not isinstance(checkpoint, int | np.integer) or checkpoint < 1:
        raise ValueError(f"checkpoint must be True, False or a number of rows from 1, got {checkpoint!r}")
    return min(int(checkpoint), max(rows, 1))


@partial(jax.jit, static_argnums=(0, 1))
def _scan(
    structure: Structure,
    segment_rows: int | None,
    numbers: list[ArrayLike],
    state: PyTree,
    x: Array,
    y: Array,
) -> tuple[PyTree, Trace]:
    step = structure.fill(numbers)

    def loop(state: PyTree, rows: Rows) -> tuple[PyTree, Trace]:
        return jax.lax.scan(lambda state, row: step(state, *row), state, rows)

    if segment_rows is None:
        return as_one_kernel(loop, state, (x, y))
    return _in_segments(loop, segment_rows, state, (x, y))


def _in_segments(
    loop: Callable[[PyTree, Rows], tuple[PyTree, Trace]], segment_rows: int, state: PyTree, rows: Rows
) -> tuple[PyTree, Trace]:
    """Returns `loop(state, rows)`, of which a derivative keeps only the state before each segment."""
    segments, left_over = divmod(len(rows[0]), segment_rows)
    whole = segments * segment_rows
    stacked = jax.tree.map(lambda part: part[:whole].reshape(segments, segment_rows, part.shape[1]), rows)
    state, trace = jax.lax.scan(jax.checkpoint(loop), state, stacked)
    trace = jax.tree.map(lambda part: part.reshape(whole, *part.shape[2:]), trace)
    if left_over:
        state, last = jax.checkpoint(loop)(state, jax.tree.map(lambda part: part[whole:], rows))
        trace = jax.tree.map(lambda *parts: jnp.concatenate(parts), trace, last)
    return state, trace


def running_mse(error: Float[ArrayLike, "*runs time outputs"]) -> Float[Array, "*runs time"]:
    """The curve that the paper calls "RMSE": the mean so far of eᵀe, with no root.

    Each output's mean leaves out the rows where it is NaN, which marks a missing value.

    >>> print(running_mse(jnp.array([[1.0, 1.0], [0.0, 2.0]])))
    [2. 3.]
    """
    error = jnp.asarray(error)
    if error.ndim < 2:
        raise ValueError(
            f"error must be (time, outputs), got shape {error.shape}; for one output pass error[:, None]"
        )
    present = ~jnp.isnan(error)
    squares = jnp.cumsum(jnp.where(present, error, 0) ** 2, axis=-2)
    counts = jnp.cumsum(present, axis=-2, dtype=jnp.int32)
    mse = jnp.sum(squares / jnp.maximum(counts, 1).astype(squares.dtype), axis=-1)
    return jnp.where(counts.any(axis=-1), mse, jnp.nan)
