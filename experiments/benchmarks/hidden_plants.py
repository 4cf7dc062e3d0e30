"""Simulated plants with two states, of which one is measured, and three parameters to be found."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

ROWS = 1500
SENSOR_NOISE = 0.05
NEAREST_GUESS = 0.2
FURTHEST_GUESS = 1.0
"""Each first guess is off by a share of the true value between these two, to either side."""


class Plant(NamedTuple):
    transition: Callable
    truth: np.ndarray
    start: np.ndarray
    """The true first state."""
    lowest_input: float
    highest_input: float
    hold: int
    """The rows for which the input keeps each random level."""
    process_noise: float = 0.0
    """The standard deviation of what is added to the hidden state in each row."""


def first_state(params, x, u):
    """The observation of every plant here."""
    return x[:1]


def oscillator(acceleration, dt):
    """Returns the transition of a position and a speed, by the semi-implicit Euler method."""

    def transition(params, x, u):
        speed = x[1] + dt * acceleration(params, x[0], x[1], u[0])
        return jnp.array([x[0] + dt * speed, speed])

    return transition


def pendulum(params, angle, speed, torque):
    gravity, damping, gain = params
    return -gravity * jnp.sin(angle) - damping * speed + gain * torque


def duffing(params, position, speed, force):
    stiffness, damping, hardening = params
    return -stiffness * position - damping * speed - hardening * position**3 + force


def van_der_pol(params, position, speed, force):
    damping, stiffness, gain = params
    return damping * (1 - position**2) * speed - stiffness * position + gain * force


def two_tanks(params, x, u):
    """The pump fills the upper tank, which drains into the lower one. The lower level comes first."""
    upper_outlet, pump, lower_outlet = params
    lower_root, upper_root = jnp.sqrt(jnp.maximum(x, 0))
    between = upper_outlet * upper_root
    return x + jnp.array([between - lower_outlet * lower_root, pump * u[0] - between])


PENDULUM = Plant(oscillator(pendulum, 0.05), np.array([9.81, 0.5, 2.0]), np.array([0.5, 0.0]), -2, 2, 10)
PLANTS = {
    "pendulum": PENDULUM,
    "Duffing oscillator": Plant(
        oscillator(duffing, 0.1), np.array([1, 0.3, 0.8]), np.array([0.5, 0]), -1.5, 1.5, 15
    ),
    "Van der Pol oscillator": Plant(
        oscillator(van_der_pol, 0.05), np.array([1, 2, 1.0]), np.array([1.0, 0]), -1.5, 1.5, 20
    ),
    "pendulum, light gusts": PENDULUM._replace(process_noise=0.03),
    "pendulum, strong gusts": PENDULUM._replace(process_noise=0.15),
    "pendulum at rest": PENDULUM._replace(start=np.zeros(2), lowest_input=0, highest_input=0),
    "two tanks": Plant(two_tanks, np.array([0.1, 0.15, 0.08]), np.array([1.0, 1.0]), 0.3, 1.7, 40),
}


def record(plant, key, rows=ROWS):
    """Returns the inputs and the noisy outputs of one experiment."""
    for_input, for_process, for_sensor = jax.random.split(key, 3)
    levels = jax.random.uniform(
        for_input, (rows // plant.hold + 1, 1), float, plant.lowest_input, plant.highest_input
    )
    u = jnp.repeat(levels, plant.hold, axis=0)[:rows]
    gusts = plant.process_noise * jax.random.normal(for_process, (rows,))
    truth = jnp.asarray(plant.truth)

    def step(x, row):
        u, gust = row
        return plant.transition(truth, x, u).at[1].add(gust), first_state(truth, x, u)

    _, y = jax.lax.scan(step, jnp.asarray(plant.start), (u, gusts))
    return u, y + SENSOR_NOISE * jax.random.normal(for_sensor, y.shape)


def guess(plant, key):
    """Returns a first guess of the parameters."""
    for_size, for_side = jax.random.split(key)
    size = jax.random.uniform(for_size, plant.truth.shape, float, NEAREST_GUESS, FURTHEST_GUESS)
    return plant.truth * (1 + size * jax.random.rademacher(for_side, plant.truth.shape, float))
