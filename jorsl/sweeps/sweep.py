"""Many runs in one call: every seed at every combination of settings."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jorsl.online.learner import Learner, Trace
from jorsl.sweeps import summary
from jorsl.sweeps.job import Job
from jorsl.sweeps.shard import run_sharded, run_traced
from jorsl.xla import trace

_KEEPABLE = (*Trace._fields, "running_mse", "state")
_MOST_SETTINGS_CHECKED = 64


class SweepResult(NamedTuple):
    """What `sweep` returns. Arrays have the axes in order, then the seeds. What was not kept is None."""

    mse: Float[Array, "*axes seeds"]
    """The last value of `running_mse`."""
    status: Int[Array, "*axes seeds"]
    """The highest `Status` of each run."""
    axes: dict[str, np.ndarray]
    """The values on each axis."""
    steps: Int[np.ndarray, " kept"]
    """The rows at which `running_mse` and `trace` were kept."""
    running_mse: Float[Array, "*axes seeds kept"] | None
    trace: Trace
    state: PyTree
    """The last state of each run."""


def sweep(
    build: Callable[..., Learner],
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
            and before that with plain numbers, so that a setting out of range is refused.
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
    >>> x, y = jnp.hstack([u, y])[:-1], y[1:]
    >>> def build(hidden, rate):
    ...     return jorsl.learner(jorsl.mlp(hidden, capacity=20), optax.sgd(rate))
    >>> result = sweep(build, x, y, seeds=8, axes={"hidden": [10, 20], "rate": [0.001, 0.2, 5.0]})
    >>> result.mse.shape
    (2, 3, 8)
    >>> print(result.axes["rate"][result.mse.mean(axis=-1).argmin(axis=-1)])
    [0.2 0.2]
    """
    if not callable(build):
        raise TypeError(f"build must be a function, got {type(build).__name__}; pass lambda: learner")
    if not (mesh is None or isinstance(mesh, Mesh)) or (mesh is not None and mesh.empty):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {mesh!r}; pass Mesh(jax.devices(), ('runs',))"
        )
    if not _is_count(stride):
        raise ValueError(f"stride must be a whole number from 1, got {stride!r}")
    seed_list, values, names = _as_seeds(seeds), _as_axes(axes), _as_names(keep)
    x, y = _as_record(x, y, len(seed_list))
    _check_settings(build, values)

    shape, steps = (*map(len, values.values()), len(seed_list)), x.shape[-2]
    *places, seed_places = np.indices(shape).reshape(len(shape), -1)
    settings = {
        name: _as_setting(axis, x.dtype)[place]
        for (name, axis), place in zip(values.items(), places, strict=True)
    }
    over_time = tuple(name for name in names if name != "state")
    stride = min(int(stride), steps)
    plan = partial(_job, build, over_time, settings, seed_list[seed_places], x, y)
    job, state = plan()

    how = (stride if over_time else 1, "state" in names, mesh)
    # Under `jit` even a constant becomes a tracer, once an operation has touched it.
    if any(map(_is_traced, jax.tree.leaves((job, jax.device_put(0))))):
        outcome = run_traced(job, *how)
    elif jax.sharding.get_abstract_mesh().empty:
        outcome = run_sharded(job, *how, progress)
    else:
        # Each block is compiled for one device, which the mesh that the caller has set would forbid.
        with jax.set_mesh(None):
            outcome = run_sharded(plan()[0], *how, progress)
    outcome = jax.tree.map(lambda leaf: jax.device_put(leaf.reshape(shape + leaf.shape[1:])), outcome)
    return SweepResult(
        outcome.mse,
        outcome.status,
        values,
        np.arange((steps - 1) % stride, steps, stride),
        outcome.kept.get("running_mse"),
        Trace._make(map(outcome.kept.get, Trace._fields)),
        jax.tree.map(_with_keys, outcome.state, state) if "state" in names else None,
    )


def _job(
    build: Callable[..., Learner], keep: tuple[str, ...], settings: dict[str, Any], seeds: Any, x: Any, y: Any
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


def _as_record(x: Any, y: Any, seeds: int) -> tuple[Any, Any]:
    x, y = _as_numbers("x", x), _as_numbers("y", y)
    for name, data in (("x", x), ("y", y)):
        if data.ndim not in (2, 3) or 0 in data.shape:
            raise ValueError(
                f"{name} must be (time, channels) or (seeds, time, channels) and not empty, "
                f"got shape {data.shape}"
                + (f"; for one channel pass {name}[:, None]" if data.ndim == 1 else "")
            )
        if data.ndim == 3 and len(data) != seeds:
            raise ValueError(
                f"{name} holds {len(data)} records but there are {seeds} seeds; give one per seed"
            )
    if x.shape[-2] != y.shape[-2]:
        raise ValueError(f"x has {x.shape[-2]} rows but y has {y.shape[-2]}; give one row of each per sample")
    dtype = jnp.result_type(*(jax.dtypes.canonicalize_dtype(data.dtype) for data in (x, y)), float)
    return x.astype(dtype, copy=False), y.astype(dtype, copy=False)


def _as_seeds(seeds: Any) -> Any:
    if _is_count(seeds):
        return np.arange(seeds, dtype=np.uint32)
    problem = f"seeds must be a count from 1, or a list of whole numbers from 0 to 2**32 - 1, got {seeds!r}"
    try:
        listed = _as_numbers("seeds", seeds)
    except TypeError:
        raise ValueError(problem) from None
    if listed.ndim != 1 or not len(listed) or not jnp.issubdtype(listed.dtype, jnp.integer):
        raise ValueError(problem)
    if not _is_traced(listed) and not 0 <= int(listed.min()) <= int(listed.max()) < 2**32:
        raise ValueError(problem)
    return listed.astype(np.uint32)


def _as_axes(axes: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(axes, Mapping | None):
        raise TypeError(f"axes must be a dict such as {{'rate': [0.1, 0.4]}}, got {type(axes).__name__}")
    values = {name: _as_numbers(f"axis {name!r}", axis) for name, axis in (axes or {}).items()}
    for name, axis in values.items():
        if axis.ndim == 0 or axis.size == 0:
            raise ValueError(f"axis {name!r} must be a list of one value or more, got shape {axis.shape}")
    return values


def _as_names(keep: str | Sequence[str]) -> tuple[str, ...]:
    names = (keep,) if isinstance(keep, str) or not isinstance(keep, Iterable) else tuple(keep)
    for name in names:
        if name not in _KEEPABLE:
            raise ValueError(f"keep may name {', '.join(_KEEPABLE)}; got {name!r}")
    return tuple(name for name in _KEEPABLE if name in names)


def _as_numbers(name: str, values: Any) -> Any:
    """A NumPy array unless it is traced, so that it can still be checked under `jit`."""
    try:
        array = np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        array = jnp.asarray(values)  # type: ignore[assignment]
    except ValueError as error:
        raise TypeError(f"{name} must be an array of real numbers, but its rows differ in length") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool)):
        raise TypeError(f"{name} must be an array of real numbers, got dtype {array.dtype}")
    return array


def _as_setting(axis: Any, dtype: np.dtype) -> Any:
    """Real numbers take the data's precision, so that they do not widen the learner."""
    if jnp.issubdtype(axis.dtype, jnp.floating):
        return axis.astype(dtype if dtype.itemsize >= 4 else np.float32)
    narrow = axis.astype(jax.dtypes.canonicalize_dtype(axis.dtype))
    if not _is_traced(axis) and (narrow != axis).any():
        raise ValueError(
            f"whole numbers on an axis must fit {narrow.dtype}, got {axis}; write them as floats"
        )
    return narrow


def _check_settings(build: Callable[..., Learner], axes: dict[str, Any]) -> None:
    """Shows `build` plain numbers, since a tracer passes every check: a width above capacity would be cut."""
    if not axes or any(map(_is_traced, axes.values())):
        return
    if math.prod(map(len, axes.values())) > _MOST_SETTINGS_CHECKED:
        extremes = lambda axis: axis[np.union1d(axis.argmin(axis=0), axis.argmax(axis=0))]
        axes = {name: extremes(axis) for name, axis in axes.items()}
    for values in itertools.product(*axes.values()):
        settings = {
            name: value if value.ndim else value.item() for name, value in zip(axes, values, strict=True)
        }
        try:
            build(**settings)
        except ValueError as error:
            raise ValueError(f"with {settings}: {error}") from error
        except (AttributeError, TypeError, ArithmeticError):
            return  # It may need arrays. If it is truly at fault, tracing it will say so.


def _with_keys(leaf: Array, shape: jax.ShapeDtypeStruct) -> Array:
    return leaf if leaf.dtype == shape.dtype else jax.random.wrap_key_data(leaf, dtype=shape.dtype)


def _is_count(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 1


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
