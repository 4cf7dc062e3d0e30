"""How well `state_space` finds the parameters of plants with a hidden state: docs/state-space.md."""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from hidden_plants import PENDULUM, PLANTS, SENSOR_NOISE, first_state, guess, record
from records import print_header, print_row

import jorsl

FIRST_SEED = 1000
"""The defaults were chosen on lower seeds."""
FAR_OFF = 0.1


def filters(plant):
    """Returns the options of the default filter, and of a textbook one that is told the true noise levels."""
    told = {"noise": SENSOR_NOISE**2, "process_noise": [0.0, plant.process_noise**2], "outlier": None}
    return {"default": {}, "textbook": told}


def estimate(plant, options, key):
    """Returns the parameters and their standard errors after one record. The priors know only each one's size."""
    for_record, for_guess = jax.random.split(key)
    u, y = record(plant, for_record)
    online = jorsl.state_space(
        plant.transition, first_state, partial(guess, plant), jnp.zeros(2), plant.truth**2, 1.0, **options
    )
    state, _ = jorsl.run(online, online.init(for_guess, u[0], y[0]), u, y)
    return state.params, jorsl.standard_errors(state)


def scores(plant, options, seeds):
    """Returns the number of seeds that end far off, the median of each seed's worst error, and the coverage."""
    keys = jax.vmap(jax.random.key)(FIRST_SEED + jnp.arange(seeds))
    params, standard_errors = jax.jit(jax.vmap(partial(estimate, plant, options)))(keys)
    error = np.abs(params - plant.truth)
    worst = np.max(error / plant.truth, axis=1)
    covered = np.mean(error <= 1.96 * standard_errors)
    return str(np.sum(~(worst <= FAR_OFF))), f"{100 * np.median(worst):.1f} %", f"{100 * covered:.0f} %"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=32)
    seeds = parser.parse_args().seeds
    titles = ("seeds 10 % off", "median error", "covered")
    print_header("plant", *(f"{name}: {title}" for name in filters(PENDULUM) for title in titles))
    for name, plant in PLANTS.items():
        print_row(
            name, *(cell for options in filters(plant).values() for cell in scores(plant, options, seeds))
        )


if __name__ == "__main__":
    main()
