"""The analytically optimal learning rate η*: equation (7)."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from jorsl.rules.contract import (
    Params,
    ResidualFn,
    Scalar,
    Setting,
    check_range,
    inner,
    is_constant,
    require,
    safe_ratio,
    scalar_dtype,
    scaled,
)
from jorsl.rules.forgetting import Forgetting
from jorsl.rules.gradient import RecursiveGradientState, recursive_gradient
from jorsl.rules.relaxation import RelaxationState, init_relaxation, relax

LONGEST_STEP = 2.0
"""A step is trusted up to this multiple of the length of the step along the newest gradient alone."""


class OptimalRateState(NamedTuple):
    rate: Scalar
    recursion: RecursiveGradientState | None = None
    distrusted: Bool[Array, ""] | None = None
    relaxation: RelaxationState | None = None


def optimal_step_size(residual_fn: ResidualFn, params: Params, direction: Params) -> Scalar:
    """The step along `direction` that minimises the linearised squared error: equation (7).

    For the direction −∇E, `slope` is the paper's −(ζe − λε), at any depth.
    """
    error, slope = jax.jvp(residual_fn, (params,), (direction,))
    return safe_ratio(-inner(slope, error), inner(slope, slope)).astype(scalar_dtype(params))


def optimal_rate(
    forgetting: Setting | Forgetting = 0.0,
    *,
    restart: bool = True,
    relaxation: Setting | Literal["auto"] = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Sha and Bajic's optimiser, equations (2) to (7).

        ∇E(t) = λ ∇E(t−1) + g(t)
        η*(t) = (ζe − λε)ᵀ e / ‖ζe − λε‖²
        Δθ(t) = −ρ η*(t) ∇E(t)

    Args:
        forgetting: λ, a number or a rule of section 3.5. Anything but 0 keeps a copy of the gradient.
        restart: Drops the accumulated gradient when η* ≤ 0, or when the step would be over twice as long as
            with λ = 0. It costs a second `jvp`. `False` is the paper to the letter, which diverges as λ nears 1.
        relaxation: ρ. A half step averages noise better, and follows changes more slowly. `"auto"` learns the
            share that the noise allows, from 0.005 to 1.25. It keeps one more copy of the weights.

    >>> residual_fn = lambda w: 6.0 - 2.0 * w
    >>> w, rule = jnp.array(0.0), optimal_rate()
    >>> gradient = jax.grad(lambda w: 0.5 * residual_fn(w) ** 2)(w)
    >>> print(rule.update(gradient, rule.init(w), w, residual_fn=residual_fn)[0])
    3.0
    """
    if isinstance(relaxation, str) and relaxation != "auto":
        raise ValueError(f"relaxation must be a number or 'auto', got {relaxation!r}")
    check_range("relaxation", relaxation, 0, 2, above=True)
    share = None if isinstance(relaxation, str) else 1.0 * relaxation
    recursion = None if is_constant(forgetting, 0) else recursive_gradient(forgetting)
    return optax.GradientTransformationExtraArgs(
        Partial(_init, recursion, share), Partial(_descend, recursion, restart, share)
    )


def scale_by_optimal_rate(*, longest: Setting | None = 4.0) -> optax.GradientTransformationExtraArgs:
    """Scales any direction d by η* = (J d)ᵀ e / ‖J d‖², where J is the Jacobian of ŷ: equation (7).

    It goes after the sign flip, as optax's line searches do.

    Args:
        longest: η* has no bound when d barely changes ŷ, as Adam's direction often does, and long steps diverge.
            Once a step would be this many times as long as that of `optimal_rate()`, d is no longer trusted:
            from then on, the step is that of `optimal_rate()` projected on d. It costs a `vjp` and a second
            `jvp`; `None` is equation (7) to the letter.

    >>> papers_rule = optax.chain(recursive_gradient(0.5), optax.scale(-1), scale_by_optimal_rate(longest=None))
    >>> adam_without_a_rate = optax.chain(optax.adam(1.0), scale_by_optimal_rate())
    """
    check_range("longest", longest, 0, above=True)
    return optax.GradientTransformationExtraArgs(Partial(_init_scale), Partial(_scale, longest))


def _init(
    recursion: optax.GradientTransformationExtraArgs | None, share: Setting | None, params: Params
) -> OptimalRateState:
    return OptimalRateState(
        jnp.zeros((), scalar_dtype(params)),
        recursion and recursion.init(params),
        relaxation=init_relaxation(params) if share is None else None,
    )


def _init_scale(params: Params) -> OptimalRateState:
    return OptimalRateState(jnp.zeros((), scalar_dtype(params)), distrusted=jnp.zeros((), bool))


def _descend(
    recursion: optax.GradientTransformationExtraArgs | None,
    restart: bool,
    share: Setting | None,
    updates: Params,
    state: OptimalRateState,
    params: Params | None = None,
    *,
    residual_fn: ResidualFn | None = None,
    **_: Any,
) -> tuple[Params, OptimalRateState]:
    residual_fn = require("optimal_rate", params, residual_fn)
    gradient, memory = updates, None
    if recursion is not None:
        gradient, memory = recursion.update(updates, state.recursion, params, residual_fn=residual_fn)
    rate = -optimal_step_size(residual_fn, params, gradient)

    if memory is not None and restart:
        fresh_rate = -optimal_step_size(residual_fn, params, updates)
        trusted = (rate > 0) & (
            _squared_length(rate, gradient) <= _squared_length(LONGEST_STEP * fresh_rate, updates)
        )
        rate, gradient = optax.tree.where(trusted, (rate, gradient), (fresh_rate, updates))
        memory = memory._replace(gradient=gradient)

    relaxation = state.relaxation
    if relaxation is not None:
        error = residual_fn(params)
        share, relaxation = relax(relaxation, rate, gradient, updates, inner(error, error))
    rate = jnp.asarray(share, rate.dtype) * rate
    return scaled(-rate, gradient), OptimalRateState(rate, memory, relaxation=relaxation)


def _scale(
    longest: Setting | None,
    updates: Params,
    state: OptimalRateState,
    params: Params | None = None,
    *,
    residual_fn: ResidualFn | None = None,
    **_: Any,
) -> tuple[Params, OptimalRateState]:
    residual_fn = require("scale_by_optimal_rate", params, residual_fn)
    rate = optimal_step_size(residual_fn, params, updates)
    if longest is None:
        return scaled(rate, updates), state._replace(rate=rate)
    error, pull_back = jax.vjp(residual_fn, params)
    (gradient,) = pull_back(error)
    plain = optimal_step_size(residual_fn, params, gradient)
    too_long = _squared_length(rate, updates) > _squared_length(scaled(longest, plain), gradient)
    distrusted = too_long if state.distrusted is None else state.distrusted | too_long
    rate = jnp.where(distrusted, plain * safe_ratio(inner(gradient, updates), inner(updates, updates)), rate)
    return scaled(rate, updates), OptimalRateState(rate, distrusted=distrusted)


def _squared_length(rate: Scalar, direction: Params) -> Scalar:
    return rate**2 * inner(direction, direction)
