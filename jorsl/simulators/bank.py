"""The bank of simulators as pure JAX functions. Its shapes depend only on the channels and the lags.

Every member runs free on its own, and their outputs are averaged. A measured output corrects each member's state.
"""

from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jorsl.simulators import filters, narx
from jorsl.simulators.filters import Covariance, Filters, Numbers
from jorsl.simulators.narx import MEMORY, Networks

# The constants here give a saved bank its meaning, so they are part of the file format.
HORIZONS = (2, 6, 20, 100)
"""The weights are known at these many rows since the last measurement, and are interpolated between them."""
EDGE = 1 / 6
"""The share of a network's range, at each end, over which its weight fades."""

OfFilters = TypeVar("OfFilters", Filters, filters.Realisation)
OfNetworks = TypeVar("OfNetworks", Networks, narx.Realisation)


class Bank(NamedTuple, Generic[OfFilters, OfNetworks]):
    filters: OfFilters
    networks: OfNetworks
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
    networks: narx.Past
    horizon: Float[Array, " outputs"]
    """The rows since each output was measured."""


Runnable = Bank[filters.Realisation, narx.Realisation]
Forcing = tuple[filters.Forcing, narx.Forcing]


def runnable(bank: Bank[Filters, Networks]) -> Runnable:
    return Bank(filters.realised(bank.filters), narx.realised(bank.networks, len(bank.width)), *bank[2:])


def features(
    knots: Numbers, width: Numbers, u: Numbers, xp: Any = jnp
) -> Float[Numbers, "*rows inputs features"]:
    """φ(u): each input and its curves, computed by the array library `xp`."""
    return xp.concatenate([u[..., None], xp.tanh((u[..., None] - knots) / width[:, None])], axis=-1)


def at_rest(bank: Runnable, inputs: Float[Array, "depth inputs"], y: Float[Array, " outputs"]) -> RunState:
    """The state after these inputs, newest first, if the outputs had stayed at `y`."""
    return RunState(
        inputs=inputs,
        filters=filters.at_rest(bank.filters, forcing(bank, inputs)[0], y),
        latest=jnp.broadcast_to(y, bank.filters.noise.shape),
        networks=jnp.broadcast_to(y, (len(bank.networks.low), MEMORY, len(y))),
        horizon=jnp.zeros_like(y),
    )


def step(
    bank: Runnable, state: RunState, u: Float[Array, " inputs"]
) -> tuple[RunState, Float[Array, "members outputs"]]:
    """One row of free run, and each member's outputs."""
    inputs = jnp.concatenate([u[None], state.inputs[:-1]])
    return forced(bank, state._replace(inputs=inputs), forcing(bank, inputs))


def forcing(bank: Runnable, inputs: Float[Array, "depth inputs"], age: Array | int = 0) -> Forcing:
    """All that the members take from these inputs, newest first, in the row that is `age` before the newest."""
    own = bank.filters
    delayed = inputs[age + own.delay, jnp.arange(inputs.shape[1])] if inputs.size else own.delay * 0.0
    terms = features(bank.knots, bank.width, delayed)[..., None] * own.numerator
    return jnp.sum(terms, axis=(2, 3)) + own.offset, narx.forcing(bank.networks, inputs, age)


def forced(
    bank: Runnable, state: RunState, forcing: Forcing
) -> tuple[RunState, Float[Array, "members outputs"]]:
    """The rest of `step`, which alone must go row by row."""
    own, latest = filters.step(bank.filters, state.filters, forcing[0])
    networks, y_hat = narx.step(bank.networks, state.networks, forcing[1])
    return RunState(state.inputs, own, latest, networks, state.horizon + 1), jnp.concatenate([latest, y_hat])


def combine(
    bank: Bank, horizon: Float[Array, " outputs"], y_hat: Float[Array, "members outputs"]
) -> Float[Array, " outputs"]:
    """The members' trimmed weighted mean, at the `horizon` of the state that `step` gave with them."""
    knots = jnp.log(jnp.array(HORIZONS, y_hat.dtype))[:, None]
    passed = jnp.clip((jnp.log(horizon) - knots[:-1]) / jnp.diff(knots, axis=0), 0, 1)
    weights = bank.weights[0] + jnp.sum(passed[:, None] * jnp.diff(bank.weights, axis=0), axis=0)
    of_filters, of_networks = jnp.split(y_hat, [len(bank.filters.noise)])
    weights *= jnp.concatenate([jnp.ones_like(of_filters), trust(bank, of_networks)])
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
