"""Sharding the runs of a sweep among cores, devices and processes.

Runs never interact, so each device takes an equal share, in blocks, and only the results are exchanged.
Compiled calls release the GIL, which lets plain threads keep every core and device busy.
"""

import os
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, wait

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jorsl import xla
from jorsl.sweeps.batching import Batching, Stretch, advance, begin, choose_batching
from jorsl.sweeps.job import Job, Outcome, divide_up
from jorsl.sweeps.worker import Worker
from jorsl.threads import Pool

_LARGEST_CPU_BLOCK = 8
_LARGEST_ACCELERATOR_BLOCK = 8192


def run_traced(job: Job, stride: int, keep_state: bool, mesh: Mesh | None) -> Outcome:
    """All runs in one `vmap`, for when the caller's `jit`, `vmap` or `grad` is in charge."""
    runs, steps = len(job.seeds), job.x.shape[-2]
    padded = runs + -runs % (1 if mesh is None else mesh.size)
    settings, seeds, x, y = job.select(np.minimum(np.arange(padded), runs - 1), slice(None))
    summary = begin(job.start, settings, jnp.asarray(seeds), x[..., 0, :], y[..., 0, :])
    if mesh is not None:
        settings, summary = jax.lax.with_sharding_constraint((settings, summary), _by_run(mesh))
    stretch = Stretch(jnp.asarray(x), jnp.asarray(y), steps, -steps % stride)
    summary, mse, kept = advance(Batching.VMAP, stride, job.step, settings, summary, stretch)
    kept = {name: values[:, : divide_up(steps, stride)] for name, values in kept.items()}
    outcome = Outcome(mse, summary.status, kept, summary.state if keep_state else None)
    return jax.tree.map(lambda leaf: leaf[:runs], outcome)


def run_sharded(
    job: Job, stride: int, keep_state: bool, mesh: Mesh | None, report: Callable[[float], None]
) -> Outcome:
    """All runs, in blocks. The arrays are NumPy's, with random keys as their raw data.

    `report` is called now and then with the share of this process's work that is done.
    """
    runs, steps = len(job.seeds), job.x.shape[-2]
    devices = list(jax.device_put(0).devices() if mesh is None else mesh.devices.flat)
    share = divide_up(runs, len(devices))
    shares = {
        device: np.arange(number * share, min((number + 1) * share, runs))
        for number, device in enumerate(devices)
        if device.process_index == jax.process_index()
    }
    if not shares:
        raise ValueError(f"mesh has no device of process {jax.process_index()}; make it from jax.devices()")

    on_cpu = devices[0].platform == "cpu"
    batching = choose_batching(job.step, runs, steps, devices[0].platform)
    threads = _cores() if on_cpu else len(shares)
    size = _block_size(batching, share, divide_up(threads, len(shares)), on_cpu)
    # The spare thread has a call ready when a core falls free.
    with Pool(threads + 1) as pool:
        worker = Worker(job, batching, stride, size, keep_state)
        # A process whose share is empty still needs the shapes, to receive the results of the others.
        busy = [device for device, own in shares.items() if len(own)] or list(shares)[:1]
        outcome = worker.prepare(busy, share * len(devices), pool)
        blocks = [
            (device, own[first : first + size])
            for first in range(0, share, size)
            for device, own in shares.items()
            if first < len(own)
        ]
        work = steps * sum(map(len, shares.values()))
        try:
            pending = {pool.submit(worker.run, *block, outcome) for block in blocks}
            while pending:
                finished, pending = wait(pending, 0.2, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                report(worker.done / work)
        finally:
            worker.stopped = True

    if mesh is not None and len(shares) < len(devices):
        outcome = _exchange(outcome, mesh)
    return jax.tree.map(lambda leaf: leaf[:runs], outcome)


def _block_size(batching: Batching, runs: int, threads: int, on_cpu: bool) -> int:
    """Blocks of equal size, and as many for each thread."""
    if batching is Batching.LANES:
        return xla.LANES
    for_each_thread = divide_up(runs, threads)
    blocks = divide_up(for_each_thread, _LARGEST_CPU_BLOCK if on_cpu else _LARGEST_ACCELERATOR_BLOCK)
    return divide_up(for_each_thread, blocks)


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


def _cores() -> int:
    """The cores that this process may use, which under a scheduler are fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
