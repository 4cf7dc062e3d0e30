"""One row of the detector: each output is tested, and the reference of one that has changed starts afresh."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, Num

from jorsl.identifiers.detector import evidence, features, ranges, reference
from jorsl.identifiers.detector.evidence import EvidenceState
from jorsl.identifiers.detector.features import FeatureState
from jorsl.identifiers.detector.ranges import RangeState
from jorsl.identifiers.detector.reference import ReferenceState
from jorsl.identifiers.detector.watched import leading_channels

FIRST_DOUBT = 1e4
"""After a start or a change, the filters do not know the plant's state. That adds this many times the noise's variance
to the first row. Were those rows learned in full, the reference would lean on the measured outputs for ever."""
DOUBT_DECAY = 0.85
"""The doubt shrinks by this factor in each row."""
SETTLED_DOUBT = 0.1
"""It ends here, after 71 rows, and only then is a row tested."""
SHARED_STRENGTH = 0.5
"""While one output settles after a change, another whose evidence reaches this share of its threshold is taken to have
changed with it, and gives no alarm. That is just above its usual peak. The rest keep their references."""
MAX_HELD_ROWS = 10
"""After an input has been missing for more rows than this, the filters no longer know the plant's state."""
LARGEST_VALUE = 1e6
"""A row with a value of more spreads than this is passed over, since its squares could overflow float32."""
NO_ALARM = -1
ROWS_BEFORE_ALARM = reference.FIRST_ROWS + evidence.CALIBRATING_ROWS
"""No alarm can come in fewer rows than this."""


class DetectorState(NamedTuple):
    """What the detector remembers. The reference and the evidence have a first axis of outputs."""

    alarms: Int[Array, " outputs"]
    """How many changes have been found in each output."""
    features: FeatureState
    ranges: RangeState
    reference: ReferenceState
    evidence: EvidenceState
    doubt: Float[Array, " outputs"]
    held_rows: Float[Array, ""]
    """For how many rows on end an input has been missing."""
    is_running: Bool[Array, ""]
    """Whether the filters took the last row."""


class Alarm(NamedTuple):
    """What the detector reports on one row, and the engine on many."""

    output: Num[Any, "*rows"]
    """The place of the output that has changed, or `NO_ALARM`."""
    age: Num[Any, "*rows"]
    """How many rows earlier the change probably began."""


def start(inputs: int, outputs: int, dtype: DTypeLike) -> DetectorState:
    """Returns the state before the first row, in NumPy."""
    signals, units = features.sizes(inputs, outputs)
    of_one = reference.start(1 + signals + units, dtype), evidence.start(1 + signals, dtype)
    references, evidences = jax.tree.map(lambda leaf: np.stack([leaf] * outputs), of_one)
    zeros: Any = np.zeros
    return DetectorState(
        alarms=zeros(outputs, np.int32),
        features=features.start(inputs, outputs, dtype),
        ranges=ranges.start(sum(leading_channels(inputs, outputs)), dtype),
        reference=references,
        evidence=evidences,
        doubt=zeros(outputs, dtype) + FIRST_DOUBT,
        held_rows=zeros((), dtype),
        is_running=zeros((), bool),
    )


def step(
    state: DetectorState,
    watched: Int[Any, "2 watched"],
    x: Float[Array, " regressors"],
    y: Float[Array, " outputs"],
    is_good: Bool[Array, " channels"],
    is_ready: Bool[Array, ""],
) -> tuple[DetectorState, Alarm]:
    """Tests one row for a change, and learns from it.

    Args:
        state: The state after the previous row.
        watched: What `watched_places` gives for the regressors.
        x: The regressors.
        y: The outputs.
        is_good: Which of the row's inputs and outputs were measured, and can be trusted.
        is_ready: Whether the lags are filled.
    """
    x, y = jax.lax.stop_gradient((x, y))
    outputs = len(y)
    inputs = len(is_good) - outputs
    held_rows = jnp.where(is_good[:inputs].all(), 0, jnp.minimum(state.held_rows, MAX_HELD_ROWS) + 1)
    is_running = is_ready & (held_rows <= MAX_HELD_ROWS) & (jnp.abs(x) < LARGEST_VALUE).all()
    is_observed = is_running & is_good[inputs:] & (jnp.abs(y) < LARGEST_VALUE)
    x = jnp.where(is_running, x, 0)
    y = jnp.where(is_observed, y, 0)

    moved_on, found = features.step(state.features, x, watched, (inputs, outputs), state.is_running)
    widened = ranges.step(state.ranges, found.newest, leading_channels(inputs, outputs)[0])
    if_running = functools.partial(jax.tree.map, functools.partial(jnp.where, is_running))
    feature_state = if_running(moved_on, state.features)
    range_state = if_running(widened, state.ranges)
    doubt = jnp.where(is_running, jnp.maximum(DOUBT_DECAY * state.doubt, SETTLED_DOUBT), FIRST_DOUBT)
    references, z, is_tested = jax.vmap(reference.step, (0, None, 0, 0, 0, 0))(
        state.reference, found.regressors, y, 1 + (doubt - SETTLED_DOUBT), is_observed, doubt <= SETTLED_DOUBT
    )
    evidences, strengths, ages = jax.vmap(evidence.step, (0, None, 0, 0, 0, None))(
        state.evidence,
        found.directions,
        z,
        is_tested,
        references.tested,
        range_state.is_unfamiliar,
    )

    follows_change = doubt < doubt.max()
    is_shared = follows_change & (strengths > SHARED_STRENGTH)
    strengths = jnp.where(follows_change, 0, strengths)
    is_alarm = strengths.max() > 1
    output = jnp.max(jnp.where(strengths >= strengths.max(), jnp.arange(outputs), NO_ALARM))
    has_changed = is_alarm & (jnp.arange(outputs) == output)
    age = jnp.max(jnp.where(has_changed, ages - 1, 0)).astype(jnp.int32)
    alarms = state.alarms + has_changed.astype(state.alarms.dtype)
    # No later change is dated before this alarm.
    evidences = evidences._replace(ages=jnp.where(is_alarm, 0, evidences.ages))
    state = DetectorState(
        alarms, feature_state, range_state, references, evidences, doubt, held_rows, is_running
    )
    state = _restarted(state, start(inputs, outputs, x.dtype), has_changed | is_shared)
    return state, Alarm(jnp.where(is_alarm, output, NO_ALARM), age)


def _restarted(state: DetectorState, fresh: DetectorState, is_new: Bool[Array, " outputs"]) -> DetectorState:
    """Forgets the past of each output that `is_new`. Its weights, noise and usual misfit remain as first guesses."""

    def forgotten(part: Any, fresh_part: Any, *names: str) -> Any:
        pairs = {name: (getattr(fresh_part, name), getattr(part, name)) for name in names}
        return part._replace(**{name: jax.vmap(jnp.where)(is_new, *pair) for name, pair in pairs.items()})

    return forgotten(state, fresh, "doubt")._replace(
        reference=forgotten(state.reference, fresh.reference, "root", "learned"),
        evidence=forgotten(state.evidence, fresh.evidence, "sums", "peak"),
    )
