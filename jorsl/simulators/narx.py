"""The bank's NARX members: ŷ = W x + V tanh(U x), where x holds a 1 and lagged inputs and outputs.

They run with W and U split in two, since what the inputs add can be found for many rows at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jorsl.simulators.filters import Numbers

MEMORY = 20
"""The most lags of an output. It gives a saved bank its meaning, so it is part of the file format."""
USUALLY_CURVED = 4
"""The last so many are run with their hidden units even if those are 0, which keeps the shapes from fit to fit."""

Past = Float[Array, "networks memory outputs"]
"""Each member's own outputs, newest first."""
Forcing = Float[Array, " nets"]
"""What the 1 and the inputs add to W x for every member, and then to U x for the curved ones."""


class Networks(NamedTuple):
    """As they are fitted and saved. Those with no output weights are ARX."""

    places: Int[Numbers, "networks regressors"]
    """Of the regressors, among a 1, the flattened outputs and the flattened inputs, each newest first."""
    linear: Float[Numbers, "networks outputs regressors"]
    hidden: Float[Numbers, "networks units regressors"]
    output: Float[Numbers, "networks outputs units"]
    low: Float[Numbers, "networks outputs"]
    high: Float[Numbers, "networks outputs"]


class Realisation(NamedTuple):
    taps: Int[Numbers, " taps"]
    """The flattened inputs that any member reads."""
    forward: Float[Numbers, "taps nets"]
    bias: Float[Numbers, " nets"]
    linear: Float[Numbers, "networks outputs memory*outputs"]
    hidden: Float[Numbers, "curved units memory*outputs"]
    output: Float[Numbers, "curved outputs units"]
    low: Float[Numbers, "networks outputs"]
    high: Float[Numbers, "networks outputs"]


def realised(own: Networks, inputs: int) -> Realisation:
    (count, _, size), fed = own.linear.shape, MEMORY * own.linear.shape[1]
    first = np.flatnonzero(own.output.any(axis=(1, 2))).min(initial=max(count - USUALLY_CURVED, 0))
    taps = np.unique(own.places[own.places > fed]) - fed - 1
    # The members' lags mostly overlap, so this too stays the same from fit to fit.
    room = size * max(-(-len(taps) // size), bool(inputs))
    columns = np.where(own.places > fed, fed + 1 + np.searchsorted(taps, own.places - fed - 1), own.places)
    linear, hidden = (
        weights @ np.eye(1 + fed + room)[places]
        for weights, places in ((own.linear, columns), (own.hidden[first:], columns[first:]))
    )
    nets = np.concatenate([side.reshape(-1, side.shape[-1]) for side in (linear, hidden)]).T
    linear, hidden = linear[..., 1 : 1 + fed], hidden[..., 1 : 1 + fed]
    taps = np.pad(taps, (0, room - len(taps)))
    return Realisation(taps, nets[1 + fed :], nets[0], linear, hidden, own.output[first:], own.low, own.high)


def forcing(own: Realisation, inputs: Float[Array, "depth inputs"], age: Array | int) -> Forcing:
    """Of the row that is `age` before the newest of these inputs."""
    taps = inputs.ravel()[age * inputs.shape[1] + own.taps] if inputs.size else inputs.ravel()
    return own.bias + taps @ own.forward


def step(own: Realisation, past: Past, forcing: Forcing) -> tuple[Past, Float[Array, "networks outputs"]]:
    fed, first = past.reshape(len(past), -1), len(past) - len(own.hidden)
    linear, hidden = jnp.split(forcing, [own.low.size])
    units = jnp.tanh(hidden.reshape(own.hidden.shape[:2]) + jnp.matvec(own.hidden, fed[first:]))
    curves = jnp.pad(jnp.matvec(own.output, units), ((first, 0), (0, 0)))
    y_hat = jnp.clip(linear.reshape(own.low.shape) + jnp.matvec(own.linear, fed) + curves, own.low, own.high)
    return jnp.concatenate([y_hat[:, None], past[:, :-1]], axis=1), y_hat
