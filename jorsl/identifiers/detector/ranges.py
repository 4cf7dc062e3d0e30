"""Whether the plant has been taken somewhere new, where the reference errs although nothing has changed."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

FIRST_ROWS = 150
"""The first so many rows make the known ranges. The reference is then young, and learns a new place at once."""
MARGIN = 0.1
"""A channel is somewhere new if it is beyond its known range by this share of that range's width."""
LEAST_MARGIN = 1e-3
"""One that has never moved must be this many spreads from its one value."""
PACE = 0.02
"""The range grows towards such a channel by this share in each row, about as fast as the reference learns it."""
ROWS_AFTER_NEW = 10
"""An input counts as new for this many rows afterwards, in which the outputs may still follow it."""
UNFAMILIAR_PER_ROW = 10
"""If an output follows an input to somewhere new, each such row leaves the misfit unknown for this many more. A
controller that makes up for a change moves only the input, so that change is not hidden."""
FORGIVEN_ROWS = 50
"""So many of those rows are forgiven, so that a brief visit does not hide a change that comes with it."""
MAX_UNFAMILIAR_ROWS = 500
"""They add up to no more than this."""


class RangeState(NamedTuple):
    low: Float[Array, " ranged"]
    high: Float[Array, " ranged"]
    rows: Float[Array, ""]
    """How many rows have come, up to `FIRST_ROWS`."""
    new_for: Float[Array, ""]
    """For how many more rows an input counts as new."""
    unfamiliar_for: Float[Array, ""]

    @property
    def is_unfamiliar(self) -> Bool[Array, ""]:
        """Whether the plant has lately been somewhere new for so long that its usual misfit must be found again."""
        return self.unfamiliar_for > FORGIVEN_ROWS


def start(channels: int, dtype: DTypeLike) -> RangeState:
    """Returns the state before the first row, in NumPy."""
    zeros: Any = functools.partial(np.zeros, dtype=dtype)
    return RangeState(zeros(channels), zeros(channels), zeros(()), zeros(()), zeros(()))


def step(state: RangeState, values: Float[Array, " ranged"], inputs: int) -> RangeState:
    """Takes one row's values, of which the first so many are `inputs` and the rest outputs."""
    is_first = state.rows == 0
    low = jnp.where(is_first, values, state.low)
    high = jnp.where(is_first, values, state.high)
    is_known = state.rows >= FIRST_ROWS
    is_beyond = is_known & (jnp.maximum(low - values, values - high) > MARGIN * (high - low) + LEAST_MARGIN)
    new_for = jnp.where(is_beyond[:inputs].any(), ROWS_AFTER_NEW, jnp.maximum(state.new_for - 1, 0))
    has_followed = (new_for > 0) & is_beyond[inputs:].any()
    unfamiliar_for = state.unfamiliar_for + jnp.where(has_followed, UNFAMILIAR_PER_ROW, -1)
    pace = jnp.where(is_known, PACE, 1)
    return RangeState(
        low=low + pace * jnp.minimum(values - low, 0),
        high=high + pace * jnp.maximum(values - high, 0),
        rows=jnp.minimum(state.rows + 1, FIRST_ROWS),
        new_for=new_for,
        unfamiliar_for=jnp.clip(unfamiliar_for, 0, MAX_UNFAMILIAR_ROWS),
    )
