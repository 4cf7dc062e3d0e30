"""Times jorsl beside plain JAX, NumPy, hand-written C, Dynamax and padasip, and prints Markdown tables.

    python experiments/benchmarks/speed.py [sweep] [one-run] [gauss-newton] [state-space] [rls] [learners] [scaling]

It needs Linux, a C compiler and the `benchmark` extra. The jobs in a table take turns, so that a busy machine
slows them alike. It stops with an error if they do not compute the same errors.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import hidden_plants
import jax
import jax.numpy as jnp
import numpy as np
import optax
import speed_rivals as rivals

import jorsl

RUNS, STEPS = 1024, 5000
CORES = len(os.sched_getaffinity(0))
NETWORK = jorsl.mlp(10)
PAPER = jorsl.learner(NETWORK, jorsl.optimal_rate())
TEXTBOOK = {"noise_memory": None, "outlier": None}


def record(steps=STEPS):
    u, y = jorsl.plants.sha_bajic(jax.random.key(0), steps + 1)
    return tuple(map(np.asarray, jorsl.regressors(u, y, lags=1)))


def first_states(learner, runs, x, y):
    """The states that seeds 0, 1, … start from."""
    return jax.vmap(lambda seed: learner.init(jax.random.key(seed), x[0], y[0]))(jnp.arange(runs))


def swept(build, x, y, runs=RUNS, **options):
    return lambda: jorsl.sweep(build, x, y, seeds=runs, progress=False, **options).mse


def alone(learner, states, x, y):
    state = jax.tree.map(lambda leaf: leaf[0], states)
    x, y = jnp.asarray(x), jnp.asarray(y)
    return lambda: np.square(jorsl.run(learner, state, x, y)[1].error).sum(keepdims=True) / len(x)


def timed(job):
    """The result of one call, its seconds, and the seconds that were spent in lowering and compiling."""
    durations = []

    def listen(event, seconds, **_):
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            durations.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    began = time.perf_counter()
    result = np.ravel(np.asarray(job()))
    seconds = time.perf_counter() - began
    jax.monitoring.unregister_event_duration_listener(listen)
    return result, seconds, sum(durations)


def table(title, *rows):
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    print(f"\n{title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True)


def race(title, jobs, *, steps=STEPS, tolerance=1e-4, rounds=31, patience=2.0):
    """Prints a row for each job, relative to the first. A slow job leaves the race after three rounds."""
    firsts = {name: timed(job) for name, job in jobs.items()}
    seconds = {name: [] for name in jobs}
    for turn in range(rounds):
        for name, job in jobs.items():
            if turn < 3 or sum(seconds[name]) < patience:
                seconds[name].append(timed(job)[1])

    costs = {name: np.array(seconds[name]) * 1e9 / (steps * len(firsts[name][0])) for name in jobs}
    (reference, *_), unit = next(iter(firsts.values())), np.median(next(iter(costs.values())))
    rows = []
    for name, (mse, _, compiling) in firsts.items():
        difference = np.abs(mse / reference[: len(mse)] - 1).max()
        if not difference <= tolerance:
            sys.exit(f"{title}: the errors of {name} differ by {difference:.1e}, above {tolerance:.0e}")
        median, best = np.median(costs[name]), costs[name].min()
        cells = (
            f"{median:,.1f}",
            f"{best:,.1f}",
            f"{median / unit:.2f}",
            f"{compiling:.1f}",
            f"{difference:.0e}",
        )
        rows.append([name, *cells])
    table(title, ["", "median ns", "best ns", "× first row", "compile s", "mse differs by"], *rows)


def sweep():
    x, y = record()
    states = first_states(PAPER, RUNS, x, y)
    simd = partial(rivals.c_baseline, states.params, x, y, f"-DLANES={simd_lanes()}")
    race(
        f"{RUNS:,} seeds × {STEPS:,} steps, 4-10-2, optimal_rate, float32",
        {
            f"jorsl.sweep, {CORES} cores": swept(lambda: PAPER, x, y),
            "the same, a record for each seed": swept(lambda: PAPER, *(np.stack([a] * RUNS) for a in (x, y))),
            "the same, keeping running_mse": swept(lambda: PAPER, x, y, keep="running_mse"),
            "SIMD C, 1 core": simd(),
            f"SIMD C, {CORES} cores": simd(threads=CORES),
            "jit(vmap(scan))": rivals.plain_jax(PAPER, states, x, y),
            "jit(vmap(scan)), written by hand": rivals.by_hand(states.params, x, y),
            "NumPy loop": rivals.numpy_loop(states.params, x, y),
        },
    )


def one_run():
    x, y = record()
    states = first_states(PAPER, 1, x, y)
    scalar = partial(rivals.c_baseline, states.params, x, y, "-DLANES=1")
    race(
        f"One run of {STEPS:,} steps, 4-10-2, optimal_rate, float32",
        {
            "jorsl.run": alone(PAPER, states, x, y),
            "scalar C, the library's tanhf": scalar("-DLIBM_TANH"),
            "scalar C, its own tanh": scalar(),
            "jit(scan)": rivals.plain_jax(PAPER, states, x, y),
            "NumPy loop": rivals.numpy_loop(states.params, x, y),
        },
        rounds=201,
        patience=0.6,
    )


def gauss_newton(steps=1000, runs=16):
    x, y = record(steps)
    settings = {"prior": 0.1, "noise": 0.01}
    learner = jorsl.learner(NETWORK, jorsl.gauss_newton(**settings, **TEXTBOOK))
    for count in (1, runs):
        states = first_states(learner, count, x, y)
        race(
            f"{count} × {steps:,} steps, 4-10-2, gauss_newton, float32",
            {
                "jorsl.run" if count == 1 else "jorsl.sweep": over_seeds(learner, count, x, y),
                "Dynamax's filter": rivals.dynamax_filter(NETWORK, states.params, x, y, **settings),
            },
            steps=steps,
            tolerance=2e-2,
            patience=1.0,
        )


def state_space(runs=64):
    """The pendulum is started near the truth, where the default filter's errors are close to the textbook one's."""
    plant = hidden_plants.PENDULUM
    u, y = hidden_plants.record(plant, jax.random.key(0), STEPS)
    settings = {
        "prior": 0.1,
        "state_prior": 0.1,
        "noise": hidden_plants.SENSOR_NOISE**2,
        "process_noise": 1e-6,
    }

    def near_the_truth(key):
        return plant.truth * jax.random.uniform(key, plant.truth.shape, float, 0.9, 1.1)

    model = plant.transition, hidden_plants.first_state
    textbook = jorsl.state_space(*model, near_the_truth, plant.start, **settings, outlier=None)
    default = jorsl.state_space(
        *model, near_the_truth, plant.start, settings["prior"], settings["state_prior"]
    )
    for count in (1, runs):
        race(
            f"{count} × {STEPS:,} steps, pendulum, 2 states and 3 parameters, state_space, float32",
            {
                "jorsl, noise levels estimated": over_seeds(default, count, u, y),
                "jorsl, noise levels stated": over_seeds(textbook, count, u, y),
                "Dynamax's filter": rivals.dynamax_joint_filter(
                    *model, first_states(textbook, count, u, y), u, y, **settings
                ),
            },
            tolerance=2e-2,
            patience=1.0,
        )
    recurrent_network(u[:2000], y[:2000])


def recurrent_network(u, y, states=4):
    """The weights are one vector, as Dynamax needs them: those of the state, of the input and of the output."""
    settings = {"prior": 0.01, "state_prior": 0.1, "noise": 0.01, "process_noise": 1e-4}
    size = states * (states + 2)

    def transition(weights, x, u):
        recurrent, from_input, _ = jnp.split(weights, [states**2, size - states])
        return jnp.tanh(recurrent.reshape(states, states) @ x + from_input * u[0])

    def observation(weights, x, u):
        return (weights[-states:] @ x)[None]

    def draw(key):
        return 0.2 * jax.random.normal(key, (size,))

    learner = jorsl.state_space(transition, observation, draw, jnp.zeros(states), **settings, outlier=None)
    start = first_states(learner, 1, u, y)
    race(
        f"1 × {len(u):,} steps, recurrent network, {states} states and {size} weights, state_space, float32",
        {
            "jorsl, noise levels stated": alone(learner, start, u, y),
            "Dynamax's filter": rivals.dynamax_joint_filter(transition, observation, start, u, y, **settings),
        },
        steps=len(u),
        tolerance=2e-2,
        patience=1.0,
    )


def over_seeds(learner, runs, x, y):
    return (
        swept(lambda: learner, x, y, runs)
        if runs > 1
        else alone(learner, first_states(learner, 1, x, y), x, y)
    )


def rls(prior=10.0):
    x, y = (part.astype(float) for part in record())
    y = y[:, :1]
    with jax.enable_x64(True):
        network = jorsl.Network(lambda key, x, y: jnp.zeros((1, len(x))), jnp.matmul)
        learner = jorsl.learner(network, jorsl.gauss_newton(prior=prior, noise=1.0, **TEXTBOOK))
        states = jax.tree.map(lambda leaf: leaf[None], learner.init(jax.random.key(0), x[0], y[0]))
        race(
            f"One run of {STEPS:,} steps, linear, 4 weights, float64",
            {
                "jorsl.run": alone(learner, states, x, y),
                "padasip's RLS": rivals.padasip_rls(x, y, prior=prior),
            },
            tolerance=1e-9,
            patience=0.5,
        )


def learners(runs=512):
    """Whether the gain holds for learners that have no C code to compare with."""
    x, y = record()
    rows = []
    for name, hidden, rule in [
        ("sgd(0.4)", 20, optax.sgd(0.4)),
        ("adam(0.01)", 10, optax.adam(0.01)),
        ("optimal_rate(variable_forgetting(100))", 10, jorsl.optimal_rate(jorsl.variable_forgetting(100))),
    ]:
        learner = jorsl.learner(jorsl.mlp(hidden), rule)
        jobs = (
            swept(lambda learner=learner: learner, x, y, runs),
            rivals.plain_jax(learner, first_states(learner, runs, x, y), x, y),
        )
        # Rounding sends single runs of the last rule apart, so the medians over seeds are compared.
        ours, plain = (np.median(timed(job)[0]) for job in jobs)
        if not abs(ours / plain - 1) < 0.02:
            sys.exit(f"{name}: the median errors differ, {ours} against {plain}")
        ours, plain = (
            np.median([[timed(job)[1] for job in jobs] for _ in range(3)], axis=0) * 1e9 / (runs * STEPS)
        )
        rows.append([f"4-{hidden}-2, {name}", f"{ours:.0f}", f"{plain:.0f}", f"{plain / ours:.1f}"])
    table(
        f"{runs} seeds × {STEPS:,} steps, float32",
        ["", "jorsl.sweep ns", "jit(vmap(scan)) ns", "ratio"],
        *rows,
    )


def scaling():
    """Each size has a process of its own, so that compilation and memory start from nothing."""
    rows, sizes = [], [(RUNS, STEPS), (RUNS, 10 * STEPS), (10 * RUNS, STEPS), (10_000, 50_000)]
    for runs, steps in sizes:
        command = [sys.executable, __file__, "--size", str(runs), str(steps)]
        seconds, ratio, compiling, megabytes = json.loads(subprocess.check_output(command))
        cells = f"{seconds:.3f}", f"{ratio:.1f}", f"{compiling:.1f}", f"{megabytes:.0f}"
        rows.append([f"{runs:,} × {steps:,}", *cells])
    table("Runs × steps, 4-10-2, optimal_rate", ["", "seconds", "× first row", "compile s", "peak MB"], *rows)


def one_size(runs, steps):
    """The ratio is to the smallest size, timed in turns in this same process."""
    x, y = record(steps)
    job, unit = swept(lambda: PAPER, x, y, runs), swept(lambda: PAPER, x[:STEPS], y[:STEPS])
    mse, _, compiling = timed(job)
    if not np.isfinite(mse).all():
        sys.exit("some runs did not stay finite")
    peak = int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    timed(unit)
    rounds = 1 if runs * steps > 1e8 else 5
    turns = [(timed(job)[1], np.median([timed(unit)[1] for _ in range(3)])) for _ in range(rounds)]
    seconds, smallest = np.median(turns, axis=0)
    print(json.dumps([seconds, seconds / smallest, compiling, peak]))


def simd_lanes():
    flags = Path("/proc/cpuinfo").read_text().split()
    return 16 if "avx512f" in flags else 8 if "avx" in flags else 4


def main():
    parts = {
        part.__name__.replace("_", "-"): part
        for part in (sweep, one_run, gauss_newton, state_space, rls, learners, scaling)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="the tables to make; all by default")
    parser.add_argument("--size", nargs=2, type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.size:
        return one_size(*arguments.size)
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"choose from {', '.join(parts)}; got {', '.join(unknown)}")
    print(f"JAX {jax.__version__}, Python {sys.version.split()[0]}, {CORES} cores; ns are per step and run")
    for name in arguments.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
