"""What is done with one row of a plant's record: screen it, predict it, learn from it, and test it for a change.

All values are in scaled units, and the channels are the inputs and then the outputs.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jorsl.identifiers import screen
from jorsl.identifiers.detector import step as detector
from jorsl.identifiers.detector.step import Alarm, DetectorState
from jorsl.identifiers.screen import Fault, ScreenState
from jorsl.online.ensemble import EnsembleState, is_surprised
from jorsl.online.learner import Learner, Status
from jorsl.online.rows import held
from jorsl.tuples import WithExtras

WILD_JUMP = 50.0
"""A value is wild if it is this many times the largest recent move from the channel's last good value."""
MOVE_GROWTH = 10.0
"""A row raises the largest recent move by at most this factor, so a lasting change is believed within a few rows."""
MOVE_DECAY = 0.98
"""The largest recent move shrinks by this factor in each row, so "recent" means about the last 50 rows."""
MAX_LEAP = 1 / 3
"""After a surprise, a prediction may leave an output's range so far only by a move of at most this share of that range.
A ramp, an integrator or a step response leaves it by smaller moves, from its third row on."""
VARIANCE_MEMORY = 30.0
"""The number of rows over which the size of the one-step error is estimated."""
EARLY_FORGETTING = 4
"""At first the newest error weighs about this many times as much as in a plain mean: early errors are untypical."""


class LagLayout(Protocol):
    """What a stream needs of `Regressors`. The last three may be traced, so that lags can be data."""

    @property
    def inputs(self) -> int: ...
    @property
    def outputs(self) -> int: ...
    @property
    def size(self) -> int: ...
    @property
    def kept_rows(self) -> int: ...
    @property
    def depth(self) -> Any: ...
    @property
    def places(self) -> Any: ...
    @property
    def watched(self) -> Any: ...


class _StreamFields(NamedTuple):
    learner: PyTree
    """The learner's own state."""
    past: Float[Array, "depth channels"]
    """The latest rows, oldest first, with their gaps filled."""
    filled: Int[Array, ""]
    """How many rows of `past` belong to this experiment."""
    last: Float[Array, " channels"]
    """Each channel's last good value."""
    stride: Float[Array, " channels"]
    """Each channel's largest recent move, and at least its spread."""
    variance: Float[Array, " outputs"]
    """The recent mean square of the one-step error."""
    errors: Float[Array, " outputs"]
    """How many one-step errors have gone into `variance`."""
    screen: ScreenState | None
    """The fault screen's state. It is None in a model from a version 1 file, which knows no fault but a wild jump."""


@jax.tree_util.register_pytree_with_keys_class
class StreamState(WithExtras, _StreamFields):  # type: ignore[misc]
    """All that is carried from one row to the next. The names of its parts are part of the model file's format."""

    detector: DetectorState | None = None
    """The state of the detector of changes. It is None in an older pickle, and no change is then looked for."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, PyTree]], None]:
        names = (*self._fields, "detector")
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[PyTree, ...]) -> "StreamState":
        *fields, detector_state = parts
        return cls(*fields, detector=detector_state)


class RowResult(NamedTuple):
    """What `step` reports on one row, and the engine on many, time first."""

    prediction: Float[Any, "*rows outputs"]
    """The outputs as predicted before they were seen, or NaN until the lags are filled."""
    std: Float[Any, "*rows outputs"]
    """The standard deviation that the prediction was given."""
    rate: Float[Any, "*rows"]
    forgetting: Float[Any, "*rows"]
    status: Int[Any, "*rows"]
    trusted: Float[Any, "*rows channels"]
    """The row, with NaN for each value that is missing or faulty."""
    alarm: Alarm


def start(
    learner: Learner, regressors: LagLayout, key: PRNGKeyArray, screened: bool, dtype: DTypeLike = float
) -> StreamState:
    """Returns the state before the first row, with a fault screen if `screened`."""
    learner_state = learner.init(key, jnp.zeros(regressors.size, dtype), jnp.zeros(regressors.outputs, dtype))
    return before_rows(learner_state, regressors, screened, dtype)


def before_rows(
    learner_state: PyTree, regressors: LagLayout, screened: bool, dtype: DTypeLike
) -> StreamState:
    """Does the same for a learner that has its state already. The other arrays are NumPy's, so nothing compiles."""
    channels = regressors.inputs + regressors.outputs
    zeros: Any = functools.partial(np.zeros, dtype=dtype)
    return StreamState(
        learner=learner_state,
        past=zeros((regressors.kept_rows, channels)),
        filled=zeros((), dtype=np.int32),
        last=zeros(channels),
        stride=zeros(channels) + 1,
        variance=zeros(regressors.outputs) + 1,
        errors=zeros(regressors.outputs),
        screen=screen.start(regressors.inputs, regressors.outputs, dtype) if screened else None,
        detector=detector.start(regressors.inputs, regressors.outputs, dtype),
    )


def regressor_vector(
    regressors: LagLayout, past: Float[Array, "depth channels"], u: Float[Array, " inputs"]
) -> Float[Array, " regressors"]:
    """Returns the x that predicts the row after `past`, whose input is `u`."""
    return jnp.concatenate([past.ravel(), u])[regressors.places]


def pushed(
    past: Float[Array, "depth channels"], u: Float[Array, " inputs"], y: Float[Array, " outputs"]
) -> Float[Array, "depth channels"]:
    """Returns `past` with the row of `u` and `y` appended, and its oldest row dropped."""
    return jnp.concatenate([past, jnp.concatenate([u, y])[None]])[1:]


def step(
    learner: Learner, regressors: LagLayout, state: StreamState, row: Float[Array, " channels"]
) -> tuple[StreamState, RowResult]:
    """Predicts the outputs of `row`, and then learns from them.

    A missing or faulty input is replaced by its last good value. A missing or faulty output is not learned from, and
    its prediction takes its place in the lags.
    """
    inputs = regressors.inputs
    is_ready = state.filled >= regressors.depth
    is_present = jnp.isfinite(row)
    screen_state, faults, largest_move = _find_faults(state, row, is_present, regressors.depth)
    is_good = is_present & (faults == Fault.NONE)
    last = jnp.where(is_good, row, state.last)

    u = last[:inputs]
    is_observed = is_good[inputs:]
    y = jnp.where(is_observed & is_ready, row[inputs:], jnp.nan)
    x = regressor_vector(regressors, state.past, u)
    learner_state, info = learner.step(state.learner, x, y)
    prediction = jnp.where(is_ready, info.prediction, jnp.nan)

    # The prediction that stands in for an output is clipped, in case the model is unstable.
    last_y = last[inputs:]
    clipping_bound = WILD_JUMP * state.stride[inputs:]
    stand_in = jnp.clip(prediction, last_y - clipping_bound, last_y + clipping_bound)
    past = pushed(state.past, u, jnp.where(is_observed | jnp.isnan(stand_in), last_y, stand_in))
    # An experiment begins at its first observed output.
    has_begun = is_observed.any() | (state.filled > 0)
    filled = jnp.minimum(state.filled + has_begun, regressors.depth)

    prediction = _without_leaps(state, prediction)
    variance, errors = _track_variance(state, y - prediction)
    least_variance = jnp.finfo(row.dtype).eps ** 2
    std = jnp.where(is_ready, jnp.sqrt(jnp.maximum(state.variance, least_variance)), jnp.nan)
    status = jnp.select(
        [info.status == Status.NUMERICAL, faults.any(), ~is_present.all()],
        [Status.NUMERICAL, Status.OUTLIER, Status.MISSING],
        Status.OK,
    )
    trusted = jnp.where(is_good, row, jnp.nan)

    detector_state = state.detector
    alarm = Alarm(detector.NO_ALARM, 0)
    if detector_state is not None:
        # A saturated reading would pass for a change, and so would a frozen one until the screen is sure of it.
        is_trusted = is_good if screen_state is None else is_good & ~screen.may_be_stuck(screen_state, last)
        detector_state, alarm = detector.step(detector_state, regressors.watched, x, y, is_trusted, is_ready)
    state = StreamState(
        learner_state,
        past,
        filled,
        last,
        largest_move,
        variance,
        errors,
        screen_state,
        detector=detector_state,
    )
    return state, RowResult(prediction, std, info.rate, info.forgetting, status, trusted, alarm)


def free_run(
    learner: Learner, regressors: LagLayout, state: StreamState, u: Float[Array, "time inputs"]
) -> Float[Array, "time outputs"]:
    """Returns the outputs of the rows to come, each predicted from the inputs and from the predictions before it.

    A missing input is replaced by its last good value.
    """

    def run_row(
        carry: tuple[Array, Array], given: Float[Array, " inputs"]
    ) -> tuple[tuple[Array, Array], Array]:
        past, last_u = carry
        u = held(given, last_u)
        y = learner.predict(state.learner, regressor_vector(regressors, past, u))
        return (pushed(past, u, y), u), y

    _, y = jax.lax.scan(run_row, (state.past, state.last[: regressors.inputs]), u)
    return y


def _find_faults(
    state: StreamState, row: Float[Array, " channels"], is_present: Bool[Array, " channels"], depth: int
) -> tuple[ScreenState | None, Int[Array, " channels"], Float[Array, " channels"]]:
    """Returns the screen's new state, each value's `Fault`, and each channel's new largest recent move."""
    jump = jnp.where(is_present, jnp.abs(row - state.last), 0)
    is_wild = jump > WILD_JUMP * state.stride
    if state.screen is None:
        screen_state = None
        faults = is_wild * Fault.WILD
        spread = jnp.ones_like(jump)
    else:
        is_code = screen.is_code(state.screen, row, jump / state.stride, is_wild)
        screen_state, faults = screen.step(state.screen, row, is_wild | is_code, state.last, depth)
        jump = jnp.where(is_code, 0, jump)
        spread = screen.spread(state.screen)
    largest_move = jnp.clip(jump, jnp.maximum(spread, MOVE_DECAY * state.stride), MOVE_GROWTH * state.stride)
    return screen_state, faults, largest_move


def _without_leaps(state: StreamState, prediction: Float[Array, " outputs"]) -> Float[Array, " outputs"]:
    """Puts the last output in the place of each prediction that leaps out of its range just after a surprise.

    A smooth record is best predicted by large weights of opposite signs, which cancel as long as it stays smooth. A
    break in it, such as a splice, first surprises the learner. It then stands in the lags, where those weights
    amplify it many times. Only what is reported changes: the learner and the lags go on as they would have.
    """
    if state.screen is None or not isinstance(state.learner, EnsembleState):
        return prediction
    outputs = slice(-len(prediction), None)
    low = state.screen.low[outputs]
    high = state.screen.high[outputs]
    last = state.last[outputs]
    is_outside = (prediction < low) | (prediction > high)
    is_leap = jnp.abs(prediction - last) > MAX_LEAP * (high - low)
    # In a gap the lags hold a stand-in, and the output may truly have moved far from its last good value.
    follows_reading = (state.past[-1:, outputs] == last[None]).any(axis=0)
    return jnp.where(is_surprised(state.learner) & is_outside & is_leap & follows_reading, last, prediction)


def _track_variance(
    state: StreamState, error: Float[Array, " outputs"]
) -> tuple[Float[Array, " outputs"], Float[Array, " outputs"]]:
    """Returns the recent mean square v of the one-step error e, and the number n of errors so far.

        v ← v + w (e² − v)        w = max(k / (n + k − 1), 1 / `VARIANCE_MEMORY`)

    Here k is `EARLY_FORGETTING`, and the first error has the weight 1. An error that is not finite is skipped.
    """
    is_scored = jnp.isfinite(error**2)
    # A zero stands in for what is skipped, so that no NaN reaches a derivative.
    squared_error = jnp.where(is_scored, error, 0) ** 2
    count = state.errors + is_scored
    weight = jnp.maximum(EARLY_FORGETTING / (count + (EARLY_FORGETTING - 1)), 1 / VARIANCE_MEMORY)
    updated = state.variance + weight * (squared_error - state.variance)
    return jnp.where(is_scored, updated, state.variance), count
