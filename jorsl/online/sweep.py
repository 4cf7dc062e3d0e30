"""Many runs in one call: every seed at every combination of settings."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jorsl.online.learner import Learner, Trace
from jorsl.online.run import run, running_mse


class SweepResult(NamedTuple):
    """What `sweep` returns. What `keep` did not name is None."""

    mse: Float[Array, "*axes seeds"]
    status: Int[Array, "*axes seeds"]
    axes: dict[str, Array]
    steps: Int[Array, " kept"]
    running_mse: Float[Array, "*axes seeds kept"] | None
    trace: Trace
    state: PyTree


def sweep(
    build: Callable[..., Learner],
    x: Float[ArrayLike, "*seeds time inputs"],
    y: Float[ArrayLike, "*seeds time outputs"],
    *,
    seeds: int | Sequence[int],
    axes: Mapping[str, Any] | None = None,
    mesh: jax.sharding.Mesh | None = None,
    keep: str | Sequence[str] = (),
    stride: int = 1,
    progress: bool | None = None,
) -> SweepResult:
    """Runs `build(**settings)` over `x` and `y`, for every seed and every combination of `axes`."""
    x, y = jnp.asarray(x), jnp.asarray(y)
    numbers = jnp.arange(seeds) if isinstance(seeds, int) else jnp.asarray(seeds)
    values = {name: jnp.asarray(axis) for name, axis in (axes or {}).items()}
    keep = (keep,) if isinstance(keep, str) else keep
    steps = np.arange((x.shape[-2] - 1) % stride, x.shape[-2], stride)
    shape = (*map(len, values.values()), len(numbers))

    def one(place: Array) -> tuple:
        online = build(**{name: axis[place[i]] for i, (name, axis) in enumerate(values.items())})
        own_x, own_y = (rows[place[-1]] if rows.ndim == 3 else rows for rows in (x, y))
        state = online.init(jax.random.key(numbers[place[-1]]), own_x[0], own_y[0])
        state, trace = run(online, state, own_x, own_y)
        curve = running_mse(trace.error)
        return (
            curve[-1],
            trace.status.max(),
            curve[steps] if "running_mse" in keep else None,
            Trace(*(getattr(trace, name)[steps] if name in keep else None for name in Trace._fields)),  # type: ignore[arg-type]
            state if "state" in keep else None,
        )

    results = jax.jit(jax.vmap(one))(np.indices(shape).reshape(len(shape), -1).T)
    mse, status, *kept = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
    return SweepResult(mse, status, values, jnp.asarray(steps), *kept)
