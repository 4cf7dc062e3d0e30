"""The gain matrix P of `gauss_newton`, kept positive and bounded in any precision.

Everything here is elementwise in P but for its products with h, so XLA rewrites P once a sample, in place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jorsl.rules.contract import Scalar, Setting, safe_ratio

CEILING = 100.0
"""Forgetting raises a weight's variance to at most this multiple of its prior."""

Vector = Float[Array, " weights"]
Matrix = Float[Array, "weights weights"]


class _Loosest(NamedTuple):
    """The weight whose variance is nearest its ceiling, with its column and row of P."""

    weight: Int[Array, ""]
    column: Vector
    row: Vector


class Gain(NamedTuple):
    """P during one sample, with the parts of it that are needed before it is written."""

    covariance: Matrix
    variances: Vector
    loosest: _Loosest | None
    """None if nothing is forgotten."""


def opened(covariance: Matrix, variances: Vector, prior: Vector, forgets: bool) -> Gain:
    """P at the start of a sample."""
    if not forgets:
        return Gain(covariance, variances, None)
    weight = jnp.argmax(safe_ratio(variances, prior))
    return Gain(covariance, variances, _Loosest(weight, covariance[:, weight], covariance[weight]))


def measure(
    gain: Gain, h: Vector, error: Scalar, noise: Scalar, outlier: Setting | None
) -> tuple[Gain, Vector, Scalar]:
    """Takes in one entry of the residual: the new P, the step, and e² as a multiple of its expected size."""
    left = gain.covariance @ h
    # Rounding skews P a little. Forgetting would amplify that without limit if P h also stood for hᵀP.
    right = left if gain.loosest is None else h @ gain.covariance
    # No sample may claim more precision than P can hold.
    variance = h @ left + noise + _rounding(h) * jnp.sum(h**2 * gain.variances)
    surprise = error**2 / variance
    if outlier is not None:
        variance *= jnp.maximum(1, surprise / jnp.asarray(outlier, h.dtype) ** 2)
    # Equal factors keep a symmetric P symmetric, wherever the compiler rounds both halves alike.
    scale = jax.lax.rsqrt(variance)
    return _less(gain, scale * left, scale * right), left * (error / variance), surprise


def let_time_pass(gain: Gain, forgetting: Scalar, drift: Vector, prior: Vector) -> tuple[Matrix, Vector]:
    """P / λ + diag(`drift`) and its diagonal, with each variance held under its bound."""
    growth = jnp.ones_like(forgetting)
    if gain.loosest is not None:
        gain = _reined_in(gain, gain.loosest, prior)
        growth = jnp.clip(
            CEILING / jnp.maximum(safe_ratio(gain.variances, prior).max(), 1), 1, 1 / forgetting
        )
    variances = growth * gain.variances
    variances += jnp.clip(prior - variances, 0, drift)
    # Shrinking the correlations by more than rounding can inflate them keeps P positive definite for ever.
    return with_diagonal(gain.covariance * (growth * (1 - _rounding(prior))), variances), variances


def with_diagonal(matrix: Matrix | Scalar, diagonal: Vector) -> Matrix:
    return jnp.where(jnp.eye(len(diagonal), dtype=bool), diagonal[:, None], matrix)


def _reined_in(gain: Gain, loosest: _Loosest, prior: Vector) -> Gain:
    """Takes the loosest weight back to its prior variance once it is halfway to its ceiling.

    It is measured as being where it is, which moves nothing. Directions that no sample excites thus stay
    bounded while the rest are forgotten at the full rate.
    """
    variance, wanted = gain.variances[loosest.weight], prior[loosest.weight]
    share = jnp.where(variance > CEILING / 2 * wanted, 1 - safe_ratio(wanted, variance), 0)
    return _less(gain, safe_ratio(share, variance) * loosest.column, loosest.row)


def _less(gain: Gain, left: Vector, right: Vector) -> Gain:
    """P − left rightᵀ."""
    loosest = gain.loosest
    if loosest is not None:
        weight, column, row = loosest
        loosest = _Loosest(weight, column - left * right[weight], row - left[weight] * right)
    # Rounding is relative to the variances as they were, so a little of what is taken from them stays.
    variances = gain.variances - (1 - _rounding(left)) * left * right
    return Gain(gain.covariance - jnp.outer(left, right), variances, loosest)


def _rounding(like: Vector) -> float:
    """A bound on what one update's rounding does to the eigenvalues of P's correlation matrix."""
    return float((2 + 2 * len(like) ** 0.5) * jnp.finfo(like.dtype).eps)
