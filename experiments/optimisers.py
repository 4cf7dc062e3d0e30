"""η* beside optax's own tuning-free optimisers, all at their defaults: the table of docs/optax.md."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import records
from records import NAMES, geometric_mean, print_header, print_row

import jorsl

OPTIMISERS = {
    "η*": jorsl.optimal_rate(),
    "η*, half step": jorsl.optimal_rate(relaxation=0.5),
    "Adam + η*": optax.chain(optax.adam(1.0), jorsl.scale_by_optimal_rate()),
    "Polyak": optax.polyak_sgd(),
    "Prodigy": optax.contrib.prodigy(),
    "DoG": optax.contrib.dog(),
    "COCOB": optax.contrib.cocob(),
    "MoMo": optax.contrib.momo(),
}


def on_the_papers_plant(optimiser):
    """The last running MSE of the 4-10-2 network: the median of 32 seeds."""
    u, y = jax.vmap(lambda key: jorsl.plants.sha_bajic(key, 5001))(jax.random.split(jax.random.key(0), 32))
    x = jnp.concatenate([u, y], axis=-1)[:, :-1]
    return np.median(jorsl.sweep(lambda: jorsl.learner(jorsl.mlp(10), optimiser), x, y[:, 1:], seeds=32).mse)


def on_a_record(optimiser, u, y):
    return records.best_on_the_network(lambda: optimiser, None, u, y)


if __name__ == "__main__":
    folder = records.parser(__doc__).parse_args().records
    print_header("", *OPTIMISERS)
    print_row("paper's plant, MSE × 1,000", *(1e3 * on_the_papers_plant(one) for one in OPTIMISERS.values()))
    table = []
    for name in NAMES:
        u, y = records.load(folder, name)
        table.append(
            np.array([on_a_record(one, u, y) for one in OPTIMISERS.values()]) / records.tuned_rls(u, y)
        )
        print_row(name, *table[-1])
    print_row("**geometric mean**", *geometric_mean(table))
