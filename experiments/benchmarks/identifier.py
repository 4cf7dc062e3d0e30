"""`identifier` beside `identify`, in accuracy and in time, and the memory of a gradient: docs/identifier.md."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from records import ALL_NAMES, LAGS, load, parser, print_header, print_row, score, seconds

import jorsl

KEY = jax.random.key(0)
ROUNDS = 9
FORGETTING = (1.0, 0.99)
STEP = 1e-5


def errors_of(online, u, y):
    return np.asarray(jorsl.run(online, online.init(KEY, u[0], y[0]), u, y)[1].error)


def precision(folder):
    """Prints how far the default identifier is from `identify` on each record, in float64 and in float32."""
    print_header("record", "one-step error", "float64: largest difference", "float32: × the error")
    for name in ALL_NAMES:
        u, y = load(folder, name)
        model, trace = jorsl.identify(u, y, lags=LAGS)
        online = jorsl.identifier("auto", LAGS, model.scaling)
        with jax.enable_x64(True):
            difference = np.nanmax(np.abs(errors_of(online, u, y) - trace.error) / y.std(axis=0))
        exact = score(trace.error / y.std(axis=0))
        rounded = score(errors_of(online, u, y) / y.std(axis=0))
        print_row(name, exact, f"{difference:.0e}", f"{rounded / exact:.3f}")


def time_of_a_row(rows=5000):
    """Prints the microseconds that a row takes, on the paper's plant with two lags."""
    u, y = map(np.asarray, jorsl.plants.sha_bajic(KEY, rows, excitation="random"))
    print_header("learner", "`update`", "`run`, float32", "`rollout`, float32")
    for name in ("auto", "linear", "gauss-newton", "optimal-rate"):
        model, _ = jorsl.identify(u, y, lags=2, learner=name)
        online = jorsl.identifier(name, 2, model.scaling)
        state = jax.tree.map(jnp.asarray, model.state)
        jobs = [
            partial(jorsl.update, model, u, y),
            partial(jorsl.run, online, state, u, y),
            partial(jorsl.rollout, online, state, u),
        ]
        turns = [
            [seconds(lambda job=job: jax.block_until_ready(job())) for job in jobs] for _ in range(ROUNDS)
        ]
        print_row(f'`"{name}"`', *np.median(turns, axis=0) * 1e6 / rows)


def memory_of_a_gradient(rows=5000):
    """Prints the compiler's count of the memory that a Gauss-Newton run's gradient needs, and its time."""
    x, y = jorsl.regressors(*jorsl.plants.sha_bajic(KEY, rows + 1), lags=1)

    def loss(forgetting, checkpoint):
        online = jorsl.learner(jorsl.mlp(20), jorsl.gauss_newton(forgetting))
        _, trace = jorsl.run(online, online.init(KEY, x[0], y[0]), x, y, checkpoint=checkpoint)
        return jnp.mean(trace.error**2)

    print_header("checkpoint", "MB", "seconds", *(f"gradient at λ = {factor}" for factor in FORGETTING))
    for checkpoint in (False, True):
        gradient = jax.jit(jax.grad(partial(loss, checkpoint=checkpoint))).lower(1.0).compile()
        megabytes = gradient.memory_analysis().temp_size_in_bytes / 1e6
        duration = np.median([seconds(lambda gradient=gradient: float(gradient(1.0))) for _ in range(3)])
        print_row(str(checkpoint), megabytes, duration, *(f"{gradient(factor):.3g}" for factor in FORGETTING))
    slopes = [(loss(factor, False) - loss(factor - STEP, False)) / STEP for factor in FORGETTING]
    print_row(f"slope over {STEP:g}", "", "", *(f"{slope:.3g}" for slope in slopes))


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["precision", "cost"], help="make only those tables")
    options = arguments.parse_args()
    if options.only != "cost":
        precision(options.records)
    if options.only != "precision":
        time_of_a_row()
        with jax.enable_x64(True):
            memory_of_a_gradient()
