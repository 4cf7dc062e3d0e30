"""A block of runs over a stretch of time, batched in the way that suits the learner and the device."""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jorsl.sweeps.summary import RunSummary, Settings, mse
from jorsl.xla import LANES, Program, across_lanes, as_one_kernel, fits_lanes, fits_one_kernel, stored

Signal = Float[np.ndarray | Array, "*runs time channels"]
Kept = dict[str, Array]

# The lanes compile about a second longer, which fewer steps than this, over all runs, would not win back.
_ENOUGH_FOR_LANES = 2_000_000


class Batching(enum.Enum):
    LANES = "one run in each SIMD lane"
    SERIAL = "one run after another, each as one kernel"
    VMAP = "plain vmap"


class Stretch(NamedTuple):
    """Some rows of the record. The arrays are padded, so that a short last stretch needs no new program."""

    x: Signal
    y: Signal
    length: Int[ArrayLike, ""]
    """How many of the rows are real."""
    phase: Int[ArrayLike, ""]
    """How far into its stride the first row is."""


def choose_batching(step: Program, runs: int, steps: int, platform: str) -> Batching:
    """The quickest batching for this much work, compilation included."""
    if platform != "cpu":
        return Batching.VMAP
    if runs >= LANES // 4 and runs * steps >= _ENOUGH_FOR_LANES and fits_lanes(step):
        return Batching.LANES
    return Batching.SERIAL if fits_one_kernel(step) else Batching.VMAP


def begin(start: Program, settings: Settings, seeds: Int[Array, " runs"], x: Array, y: Array) -> RunSummary:
    """The first summary of each run. `x` and `y` are one row, or one for each run."""
    own = lambda row: 0 if row.ndim == 2 else None
    return jax.vmap(start, (0, 0, own(x), own(y)))(settings, seeds, x, y)


def advance(
    batching: Batching, stride: int, step: Program, settings: Settings, summary: RunSummary, stretch: Stretch
) -> tuple[RunSummary, Float[Array, " runs"], Kept]:
    """The summaries after `stretch`, their mse, and what is kept at the end of each stride, runs first."""
    through = {Batching.LANES: _in_lanes, Batching.SERIAL: _in_series, Batching.VMAP: _in_vmap}[batching]
    summary, kept = through(stride, step, settings, summary, stretch)
    return summary, mse(summary), kept


def _in_lanes(
    stride: int, step: Program, settings: Settings, summary: RunSummary, stretch: Stretch
) -> tuple[RunSummary, Kept]:
    def loop(step: Program, *args: PyTree) -> tuple[RunSummary, Kept]:
        def every_run(settings: Settings, summary: RunSummary, *row: Array) -> tuple[RunSummary, Kept]:
            return across_lanes(step, settings, summary, *(stored(jnp.atleast_2d(part).T) for part in row))

        return _loop(stride, every_run, *args)

    return _move(as_one_kernel(loop, step, *_move((settings, summary), 0, -1), stretch), -1, 0)


def _in_series(
    stride: int, step: Program, settings: Settings, summary: RunSummary, stretch: Stretch
) -> tuple[RunSummary, Kept]:
    def one(run: tuple[Settings, RunSummary, dict[str, Signal]]) -> tuple[RunSummary, Kept]:
        settings, summary, rows = run
        return as_one_kernel(partial(_loop, stride), step, settings, summary, stretch._replace(**rows))

    own_rows = {name: rows for name, rows in {"x": stretch.x, "y": stretch.y}.items() if rows.ndim == 3}
    return jax.lax.map(one, (settings, summary, own_rows))


def _in_vmap(
    stride: int, step: Program, settings: Settings, summary: RunSummary, stretch: Stretch
) -> tuple[RunSummary, Kept]:
    every_run = jax.vmap(step, (0, 0, *(0 if rows.ndim == 3 else None for rows in (stretch.x, stretch.y))))
    summary, kept = _loop(stride, every_run, settings, summary, stretch)
    return summary, _move(kept, 0, 1)


def _loop(
    stride: int,
    step: Callable[..., tuple[RunSummary, Kept]],
    settings: Settings,
    summary: RunSummary,
    stretch: Stretch,
) -> tuple[RunSummary, Kept]:
    """Steps through `stretch`. Kept values go slot first; a stride's rows share one, so the last stays."""
    row = lambda time: (
        jax.lax.dynamic_index_in_dim(rows, time, -2, keepdims=False) for rows in (stretch.x, stretch.y)
    )
    # Traced once, for both the shapes and the loop.
    step_at = jax.jit(lambda summary, time: step(settings, summary, *row(time)), inline=True)

    def body(time: Array, carry: tuple[RunSummary, Kept]) -> tuple[RunSummary, Kept]:
        summary, kept = carry
        summary, values = step_at(summary, jnp.int32(time))
        slot = jax.lax.div(jnp.int32(time + stretch.phase), jnp.int32(stride))
        write = lambda slots, value: jax.lax.dynamic_update_index_in_dim(slots, value, slot, 0)
        return summary, jax.tree.map(write, kept, values)

    slots = (stretch.x.shape[-2] + stride - 2) // stride + 1
    _, shapes = step_at.eval_shape(summary, jnp.int32(0))
    empty = jax.tree.map(lambda value: jnp.zeros((slots, *value.shape), value.dtype), shapes)
    return jax.lax.fori_loop(0, stretch.length, body, (summary, empty))


def _move(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)
