"""What the linear members share: transfer functions in observer form, a disturbance, and a Kalman filter for both.

    v[t+1] = ρ v[t] + w[t]
    y[t] = x[t] + v[t] + e[t]

Here x is the transfer functions' output, and w and e are white. The members run in powers of δ = q − 1, with a square
root of their covariance. In powers of q, or with the covariance itself, a few poles near 1 would leave no digit in
float32, and few in float64. With α and β for the coefficients of the denominator and the numerator,

    x = s₁ + β₀u,    δsₖ = sₖ₊₁ + βₖu − αₖx
"""

import abc
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jorsl.pytrees import pytree_dataclass
from jorsl.records.filtering import through_poles
from jorsl.simulators.interface import (
    SHORT_DEAD_TIME,
    START_TOLERANCE,
    Members,
    MemberWeights,
    Numbers,
    Outputs,
    State,
)

# This constant gives a saved bank its meaning, so it is part of the file format.
FADING = 0.98
"""Each measurement makes older ones count this much less, or a slow plant's state would stop following them."""

_SETTLING_ROWS = 20
"""Once its inputs are known, a member needs this many measured rows to find its state through the noise."""
_SLIGHT_WEIGHT = START_TOLERANCE
"""A member with no more weight may be a spread off and leave the run within that tolerance, so it needs no start."""


@pytree_dataclass
class KalmanMembers(Members):
    """Linear members, whose state has these entries:

    - `mean` is the next row's s, and then its disturbance v.
    - `root` is a matrix R, and `disturbance_variance` a number p. The covariance of `mean` is RᵀR, with p added to
      the variance of v.
    - `y_hat` is the latest output, and `age` the number of rows since the start.
    """

    persistence: Float[Numbers, "members outputs"]
    """ρ."""
    drift: Float[Numbers, "members outputs"]
    """The variance of w."""
    noise: Float[Numbers, "members outputs"]
    """The variance of e."""
    unknown_rows: Int[Numbers, "members outputs"]
    """For this many rows after a start, a dead time still delivers inputs from before it."""
    is_fading: Bool[Numbers, "members outputs"]
    """Whether older measurements count less, by `FADING`."""
    first_root: Float[Numbers, "states members outputs states+1"]
    first_disturbance_variance: Float[Numbers, "members outputs"]

    @property
    def count(self) -> int:
        return len(self.noise)

    @abc.abstractmethod
    def advanced(
        self, mean: Float[Array, "*some states+1"], forcing: Array | None = None
    ) -> Float[Array, "*some states+1"]:
        """Returns s and v one row later, under a row's forcing or under none."""

    @abc.abstractmethod
    def observed(self, mean: Float[Array, "*some states+1"]) -> Float[Array, "*some"]:
        """Returns the state's part of the output."""

    def first_state(self, mean: Float[Array, "members outputs states+1"], y: Outputs) -> State:
        """Returns the state that has this mean, and has seen no measurement."""
        return {
            "mean": mean,
            "root": self.first_root,
            "disturbance_variance": self.first_disturbance_variance,
            "y_hat": jnp.broadcast_to(y, self.noise.shape),
            "age": jnp.zeros((), y.dtype),
        }

    def stepped(
        self, state: State, forcing: Array, direct: Array
    ) -> tuple[State, Float[Array, "members outputs"]]:
        """Does what `step` does. `direct` is the part of the output that does not pass through the state."""
        y_hat = self.observed(state["mean"]) + direct
        mean = self.advanced(state["mean"], forcing)
        return state | {"mean": mean, "y_hat": y_hat, "age": state["age"] + 1}, y_hat

    def measure(self, state: State, y: Outputs) -> State:
        """Corrects the state by a Kalman filter in Potter's square-root form.

        With F the transition, h the row that gives the output, and r the variance of the noise:

            a = R h,    σ² = aᵀa + r,    K = F Rᵀa / σ²
            mean ← mean + K (y − ŷ)
            R ← (R − a aᵀR / (σ² + σ √r)) Fᵀ

        The part p of the disturbance's variance is independent of the rest. It therefore counts as more noise in r,
        and takes the share p / r of the error that the rest leaves. For a plant with no disturbance, this finds the
        initial state by least squares.

        In the `unknown_rows`, an error may be that of the inputs which the start had to guess. The mean follows the
        outputs there, but the covariance stays at its prior, or the filter would grow sure of a wrong state.
        """
        is_measured = jnp.isfinite(y)
        error = jnp.where(is_measured, y, 0) - state["y_hat"]
        size = state["mean"].shape[-1]
        is_disturbance = jnp.arange(size) == size - 1
        fades = (is_measured & self.is_fading)[..., None] & ~is_disturbance
        root = state["root"] * jnp.where(fades, FADING**-0.5, 1).astype(error.dtype)

        projection = is_measured * self.observed(root)
        noise = state["disturbance_variance"] + self.noise
        error_variance = jnp.sum(projection**2, axis=0) + noise
        disturbance_share = is_measured * state["disturbance_variance"] / noise

        root -= (disturbance_share * projection)[..., None] * is_disturbance
        root = self.advanced(root)
        cross_covariance = jnp.sum(projection[..., None] * root, axis=0)
        gain = cross_covariance / error_variance[..., None]
        gain += (self.persistence * disturbance_share)[..., None] * is_disturbance
        shrinkage = projection / (error_variance + jnp.sqrt(error_variance * noise))
        remaining = jnp.where(is_measured, disturbance_share * self.noise, state["disturbance_variance"])
        root -= shrinkage[..., None] * cross_covariance
        disturbance_variance = self.persistence**2 * remaining + self.drift
        is_guessing = state["age"] <= self.unknown_rows
        return state | {
            "mean": state["mean"] + gain * error[..., None],
            "root": jnp.where(is_guessing[..., None], self.first_root, root),
            "disturbance_variance": jnp.where(
                is_guessing, self.first_disturbance_variance, disturbance_variance
            ),
        }


def q_to_delta(order: int) -> Float[np.ndarray, "order+1 order+1"]:
    """Returns the matrix that takes a polynomial's coefficients in q to those in δ, the highest power first."""
    return np.array([[math.comb(k, j) for j in range(order, -1, -1)] for k in range(order, -1, -1)], float)


def next_states(
    s: Float[Array, "*some order"],
    forcing: Float[Array, "... order+1"],
    denominator: Float[Numbers, "... order+1"],
) -> Float[Array, "*some order"]:
    """Returns the observer form's s one row later. The forcing is βu."""
    x = s[..., :1] + forcing[..., :1]
    shifted = jnp.concatenate([s[..., 1:], jnp.zeros_like(x)], axis=-1)
    return s + (shifted + (forcing - denominator * x)[..., 1:])


def states_at_rest(
    x: Float[Array, "*some"],
    forcing: Float[Array, "*some order+1"],
    denominator: Float[Numbers, "*some order+1"],
) -> Float[Array, "*some order"]:
    """Returns the s that follows if the forcing had always been this, and the output x."""
    excess = forcing - denominator * x[..., None]
    binomials = jnp.array(q_to_delta(excess.shape[-1] - 1)[0], excess.dtype)
    return (excess[..., -1:] * binomials - excess)[..., :-1]


def root_of_states(
    prior: Float[np.ndarray, "*some order order"], feedback: Float[np.ndarray, "*some order"]
) -> Float[np.ndarray, "*some order order"]:
    """Returns an R for which RᵀR is the covariance of s, from that of the last values of x.

    The `feedback` holds the coefficients −a₁, −a₂, … of A(q).
    """
    order = feedback.shape[-1]
    variances, axes = np.linalg.eigh(prior)
    root = (axes * np.sqrt(np.maximum(variances, 0))[..., None, :]).mT
    # Row j of this Hankel matrix is the state that the x of j + 1 rows ago leaves behind.
    padded = np.concatenate([feedback, np.zeros_like(feedback)], axis=-1)
    hankel = padded[..., np.add.outer(range(order), range(order))]
    return root @ hankel @ q_to_delta(order)[1:, 1:]


def denominator_of(feedback: Float[np.ndarray, "*some order"]) -> Float[np.ndarray, "*some order+1"]:
    """Returns A(q)."""
    return np.concatenate([np.ones_like(feedback[..., :1]), -feedback], axis=-1)


def may_fade(
    feedback: Float[np.ndarray, "members outputs parts order"],
    persistence: Float[np.ndarray, "members outputs"],
) -> Bool[np.ndarray, "members outputs"]:
    """Tells which filters stay stable under `FADING`. Each part is a transfer function with a state of its own.

    Fading makes a filter take the parts' poles for slower than they are. If that carries a slow pole past the
    disturbance's, the correction has the wrong sign, and drives the two apart without end. Between two slow parts, it
    inflates a difference that no output shows. In either case the filter must be a plain Kalman filter.
    """
    order = feedback.shape[-1]
    # The poles are the eigenvalues of a matrix with the feedback in its first row, and ones below its diagonal.
    companion = np.tile(np.eye(order, k=-1), (*feedback.shape[:-1], 1, 1))
    companion[..., 0, :] = feedback
    radii = np.abs(np.linalg.eigvals(companion))
    is_slow = radii > FADING
    would_pass_disturbance = (is_slow & (radii < persistence[..., None, None])).any(axis=(-2, -1))
    slow_parts = is_slow.any(axis=-1).sum(axis=-1)
    return ~would_pass_disturbance & (slow_parts <= 1)


def unknown_rows_of(
    delay: Int[np.ndarray, "members outputs inputs"],
    taps: Float[np.ndarray, "members outputs inputs order+1"],
    feedback: Float[np.ndarray, "members outputs #inputs order"],
    may_drift: Bool[np.ndarray, " outputs"] | bool = False,
) -> Int[np.ndarray, "members outputs"]:
    """Returns for how many rows inputs from before a start go on arriving, which is the longest dead time.

    A wrong guess at those inputs is a pulse of that length, whose height the numerator's `taps` include. An input does
    not count if such a pulse would hardly move the output. Nor does it if its dead time is short, unless the output
    `may_drift`: the filter would then take the pulse for a drift, and keep it for the whole run.
    """
    denominator = np.broadcast_to(denominator_of(feedback), taps.shape)
    matters = np.zeros(delay.shape, bool)
    harmless_delay = np.where(may_drift, 0, SHORT_DEAD_TIME)[..., None]
    for path in map(tuple, np.argwhere(delay > harmless_delay)):
        pulse = np.convolve(np.ones(delay[path]), taps[path])
        matters[path] = np.abs(through_poles(denominator[path], pulse)).max() > START_TOLERANCE
    return delay.max(axis=-1, where=matters, initial=0)


def rows_to_start(
    unknown_rows: Int[np.ndarray, "members outputs"], weights: MemberWeights
) -> Int[np.ndarray, ""]:
    """Returns the `rows_needed` of members with these weights."""
    longest = unknown_rows.max(where=weights > _SLIGHT_WEIGHT, initial=0)
    return np.array(longest + _SETTLING_ROWS if longest else 0)
