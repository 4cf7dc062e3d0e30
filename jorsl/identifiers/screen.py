"""The fault screen, which tells a sensor's faults from the plant's moves, one row at a time and with no look-ahead.

It knows three faults:

- A *wild* value is a jump far larger than the channel's recent moves. `stream.step` makes that test.
- An *error code* is one of the numbers that loggers usually write for no reading, or a wild value that comes back
  unchanged. It is counted among the wild values.
- A *frozen* reading is an output that repeats one value for much longer than it ever has, although the inputs move.

All values are in scaled units, and the channels are the inputs and then the outputs. The names of the states' fields
are part of the model file's format.
"""

import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jorsl.identifiers.error_codes import CODE_DISTANCE, CODES

MAX_CODE_ROWS = 200
"""A wild value that comes back unchanged is an error code for this many rows on end. Then it may be a new level."""
CODE_ROUNDING = 4
"""A value within this many roundings of a usual code is that code, since the two may have been scaled differently."""
SPREADS_IN_RANGE = 4.0
"""A signal's range is about this many times its standard deviation: 3.5 for uniform levels, and more for noise."""
MIN_INPUT_MOVE = 0.2
"""An output is expected to respond once an input is this many spreads from where it was when the output stopped."""
MIN_SURPRISE = 25.0
"""A frozen reading's repeats have a probability below e to the minus this, or 1e-11: too rare for any record."""
RUN_LENGTH_FACTOR = 2
"""A frozen reading lasts over this many times the longest earlier run, since a coarse sensor repeats itself too."""
RUN_LENGTH_MARGIN = 8
"""It also lasts this many rows beyond that, which protects an output that has had no runs so far."""
MIN_OUTPUT_MOVE = 1e-6
"""An output whose last move was smaller than this has come to rest by itself, and is not frozen."""
RARE_REPEATS = 0.1
"""An output seldom repeats its value if it has done so less than this often for each time that it moved."""


class Fault(enum.IntEnum):
    """What the screen found in one value."""

    NONE = 0
    WILD = 1
    FROZEN = 2


class Repeats(NamedTuple):
    """How each output has repeated its value. A *run* is a stretch of rows with exactly the same value."""

    length: Float[Array, " outputs"]
    """The number of repeats in the present run."""
    stirred: Float[Array, " outputs"]
    """The number of those that are unexpected: the inputs had moved, and the output was not saturated."""
    inputs: Float[Array, "outputs inputs"]
    """Where the inputs stood when the run began."""
    move: Float[Array, " outputs"]
    """The size of the output's move that began the run."""
    longest: Float[Array, " outputs"]
    """The most unexpected repeats in any earlier run that was not frozen."""
    total: Float[Array, " outputs"]
    """The number of repeats in all the earlier runs that were not frozen."""
    runs: Float[Array, " outputs"]
    """The number of earlier runs, which is how often the output has moved."""


class ScreenState(NamedTuple):
    """What the screen remembers of the rows so far."""

    codes: Float[Array, "codes channels"]
    """The usual error codes, in each channel's scaled units."""
    suspect: Float[Array, " channels"]
    """The latest wild value."""
    lasted: Float[Array, " channels"]
    """The number of consecutive rows, up to now, that have held `suspect`."""
    low: Float[Array, " channels"]
    """The smallest value that was not wild."""
    high: Float[Array, " channels"]
    """The largest value that was not wild."""
    repeats: Repeats
    faults: Float[Array, "2 channels"]
    """How many values have been wild, in the first row, and how many frozen, in the second."""


class Scaler(Protocol):
    """What the screen needs of a model's `Scaling`."""

    def scaled(self, rows: Float[np.ndarray, "rows channels"]) -> Float[np.ndarray, "rows channels"]: ...


def start(inputs: int, outputs: int, dtype: DTypeLike) -> ScreenState:
    """Returns the state of a screen that has seen no row, in NumPy. It knows no error codes until `with_codes`."""
    zeros: Any = functools.partial(np.zeros, dtype=dtype)
    per_channel = zeros(inputs + outputs)
    per_output = zeros(outputs)
    repeats = Repeats(
        length=per_output,
        stirred=per_output,
        inputs=zeros((outputs, inputs)),
        move=per_output,
        longest=per_output,
        total=per_output,
        runs=per_output,
    )
    return ScreenState(
        codes=zeros((len(CODES), inputs + outputs)),
        suspect=per_channel,
        lasted=per_channel,
        low=per_channel + np.inf,
        high=per_channel - np.inf,
        repeats=repeats,
        faults=zeros((2, inputs + outputs)),
    )


def with_codes(state: ScreenState, scaling: Scaler) -> ScreenState:
    """Gives the screen the usual error codes, scaled just as the rows will be."""
    channels = state.codes.shape[1]
    codes = scaling.scaled(np.tile(CODES[:, None], channels).astype(state.codes.dtype))
    return state._replace(codes=codes)  # type: ignore[arg-type]


def spread(state: ScreenState) -> Float[Array, " channels"]:
    """Returns each channel's spread, which is 1 in scaled units.

    A channel without a scaling, whose codes are as a logger writes them, may be of any size. Its range so far then
    stands in for what a scaling would have told, so that its usual steps are not taken for faults.
    """
    # A scaling that leaves two different numbers as they are leaves all of them.
    is_unscaled = (state.codes[0] == CODES[0]) & (state.codes[1] == CODES[1])
    return jnp.where(is_unscaled, jnp.maximum(1, (state.high - state.low) / SPREADS_IN_RANGE), 1)


def is_code(
    state: ScreenState,
    row: Float[Array, " channels"],
    jump: Float[Array, " channels"],
    is_wild: Bool[Array, " channels"],
) -> Bool[Array, " channels"]:
    """Tells which values of `row` are error codes, and so say nothing of how far their channels can move.

    `jump` is each value's distance from the last good one, in units of the channel's largest recent move.
    """
    is_far = jnp.minimum(jump, jnp.abs(row)) > CODE_DISTANCE
    rounding = CODE_ROUNDING * jnp.finfo(row.dtype).eps * jnp.abs(state.codes)
    is_usual_code = (jnp.abs(row - state.codes) <= rounding).any(axis=0) & is_far
    has_come_back = is_wild & (row == state.suspect) & (state.lasted < MAX_CODE_ROWS)
    # A channel that has never moved may step to any level and stay there.
    has_ever_moved = state.high > state.low
    return is_usual_code | (has_come_back & has_ever_moved)


def step(
    state: ScreenState,
    row: Float[Array, " channels"],
    is_wild: Bool[Array, " channels"],
    last: Float[Array, " channels"],
    depth: int,
) -> tuple[ScreenState, Int[Array, " channels"]]:
    """Screens one row, and returns the new state and each value's `Fault`.

    Args:
        state: The state after the previous row.
        row: The inputs and outputs, with NaN for those that are missing.
        is_wild: Which of them are wild values or error codes.
        last: Each channel's last good value before this row.
        depth: The number of rows within which an input acts on the outputs.
    """
    inputs = state.repeats.inputs.shape[1]
    is_good = jnp.isfinite(row) & ~is_wild
    u, y = jnp.split(jnp.where(is_good, row, last), [inputs])
    # A reading that stays at an end of its range is saturated, and not frozen.
    is_inside = (state.low[inputs:] < y) & (y < state.high[inputs:])
    move = jnp.abs(y - last[inputs:])
    repeats, is_frozen = _count_repeats(state.repeats, u, move, is_good[inputs:], is_inside, depth)

    faults = jnp.stack([is_wild, jnp.pad(is_frozen, (inputs, 0))])
    state = state._replace(
        suspect=jnp.where(is_wild, row, state.suspect),
        lasted=jnp.where(is_wild & (row == state.suspect), state.lasted + 1, is_wild),
        low=jnp.where(is_good, jnp.minimum(state.low, row), state.low),
        high=jnp.where(is_good, jnp.maximum(state.high, row), state.high),
        repeats=repeats,
        faults=state.faults + faults,
    )
    return state, faults[0] * Fault.WILD + faults[1] * Fault.FROZEN


def may_be_stuck(state: ScreenState, last: Float[Array, " channels"]) -> Bool[Array, " channels"]:
    """Tells which channels are outputs that may be frozen or saturated, given each channel's `last` good value.

    Such an output has just repeated its value, although it seldom does, or at an end of its range.
    """
    repeats = state.repeats
    inputs = repeats.inputs.shape[1]
    is_at_end = ((last <= state.low) | (last >= state.high))[inputs:]
    is_unusual = repeats.total < RARE_REPEATS * repeats.runs
    return jnp.pad((repeats.length > 0) & (is_unusual | is_at_end), (inputs, 0))


def notes(state: ScreenState, names: Sequence[str]) -> list[str]:
    """Returns a line for the user on each kind of fault that was found in each of the named channels."""
    kinds = (
        "error codes or wild values, which were left out",
        "rows of a frozen reading, which were not learned",
    )
    return [
        f"{name}: {kind}: {int(count):,}"
        for kind, counts in zip(kinds, state.faults, strict=True)
        for name, count in zip(names, counts, strict=True)
        if count
    ]


def _count_repeats(
    old: Repeats,
    u: Float[Array, " inputs"],
    move: Float[Array, " outputs"],
    is_good: Bool[Array, " outputs"],
    is_inside: Bool[Array, " outputs"],
    depth: int,
) -> tuple[Repeats, Bool[Array, " outputs"]]:
    """Extends or ends each output's run, by the size of its `move`, and tells which readings are frozen."""
    has_repeated = is_good & (move == 0)
    has_moved = is_good & (move > 0)
    is_time_series = not u.size
    have_inputs_moved = (old.stirred > 0) | (jnp.abs(u - old.inputs) > MIN_INPUT_MOVE).any(axis=1)
    is_unexpected = has_repeated & (have_inputs_moved | is_time_series) & is_inside

    ends_healthy_run = has_moved & ~_is_frozen(old, depth)
    # A run adds at most one repeat for each run so far, so that one long rest does not make repeats seem usual.
    repeats_to_add = jnp.minimum(old.length, old.runs + 1)
    new = Repeats(
        length=jnp.where(has_moved, 0, old.length + has_repeated),
        stirred=jnp.where(has_moved, 0, old.stirred + is_unexpected),
        inputs=jnp.where(has_moved[:, None], u, old.inputs),
        move=jnp.where(has_moved, move, old.move),
        # Repeats under steady inputs are a rest, and say nothing of how long a moving plant can keep a value.
        longest=jnp.maximum(old.longest, jnp.where(ends_healthy_run, old.stirred, 0)),
        total=old.total + jnp.where(ends_healthy_run & is_inside, repeats_to_add, 0),
        runs=old.runs + has_moved,
    )
    return new, has_repeated & _is_frozen(new, depth)


def _is_frozen(repeats: Repeats, depth: int) -> Bool[Array, " outputs"]:
    """Tells which outputs' present runs are too long for a working sensor.

    By Laplace's rule of succession, an output repeats its value with the probability

        p = (total + 1) / (total + runs + 2)

    The surprise of n unexpected repeats is −n log p. The first `depth` do not count, as the input may not have acted.
    """
    surprise = (repeats.stirred - depth) * jnp.log1p((repeats.runs + 1) / (repeats.total + 1))
    is_long = repeats.length > RUN_LENGTH_FACTOR * repeats.longest + RUN_LENGTH_MARGIN
    return (surprise > MIN_SURPRISE) & is_long & (repeats.move > MIN_OUTPUT_MOVE)
