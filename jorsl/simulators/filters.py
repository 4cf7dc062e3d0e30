"""The bank's output-error members, each a transfer function with a first-order disturbance at its output.

They run in powers of δ = q − 1, with a square root of their covariance. In powers of q, or with the covariance
itself, a few poles near 1 would leave no digit in float32, and few in float64.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# The constants here give a saved bank its meaning, so they are part of the file format.
ORDER = 4
FADING = 0.98
"""Each measurement makes older ones count this much less, or a slow plant's state would stop following them."""

Numbers = Any
"""An array of JAX or of NumPy."""
Forcing = Float[Array, "filters outputs order+1"]
"""A row's inputs times each coefficient of the numerator."""

_IN_DELTA = np.array([[math.comb(k, j) for j in range(ORDER, -1, -1)] for k in range(ORDER, -1, -1)], float)
"""Takes a polynomial's coefficients in q to those in δ, the highest power first."""


class Filters(NamedTuple):
    """As they are fitted and saved. Each output's state is its last `ORDER` values, and then the disturbance."""

    delay: Int[Numbers, "filters outputs inputs"]
    numerator: Float[Numbers, "filters outputs inputs features order+1"]
    offset: Float[Numbers, "filters outputs"]
    feedback: Float[Numbers, "filters outputs order"]
    """−a₁, −a₂, …"""
    persistence: Float[Numbers, "filters outputs"]
    """The disturbance's pole."""
    drift: Float[Numbers, "filters outputs order+1"]
    """The variance that each entry of the state gains in a row, which is 0 but for the disturbance."""
    noise: Float[Numbers, "filters outputs"]
    prior: Float[Numbers, "filters outputs order+1 order+1"]
    """The covariance of the first state, in which the disturbance is independent of the rest."""


class Covariance(NamedTuple):
    """Of the next row's state: rootᵀ root, with `own` added to the disturbance's variance."""

    root: Float[Numbers, "order filters outputs order+1"]
    own: Float[Numbers, "filters outputs"]


class Realisation(NamedTuple):
    """The same filters in observer form: y = s₁ + β₀u, and δsₖ = sₖ₊₁ + βₖu − αₖy."""

    delay: Int[Numbers, "#filters outputs inputs"]
    numerator: Float[Numbers, "filters outputs inputs features order+1"]
    offset: Float[Numbers, "filters outputs order+1"]
    denominator: Float[Numbers, "filters outputs order+1"]
    persistence: Float[Numbers, "filters outputs"]
    drift: Float[Numbers, "filters outputs"]
    noise: Float[Numbers, "filters outputs"]
    prior: Covariance


State = Float[Array, "filters outputs order+1"]
"""For the next row: s, and then the disturbance."""


def realised(own: Filters) -> Realisation:
    denominator = np.concatenate([np.ones_like(own.offset)[..., None], -own.feedback], axis=-1)
    # Row j is the state that the output of j + 1 rows ago leaves.
    hankel = np.concatenate([own.feedback, 0 * own.feedback], axis=-1)[..., np.add.outer(*[range(ORDER)] * 2)]
    variances, axes = np.linalg.eigh(own.prior[..., :-1, :-1])
    root = (axes * np.sqrt(np.maximum(variances, 0))[..., None, :]).mT @ hankel @ _IN_DELTA[1:, 1:]
    prior = Covariance(
        np.moveaxis(np.concatenate([root, 0 * root[..., :1]], axis=-1), -2, 0),
        own.persistence**2 * own.prior[..., -1, -1] + own.drift[..., -1],
    )
    polynomials = own.numerator @ _IN_DELTA, own.offset[..., None] * _IN_DELTA[0], denominator @ _IN_DELTA
    delay = own.delay[:1] if (own.delay == own.delay[:1]).all() else own.delay
    return Realisation(delay, *polynomials, own.persistence, own.drift[..., -1], own.noise, prior)


def at_rest(own: Realisation, forcing: Forcing, y: Float[Array, " outputs"]) -> State:
    """The state if the inputs had stayed as they are, and the outputs at `y`."""
    excess = forcing - own.denominator * y[:, None]
    return excess[..., -1:] * jnp.array(_IN_DELTA[0], y.dtype) - excess


def step(own: Realisation, state: State, forcing: Forcing) -> tuple[State, Float[Array, "filters outputs"]]:
    return _advanced(own, state, forcing), _output(state) + forcing[..., 0]


def corrected(
    own: Realisation,
    state: State,
    covariance: Covariance,
    error: Float[Array, "filters outputs"],
    seen: Array,
) -> tuple[State, Covariance]:
    """Kalman's correction of the state that `step` gave, by the `error` of its output, in Potter's form.

    For a plant with no disturbance it finds the initial state by least squares.
    """
    is_disturbance = jnp.arange(ORDER + 1) == ORDER
    root = covariance.root * jnp.where(seen[:, None] & ~is_disturbance, FADING**-0.5, 1).astype(error.dtype)
    # To the root, the disturbance's own part is more noise.
    slopes, noise = seen * _output(root), covariance.own + own.noise
    variance, taken = jnp.sum(slopes**2, axis=0) + noise, seen * covariance.own / noise
    root -= (taken * slopes)[..., None] * is_disturbance
    root = _advanced(own, root, jnp.zeros(ORDER + 1, error.dtype))
    shared = jnp.sum(slopes[..., None] * root, axis=0)
    gain = shared / variance[..., None] + (own.persistence * taken)[..., None] * is_disturbance
    root -= (slopes / (variance + jnp.sqrt(variance * noise)))[..., None] * shared
    left = own.persistence**2 * jnp.where(seen, taken * own.noise, covariance.own) + own.drift
    return state + gain * error[..., None], Covariance(root, left)


def _advanced(own: Realisation, state: Float[Array, "*some order+1"], forcing: Array) -> Array:
    s, y = state[..., :-1], state[..., :1] + forcing[..., :1]
    later = jnp.concatenate([s[..., 1:], jnp.zeros_like(y)], axis=-1)
    change = later + (forcing - own.denominator * y)[..., 1:]
    return jnp.concatenate([s + change, own.persistence[..., None] * state[..., -1:]], axis=-1)


def _output(state: Float[Array, "*some order+1"]) -> Float[Array, "*some"]:
    return state[..., 0] + state[..., -1]
