"""Output-error models: a transfer function for each output, with a first-order disturbance added to it.

    A(q) x[t] = Σᵢ Bᵢ(q) φ(uᵢ[t − dᵢ]) + c

Here φ(u) is an input and a few tanh functions of it, and d is its dead time. `kalman` has the disturbance, and the
filter through which measured outputs correct both.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jorsl.pytrees import pytree_dataclass
from jorsl.simulators import kalman
from jorsl.simulators.interface import InputHistory, MemberWeights, Numbers, Outputs, State

# This constant gives a saved bank its meaning, so it is part of the file format.
ORDER = 4
"""The degree of A(q). A filter of lower order has zeros for the other coefficients."""

_Q_TO_DELTA = kalman.q_to_delta(ORDER)

Forcing = Float[Array, "filters outputs order+1"]
"""A row's inputs times each coefficient of the numerator."""


def features(
    knots: Numbers, width: Numbers, u: Numbers, xp: Any = jnp
) -> Float[Numbers, "*rows inputs features"]:
    """Returns φ(u), which is each input and then tanh((u − knot) / width), by the array library `xp`."""
    curves = xp.tanh((u[..., None] - knots) / width[:, None])
    return xp.concatenate([u[..., None], curves], axis=-1)


@pytree_dataclass
class Filters(kalman.KalmanMembers):
    """The filters as they run. All inputs of one share its state, which has `ORDER` entries before the disturbance."""

    knots: Float[Numbers, "inputs features-1"]
    width: Float[Numbers, " inputs"]
    delay: Int[Numbers, "#filters outputs inputs"]
    numerator: Float[Numbers, "filters outputs inputs features order+1"]
    """β, for each feature of each input."""
    offset: Float[Numbers, "filters outputs order+1"]
    denominator: Float[Numbers, "filters outputs order+1"]
    """α."""

    def forcing(self, inputs: InputHistory, age: Array | int) -> Forcing:
        if not inputs.size:
            return jnp.asarray(self.offset)
        delayed = inputs[age + self.delay, jnp.arange(inputs.shape[1])]
        terms = features(self.knots, self.width, delayed)[..., None] * self.numerator
        return jnp.sum(terms, axis=(2, 3)) + self.offset

    def at_rest(self, inputs: InputHistory, y: Outputs) -> State:
        s = kalman.states_at_rest(y, self.forcing(inputs, 0), self.denominator)
        return self.first_state(jnp.concatenate([s, jnp.zeros_like(s[..., :1])], axis=-1), y)

    def step(self, state: State, forcing: Forcing) -> tuple[State, Float[Array, "filters outputs"]]:
        return self.stepped(state, forcing, forcing[..., 0])

    def advanced(
        self, mean: Float[Array, "*some order+1"], forcing: Forcing | None = None
    ) -> Float[Array, "*some order+1"]:
        forcing = jnp.zeros(ORDER + 1, mean.dtype) if forcing is None else forcing
        s = kalman.next_states(mean[..., :-1], forcing, self.denominator)
        return jnp.concatenate([s, self.persistence[..., None] * mean[..., -1:]], axis=-1)

    def observed(self, mean: Float[Array, "*some order+1"]) -> Float[Array, "*some"]:
        return mean[..., 0] + mean[..., -1]


class FittedFilters(NamedTuple):
    """The filters as they are fitted and saved, in powers of q. Here a state is the last values of x, and then v."""

    delay: Int[np.ndarray, "filters outputs inputs"]
    numerator: Float[np.ndarray, "filters outputs inputs features order+1"]
    offset: Float[np.ndarray, "filters outputs"]
    feedback: Float[np.ndarray, "filters outputs order"]
    """The coefficients −a₁, −a₂, … of A(q)."""
    persistence: Float[np.ndarray, "filters outputs"]
    """The disturbance's pole ρ."""
    drift: Float[np.ndarray, "filters outputs order+1"]
    """The variance that each entry of the state gains in a row, which is 0 but for the disturbance."""
    noise: Float[np.ndarray, "filters outputs"]
    """The variance of e."""
    prior: Float[np.ndarray, "filters outputs order+1 order+1"]
    """The covariance of the first state, in which the disturbance is independent of the rest."""
    knots: Float[np.ndarray, "inputs features-1"]
    """The centres of each input's tanh functions."""
    width: Float[np.ndarray, " inputs"]
    """The width of those functions."""

    @property
    def size(self) -> int:
        return len(self.noise)

    def longest_input_lag(self, inputs: int) -> int:
        return int(self.delay.max(initial=0))

    def simulator(self, inputs: int, weights: MemberWeights) -> Filters:
        # Filters that share their dead times, as fitted ones do, need their features computed only once.
        is_shared = (self.delay == self.delay[:1]).all()
        unknown_rows = kalman.unknown_rows_of(self.delay, self._taps_of_pulse(), self.feedback[:, :, None])
        root = kalman.root_of_states(self.prior[..., :-1, :-1], self.feedback)
        return Filters(
            rows_needed=kalman.rows_to_start(unknown_rows, weights),
            input_rows=self.longest_input_lag(inputs) + 1,
            knots=self.knots,
            width=self.width,
            delay=self.delay[:1] if is_shared else self.delay,
            numerator=self.numerator @ _Q_TO_DELTA,
            offset=self.offset[..., None] * _Q_TO_DELTA[0],
            denominator=kalman.denominator_of(self.feedback) @ _Q_TO_DELTA,
            persistence=self.persistence,
            drift=self.drift[..., -1],
            noise=self.noise,
            unknown_rows=unknown_rows,
            is_fading=kalman.may_fade(self.feedback[:, :, None], self.persistence),
            first_root=np.pad(np.moveaxis(root, -2, 0), ((0, 0), (0, 0), (0, 0), (0, 1))),
            first_disturbance_variance=self.persistence**2 * self.prior[..., -1, -1] + self.drift[..., -1],
        )

    def _taps_of_pulse(self) -> Float[np.ndarray, "filters outputs inputs order+1"]:
        """Returns the numerators for a move of one spread, about the inputs' centres."""
        top = np.full(len(self.width), 0.5)
        height = features(self.knots, self.width, top, np) - features(self.knots, self.width, -top, np)
        return np.einsum("moifk,if->moik", self.numerator, height)
