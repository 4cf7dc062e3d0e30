"""The whole identifier as a `Learner`: `stream.step` between a scaling and its inverse, in pure JAX."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jorsl.identifiers import screen, stream
from jorsl.identifiers.lags import Lags, Regressors, as_lags, regressors_of
from jorsl.identifiers.presets import check_learner, preset
from jorsl.identifiers.recipes import build
from jorsl.identifiers.stream import StreamState
from jorsl.online.learner import Learner, Trace
from jorsl.online.rollout import PredictFromPast
from jorsl.online.rows import as_row, check_channels, check_state, first_row, prediction_error
from jorsl.online.settings import call_compiled
from jorsl.precision import like_numpy


@runtime_checkable
class HasScales(Protocol):
    """What `identifier` needs of a `Scaling`."""

    @property
    def centre(self) -> tuple[float, ...]: ...
    @property
    def spread(self) -> tuple[float, ...]: ...
    @property
    def inputs(self) -> int: ...


class _Scales(NamedTuple):
    """A scaling as arrays, so that identifiers which differ only in it share one compiled program."""

    centre: Float[Any, " channels"]
    spread: Float[Any, " channels"]
    inputs: int

    def scaled(self, rows: Float[Any, "*rows channels"]) -> Float[Any, "*rows channels"]:
        """Returns rows of inputs, or of inputs and outputs, in scaled units."""
        count = rows.shape[-1]
        return (rows - self.centre[:count]) / self.spread[:count]

    def unscaled(self, y: Float[Array, "*rows outputs"]) -> Float[Array, "*rows outputs"]:
        """Returns scaled outputs in physical units."""
        return y * self.spread[self.inputs :] + self.centre[self.inputs :]


class _Settings(NamedTuple):
    """The arguments of `identifier`. The rest follows from them once the numbers of channels are known."""

    learner: str | Learner
    lags: Lags
    scales: _Scales | None


class _Parts(NamedTuple):
    """An identifier for given numbers of channels, in a given precision."""

    learner: Learner
    regressors: Regressors
    scales: _Scales


def identifier(
    learner: str | Learner = "auto", lags: int | Lags = 2, scaling: HasScales | Literal[False] | None = None
) -> Learner:
    """Returns what `identify` runs, as a `Learner` that works under `jit`, `vmap`, `scan` and `grad`.

    Its x is the row of inputs u[t]. `step(state, u[t], y[t])` screens the row for sensor faults, predicts y[t] from
    the lags, and then learns. Everything is in physical units, and predictions are NaN until the lags are filled.
    `init` reads only the shapes and the dtype of its row. `rollout` runs the model free.

    Args:
        learner: `"auto"`, `"optimal-rate"`, `"gauss-newton"`, `"linear"`, or a `Learner` over scaled `regressors`.
        lags: `Lags(na, nb, nk)`, or n for `Lags(n, n, 1)`.
        scaling: A `Scaling`, or None to take the signals as they are. The presets and the fault screen expect
            signals of about the size 1, so give a scaling for any others.

    >>> import jax, jorsl
    >>> u, y = jorsl.plants.sha_bajic(jax.random.key(0), steps=2000)
    >>> online = identifier("gauss-newton", lags=1, scaling=jorsl.Scaling.fit(u, y))
    >>> state, trace = jorsl.run(online, online.init(jax.random.key(0), u[0], y[0]), u, y)
    >>> print(f"{jnp.mean(trace.error[-1000:] ** 2):.3f}")
    0.001
    """
    check_learner(learner)
    if lags is None:
        raise ValueError("lags must be stated, since they set shapes; identify(u, y)[0].lags chooses them")
    settings = _Settings(learner, as_lags(lags), _scales_of(scaling))
    predict = PredictFromPast(Partial(_predict, settings), Partial(_free_run, settings))
    return Learner(Partial(_init, settings), Partial(_step, settings), predict)


def _scales_of(scaling: object) -> _Scales | None:
    if scaling is None or scaling is False:
        return None
    if not isinstance(scaling, HasScales):
        raise TypeError(
            f"scaling must be None, or come from Scaling.fit or Scaling.from_ranges, got {type(scaling).__name__}"
        )
    return _Scales(np.array(scaling.centre), np.array(scaling.spread), scaling.inputs)


def _init(
    settings: _Settings, key: PRNGKeyArray, u: Float[ArrayLike, " inputs"], y: Float[ArrayLike, " outputs"]
) -> StreamState:
    u, y = first_row(u, y)
    if isinstance(settings.learner, str):
        _, note = preset(settings.learner, regressors_of(settings.lags, len(u), len(y)))
        if note:
            warnings.warn(note, stacklevel=2)
    return _call(_fresh_state, settings, key, u, y)


def _step(
    settings: _Settings, state: StreamState, u: Float[ArrayLike, " inputs"], y: Float[ArrayLike, " outputs"]
) -> tuple[StreamState, Trace]:
    inputs, outputs = _channels_of(state)
    return _call(_learn_row, settings, state, as_row("u", u, inputs), as_row("y", y, outputs))


def _predict(
    settings: _Settings, state: StreamState, u: Float[ArrayLike, " inputs"]
) -> Float[Array, " outputs"]:
    inputs, _ = _channels_of(state)
    return _call(_predict_row, settings, state, as_row("u", u, inputs))


def _free_run(
    settings: _Settings, state: StreamState, u: Float[Array, "time inputs"]
) -> Float[Array, "time outputs"]:
    inputs, _ = _channels_of(state)
    check_channels("u", u.shape[1], inputs)
    with like_numpy():
        learner, regressors, scales = _parts_for(settings, state)
        scaled = scales.scaled(u.astype(state.past.dtype))
        return scales.unscaled(stream.free_run(learner, regressors, state, scaled))


def _call(function: Callable[..., Any], settings: _Settings, *args: Any) -> Any:
    """Calls `function(settings, *args)` compiled, since a preset's step takes seconds one operation at a time."""
    with like_numpy():
        return call_compiled(Partial(function, settings), *args)


def _fresh_state(
    settings: _Settings, key: PRNGKeyArray, u: Float[Array, " inputs"], y: Float[Array, " outputs"]
) -> StreamState:
    dtype = jnp.result_type(u, y, float)
    if dtype.itemsize < np.dtype(np.float32).itemsize:
        raise ValueError(f"u and y must be float32 or float64, got {dtype}; convert them with astype")
    learner, regressors, scales = _parts(settings, len(u), len(y), dtype)
    state = stream.start(learner, regressors, key, screened=True, dtype=dtype)
    return state._replace(screen=state.screen and screen.with_codes(state.screen, scales))


def _learn_row(
    settings: _Settings, state: StreamState, u: Float[Array, " inputs"], y: Float[Array, " outputs"]
) -> tuple[StreamState, Trace]:
    learner, regressors, scales = _parts_for(settings, state)
    row = jnp.concatenate([u, y], dtype=state.past.dtype)
    state, result = stream.step(learner, regressors, state, scales.scaled(row))
    prediction = scales.unscaled(result.prediction)
    error = prediction_error(row[len(u) :], prediction)
    return state, Trace(prediction, error, result.rate, result.forgetting, result.status.astype(jnp.int32))


def _predict_row(
    settings: _Settings, state: StreamState, u: Float[Array, " inputs"]
) -> Float[Array, " outputs"]:
    """Returns what `step` would predict. The compiler drops the learning, whose result is not used."""
    _, info = _learn_row(settings, state, u, jnp.full_like(state.variance, jnp.nan))
    return info.prediction


def _channels_of(state: StreamState) -> tuple[int, int]:
    """Returns the numbers of inputs and outputs that a state was made for."""
    check_state(state, StreamState, "last")
    outputs = len(state.variance)
    return len(state.last) - outputs, outputs


def _parts_for(settings: _Settings, state: StreamState) -> _Parts:
    parts = _parts(settings, *_channels_of(state), state.past.dtype)
    if len(state.past) != parts.regressors.depth:
        raise ValueError(
            f"the state holds {len(state.past)} past rows but {settings.lags} needs {parts.regressors.depth}; "
            "use the identifier whose init made it"
        )
    return parts


def _parts(settings: _Settings, inputs: int, outputs: int, dtype: np.dtype) -> _Parts:
    regressors = regressors_of(settings.lags, inputs, outputs)
    learner = settings.learner
    if isinstance(learner, str):
        recipe, _ = preset(learner, regressors)
        learner = build(recipe, regressors)
    channels = inputs + outputs
    centre, spread, scaled_inputs = settings.scales or _Scales(np.zeros(channels), np.ones(channels), inputs)
    if (scaled_inputs, len(centre)) != (inputs, channels):
        raise ValueError(
            f"the scaling is for {scaled_inputs} inputs and {len(centre) - scaled_inputs} outputs, "
            f"but the row has {inputs} and {outputs}; fit the scaling to the same channels"
        )
    return _Parts(
        learner, regressors, _Scales(jnp.asarray(centre, dtype), jnp.asarray(spread, dtype), inputs)
    )
