"""A process model as a member of a bank: a transfer function of its own from each input to each output.

    Aᵢ(q) xᵢ[t] = Bᵢ(q) uᵢ[t − dᵢ] + bᵢ
    x[t] = c + Σᵢ xᵢ[t]

A path may integrate or be unstable. `kalman` has the disturbance, and the filter through which measured outputs
correct both.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jorsl.pytrees import pytree_dataclass
from jorsl.simulators import kalman
from jorsl.simulators.interface import START_TOLERANCE, InputHistory, MemberWeights, Numbers, Outputs, State

# This constant gives a saved bank its meaning, so it is part of the file format.
POLES = 2
"""The degree of each Aᵢ(q). A path of lower order has zeros for the other coefficients."""

_Q_TO_DELTA = kalman.q_to_delta(POLES)

Forcing = Float[Array, "1 outputs inputs poles+1"]
"""Each input times each coefficient of its numerator."""


@pytree_dataclass
class Paths(kalman.KalmanMembers):
    """The paths as they run. The state holds s₁ of every path, then s₂ of every path, and then the disturbance."""

    delay: Int[Numbers, "1 outputs inputs"]
    numerator: Float[Numbers, "1 outputs inputs poles+1"]
    """β."""
    bias: Float[Numbers, "1 outputs inputs poles+1"]
    denominator: Float[Numbers, "1 outputs inputs poles+1"]
    """α."""
    level: Float[Numbers, "1 outputs"]
    static_gain: Float[Numbers, "1 outputs inputs"]
    shares: Float[Numbers, "1 outputs inputs+1"]
    """How an output that is not where its inputs would hold it is shared among the paths and the disturbance."""

    def forcing(self, inputs: InputHistory, age: Array | int) -> Forcing:
        if not inputs.size:
            return jnp.asarray(self.bias)
        return inputs[age + self.delay, jnp.arange(inputs.shape[1])][..., None] * self.numerator + self.bias

    def at_rest(self, inputs: InputHistory, y: Outputs) -> State:
        steady = self.static_gain * inputs[0]
        parts = self.shares * (y - self.level - steady.sum(axis=-1))[..., None]
        s = kalman.states_at_rest(steady + parts[..., :-1], self.forcing(inputs, 0), self.denominator)
        return self.first_state(jnp.concatenate([s[..., 0], s[..., 1], parts[..., -1:]], axis=-1), y)

    def step(self, state: State, forcing: Forcing) -> tuple[State, Float[Array, "1 outputs"]]:
        return self.stepped(state, forcing, self.level + forcing[..., 0].sum(axis=-1))

    def advanced(
        self, mean: Float[Array, "*some states+1"], forcing: Forcing | None = None
    ) -> Float[Array, "*some states+1"]:
        forcing = jnp.zeros(POLES + 1, mean.dtype) if forcing is None else forcing
        s = jnp.stack(jnp.split(mean[..., :-1], POLES, axis=-1), axis=-1)
        s = kalman.next_states(s, forcing, self.denominator)
        return jnp.concatenate([s[..., 0], s[..., 1], self.persistence[..., None] * mean[..., -1:]], axis=-1)

    def observed(self, mean: Float[Array, "*some states+1"]) -> Float[Array, "*some"]:
        return mean[..., : self.delay.shape[-1]].sum(axis=-1) + mean[..., -1]


class FittedPaths(NamedTuple):
    """The paths as they are fitted and saved, in powers of q."""

    delay: Int[np.ndarray, "outputs inputs"]
    numerator: Float[np.ndarray, "outputs inputs poles+1"]
    bias: Float[np.ndarray, "outputs inputs"]
    """b, which is 0 but for an integrator."""
    feedback: Float[np.ndarray, "outputs inputs poles"]
    """The coefficients −a₁ and −a₂ of A(q)."""
    static_gain: Float[np.ndarray, "outputs inputs"]
    """It is 0 for an integrator."""
    prior: Float[np.ndarray, "outputs inputs poles poles"]
    """The covariance of each path's last two outputs before a start."""
    level: Float[np.ndarray, " outputs"]
    """c."""
    persistence: Float[np.ndarray, " outputs"]
    """The disturbance's pole ρ."""
    drift: Float[np.ndarray, " outputs"]
    """The variance of w."""
    noise: Float[np.ndarray, " outputs"]
    """The variance of e."""
    disturbance: Float[np.ndarray, " outputs"]
    """The variance of the disturbance at a start."""

    @staticmethod
    def idle(inputs: int, outputs: int) -> "FittedPaths":
        """Returns paths that always say 0, to keep the place of a process model that has no say."""
        return FittedPaths(
            delay=np.zeros((outputs, inputs), int),
            numerator=np.zeros((outputs, inputs, POLES + 1)),
            bias=np.zeros((outputs, inputs)),
            feedback=np.zeros((outputs, inputs, POLES)),
            static_gain=np.zeros((outputs, inputs)),
            prior=np.zeros((outputs, inputs, POLES, POLES)),
            level=np.zeros(outputs),
            persistence=np.zeros(outputs),
            drift=np.zeros(outputs),
            noise=np.ones(outputs),
            disturbance=np.zeros(outputs),
        )

    @property
    def size(self) -> int:
        return 1

    def longest_input_lag(self, inputs: int) -> int:
        return int(self.delay.max(initial=0))

    def simulator(self, inputs: int, weights: MemberWeights) -> Paths:
        may_drift = self.disturbance > START_TOLERANCE**2
        unknown_rows = kalman.unknown_rows_of(
            self.delay[None], self.numerator[None], self.feedback[None], may_drift
        )
        variances = np.column_stack([self.prior[..., 0, 0], self.disturbance])
        return Paths(
            rows_needed=kalman.rows_to_start(unknown_rows, weights),
            input_rows=self.longest_input_lag(inputs) + 1,
            persistence=self.persistence[None],
            drift=self.drift[None],
            noise=self.noise[None],
            unknown_rows=unknown_rows,
            is_fading=kalman.may_fade(self.feedback[None], self.persistence[None]),
            first_root=self._first_root(),
            first_disturbance_variance=self.disturbance[None],
            delay=self.delay[None],
            numerator=self.numerator[None] @ _Q_TO_DELTA,
            bias=self.bias[None, ..., None] * _Q_TO_DELTA[0],
            denominator=kalman.denominator_of(self.feedback[None]) @ _Q_TO_DELTA,
            level=self.level[None],
            static_gain=self.static_gain[None],
            shares=variances[None] / (variances.sum(axis=1, keepdims=True) + np.finfo(float).tiny),
        )

    def _first_root(self) -> Float[np.ndarray, "states 1 outputs states+1"]:
        """Returns a root of the first state's covariance, in which the paths are independent of one another."""
        outputs, inputs = self.delay.shape
        roots = kalman.root_of_states(self.prior, self.feedback)
        root = np.einsum("oirs,ij->riosj", roots, np.eye(inputs))
        root = root.reshape(POLES * inputs, 1, outputs, POLES * inputs)
        return np.pad(root, ((0, 0), (0, 0), (0, 0), (0, 1)))
