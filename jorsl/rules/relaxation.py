"""The share ρ of η* that the noise allows, learned as the weights are."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jorsl.rules.contract import Params, Scalar, inner, safe_ratio, safe_root, scalar_dtype, scaled

META_RATE = 0.2
LEAST, MOST = 0.005, 1.25
"""The bounds of ρ. A little more than η* gets ahead of an error that moves smoothly; below 2 it still shrinks it."""
UNDONE = 1.5
"""A step undoes earlier ones along every row of J, so the gradient, which stands for them all, counts extra."""
RECENT, USUAL = 20, 300
"""The memories of the running means, in samples."""
CHANCE = 1.5
"""Noise alone seldom takes the recent error past this multiple of the usual one."""


class RelaxationState(NamedTuple):
    log_share: Scalar
    """r, the part of log ρ that is learned."""
    sensitivity: Params
    """m = ∂θ/∂r."""
    usual_log_rate: Scalar
    recent_error: Scalar
    usual_error: Scalar
    samples: Scalar


def init_relaxation(params: Params) -> RelaxationState:
    zero = lambda: jnp.zeros((), scalar_dtype(params))
    return RelaxationState(zero(), optax.tree.zeros_like(params), zero(), zero(), zero(), zero())


def relax(
    state: RelaxationState, rate: Scalar, direction: Params, gradient: Params, squared_error: Scalar
) -> tuple[Scalar, RelaxationState]:
    """ρ for the step Δθ = −ρ η* ∇E, from η* as `rate`, ∇E as `direction`, and the newest sample's g and eᵀe.

    r ← r − 0.2 cos(g, m)
    ρ = max(eʳ √(usual η* / η*), 1 − 1.5 usual eᵀe / recent eᵀe)
    m ← m + Δθ − 1.5 ρ g gᵀm / gᵀg
    """
    state, log_rate = _with_sample(state, rate, squared_error)
    m = state.sensitivity
    slope, squared_length = inner(gradient, m), inner(gradient, gradient)
    # gᵀm is the error's derivative by r: it is negative if longer steps would have predicted this sample better.
    cosine = safe_ratio(slope, safe_root(squared_length) * safe_root(inner(m, m)))
    log_share = jnp.clip(state.log_share - META_RATE * cosine, math.log(LEAST), math.log(MOST))
    # η* is long where the sample says little, which is where noise does the most harm.
    learned = jnp.exp(log_share + (state.usual_log_rate - log_rate) / 2)
    # What is new in the error is not noise. This answers a change at once, however long r has been settling.
    new = safe_ratio(state.recent_error - CHANCE * state.usual_error, state.recent_error)
    share = jnp.minimum(jnp.maximum(learned, new), MOST)

    undone = scaled(UNDONE * share * safe_ratio(slope, squared_length), gradient)
    m = jax.tree.map(lambda m, step, undone: m + step - undone, m, scaled(-share * rate, direction), undone)
    return share, state._replace(log_share=log_share, sensitivity=m)


def _with_sample(
    state: RelaxationState, rate: Scalar, squared_error: Scalar
) -> tuple[RelaxationState, Scalar]:
    """The state with its running means brought up to date, and log |η*|. A sample with no step does not count."""
    counts = rate != 0
    log_rate = jnp.log(jnp.where(counts, jnp.abs(rate), 1))
    samples = jnp.minimum(state.samples + counts.astype(rate.dtype), USUAL)

    def mean(old: Scalar, newest: Scalar, memory: int) -> Scalar:
        return jnp.where(counts, old + (newest.astype(old.dtype) - old) / jnp.clip(samples, 1, memory), old)

    return state._replace(
        usual_log_rate=mean(state.usual_log_rate, log_rate, USUAL),
        recent_error=mean(state.recent_error, squared_error, RECENT),
        usual_error=mean(state.usual_error, squared_error, USUAL),
        samples=samples,
    ), log_rate
