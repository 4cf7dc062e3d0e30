"""A block of runs over a stretch of time, in the layout that suits the learner and the device."""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jorsl.online.kernel import as_one_kernel, is_emittable, stored
from jorsl.online.lanes import LANES, across_lanes, fits_lanes
from jorsl.online.program import Program
from jorsl.online.tally import Settings, Tally, mse

Rows = Float[np.ndarray | Array, "*runs time channels"]
Kept = dict[str, Array]

# The lanes compile about a second longer, which fewer steps than this, over all runs, would not win back.
_ENOUGH_FOR_LANES = 2_000_000


class Layout(enum.Enum):
    LANES = "one run in each SIMD lane"
    SERIAL = "one run after another, each as one kernel"
    VMAP = "plain vmap"


class Stretch(NamedTuple):
    """Some rows of the record. The arrays are padded, so that a short last stretch needs no new program."""

    x: Rows
    y: Rows
    length: Int[ArrayLike, ""]
    """How many of the rows are real."""
    phase: Int[ArrayLike, ""]
    """How far into its stride the first row is."""


def choose_layout(step: Program, runs: int, steps: int, platform: str) -> Layout:
    """The quickest layout for this much work, compilation included."""
    if platform != "cpu":
        return Layout.VMAP
    if runs >= LANES // 4 and runs * steps >= _ENOUGH_FOR_LANES and fits_lanes(step.code.jaxpr):
        return Layout.LANES
    return Layout.SERIAL if is_emittable(step.code.jaxpr) else Layout.VMAP


def begin(start: Program, settings: Settings, seeds: Int[Array, " runs"], x: Array, y: Array) -> Tally:
    """The first tally of each run. `x` and `y` are one row, or one for each run."""
    own = lambda row: 0 if row.ndim == 2 else None
    return jax.vmap(start, (0, 0, own(x), own(y)))(settings, seeds, x, y)


def advance(
    layout: Layout, stride: int, step: Program, settings: Settings, tally: Tally, stretch: Stretch
) -> tuple[Tally, Float[Array, " runs"], Kept]:
    """The tallies after `stretch`, their mse, and what is kept at the end of each stride, runs first."""
    through = {Layout.LANES: _in_lanes, Layout.SERIAL: _in_series, Layout.VMAP: _in_vmap}[layout]
    tally, kept = through(stride, step, settings, tally, stretch)
    return tally, mse(tally), kept


def _in_lanes(
    stride: int, step: Program, settings: Settings, tally: Tally, stretch: Stretch
) -> tuple[Tally, Kept]:
    def loop(step: Program, *args: PyTree) -> tuple[Tally, Kept]:
        def every_run(settings: Settings, tally: Tally, *row: Array) -> tuple[Tally, Kept]:
            return across_lanes(step, settings, tally, *(stored(jnp.atleast_2d(part).T) for part in row))

        return _loop(stride, every_run, *args)

    return _move(as_one_kernel(loop, step, *_move((settings, tally), 0, -1), stretch), -1, 0)


def _in_series(
    stride: int, step: Program, settings: Settings, tally: Tally, stretch: Stretch
) -> tuple[Tally, Kept]:
    def one(run: tuple[Settings, Tally, dict[str, Rows]]) -> tuple[Tally, Kept]:
        settings, tally, rows = run
        return as_one_kernel(partial(_loop, stride), step, settings, tally, stretch._replace(**rows))

    own_rows = {name: rows for name, rows in zip("xy", stretch[:2], strict=True) if rows.ndim == 3}
    return jax.lax.map(one, (settings, tally, own_rows))


def _in_vmap(
    stride: int, step: Program, settings: Settings, tally: Tally, stretch: Stretch
) -> tuple[Tally, Kept]:
    every_run = jax.vmap(step, (0, 0, *(0 if rows.ndim == 3 else None for rows in stretch[:2])))
    tally, kept = _loop(stride, every_run, settings, tally, stretch)
    return tally, _move(kept, 0, 1)


def _loop(
    stride: int, step: Callable[..., tuple[Tally, Kept]], settings: Settings, tally: Tally, stretch: Stretch
) -> tuple[Tally, Kept]:
    """Steps through `stretch`. Kept values go slot first; a stride's rows share one, so the last stays."""
    row = lambda time: (jax.lax.dynamic_index_in_dim(rows, time, -2, keepdims=False) for rows in stretch[:2])
    # Traced once, for both the shapes and the loop.
    step_at = jax.jit(lambda tally, time: step(settings, tally, *row(time)), inline=True)

    def body(time: Array, carry: tuple[Tally, Kept]) -> tuple[Tally, Kept]:
        tally, values = step_at(carry[0], jnp.int32(time))
        slot = jax.lax.div(jnp.int32(time + stretch.phase), jnp.int32(stride))
        write = lambda slots, value: jax.lax.dynamic_update_index_in_dim(slots, value, slot, 0)
        return tally, jax.tree.map(write, carry[1], values)

    slots = (stretch.x.shape[-2] + stride - 2) // stride + 1
    _, shapes = step_at.eval_shape(tally, jnp.int32(0))
    empty = jax.tree.map(lambda value: jnp.zeros((slots, *value.shape), value.dtype), shapes)
    return jax.lax.fori_loop(0, stretch.length, body, (tally, empty))


def _move(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)
