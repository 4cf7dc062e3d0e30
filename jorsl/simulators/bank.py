"""The bank of simulators as pure JAX functions. Its shapes depend only on the channels and the lags.

Every member runs free on its own, and their outputs are averaged. A measured output corrects each member's state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# The constants here give a saved bank its meaning, so they are part of the file format.
ORDER = 4
"""The highest order of an output-error member."""
MEMORY = 20
"""The most lags of an output in a NARX member."""
HORIZONS = (2, 6, 20, 100)
"""The weights are known at these many rows since the last measurement, and are interpolated between them."""
FADING = 0.98
"""Each measurement makes older ones count this much less, or a slow plant's state would stop following them."""
EDGE = 1 / 6
"""The share of a network's range, at each end, over which its weight fades."""

Numbers = Any
"""An array of JAX or of NumPy."""


class Filters(NamedTuple):
    """The output-error members. Each output's state is its last `ORDER` values, and then a disturbance."""

    delay: Int[Numbers, "filters outputs inputs"]
    numerator: Float[Numbers, "filters outputs inputs features order+1"]
    offset: Float[Numbers, "filters outputs"]
    feedback: Float[Numbers, "filters outputs order"]
    """−a₁, −a₂, …"""
    persistence: Float[Numbers, "filters outputs"]
    """The disturbance's pole."""
    drift: Float[Numbers, "filters outputs order+1"]
    """The variance that each entry of the state gains in a row."""
    noise: Float[Numbers, "filters outputs"]
    prior: Float[Numbers, "filters outputs order+1 order+1"]
    """The covariance of the first state."""


class Networks(NamedTuple):
    """The NARX members, of which those with no output weights are ARX."""

    places: Int[Numbers, "networks regressors"]
    """Of the regressors, among a 1, the flattened outputs and the flattened inputs, each newest first."""
    linear: Float[Numbers, "networks outputs regressors"]
    hidden: Float[Numbers, "networks units regressors"]
    output: Float[Numbers, "networks outputs units"]
    low: Float[Numbers, "networks outputs"]
    high: Float[Numbers, "networks outputs"]


class Bank(NamedTuple):
    filters: Filters
    networks: Networks
    knots: Float[Numbers, "inputs features-1"]
    """The centres of the tanh functions of each input that a filter may use, beside the input itself."""
    width: Float[Numbers, " inputs"]
    weights: Float[Numbers, "horizons filters+networks outputs"]
    """At each of the `HORIZONS`."""
    trim: Float[Numbers, ""]
    """The share of the weight that is left out of the mean at each end."""


class RunState(NamedTuple):
    inputs: Float[Array, "depth inputs"]
    """Newest first."""
    pending: Float[Array, "members outputs order"]
    """What past inputs have yet to add to each filter's next outputs."""
    filters: Float[Array, "members outputs order+1"]
    networks: Float[Array, "members memory outputs"]
    """Each member's own outputs, newest first."""
    horizon: Float[Array, " outputs"]
    """The rows since each output was measured."""


Covariance = Float[Array, "members outputs order+1 order+1"]


def features(
    knots: Numbers, width: Numbers, u: Numbers, xp: Any = jnp
) -> Float[Numbers, "*rows inputs features"]:
    """φ(u): each input and its curves, computed by the array library `xp`."""
    return xp.concatenate([u[..., None], xp.tanh((u[..., None] - knots) / width[:, None])], axis=-1)


def at_rest(bank: Bank, inputs: Float[Array, "depth inputs"], y: Float[Array, " outputs"]) -> RunState:
    """The state after these inputs, newest first, if the outputs had stayed at `y`."""
    members, outputs = bank.filters.offset.shape
    forcing = _forcing(bank, inputs)[..., 1:]
    return RunState(
        inputs=inputs,
        pending=forcing @ jnp.tril(jnp.ones((ORDER, ORDER), y.dtype)),
        filters=jnp.broadcast_to(y[:, None] * (jnp.arange(ORDER + 1) < ORDER), (members, outputs, ORDER + 1)),
        networks=jnp.broadcast_to(y, (len(bank.networks.places), MEMORY, outputs)),
        horizon=jnp.zeros_like(y),
    )


def step(
    bank: Bank, state: RunState, u: Float[Array, " inputs"]
) -> tuple[RunState, Float[Array, "members outputs"]]:
    """One row of free run, and each member's outputs."""
    inputs = jnp.concatenate([u[None], state.inputs[:-1]])
    pending = _forcing(bank, inputs) + jnp.pad(state.pending, ((0, 0), (0, 0), (0, 1)))
    filters = _advanced(bank.filters, state.filters)
    filters += (jnp.arange(ORDER + 1) == 0) * (pending[..., 0] + bank.filters.offset)[..., None]
    y_hat = jax.vmap(_network, (0, None, 0))(bank.networks, inputs, state.networks)
    networks = jnp.concatenate([y_hat[:, None], state.networks[:, :-1]], axis=1)
    state = RunState(inputs, pending[..., 1:], filters, networks, state.horizon + 1)
    return state, jnp.concatenate([_output(filters), y_hat])


def combine(bank: Bank, state: RunState, y_hat: Float[Array, "members outputs"]) -> Float[Array, " outputs"]:
    """The members' trimmed weighted mean, in the state that `step` gave with them."""
    knots = jnp.log(jnp.array(HORIZONS, y_hat.dtype))[:, None]
    passed = jnp.clip((jnp.log(state.horizon) - knots[:-1]) / jnp.diff(knots, axis=0), 0, 1)
    weights = bank.weights[0] + jnp.sum(passed[:, None] * jnp.diff(bank.weights, axis=0), axis=0)
    # A network loses its weight as it nears its bounds, by which it has diverged or knows nothing.
    own, (low, high) = y_hat[-len(bank.networks.low) :], (bank.networks.low, bank.networks.high)
    trust = jnp.clip(jnp.minimum(own - low, high - own) / (EDGE * (high - low)), 0, 1)
    weights *= jnp.concatenate([jnp.ones_like(y_hat[: -len(own)]), trust])
    weights /= weights.sum(axis=0)
    # Comparing all pairs is quicker than sorting so few.
    is_earlier = jnp.tri(len(y_hat), k=-1, dtype=bool)[..., None]
    is_lower = jnp.where(is_earlier, y_hat[None] <= y_hat[:, None], y_hat[None] < y_hat[:, None])
    below, inside = (
        jnp.sum(is_lower * weights, axis=1),
        lambda share: jnp.clip(share, bank.trim, 1 - bank.trim),
    )
    kept = inside(below + weights) - inside(below)
    return jnp.sum(kept * y_hat, axis=0) / jnp.sum(kept, axis=0)


def measure(
    bank: Bank, state: RunState, covariance: Covariance, y: Float[Array, " outputs"]
) -> tuple[RunState, Covariance]:
    """Corrects the state that `step` gave by that row's outputs, of which any may be NaN.

    A network takes them as its own. A filter is corrected as Kalman's is, which for a plant with no disturbance
    finds the initial state by least squares.
    """
    seen: Bool[Array, " outputs"] = jnp.isfinite(y)
    y, own = jnp.where(seen, y, 0), bank.filters
    advanced = jax.vmap(_advanced, (None, -2), -1)
    covariance = advanced(own, advanced(own, covariance)) + own.drift[..., None] * jnp.eye(
        ORDER + 1, dtype=y.dtype
    )
    fading = jnp.where(seen[:, None] & (jnp.arange(ORDER + 1) < ORDER), FADING**-0.5, 1).astype(y.dtype)
    covariance = (covariance + covariance.mT) / 2 * fading[:, None] * fading[..., None]
    shared = _output(covariance)
    gain = seen[:, None] * shared / (jnp.maximum(_output(shared), 0) + own.noise)[..., None]
    newest = jnp.where(seen, y, state.networks[:, 0])
    state = state._replace(
        filters=state.filters + gain * (y - _output(state.filters))[..., None],
        networks=jnp.concatenate([newest[:, None], state.networks[:, 1:]], axis=1),
        horizon=jnp.where(seen, 0, state.horizon),
    )
    return state, covariance - gain[..., None] * shared[..., None, :]


def _forcing(bank: Bank, inputs: Float[Array, "depth inputs"]) -> Float[Array, "members outputs taps"]:
    delayed = (
        inputs[bank.filters.delay, jnp.arange(inputs.shape[1])] if inputs.size else bank.filters.delay * 0.0
    )
    return jnp.sum(features(bank.knots, bank.width, delayed)[..., None] * bank.filters.numerator, axis=(2, 3))


def _advanced(filters: Filters, state: Float[Array, "members outputs order+1"]) -> Array:
    newest = jnp.sum(filters.feedback * state[..., :-1], axis=-1, keepdims=True)
    return jnp.concatenate(
        [newest, state[..., :-2], filters.persistence[..., None] * state[..., -1:]], axis=-1
    )


def _output(state: Float[Array, "*members order+1"]) -> Float[Array, "*members"]:
    return state[..., 0] + state[..., -1]


def _network(
    own: Networks, inputs: Float[Array, "depth inputs"], outputs: Float[Array, "memory outputs"]
) -> Array:
    x = jnp.concatenate([jnp.ones(1, inputs.dtype), outputs.ravel(), inputs.ravel()])[own.places]
    return jnp.clip(own.linear @ x + own.output @ jnp.tanh(own.hidden @ x), own.low, own.high)
