"""One learner over one record."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jorsl.online.learner import Learner, Trace
from jorsl.online.settings import Structure, split
from jorsl.xla import as_one_kernel


def run(
    learner: Learner, state: PyTree, x: Float[ArrayLike, "time inputs"], y: Float[ArrayLike, "time outputs"]
) -> tuple[PyTree, Trace]:
    """One `lax.scan` of `learner.step` over the rows of `x` and `y`: the last state, and the trace.

    It is compiled once for each kind of learner and shape of data, and works under `jit`, `vmap` and `grad`.

    >>> import jorsl
    >>> u, y = jorsl.plants.sha_bajic(jax.random.key(0))
    >>> x, y = jnp.hstack([u, y])[:-1], y[1:]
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
    return _scan(*split(learner.step), state, x, y)


@partial(jax.jit, static_argnums=0)
def _scan(
    structure: Structure, numbers: list[ArrayLike], state: PyTree, x: Array, y: Array
) -> tuple[PyTree, Trace]:
    step = structure.fill(numbers)
    return as_one_kernel(
        lambda state, rows: jax.lax.scan(lambda s, row: step(s, *row), state, rows), state, (x, y)
    )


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
