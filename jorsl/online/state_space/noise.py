"""The noise levels of a Kalman filter, estimated from its own errors.

The size of the errors tells the measurement noise. Their correlation in time tells the process noise, since a filter
that trusts its model too much errs to one side for many rows. In the same way, parameters that keep moving one way
were held to be surer than they are.

Nothing here depends on the units of a state, a parameter or an output.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jorsl.rules.contract import Scalar, safe_ratio, safe_root
from jorsl.rules.gain import MAX_UNROLLED

NOISE_MEMORY = 50.0
"""The measurement noise is estimated over this many rows, as in `gauss_newton`. So it comes down slowly from its high
start, which keeps the filter from trusting the first rows, where its linearisation is poor."""
LARGEST_SURPRISE = 16.0
"""A squared error counts as at most this multiple of its expected size, so an outlier adds at most 30 % to r."""

FIRST_SHARE = 0.1
"""The process noise starts as this share of each state's mean squared move, since the model starts out wrong."""
LEAST_SHARE = 1e-6
"""The share falls no lower. That costs an exact model almost nothing, and leaves a short way back up."""
MOST_SHARE = 1.0
"""The share rises no higher: the noise is then all that moves a state, and beyond that no model is learned."""
MOST_SHARE_IF_KNOWN = 10.0
"""With no parameters to learn, it may pass 1, without which a state that only the noise moves could not speed up."""
SHARE_RATE = 0.2
"""A row moves the share's logarithm by about this much, so it crosses its whole range in about a hundred rows."""
MOVE_MEMORY = 200.0
"""The rows over which a state's moves are averaged, which is long enough to span the rests between steps."""
SLOPE_MEMORY = 20.0
"""The rows over which the slope ∂ŷ/∂log q is averaged. It is short, since the slope's size changes along with q."""

TREND_MEMORY = 100.0
"""The rows over which the parameters' steps are summed, to see whether they have a trend."""
TREND_LIMIT = 4.0
"""They have one if the sum's square is this many times what independent steps would give: two standard deviations."""
WIDENING = 1.05
"""While they have one, their variances grow by this factor in each row, which doubles them in 14 rows."""

Outputs = Float[Array, " outputs"]
States = Float[Array, " states"]
Parameters = Float[Array, " parameters"]


class Innovations(NamedTuple):
    """What each output brought in one row, as they were taken in one after another. A missing one has zeros."""

    observed: Bool[Array, " outputs"]
    error: Outputs
    """The error e that was left by the outputs before."""
    surprise: Outputs
    """e² as a multiple of its expected size."""
    slope: Float[Array, "outputs states"]
    """h, the gradient of ŷ by the state."""
    kalman_gain: Float[Array, "outputs states"]
    """K, the correction of the state for an error of 1."""
    correction: Float[Array, "outputs states"]
    """The correction that was made, which is K e unless e was an outlier."""


class ProcessNoiseState(NamedTuple):
    """The process noise is Q = q diag(`squared_move`), where q is called the share."""

    log_share: Scalar
    squared_move: States
    """The recent mean square of each estimated state's change in one row."""
    sensitivity: States
    """ψ, which is in proportion to the derivative of the predicted state by log q."""
    squared_slope: Outputs
    """The recent mean square of hᵀψ."""
    trend: Parameters
    """The recent sum of each parameter's steps."""
    trend_variance: Parameters
    """The variance that this sum would have if the steps were independent."""
    rows: Scalar


def estimate_measurement_noise(
    noise: Outputs, samples: Outputs, seen: Innovations
) -> tuple[Outputs, Outputs]:
    """Scales each r by the running mean of e² / s, which is 1 when r is right, and counts the samples behind it."""
    samples = jnp.minimum(samples + seen.observed.astype(samples.dtype), NOISE_MEMORY - 1)
    excess = jnp.minimum(seen.surprise, LARGEST_SURPRISE) - 1
    return jnp.where(seen.observed, noise * (1 + excess / (samples + 1)), noise), samples


def start_process_noise(states: int, parameters: int, outputs: int, dtype: DTypeLike) -> ProcessNoiseState:
    """Returns the estimate of the process noise before the first row."""
    return ProcessNoiseState(
        log_share=jnp.asarray(math.log(FIRST_SHARE), dtype),
        squared_move=jnp.zeros(states, dtype),
        sensitivity=jnp.zeros(states, dtype),
        squared_slope=jnp.zeros(outputs, dtype),
        trend=jnp.zeros(parameters, dtype),
        trend_variance=jnp.zeros(parameters, dtype),
        rows=jnp.zeros((), dtype),
    )


def estimate_process_noise(
    state: ProcessNoiseState, seen: Innovations, move: States, jacobian: Float[Array, "states states"]
) -> tuple[ProcessNoiseState, States]:
    """Returns the new estimate and the diagonal of Q, after a row in which the estimated state made this `move`.

    A larger q gives a larger gain K. So this is a recursive prediction-error method for log q, with A as the
    transition's `jacobian`, and with e and hᵀψ each in units of its own standard deviation:

        log q ← log q + `SHARE_RATE` e hᵀψ
        ψ ← A (ψ − K hᵀψ + K e)
    """

    def correct(sensitivity: States, output: Innovations) -> tuple[States, Scalar]:
        slope = output.slope @ sensitivity
        return sensitivity - output.kalman_gain * slope + output.correction, slope

    sensitivity, slope = jax.lax.scan(
        correct, state.sensitivity, seen, unroll=len(seen.error) <= MAX_UNROLLED
    )
    rows = jnp.minimum(state.rows + 1, MOVE_MEMORY)
    squared_slope = state.squared_slope + (slope**2 - state.squared_slope) / jnp.minimum(rows, SLOPE_MEMORY)
    squared_slope = jnp.where(seen.observed, squared_slope, state.squared_slope)
    squared_score = jnp.minimum(seen.surprise, LARGEST_SURPRISE) * safe_ratio(slope**2, squared_slope)
    score = jnp.sign(seen.error) * jnp.sign(slope) * safe_root(squared_score)
    evidence = jnp.sum(score) / math.sqrt(len(score))
    most = MOST_SHARE if state.trend.size else MOST_SHARE_IF_KNOWN
    log_share = jnp.clip(state.log_share + SHARE_RATE * evidence, math.log(LEAST_SHARE), math.log(most))

    squared_move = state.squared_move + (move**2 - state.squared_move) / rows
    state = state._replace(
        log_share=log_share,
        squared_move=squared_move,
        sensitivity=jacobian @ sensitivity,
        squared_slope=squared_slope,
        rows=rows,
    )
    return state, jnp.exp(log_share) * squared_move


def watch_for_trend(state: ProcessNoiseState, step: Parameters) -> tuple[ProcessNoiseState, Scalar]:
    """Takes in the parameters' newest `step`, and returns the factor by which their variances should grow.

    The steps of a filter whose covariance is right are uncorrelated. With λ = 1 − 1 / `TREND_MEMORY`,

        m ← λ m + Δθ        v ← λ² v + Δθ²

    and m² / v is then 1 on average.
    """
    forgetting = 1 - 1 / TREND_MEMORY
    trend = forgetting * state.trend + step
    variance = forgetting**2 * state.trend_variance + step**2
    moving = jnp.sum(variance > 0, dtype=step.dtype)
    has_trend = jnp.sum(safe_ratio(trend**2, variance)) > TREND_LIMIT * moving
    # A row that teaches nothing, as in a gap, leaves m² / v as it was, and is no new sign of a trend.
    has_trend &= (step != 0).any()
    widening = jnp.where(has_trend, WIDENING, jnp.ones_like(moving))
    return state._replace(trend=trend, trend_variance=variance), widening
