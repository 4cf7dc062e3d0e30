"""What speed.py times jorsl against.

Each function returns a job: a function of no arguments that gives the final mse of every run. A job starts
from weights that jorsl has drawn, so that the errors can be compared; drawing them is not timed.
"""

import ctypes
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree


def plain_jax(learner, states, x, y):
    """`jit(vmap(scan))` of the learner's own step, keeping only a sum. One run needs no `vmap`."""

    def one(state, x, y):
        def step(carry, row):
            state, trace = learner.step(carry[0], *row)
            return (state, carry[1] + jnp.sum(trace.error**2)), None

        return jax.lax.scan(step, (state, jnp.zeros((), y.dtype)), (x, y))[0][1] / len(x)

    return _over_runs(one, states, x, y)


def by_hand(params, x, y):
    """`jit(vmap(scan))` of equation (7) as one would first write it, with no guard for missing values or overflow."""

    def one(params, x, y):
        def step(carry, row):
            W, b, V, c = carry[0]
            predict = lambda W, b, V, c: jnp.tanh(V @ jnp.tanh(W @ row[0] + b) + c)
            prediction, pull_back = jax.vjp(predict, W, b, V, c)
            descent = pull_back(error := row[1] - prediction)
            slope = jax.jvp(predict, (W, b, V, c), descent)[1]
            rate = slope @ error / (slope @ slope)
            moved = [part + rate * way for part, way in zip(carry[0], descent, strict=True)]
            return (moved, carry[1] + error @ error), None

        return jax.lax.scan(step, (jax.tree.leaves(params), jnp.zeros((), y.dtype)), (x, y))[0][1] / len(x)

    return _over_runs(one, params, x, y)


def c_baseline(params, x, y, *flags, threads=1):
    """speed_baseline.c, with the runs shared among `threads`."""
    source = Path(__file__).with_name("speed_baseline.c")
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/baseline.so"
        options = ["-O3", "-march=native", "-shared", "-fPIC", *flags]
        subprocess.run(["cc", *options, source, "-o", library, "-lm"], check=True)
        learn = ctypes.CDLL(library).learn
    learn.argtypes = [ctypes.c_int] * 2 + [np.ctypeslib.ndpointer(np.float32, flags="C")] * 4

    weights = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(params)])
    # Shares are whole multiples of the widest vector.
    size = 16 * -(-len(weights) // (16 * threads))
    shares = [weights[first : first + size] for first in range(0, len(weights), size)]
    pool = ThreadPoolExecutor(threads)

    def work(share):
        mse = np.empty(len(share), np.float32)
        learn(len(share), len(x), share, x, y, mse)
        return mse

    return lambda: work(weights) if threads == 1 else np.concatenate(list(pool.map(work, shares)))


def numpy_loop(params, x, y):
    """The arithmetic of the C code: a Python loop over time, with the runs along the last axis."""

    def job():
        W, b, V, c = (np.moveaxis(np.asarray(leaf), 0, -1).copy() for leaf in jax.tree.leaves(params))
        total = np.zeros(b.shape[-1])
        for inputs, target in zip(x, y, strict=True):
            h = np.tanh(inputs @ W + b)
            prediction = np.tanh((V * h).sum(1) + c)
            error, gain, steepness = target[:, None] - prediction, 1 - prediction**2, 1 - h**2
            delta = gain * error
            back = steepness * (V * delta[:, None]).sum(0)
            through_hidden = (1 + inputs @ inputs) * (V * (steepness * back)).sum(1)
            slope = gain * (delta * (1 + (h**2).sum(0)) + through_hidden)
            rate = (slope * error).sum(0) / np.maximum((slope**2).sum(0), np.finfo(np.float32).tiny)
            back, delta = rate * back, rate * delta
            W += back[:, None] * inputs[:, None]
            b += back
            V += delta[:, None] * h
            c += delta
            total += (error**2).sum(0)
        return total / len(x)

    return job


def dynamax_filter(network, params, x, y, *, prior, noise):
    """Dynamax's extended Kalman filter, with the weights as a state that stands still."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    def one(params, x, y):
        first, unravel = ravel_pytree(params)
        emit = lambda weights, inputs: network.apply(unravel(weights), inputs)
        identity = jnp.eye(first.size)
        model = ParamsNLGSSM(
            initial_mean=first,
            initial_covariance=prior * identity,
            dynamics_function=lambda weights, inputs: weights,
            dynamics_covariance=0 * identity,
            emission_function=emit,
            emission_covariance=noise * jnp.eye(y.shape[1]),
        )
        means = extended_kalman_filter(model, y, x, output_fields=["filtered_means"]).filtered_means
        error = y - jax.vmap(emit)(jnp.vstack([first, means[:-1]]), x)
        return jnp.sum(error**2) / len(x)

    return _over_runs(one, params, x, y)


def dynamax_joint_filter(transition, observation, states, u, y, *, prior, state_prior, noise, process_noise):
    """Dynamax's extended Kalman filter, on a state that is extended by the parameters.

    It is asked only for its predicted means, which the errors need.
    """
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    def one(start, u, y):
        x, params = start
        size = len(x)
        first = jnp.concatenate([x, params])
        is_state = jnp.arange(first.size) < size
        emit = lambda z, u: observation(z[size:], z[:size], u)
        model = ParamsNLGSSM(
            initial_mean=first,
            initial_covariance=jnp.diag(jnp.where(is_state, state_prior, prior)),
            dynamics_function=lambda z, u: jnp.concatenate([transition(z[size:], z[:size], u), z[size:]]),
            dynamics_covariance=jnp.diag(jnp.where(is_state, process_noise, 0)),
            emission_function=emit,
            emission_covariance=noise * jnp.eye(y.shape[1]),
        )
        # Dynamax gives each transition the input of the row that it leads to.
        late_u = jnp.roll(u, 1, axis=0)
        means = extended_kalman_filter(model, y, late_u, output_fields=["predicted_means"]).predicted_means
        error = y - jax.vmap(emit)(jnp.vstack([first, means]), u)
        return jnp.sum(error**2) / len(u)

    return _over_runs(one, (states.x, states.params), u, y)


def padasip_rls(x, y, *, prior):
    """padasip's RLS on one output, from zero weights."""
    from padasip.filters import FilterRLS

    def job():
        _, error, _ = FilterRLS(x.shape[1], mu=1.0, eps=1 / prior, w="zeros").run(y[:, 0], x)
        return np.mean(error**2, keepdims=True)

    return job


def _over_runs(one, starts, x, y):
    if len(jax.tree.leaves(starts)[0]) == 1:
        starts, compiled = jax.tree.map(lambda leaf: leaf[0], starts), jax.jit(one)
    else:
        compiled = jax.jit(jax.vmap(one, (0, None, None)))
    return lambda: compiled(starts, x, y)
