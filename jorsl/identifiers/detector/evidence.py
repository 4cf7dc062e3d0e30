"""The evidence that one output has changed, by Page's cumulative sums, and how much of it is usual for this plant.

If a weight has changed by δ standard deviations, the innovation z has the mean δφ, where φ is that weight's direction.
Each sum adds up the log-likelihood ratio of one such change, and starts again whenever it falls to 0:

    G ← max(0, G + δφ z − (δφ)² / 2 − `LEAK`)

The row at which it last left 0 is the likeliest at which that change began.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

SIZES = (0.4, 1.2)
"""The sizes δ that are looked for, in each sign: a change that hides in the noise, and one that stands out."""
LEAK = 0.02
"""Evidence fades by this much in each row, so that the rare errors of a slight misfit do not add up for ever."""
THRESHOLD = 25.0
"""A sum must pass this. Under white innovations each does so less than once in e²⁵, or 7e10, rows."""
USUAL_FACTOR = 2.5
"""It must also be this many times the usual peak, since no model leaves a real plant's innovations white."""
EARLY_ROWS = 200
"""After n tested rows that factor is 1 + this over n times larger, since few rows have not shown the worst misfit."""
USUAL_MEMORY = 3000
"""The usual peak fades over about this many rows."""
FALLEN_SHARE = 0.5
"""A peak was no change, and counts as usual, once the sums have fallen back to this share of it."""
CALIBRATING_ROWS = 130
"""In the first so many rows that are tested, every peak counts as usual."""


class EvidenceState(NamedTuple):
    sums: Float[Array, "sizes 2*directions"]
    ages: Float[Array, "sizes 2*directions"]
    """For how many rows each sum has been above 0."""
    peak: Float[Array, " sizes"]
    """The largest sum since the last fall."""
    usual: Float[Array, " sizes"]
    """The usual peak."""


def start(directions: int, dtype: DTypeLike) -> EvidenceState:
    """Returns the state before the first row, in NumPy."""
    zeros: Any = functools.partial(np.zeros, dtype=dtype)
    sums = zeros((len(SIZES), 2 * directions))
    return EvidenceState(sums, sums, zeros(len(SIZES)), zeros(len(SIZES)))


def step(
    state: EvidenceState,
    directions: Float[Array, " directions"],
    z: Float[Array, ""],
    counts: Bool[Array, ""],
    tested: Float[Array, ""],
    is_unfamiliar: Bool[Array, ""],
) -> tuple[EvidenceState, Float[Array, ""], Float[Array, ""]]:
    """Adds the innovation `z` if it `counts`, which is the last of so many that were `tested`.

    While the inputs are somewhere that `is_unfamiliar`, every peak counts as usual, as it does at first.

    Returns:
        The state; the largest sum as a share of its threshold; and the age of the largest sum.
    """
    means = jnp.outer(jnp.asarray(SIZES, z.dtype), jnp.concatenate([directions, -directions]))
    sums = jnp.maximum(state.sums + jnp.where(counts, means * (z - means / 2) - LEAK, 0), 0)
    ages = jnp.where(sums > 0, state.ages + 1, 0)
    largest = sums.max(axis=1)

    is_calibrating = (tested <= CALIBRATING_ROWS) | is_unfamiliar
    factor = USUAL_FACTOR * (1 + EARLY_ROWS / jnp.maximum(tested, 1))
    strength = jnp.max(largest / jnp.maximum(THRESHOLD, factor * state.usual))
    age = jnp.max(jnp.where(sums >= largest.max(), ages, 0))

    peak = jnp.maximum(state.peak, largest)
    has_fallen = (largest < FALLEN_SHARE * peak) | is_calibrating
    faded = jnp.where(counts, 1 - 1 / USUAL_MEMORY, 1) * state.usual
    usual = jnp.maximum(faded, jnp.where(has_fallen, peak, 0))
    state = EvidenceState(sums, ages, jnp.where(has_fallen, largest, peak), usual)
    return state, jnp.where(is_calibrating, 0, strength), age
