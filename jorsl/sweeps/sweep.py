"""Many runs in one call: every seed at every combination of settings."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jorsl.online.learner import Trace
from jorsl.sweeps import summary
from jorsl.sweeps.arguments import (
    Build,
    as_axes,
    as_names,
    as_record,
    as_seeds,
    as_setting,
    axes_of_each,
    check_settings,
    is_count,
    is_traced,
)
from jorsl.sweeps.job import Job, Outcome
from jorsl.sweeps.result import Axes, SweepResult
from jorsl.sweeps.shard import run_sharded, run_traced
from jorsl.xla import trace


def sweep(
    build: Build | Mapping[str, Build],
    x: Float[ArrayLike, "*seeds time inputs"],
    y: Float[ArrayLike, "*seeds time outputs"],
    *,
    seeds: int | Sequence[int] | Int[ArrayLike, " seeds"],
    axes: Mapping[str, Any] | None = None,
    mesh: Mesh | None = None,
    keep: str | Sequence[str] = (),
    stride: int = 1,
    progress: bool | None = None,
) -> SweepResult:
    """Runs a learner over `x` and `y`, for every seed at every combination of settings, on all cores.

    The run with seed i is `learner.init(jax.random.key(i), x[0], y[0])` followed by `run`. It works under
    `jit`, `vmap` and `grad` too, but as a plain `vmap`, which is many times slower on a CPU.

    Args:
        build: Takes one value from each axis, by name, and returns a `Learner`. It is called with tracers,
            and before that with plain numbers, so that a setting out of range is refused. A dict of such
            functions makes their names a first axis, `"learner"`, and each takes the axes that it names.
        x: The inputs, shared or for each seed.
        y: The targets, shared or for each seed.
        seeds: A count, or the seeds themselves.
        axes: The values to try for each argument of `build`.
        mesh: Devices to share the runs among, in one process or many. Every process gets the whole result.
        keep: Any of the fields of `Trace`, `"running_mse"` and `"state"`. All but the last take memory for
            every run and kept step; without them, memory does not grow with time.
        stride: Keeps every `stride`-th step, ending on the last.
        progress: Whether to show a bar. By default a long sweep does, in a terminal or notebook.

    >>> import jorsl, optax
    >>> u, y = jorsl.plants.sha_bajic(jax.random.key(0), steps=1001)
    >>> x, y = jorsl.regressors(u, y, lags=1)
    >>> def build(hidden, rate):
    ...     return jorsl.learner(jorsl.mlp(hidden, capacity=20), optax.sgd(rate))
    >>> result = sweep(build, x, y, seeds=8, axes={"hidden": [10, 20], "rate": [0.001, 0.2, 5.0]})
    >>> result.mse.shape
    (2, 3, 8)
    >>> print(result.axes["rate"][result.mse.mean(axis=-1).argmin(axis=-1)])
    [0.2 0.2]
    """
    if not (mesh is None or isinstance(mesh, Mesh)) or (mesh is not None and mesh.empty):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {mesh!r}; pass Mesh(jax.devices(), ('runs',))"
        )
    if not is_count(stride):
        raise ValueError(f"stride must be a whole number from 1, got {stride!r}")
    seed_list, values, names = as_seeds(seeds), as_axes(axes), as_names(keep)
    x, y = as_record(x, y, len(seed_list))
    steps, stride = x.shape[-2], min(int(stride), x.shape[-2])
    run = partial(_run, x=x, y=y, seeds=seed_list, names=names, stride=stride, mesh=mesh, progress=progress)

    if isinstance(build, Mapping):
        taken = axes_of_each(build, values)
        each = {name: _repeated(run(build[name], own), own, values) for name, own in taken.items()}
        stacked = jax.tree.map(
            lambda *leaves: jnp.stack(leaves), *(one._replace(state=None) for one in each.values())
        )
        outcome = stacked._replace(state={name: one.state for name, one in each.items()})
    else:
        check_settings(build, values)
        outcome, taken = run(build, values), {}
    return SweepResult(
        outcome.mse,
        outcome.status,
        Axes(values, seed_list, taken),
        np.arange((steps - 1) % stride, steps, stride),
        outcome.kept.get("running_mse"),
        Trace._make(map(outcome.kept.get, Trace._fields)),
        outcome.state if "state" in names else None,
    )


def _run(
    build: Build,
    values: dict[str, Any],
    *,
    x: Any,
    y: Any,
    seeds: Any,
    names: tuple[str, ...],
    stride: int,
    mesh: Mesh | None,
    progress: bool | None,
) -> Outcome:
    """One build's runs, with the axes first and then the seeds."""
    shape = (*map(len, values.values()), len(seeds))
    *places, seed_places = np.indices(shape).reshape(len(shape), -1)
    settings = {
        name: as_setting(axis, x.dtype)[place]
        for (name, axis), place in zip(values.items(), places, strict=True)
    }
    over_time = tuple(name for name in names if name != "state")
    plan = partial(_job, build, over_time, settings, seeds[seed_places], x, y)
    job, state = plan()

    how = (stride if over_time else 1, "state" in names, mesh)
    # Under `jit` even a constant becomes a tracer, once an operation has touched it.
    if any(map(is_traced, jax.tree.leaves((job, jax.device_put(0))))):
        outcome = run_traced(job, *how)
    elif jax.sharding.get_abstract_mesh().empty:
        outcome = run_sharded(job, *how, progress)
    else:
        # Each block is compiled for one device, which the mesh that the caller has set would forbid.
        with jax.set_mesh(None):
            outcome = run_sharded(plan()[0], *how, progress)
    outcome = jax.tree.map(lambda leaf: jax.device_put(leaf.reshape(shape + leaf.shape[1:])), outcome)
    return outcome._replace(
        state=jax.tree.map(_with_keys, outcome.state, state) if "state" in names else None
    )


def _repeated(outcome: Outcome, own: dict[str, Any], axes: dict[str, Any]) -> Outcome:
    """Along the axes that its build does not take."""
    others, sizes = [k for k, name in enumerate(axes) if name not in own], tuple(map(len, axes.values()))
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(jnp.expand_dims(leaf, others), sizes + leaf.shape[len(own) :]), outcome
    )


def _job(
    build: Build, keep: tuple[str, ...], settings: dict[str, Any], seeds: Any, x: Any, y: Any
) -> tuple[Job, PyTree]:
    """The job, and the shapes of one run's state."""
    one = lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype)
    setting, row = jax.tree.map(one, settings), [jax.ShapeDtypeStruct(a.shape[-1:], a.dtype) for a in (x, y)]
    try:
        start, first = trace(partial(summary.start, build), setting, one(seeds), *row)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        error.add_note(
            "build gets tracers: for a setting that changes shapes or code, call sweep once a value"
        )
        raise
    step, _ = trace(partial(summary.step, build, keep), setting, first, *row)
    return Job(start, step, settings, seeds, x, y), first.state


def _with_keys(leaf: Array, shape: jax.ShapeDtypeStruct) -> Array:
    return leaf if leaf.dtype == shape.dtype else jax.random.wrap_key_data(leaf, dtype=shape.dtype)
