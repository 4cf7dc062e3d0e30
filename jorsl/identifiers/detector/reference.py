"""The reference: what one output has done since the last change, by recursive least squares with no forgetting.

The gain matrix is kept as P = S Sᵀ and updated by Potter's method, so that it stays positive in float32. For the
features f, the error e and a row of weight 1 / r:

    g = Sᵀ f        s² = r + gᵀg        θ ← θ + S g e / s²        S ← S − S g gᵀ / (s² + s √r)

Under a steady plant the innovations e / s are white, and have one variance however few rows have been learned.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

PRIOR_SCALE = 100.0
"""A weight's standard deviation is at first this many times the noise's, which suits a noise of 1 % of a spread."""
FIRST_ROWS = 70
"""So many rows are learned before any is tested."""
LARGEST_LEARNED = 4.0
"""An innovation is clipped to this many standard deviations, so that a spike hardly moves the weights."""
LARGEST_TESTED = 3.0
"""An innovation is clipped to this many standard deviations before it counts as evidence or as noise."""
NOISE_MEMORY = 200
"""The innovations' variance is their mean square over about this many rows."""
EARLY_FORGETTING = 4
"""At first the newest innovation weighs about this many times as much as in a plain mean."""
ROUGHNESS_MEMORY = 15
"""The variance is at least half the mean square of the innovations' last so many moves. That follows a sensor which
gets noisier at once, but not the smooth errors that a change gives. It starts at 1, and alone serves the first rows."""
LEAST_NOISE = 1e-3
"""The standard deviation is at least this many spreads, so that a plant with no noise may have a slight misfit."""


class ReferenceState(NamedTuple):
    weights: Float[Array, " features"]
    root: Float[Array, "features features"]
    """S, the square root of the gain matrix."""
    learned: Float[Array, ""]
    """The rows learned since the last change, up to `FIRST_ROWS`."""
    tested: Float[Array, ""]
    """The rows that have ever been tested, up to `EARLY_FORGETTING` times `NOISE_MEMORY`."""
    variance: Float[Array, ""]
    roughness: Float[Array, ""]
    innovation: Float[Array, ""]
    """The last one, clipped."""


def start(features: int, dtype: DTypeLike) -> ReferenceState:
    """Returns the state before the first row, in NumPy, for so many features."""
    zero: Any = np.zeros((), dtype)
    root: Any = PRIOR_SCALE * np.eye(features, dtype=dtype)
    return ReferenceState(
        root[0] * zero, root, learned=zero, tested=zero, variance=zero, roughness=zero + 1, innovation=zero
    )


def step(
    state: ReferenceState,
    f: Float[Array, " features"],
    y: Float[Array, ""],
    row_variance: Float[Array, ""],
    is_observed: Bool[Array, ""],
    may_test: Bool[Array, ""],
) -> tuple[ReferenceState, Float[Array, ""], Bool[Array, ""]]:
    """Learns one row, and returns the state, the clipped innovation in standard deviations, and whether that counts."""
    g = f @ state.root
    gain = state.root @ g
    scale = jnp.sqrt(row_variance + g @ g)
    innovation = jnp.where(is_observed, y - state.weights @ f, 0) / scale

    is_tested = is_observed & may_test & (state.learned >= FIRST_ROWS)
    std = jnp.sqrt(jnp.maximum(jnp.maximum(state.variance, state.roughness), LEAST_NOISE**2))

    def clipped(value: Float[Array, ""], stds: float) -> Float[Array, ""]:
        return jnp.clip(value, -stds * std, stds * std)

    shrinkage = jnp.where(is_observed, 1 / (scale * (scale + jnp.sqrt(row_variance))), 0)
    noise = clipped(innovation, LARGEST_TESTED)
    move = clipped((noise - state.innovation) / 2**0.5, LARGEST_TESTED)
    tested = jnp.minimum(state.tested + is_tested, EARLY_FORGETTING * NOISE_MEMORY)
    pace = jnp.where(is_tested, EARLY_FORGETTING / (tested + (EARLY_FORGETTING - 1)), 0)
    state = ReferenceState(
        weights=state.weights + gain * (clipped(innovation, LARGEST_LEARNED) / scale),
        root=state.root - jnp.outer(shrinkage * gain, g),
        learned=jnp.minimum(state.learned + is_observed, FIRST_ROWS),
        tested=tested,
        variance=state.variance + pace * (noise**2 - state.variance),
        roughness=state.roughness + jnp.where(is_observed, (move**2 - state.roughness) / ROUGHNESS_MEMORY, 0),
        innovation=jnp.where(is_observed, noise, state.innovation),
    )
    return state, jnp.clip(innovation / std, -LARGEST_TESTED, LARGEST_TESTED), is_tested
