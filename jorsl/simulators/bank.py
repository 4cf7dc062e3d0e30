"""The bank of simulators as pure JAX functions. Its shapes depend only on the channels and the lags.

Every member runs free on its own, and their outputs are averaged. A measured output corrects each member's state.
"""

from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jorsl.simulators import filters
from jorsl.simulators.filters import Covariance, Filters, Numbers, Realisation

# The constants here give a saved bank its meaning, so they are part of the file format.
MEMORY = 20
"""The most lags of an output in a NARX member."""
HORIZONS = (2, 6, 20, 100)
"""The weights are known at these many rows since the last measurement, and are interpolated between them."""
EDGE = 1 / 6
"""The share of a network's range, at each end, over which its weight fades."""

Form = TypeVar("Form", Filters, Realisation)


class Networks(NamedTuple):
    """The NARX members, of which those with no output weights are ARX."""

    places: Int[Numbers, "networks regressors"]
    """Of the regressors, among a 1, the flattened outputs and the flattened inputs, each newest first."""
    linear: Float[Numbers, "networks outputs regressors"]
    hidden: Float[Numbers, "networks units regressors"]
    output: Float[Numbers, "networks outputs units"]
    low: Float[Numbers, "networks outputs"]
    high: Float[Numbers, "networks outputs"]


class Bank(NamedTuple, Generic[Form]):
    filters: Form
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
    filters: filters.State
    latest: Float[Array, "filters outputs"]
    """The filters' last outputs."""
    networks: Float[Array, "members memory outputs"]
    """Each member's own outputs, newest first."""
    horizon: Float[Array, " outputs"]
    """The rows since each output was measured."""


Runnable = Bank[Realisation]


def runnable(bank: Bank[Filters]) -> Runnable:
    return Bank(filters.realised(bank.filters), *bank[1:])


def features(
    knots: Numbers, width: Numbers, u: Numbers, xp: Any = jnp
) -> Float[Numbers, "*rows inputs features"]:
    """φ(u): each input and its curves, computed by the array library `xp`."""
    return xp.concatenate([u[..., None], xp.tanh((u[..., None] - knots) / width[:, None])], axis=-1)


def at_rest(bank: Runnable, inputs: Float[Array, "depth inputs"], y: Float[Array, " outputs"]) -> RunState:
    """The state after these inputs, newest first, if the outputs had stayed at `y`."""
    return RunState(
        inputs=inputs,
        filters=filters.at_rest(bank.filters, _forcing(bank, inputs), y),
        latest=jnp.broadcast_to(y, bank.filters.noise.shape),
        networks=jnp.broadcast_to(y, (len(bank.networks.places), MEMORY, len(y))),
        horizon=jnp.zeros_like(y),
    )


def step(
    bank: Runnable, state: RunState, u: Float[Array, " inputs"]
) -> tuple[RunState, Float[Array, "members outputs"]]:
    """One row of free run, and each member's outputs."""
    inputs = jnp.concatenate([u[None], state.inputs[:-1]])
    own, latest = filters.step(bank.filters, state.filters, _forcing(bank, inputs))
    y_hat = jax.vmap(_network, (0, None, 0))(bank.networks, inputs, state.networks)
    networks = jnp.concatenate([y_hat[:, None], state.networks[:, :-1]], axis=1)
    return RunState(inputs, own, latest, networks, state.horizon + 1), jnp.concatenate([latest, y_hat])


def combine(bank: Bank, state: RunState, y_hat: Float[Array, "members outputs"]) -> Float[Array, " outputs"]:
    """The members' trimmed weighted mean, in the state that `step` gave with them."""
    knots = jnp.log(jnp.array(HORIZONS, y_hat.dtype))[:, None]
    passed = jnp.clip((jnp.log(state.horizon) - knots[:-1]) / jnp.diff(knots, axis=0), 0, 1)
    weights = bank.weights[0] + jnp.sum(passed[:, None] * jnp.diff(bank.weights, axis=0), axis=0)
    weights *= jnp.concatenate([jnp.ones_like(state.latest), trust(bank, y_hat[len(state.latest) :])])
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


def trust(bank: Bank, y_hat: Float[Array, "networks outputs"]) -> Float[Array, "networks outputs"]:
    """A network loses its weight as it nears its bounds, by which it has diverged or knows nothing."""
    low, high = bank.networks.low, bank.networks.high
    return jnp.clip(jnp.minimum(y_hat - low, high - y_hat) / (EDGE * (high - low)), 0, 1)


def measure(
    bank: Runnable, state: RunState, covariance: Covariance, y: Float[Array, " outputs"]
) -> tuple[RunState, Covariance]:
    """Corrects the state that `step` gave by that row's outputs, of which any may be NaN.

    A network takes them as its own, and a filter is corrected as Kalman's is.
    """
    seen: Bool[Array, " outputs"] = jnp.isfinite(y)
    error = jnp.where(seen, y, 0) - state.latest
    own, covariance = filters.corrected(bank.filters, state.filters, covariance, error, seen)
    newest = jnp.where(seen, y, state.networks[:, 0])
    networks = jnp.concatenate([newest[:, None], state.networks[:, 1:]], axis=1)
    return state._replace(
        filters=own, networks=networks, horizon=jnp.where(seen, 0, state.horizon)
    ), covariance


def _forcing(bank: Runnable, inputs: Float[Array, "depth inputs"]) -> filters.Forcing:
    own = bank.filters
    delayed = inputs[own.delay, jnp.arange(inputs.shape[1])] if inputs.size else own.delay * 0.0
    return (
        jnp.sum(features(bank.knots, bank.width, delayed)[..., None] * own.numerator, axis=(2, 3))
        + own.offset
    )


def _network(
    own: Networks, inputs: Float[Array, "depth inputs"], outputs: Float[Array, "memory outputs"]
) -> Array:
    x = jnp.concatenate([jnp.ones(1, inputs.dtype), outputs.ravel(), inputs.ravel()])[own.places]
    return jnp.clip(own.linear @ x + own.output @ jnp.tanh(own.hidden @ x), own.low, own.high)
