"""What the reference predicts from, and the directions in which a change is looked for."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jorsl.identifiers.detector.watched import lag_count, leading_channels

FILTER_POLES = (0.5, 0.75, 0.87, 0.94, 0.975)
"""Each input passes through these lags, whose sums imitate any lag of up to about 40 rows. The reference then need not
lean on the measured outputs, which follow a changed plant and would hide the change."""
UNITS_PER_CHANNEL = 8
"""The reference has this many tanh units for each channel, so that a smooth nonlinearity is not taken for a change."""
MAX_UNITS = 32
"""So many span the powers and products of four channels up to the third degree. More would cost more than they find."""
UNIT_SLOPE = 0.4
"""A unit's argument has about this spread. Gentle units span low powers and products, which suit most plants."""
MAX_UNIT_LAGS = 8
"""The units read the newest lags of at most this many channels. So few units could not map more."""
DIRECTION_MEMORY = 1000
"""A direction is standardised by its mean and variance over about this many rows."""
LARGEST_DIRECTION = 3.0
"""It is then clipped to this size, so that a few large moves cannot decide."""
LEAST_VARIANCE = 1e-12
"""A direction with no more variance than this never moves, and stays 0."""


class FeatureState(NamedTuple):
    filtered: Float[Array, "poles filtered_inputs"]
    mean: Float[Array, " signals"]
    variance: Float[Array, " signals"]
    rows: Float[Array, ""]
    """How many rows are in the `mean` and the `variance`, up to `DIRECTION_MEMORY`."""


class Features(NamedTuple):
    """What one row offers."""

    regressors: Float[Array, " features"]
    """The constant 1, the signals and the units. The signals are the watched lags and the filtered inputs."""
    directions: Float[Array, " 1+signals"]
    """The constant 1, and the signals standardised."""
    newest: Float[Array, " ranged"]
    """The newest lag of each filtered input, and then of the first outputs."""


def sizes(inputs: int, outputs: int) -> tuple[int, int]:
    """Returns the numbers of signals and of units."""
    signals = lag_count(inputs, outputs) + len(FILTER_POLES) * leading_channels(inputs, outputs)[0]
    return signals, min(UNITS_PER_CHANNEL * (inputs + outputs), MAX_UNITS)


def start(inputs: int, outputs: int, dtype: DTypeLike) -> FeatureState:
    """Returns the state before the first row, in NumPy."""
    zeros: Any = functools.partial(np.zeros, dtype=dtype)
    filtered, _ = leading_channels(inputs, outputs)
    signals, _ = sizes(inputs, outputs)
    return FeatureState(
        filtered=zeros((len(FILTER_POLES), filtered)),
        mean=zeros(signals),
        variance=zeros(signals),
        rows=zeros(()),
    )


def step(
    state: FeatureState,
    x: Float[Array, " regressors"],
    watched: Int[Any, "2 watched"],
    channels: tuple[int, int],
    follows_row: Bool[Array, ""],
) -> tuple[FeatureState, Features]:
    """Returns the features of the row whose regressors are `x`. Unless it `follows_row`, the filters start at rest."""
    newer, older = jnp.concatenate([jnp.zeros(1, x.dtype), x])[watched]
    lags = newer - older
    u = lags[: state.filtered.shape[1]]
    poles = jnp.where(follows_row, jnp.asarray(FILTER_POLES, x.dtype), 0)[:, None]
    filtered = poles * state.filtered + (1 - poles) * u[None]
    signals = jnp.concatenate([lags, (filtered - u[None]).ravel()])

    weights, biases = (jnp.asarray(part, x.dtype) for part in _unit_weights(*channels))
    units = jnp.tanh(lags[: len(weights)] @ weights + biases)

    rows = jnp.minimum(state.rows + 1, DIRECTION_MEMORY)
    mean = state.mean + (signals - state.mean) / rows
    variance = state.variance + ((signals - mean) ** 2 - state.variance) / rows
    standardised = (signals - mean) / jnp.sqrt(variance + LEAST_VARIANCE)
    directions = jnp.clip(standardised, -LARGEST_DIRECTION, LARGEST_DIRECTION)

    one = jnp.ones(1, x.dtype)
    found = Features(
        regressors=jnp.concatenate([one, signals, units]),
        directions=jnp.concatenate([one, directions]),
        newest=lags[: sum(leading_channels(*channels))],
    )
    return FeatureState(filtered, mean, variance, rows), found


def _unit_weights(
    inputs: int, outputs: int
) -> tuple[Float[np.ndarray, "lags units"], Float[np.ndarray, " units"]]:
    """Returns the units' fixed weights and biases. Saved states rest on them, and NumPy never changes this stream."""
    _, units = sizes(inputs, outputs)
    lags = min(inputs + outputs, MAX_UNIT_LAGS)
    drawn = np.random.RandomState(0).randn(1 + lags, units)
    return UNIT_SLOPE * drawn[1:] / np.sqrt(lags), drawn[0]
