"""Spreading the runs of a sweep over cores, devices and processes.

Runs never interact, so each device takes an equal share, in blocks, and only the results are exchanged.
Compiled calls release the GIL, which lets plain threads keep every core and device busy.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from jorsl.online.block import Kept, Layout, Stretch, advance, begin, choose_layout
from jorsl.online.kernel import as_one_kernel
from jorsl.online.lanes import LANES
from jorsl.online.program import Program
from jorsl.online.progress import progress_bar
from jorsl.online.tally import Tally

STRETCH = 8000
"""The most rows in one compiled call. It bounds the memory in use, and the wait after Ctrl-C."""

_LARGEST_CPU_BLOCK = 8
_LARGEST_ACCELERATOR_BLOCK = 8192

_CPU_OPTIONS = {
    # At the usual level of 3, LLVM spends seconds on the random number generator of `init`, for no gain.
    "xla_backend_optimization_level": 2,
    # By default XLA leaves half of an AVX-512 register unused. Other CPUs keep their own width.
    "xla_cpu_prefer_vector_width": 512,
}


class Job(NamedTuple):
    """The runs of a sweep in one flat list, in which the seed changes fastest."""

    start: Program
    step: Program
    settings: dict[str, Any]
    """For each axis, its value in each run."""
    seeds: Int[np.ndarray, " runs"]
    x: Float[np.ndarray, "*seeds time inputs"]
    y: Float[np.ndarray, "*seeds time outputs"]

    def select(self, runs: Int[np.ndarray, " block"], rows: slice) -> tuple[Any, ...]:
        """The settings, seeds, x and y of these runs."""

        def own(data: np.ndarray) -> np.ndarray:
            if data.ndim == 2:
                return data[rows]
            records = runs % len(data)
            # A slice is not a copy.
            is_slice = (np.diff(records) == 1).all()
            return data[slice(records[0], records[-1] + 1) if is_slice else records, rows]

        x, y = own(self.x), own(self.y)
        return {name: values[runs] for name, values in self.settings.items()}, self.seeds[runs], x, y


class Outcome(NamedTuple):
    """Results with the runs first."""

    mse: Float[Array, " runs"]
    status: Int[Array, " runs"]
    kept: Kept
    state: PyTree


def run_traced(job: Job, stride: int, keep_state: bool, mesh: Mesh | None) -> Outcome:
    """All runs in one `vmap`, for when the caller's `jit`, `vmap` or `grad` is in charge."""
    runs, steps = len(job.seeds), job.x.shape[-2]
    padded = runs + -runs % (1 if mesh is None else mesh.size)
    settings, seeds, x, y = job.select(np.minimum(np.arange(padded), runs - 1), slice(None))
    tally = begin(job.start, settings, jnp.asarray(seeds), x[..., 0, :], y[..., 0, :])
    if mesh is not None:
        settings, tally = jax.lax.with_sharding_constraint((settings, tally), _by_run(mesh))
    stretch = Stretch(jnp.asarray(x), jnp.asarray(y), steps, -steps % stride)
    tally, mse, kept = advance(Layout.VMAP, stride, job.step, settings, tally, stretch)
    kept = {name: values[:, : _divide_up(steps, stride)] for name, values in kept.items()}
    outcome = Outcome(mse, tally.status, kept, tally.state if keep_state else None)
    return jax.tree.map(lambda leaf: leaf[:runs], outcome)


def run_spread(job: Job, stride: int, keep_state: bool, mesh: Mesh | None, progress: bool | None) -> Outcome:
    """All runs, in blocks. The arrays are NumPy's, with random keys as their raw data."""
    runs, steps = len(job.seeds), job.x.shape[-2]
    devices = list(jax.device_put(0).devices() if mesh is None else mesh.devices.flat)
    share = _divide_up(runs, len(devices))
    shares = {
        device: np.arange(number * share, min((number + 1) * share, runs))
        for number, device in enumerate(devices)
        if device.process_index == jax.process_index()
    }
    if not shares:
        raise ValueError(f"mesh has no device of process {jax.process_index()}; make it from jax.devices()")

    on_cpu = devices[0].platform == "cpu"
    layout = choose_layout(job.step, runs, steps, devices[0].platform)
    threads = _cores() if on_cpu else len(shares)
    size = _block_size(layout, share, _divide_up(threads, len(shares)), on_cpu)
    # The spare thread has a call ready when a core falls free.
    with ThreadPoolExecutor(threads + 1) as pool:
        worker = _Worker(job, layout, stride, size, keep_state)
        # A process whose share is empty still needs the shapes, to receive the results of the others.
        busy = [device for device, own in shares.items() if len(own)] or list(shares)[:1]
        outcome = worker.prepare(busy, share * len(devices), pool)
        blocks = [
            (device, own[first : first + size])
            for first in range(0, share, size)
            for device, own in shares.items()
            if first < len(own)
        ]
        with progress_bar(steps * sum(map(len, shares.values())), progress, "sweep") as show:
            try:
                pending = {pool.submit(worker.run, *block, outcome) for block in blocks}
                while pending:
                    finished, pending = wait(pending, 0.2, FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    show(worker.done)
            finally:
                worker.stopped = True

    if mesh is not None and len(shares) < len(devices):
        outcome = _exchange(outcome, mesh)
    return jax.tree.map(lambda leaf: leaf[:runs], outcome)


class _Worker:
    """Takes blocks of `size` runs through the record. Any number of threads may call `run` at once."""

    def __init__(self, job: Job, layout: Layout, stride: int, size: int, keep_state: bool) -> None:
        self.job, self.layout, self.stride, self.size, self.keep_state = job, layout, stride, size, keep_state
        self.steps = job.x.shape[-2]
        # Rounding up lets records of nearly the same length share a program.
        even = _divide_up(self.steps, _divide_up(self.steps, STRETCH))
        self.rows = min(STRETCH, even + -even % 50)
        self.x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self.calls: dict[jax.Device, tuple[Callable[..., Tally], Callable[..., Any]]] = {}
        self.done, self.stopped, self.lock = 0, False, threading.Lock()

    def prepare(self, devices: list[jax.Device], runs: int, pool: ThreadPoolExecutor) -> Outcome:
        """Compiles for `devices`, side by side, and returns room for the results of `runs`."""
        block = np.zeros(self.size, int)
        settings, *origin = self._origin(block)
        stretch = next(self._stretches(block))[1]
        lowered = {}
        for device in devices:
            first = _lower(as_one_kernel, (begin,), (self.job.start, settings, *origin), device)
            arguments = (self.job.step, settings, first.shapes, stretch)
            lowered[device] = first, _lower(advance, (self.layout, self.stride), arguments, device)
        compile_all = lambda: [pool.submit(call.compile) for pair in lowered.values() for call in pair]
        for future in compile_all():
            future.result()
        for device, (first, rest) in lowered.items():
            start, step = jax.device_put((self.job.start, self.job.step), device)
            self.calls[device] = partial(first.compile(), start), partial(rest.compile(), step)

        tally, mse, kept = rest.shapes

        def room(leaf: jax.ShapeDtypeStruct, *shape: int) -> Any:
            return np.zeros((runs, *(shape or leaf.shape[1:])), leaf.dtype)

        slots = _divide_up(self.steps, self.stride)
        return Outcome(
            room(mse),
            room(tally.status),
            {name: room(values, slots, *values.shape[2:]) for name, values in kept.items()},
            jax.tree.map(room, jax.eval_shape(_raw, tally.state)) if self.keep_state else None,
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
            tally = first(settings, *origin)
            for slots, stretch in self._stretches(block):
                if self.stopped:
                    return
                tally, mse, kept = rest(settings, tally, stretch)
                mse.block_until_ready()
                for name, values in kept.items():
                    outcome.kept[name][place, slots] = np.asarray(values)[:count, : slots.stop - slots.start]
                with self.lock:
                    self.done += count * int(stretch.length)  # type: ignore[arg-type]
            last = Outcome(mse, tally.status, {}, _raw(tally.state) if self.keep_state else None)
            for target, leaf in zip(*map(jax.tree.leaves, (outcome._replace(kept={}), last)), strict=True):
                target[place] = np.asarray(leaf)[:count]

    def _origin(self, block: Int[np.ndarray, " block"]) -> tuple[Any, ...]:
        settings, seeds, x, y = self.job.select(block, slice(1))
        return settings, seeds, x[..., 0, :], y[..., 0, :]

    def _stretches(self, block: Int[np.ndarray, " block"]) -> Iterator[tuple[slice, Stretch]]:
        """Each stretch with its slots. A stride that it leaves unfinished is overwritten by the next."""
        for time in range(0, self.steps, self.rows):
            length = min(self.rows, self.steps - time)
            x, y = (
                _padded(rows, self.rows) for rows in self.job.select(block, slice(time, time + length))[2:]
            )
            slot, phase = divmod(time + -self.steps % self.stride, self.stride)
            slots = slice(slot, slot + _divide_up(phase + length, self.stride))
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
    options = _CPU_OPTIONS if device.platform == "cpu" else {}
    # An unread argument would otherwise be dropped, and with the last of them the choice of device.
    jitted = jax.jit(partial(function, *static), keep_unused=True, compiler_options=options)
    lowered = jitted.lower(*args)
    return _Lowered(lowered.out_info, cache(lowered.compile))


def _block_size(layout: Layout, runs: int, threads: int, on_cpu: bool) -> int:
    """Blocks of equal size, and as many for each thread."""
    if layout is Layout.LANES:
        return LANES
    for_each_thread = _divide_up(runs, threads)
    blocks = _divide_up(for_each_thread, _LARGEST_CPU_BLOCK if on_cpu else _LARGEST_ACCELERATOR_BLOCK)
    return _divide_up(for_each_thread, blocks)


def _exchange(outcome: Outcome, mesh: Mesh) -> Outcome:
    """The whole outcome, in a process that has filled in only the shares of its own devices."""
    sharding = _by_run(mesh)
    shard = lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)
    gather = jax.jit(_identity, out_shardings=NamedSharding(sharding.mesh, PartitionSpec()))
    return jax.tree.map(np.asarray, gather(jax.tree.map(shard, outcome)))


def _identity(tree: PyTree) -> PyTree:
    return tree


def _by_run(mesh: Mesh) -> NamedSharding:
    return NamedSharding(Mesh(mesh.devices.ravel(), ("runs",)), PartitionSpec("runs"))


def _raw(state: PyTree) -> PyTree:
    is_key = lambda leaf: jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)


def _padded(rows: np.ndarray, length: int) -> np.ndarray:
    missing = length - rows.shape[-2]
    if not missing:
        return rows
    return np.concatenate([rows, np.zeros((*rows.shape[:-2], missing, rows.shape[-1]), rows.dtype)], axis=-2)


def _cores() -> int:
    """The cores that this process may use, which under a scheduler are fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _divide_up(count: int, size: int) -> int:
    return -(-count // size)
