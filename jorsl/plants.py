"""Simulated benchmark plants. Each returns `(u, y)`, where row t holds u[t] and y[t]."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jorsl.rules.contract import check_range

Record = tuple[Float[Array, "steps inputs"], Float[Array, "steps outputs"]]


def sha_bajic(
    key: PRNGKeyArray,
    steps: int = 5000,
    noise: float = 1e-3,
    *,
    excitation: Literal["sine", "random"] = "sine",
) -> Record:
    """The two-input two-output plant of section 4, started at rest.

        y₁(t+1) = (0.8 y₁³ + u₁² u₂) / (2 + y₂²) + ω₁
        y₂(t+1) = (y₁ − y₁ y₂ + (u₁ − 0.5)(u₂ + 0.8)) / (2 + y₂²) + ω₂

    Args:
        key: Draws the noise, and the random inputs.
        steps: The number of rows.
        noise: The variance of each ω. As the equations have it, ω enters the state, so no predictor's summed
            squared error can average below `2 * noise`.
        excitation: The paper's sine and cosine of period 250, or `"random"` levels in ±1, held for 5 samples.

    >>> u, y = sha_bajic(jax.random.key(0), steps=500)
    >>> u.shape, y.shape
    ((500, 2), (500, 2))
    """
    input_key, noise_key = jax.random.split(key)
    if excitation == "sine":
        angle = 2 * jnp.pi * (jnp.arange(steps, dtype=float) % 250) / 250
        u = jnp.stack([jnp.sin(angle), jnp.cos(angle)], axis=1)
    elif excitation == "random":
        u = _random_levels(input_key, steps, 2)
    else:
        raise ValueError(f"excitation must be 'sine' or 'random', got {excitation!r}")
    return u, _respond(_sha_bajic, u, _white(noise_key, (steps, 2), noise))


def drifting(
    key: PRNGKeyArray,
    steps: int = 4000,
    noise: float = 1e-3,
    *,
    jump_at: int | None = None,
    drift: float = 0.5,
) -> Record:
    """A two-input two-output plant whose parameters jump once and drift throughout.

        y₁(t+1) = a y₁ + 0.2 tanh(y₂) + b u₁ + 0.1 u₁ u₂ + ω₁
        y₂(t+1) = 0.6 y₂ − 0.2 y₁ + c tanh(1.5 u₂) + ω₂

    Args:
        key: Draws the noise and the inputs, which are random levels in ±1, held for 5 samples.
        steps: The number of rows.
        noise: The variance of each ω.
        jump_at: The row, by default the middle one, at which (a, b) goes from (0.7, 0.4) to (0.3, 0.9).
        drift: How far c moves from 0.4 over the record, at a steady pace.
    """
    input_key, noise_key = jax.random.split(key)
    u, time = _random_levels(input_key, steps, 2), jnp.arange(steps, dtype=float)
    jumped = time + 1 >= (steps // 2 if jump_at is None else jump_at)
    a, b, c = jnp.where(jumped, 0.3, 0.7), jnp.where(jumped, 0.9, 0.4), 0.4 + drift * time / steps
    return u, _respond(_drifting, jnp.column_stack([u, a, b, c]), _white(noise_key, (steps, 2), noise))


def _sha_bajic(y: Float[Array, "2"], u: Float[Array, "2"]) -> Float[Array, "2"]:
    (y1, y2), (u1, u2) = y, u
    return jnp.stack([0.8 * y1**3 + u1**2 * u2, y1 - y1 * y2 + (u1 - 0.5) * (u2 + 0.8)]) / (2 + y2**2)


def _drifting(y: Float[Array, "2"], drive: Float[Array, "5"]) -> Float[Array, "2"]:
    (y1, y2), (u1, u2, a, b, c) = y, drive
    return jnp.stack(
        [a * y1 + 0.2 * jnp.tanh(y2) + b * u1 + 0.1 * u1 * u2, 0.6 * y2 - 0.2 * y1 + c * jnp.tanh(1.5 * u2)]
    )


def _random_levels(
    key: PRNGKeyArray, steps: int, channels: int, hold: int = 5
) -> Float[Array, "steps channels"]:
    levels = jax.random.uniform(key, (steps // hold + 1, channels), minval=-1, maxval=1)
    return jnp.repeat(levels, hold, axis=0)[:steps]


def _white(key: PRNGKeyArray, shape: tuple[int, int], variance: float) -> Float[Array, "steps outputs"]:
    check_range("steps", shape[0], 1)
    check_range("noise", variance, 0)
    return variance**0.5 * jax.random.normal(key, shape)


@partial(jax.jit, static_argnums=0)
def _respond(
    dynamics: Callable[[Array, Array], Array],
    drive: Float[Array, "steps _"],
    noise: Float[Array, "steps outputs"],
) -> Float[Array, "steps outputs"]:
    def step(y: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return dynamics(y, row[0]) + row[1], y

    return jax.lax.scan(step, jnp.zeros_like(noise[0]), (drive, noise))[1]
