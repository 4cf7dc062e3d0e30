"""A network and an optimiser, joined into one step that predicts first and then learns."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jorsl.networks import Network
from jorsl.rules.contract import Params, ResidualFn, inner, safe_ratio
from jorsl.rules.gain import without_gain_matrices
from jorsl.rules.gauss_newton import GaussNewtonState
from jorsl.rules.gradient import RecursiveGradientState
from jorsl.rules.optimal_rate import OptimalRateState


class Status(enum.IntEnum):
    """What happened at a sample. Where several apply, the highest is reported."""

    OK = 0
    MISSING = 1
    """Part of the sample was NaN or infinite. Whatever was there was learned from."""
    OUTLIER = 2
    """A value was far beyond anything expected. The fault screen of `identify` and `identifier` treats it as missing,
    and `state_space` gives it little weight. Other learners do not report it."""
    NUMERICAL = 3
    """The update was not finite, and the last good state was kept."""


class Trace(NamedTuple):
    """What `step` reports on one sample, and `run` on many, time first."""

    prediction: Float[Array, "*time outputs"]
    """ŷ, made before y was seen."""
    error: Float[Array, "*time outputs"]
    """y − ŷ."""
    rate: Float[Array, "*time"]
    """η*, or for any other optimiser the step's length along the gradient, which is η for SGD."""
    forgetting: Float[Array, "*time"]
    """λ, or 0 for an optimiser that has none."""
    status: Int[Array, "*time"]
    """A `Status`."""


class Learner(NamedTuple):
    """`init(key, x, y) -> state`, `step(state, x, y) -> (state, info)` and `predict(state, x) -> ŷ`."""

    init: Callable[[PRNGKeyArray, Array, Array], PyTree]
    step: Callable[[PyTree, Array, Array], tuple[PyTree, Trace]]
    predict: Callable[[PyTree, Array], Array]


class LearnerState(NamedTuple):
    params: Params
    opt_state: optax.OptState


def learner(network: Network, optimizer: optax.GradientTransformation | optax.MultiSteps) -> Learner:
    """Trains `network` on ½ eᵀe, one sample at a time, with any optax `optimizer`.

    The optimiser is offered `residual_fn`, and the `value`, `grad` and `value_fn` that optax's own ask for.
    Outputs that are NaN are left out of the error. A step that is not finite is not taken.

    >>> import jorsl
    >>> online = learner(jorsl.mlp(10), jorsl.optimal_rate())
    >>> x, y = jnp.ones(4), jnp.array([0.1, 0.2])
    >>> state, before = online.step(online.init(jax.random.key(0), x, y), x, y)
    >>> print(jnp.abs(y - online.predict(state, x)).max() < jnp.abs(before.error).max())
    True
    """
    if not (hasattr(network, "init") and hasattr(network, "apply")):
        raise TypeError(
            f"network must be a jorsl.Network, such as jorsl.mlp(10), got {type(network).__name__}"
        )
    optimizer = as_optimizer(optimizer)
    return Learner(
        Partial(_init, network, optimizer), Partial(_step, network, optimizer), Partial(_predict, network)
    )


def as_optimizer(optimizer: object) -> optax.GradientTransformationExtraArgs:
    if isinstance(optimizer, optax.MultiSteps):
        # Its own `gradient_transformation` would drop `residual_fn`.
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax transformation, such as jorsl.optimal_rate(), got {type(optimizer).__name__}"
        )
    return optax.with_extra_args_support(optimizer)


def _init(
    network: Network,
    optimizer: optax.GradientTransformation,
    key: PRNGKeyArray,
    x: Float[Array, " inputs"],
    y: Float[Array, " outputs"],
) -> LearnerState:
    x, y = jnp.asarray(x), jnp.asarray(y)
    if x.ndim != 1 or y.ndim != 1:
        raise ValueError(
            f"init takes one row of x and one of y, got shapes {x.shape} and {y.shape}; pass x[0], y[0]"
        )
    params = network.init(key, x, y)
    return LearnerState(params, optimizer.init(params))


def _predict(network: Network, state: LearnerState, x: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
    return network.apply(state.params, jnp.asarray(x))


def _step(
    network: Network,
    optimizer: optax.GradientTransformationExtraArgs,
    state: LearnerState,
    x: Float[Array, " inputs"],
    y: Float[Array, " outputs"],
) -> tuple[LearnerState, Trace]:
    x, y = jnp.asarray(x), jnp.asarray(y)
    # A model's state is NumPy's, in float64, which JAX may have to narrow.
    state = jax.tree.map(jnp.asarray, state)
    has_x = jnp.isfinite(x).all()
    observed = jnp.isfinite(y) & has_x
    # Zeros stand in for what is missing, so that no NaN reaches a derivative.
    x, target = jnp.where(has_x, x, 0), jnp.where(observed, y, 0)

    def residual_fn(params: Params) -> Float[Array, " outputs"]:
        return jnp.where(observed, target - network.apply(params, x), 0)

    # optax's line searches hand every extra argument on to value_fn, and refuse those that it does not take.
    def value_fn(params: Params, residual_fn: ResidualFn = residual_fn) -> Float[Array, ""]:
        return 0.5 * jnp.sum(residual_fn(params) ** 2)

    prediction = jnp.where(has_x, network.apply(state.params, x), jnp.nan)
    if prediction.shape != y.shape:
        raise ValueError(f"the network gives shape {prediction.shape} but y has shape {y.shape}")
    value, grads = jax.value_and_grad(value_fn)(state.params)
    updates, opt_state = optimizer.update(
        grads,
        state.opt_state,
        state.params,
        residual_fn=residual_fn,
        value=value,
        grad=grads,
        value_fn=value_fn,
    )
    learned = LearnerState(optax.apply_updates(state.params, updates), opt_state)

    finite = jnp.isfinite(value) & _is_sound(learned, state)
    taken = finite & observed.any()
    status = jnp.where(finite, jnp.where(observed.all(), Status.OK, Status.MISSING), Status.NUMERICAL)
    along_gradient = safe_ratio(-inner(updates, grads), inner(grads, grads))
    rate = _field(opt_state, "rate", (OptimalRateState,), along_gradient)
    forgetting = _field(
        opt_state, "forgetting", (RecursiveGradientState, GaussNewtonState), jnp.zeros_like(rate)
    )
    info = Trace(prediction, y - prediction, jnp.where(taken, rate, 0), forgetting, status.astype(jnp.int32))
    return jax.tree.map(lambda new, old: jnp.where(taken, new, old).astype(old.dtype), learned, state), info


def _is_sound(new: LearnerState, old: LearnerState) -> Bool[Array, ""]:
    """Whether the step brought in no NaN or infinity. Some optimisers start with one as a placeholder."""

    def floats(state: LearnerState) -> list[Array]:
        leaves = jax.tree.leaves(without_gain_matrices(state))
        return [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]

    checks = [jnp.isfinite(leaf).all() for leaf in floats(new._replace(opt_state=None))]
    pairs = zip(floats(new._replace(params=None)), floats(old._replace(params=None)), strict=True)
    checks += [(jnp.isfinite(leaf) | ~jnp.isfinite(before)).all() for leaf, before in pairs]
    return jax.tree.reduce(jnp.logical_and, checks)


def _field(opt_state: optax.OptState, name: str, kinds: tuple[type, ...], default: Array) -> Array:
    """The field `name` of the first state of one of these `kinds`, however deeply it is chained."""
    is_wanted = lambda node: isinstance(node, kinds)
    return next(
        (getattr(node, name) for node in jax.tree.leaves(opt_state, is_wanted) if is_wanted(node)), default
    )
