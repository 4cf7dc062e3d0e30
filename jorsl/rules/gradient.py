"""The recursive gradient of criterion (1): equations (4) and (5)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jaxtyping import PyTree

from jorsl.rules.contract import Params, ResidualFn, Scalar, Setting, inner, require, scalar_dtype, scaled
from jorsl.rules.forgetting import Forgetting, as_forgetting


class RecursiveGradientState(NamedTuple):
    gradient: Params
    forgetting: Scalar
    forgetting_state: PyTree


def recursive_gradient(forgetting: Setting | Forgetting) -> optax.GradientTransformationExtraArgs:
    """∇E(t) = λ ∇E(t−1) + g(t), where g is the newest sample's gradient: equations (4) and (5).

    Args:
        forgetting: λ, a number or a rule of section 3.5. Rules that watch the error need `residual_fn`.

    >>> rule = recursive_gradient(0.5)
    >>> gradient, state = rule.update(jnp.array(1.0), rule.init(jnp.array(0.0)))
    >>> print(rule.update(jnp.array(1.0), state)[0])
    1.5
    """
    rule = as_forgetting(forgetting)
    return optax.GradientTransformationExtraArgs(Partial(_init, rule), Partial(_update, rule))


def _init(rule: Forgetting, params: Params) -> RecursiveGradientState:
    zero = jnp.zeros((), scalar_dtype(params))
    return RecursiveGradientState(optax.tree.zeros_like(params), zero, rule.init(zero))


def _update(
    rule: Forgetting,
    updates: Params,
    state: RecursiveGradientState,
    params: Params | None = None,
    *,
    residual_fn: ResidualFn | None = None,
    **_: Any,
) -> tuple[Params, RecursiveGradientState]:
    def squared_error() -> Scalar:
        error = require("adaptive forgetting", params, residual_fn)(params)
        return inner(error, error)

    forgetting_state, forgetting = rule.step(state.forgetting_state, squared_error)
    gradient = optax.tree.add(scaled(forgetting, state.gradient), updates)
    return gradient, RecursiveGradientState(gradient, forgetting, forgetting_state)
