"""Compiling for blocks of runs, and taking them through the record."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jorsl import xla
from jorsl.sweeps.batching import Batching, Stretch, advance, begin
from jorsl.sweeps.job import Job, Outcome, divide_up
from jorsl.sweeps.summary import RunSummary

STRETCH = 8000
"""The most rows in one compiled call. It bounds the memory in use, and the wait after Ctrl-C."""


class Worker:
    """Takes blocks of `size` runs through the record. Any number of threads may call `run` at once."""

    def __init__(self, job: Job, batching: Batching, stride: int, size: int, keep_state: bool) -> None:
        self.job, self.batching, self.stride, self.size, self.keep_state = (
            job,
            batching,
            stride,
            size,
            keep_state,
        )
        self.steps = job.x.shape[-2]
        # Rounding up lets records of nearly the same length share a program.
        even = divide_up(self.steps, divide_up(self.steps, STRETCH))
        self.rows = min(STRETCH, even + -even % 50)
        self.x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self.calls: dict[jax.Device, tuple[Callable[..., RunSummary], Callable[..., Any]]] = {}
        self.done, self.stopped, self.lock = 0, False, threading.Lock()

    def prepare(self, devices: list[jax.Device], runs: int, pool: Executor) -> Outcome:
        """Compiles for `devices`, side by side, and returns room for the results of `runs`."""
        block = np.zeros(self.size, int)
        settings, *origin = self._origin(block)
        _, stretch = next(self._stretches(block))
        lowered = {}
        for device in devices:
            first = _lower(xla.as_one_kernel, (begin,), (self.job.start, settings, *origin), device)
            arguments = (self.job.step, settings, first.shapes, stretch)
            lowered[device] = first, _lower(advance, (self.batching, self.stride), arguments, device)
        compile_all = lambda: [pool.submit(call.compile) for pair in lowered.values() for call in pair]
        for future in compile_all():
            future.result()
        for device, (first, rest) in lowered.items():
            start, step = jax.device_put((self.job.start, self.job.step), device)
            self.calls[device] = partial(first.compile(), start), partial(rest.compile(), step)

        summary, mse, kept = rest.shapes

        def room(leaf: jax.ShapeDtypeStruct, *shape: int) -> Any:
            return np.zeros((runs, *(shape or leaf.shape[1:])), leaf.dtype)

        slots = divide_up(self.steps, self.stride)
        return Outcome(
            room(mse),
            room(summary.status),
            {name: room(values, slots, *values.shape[2:]) for name, values in kept.items()},
            jax.tree.map(room, jax.eval_shape(_raw, summary.state)) if self.keep_state else None,
        )

    def run(self, device: jax.Device, runs: Int[np.ndarray, " block"], outcome: Outcome) -> None:
        """Fills in the rows of `outcome` for `runs`, which are consecutive."""
        first, rest = self.calls[device]
        place, count = slice(runs[0], runs[-1] + 1), len(runs)
        block = runs[np.minimum(np.arange(self.size), count - 1)]
        # A thread does not inherit the caller's scoped precision.
        with jax.enable_x64(self.x64):
            if self.stopped:
                return
            settings, *origin = self._origin(block)
            summary = first(settings, *origin)
            for slots, stretch in self._stretches(block):
                if self.stopped:
                    return
                summary, mse, kept = rest(settings, summary, stretch)
                mse.block_until_ready()
                for name, values in kept.items():
                    outcome.kept[name][place, slots] = np.asarray(values)[:count, : slots.stop - slots.start]
                with self.lock:
                    self.done += count * int(stretch.length)  # type: ignore[arg-type]
            last = Outcome(mse, summary.status, {}, _raw(summary.state) if self.keep_state else None)
            for target, leaf in zip(*map(jax.tree.leaves, (outcome._replace(kept={}), last)), strict=True):
                target[place] = np.asarray(leaf)[:count]

    def _origin(self, block: Int[np.ndarray, " block"]) -> tuple[Any, ...]:
        settings, seeds, x, y = self.job.select(block, slice(1))
        return settings, seeds, x[..., 0, :], y[..., 0, :]

    def _stretches(self, block: Int[np.ndarray, " block"]) -> Iterator[tuple[slice, Stretch]]:
        """Each stretch with its slots. A stride that it leaves unfinished is overwritten by the next."""
        for time in range(0, self.steps, self.rows):
            length = min(self.rows, self.steps - time)
            *_, x, y = self.job.select(block, slice(time, time + length))
            x, y = _padded(x, self.rows), _padded(y, self.rows)
            slot, phase = divmod(time + -self.steps % self.stride, self.stride)
            slots = slice(slot, slot + divide_up(phase + length, self.stride))
            yield slots, Stretch(x, y, np.int32(length), np.int32(phase))


class _Lowered(NamedTuple):
    shapes: PyTree
    compile: Callable[[], Callable[..., Any]]


def _lower(
    function: Callable[..., Any], static: tuple[Any, ...], args: PyTree, device: jax.Device
) -> _Lowered:
    """`function(*static, *args)`, ready to compile once. Threads calling a `jit` would each compile it."""
    leaves, structure = jax.tree.flatten(args)
    types = tuple((aval.shape, aval.dtype) for aval in map(_type, leaves))
    return _lower_once(function, static, structure, types, device, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def _type(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


@lru_cache(maxsize=128)
def _lower_once(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    structure: Any,
    types: Any,
    device: jax.Device,
    _: bool,
) -> _Lowered:
    here = jax.device_put(0, device).sharding
    args = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind, sharding=here) for kind in types])
    options = xla.WIDE_BLOCKS if device.platform == "cpu" else ()
    # An unread argument would otherwise be dropped, and with the last of them the choice of device.
    jitted = xla.jit(partial(function, *static), options, keep_unused=True)
    lowered = jitted.lower(*args)
    return _Lowered(lowered.out_info, cache(lowered.compile))


def _raw(state: PyTree) -> PyTree:
    is_key = lambda leaf: jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)


def _padded(rows: np.ndarray, length: int) -> np.ndarray:
    missing = length - rows.shape[-2]
    if not missing:
        return rows
    return np.concatenate([rows, np.zeros((*rows.shape[:-2], missing, rows.shape[-1]), rows.dtype)], axis=-2)
