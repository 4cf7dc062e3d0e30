"""The variable forgetting factors of section 3.5."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import PyTree

from jorsl.rules.contract import Scalar, Setting, check_range, safe_ratio

SquaredError = Callable[[], Scalar]
"""Gives eᵀe. It is a function because only some factors need it, and with it a `residual_fn`."""


class Forgetting(NamedTuple):
    """A rule for λ(t): `init(zero) -> state` and `step(state, squared_error) -> (state, λ)`."""

    init: Callable[[Scalar], PyTree]
    step: Callable[[PyTree, SquaredError], tuple[PyTree, Scalar]]


def startup_forgetting(tau: Setting) -> Forgetting:
    """λ₁(t) = α λ₁(t−1) + 1 − α with α = exp(−1/τ): rises from λ₁(0) = 0 toward 1 over about `tau` samples."""
    check_range("tau", tau, 0, above=True)
    return Forgetting(Partial(_zero), Partial(_startup, 1.0 * tau))


def adaptive_forgetting(tau: Setting) -> Forgetting:
    """λ₂(t) = s(t−1) / s(t), where s averages eᵀe over about `tau` samples: falls when the error grows.

    s starts at the first eᵀe that is not zero. As in the paper, λ₂ is above 1 while the error shrinks.
    """
    check_range("tau", tau, 1, above=True)
    return Forgetting(Partial(_zero), Partial(_adaptive, 1.0 * tau))


def variable_forgetting(tau: Setting) -> Forgetting:
    """λ(t) = λ₁(t) λ₂(t), the product of `startup_forgetting` and `adaptive_forgetting`."""
    return Forgetting(Partial(_zeros), Partial(_product, startup_forgetting(tau), adaptive_forgetting(tau)))


def as_forgetting(forgetting: Setting | Forgetting) -> Forgetting:
    """A number as the rule that always gives it."""
    if isinstance(forgetting, Forgetting):
        return forgetting
    if callable(forgetting):
        raise TypeError(
            "forgetting must be a number or a rule such as variable_forgetting(100), got a function; "
            "for a schedule, use optax.inject_hyperparams"
        )
    check_range("forgetting", forgetting, 0, 1)
    return Forgetting(Partial(_zero), Partial(_constant, 1.0 * forgetting))


def _zero(zero: Scalar) -> Scalar:
    return zero


def _zeros(zero: Scalar) -> tuple[Scalar, Scalar]:
    return zero, zero


def _constant(factor: Setting, zero: Scalar, _: SquaredError) -> tuple[Scalar, Scalar]:
    return zero, jnp.asarray(factor, zero.dtype)


def _startup(tau: Setting, previous: Scalar, _: SquaredError) -> tuple[Scalar, Scalar]:
    alpha = jnp.exp(-1 / jnp.asarray(tau, previous.dtype))
    factor = alpha * previous + 1 - alpha
    return factor, factor


def _adaptive(tau: Setting, previous: Scalar, squared_error: SquaredError) -> tuple[Scalar, Scalar]:
    tau, newest = jnp.asarray(tau, previous.dtype), squared_error().astype(previous.dtype)
    previous = jnp.where(previous > 0, previous, newest)
    average = (tau - 1) / tau * previous + newest / tau
    return average, jnp.where(average > 0, safe_ratio(previous, average), 1)


def _product(
    first: Forgetting, second: Forgetting, state: PyTree, squared_error: SquaredError
) -> tuple[PyTree, Scalar]:
    first_state, first_factor = first.step(state[0], squared_error)
    second_state, second_factor = second.step(state[1], squared_error)
    return (first_state, second_state), first_factor * second_factor
