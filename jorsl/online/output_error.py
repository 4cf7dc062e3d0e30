"""A learner for free-run error: its network is fed its own outputs, and dŷ/dθ is carried from row to row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jorsl.networks import Network
from jorsl.online.learner import Learner, LearnerState, Trace, as_optimizer, learner
from jorsl.rules.contract import Params

FURTHEST = 10.0
"""A run starts again once it passes this many times the largest |y| so far."""
STEEPEST = 1e4
"""Or once a sensitivity passes this, as a multiple of that |y| and the largest |x| together."""


class OutputErrorState(NamedTuple):
    params: Params
    opt_state: optax.OptState
    outputs: Float[Array, " fed"]
    """The run's last `na` values of each output, newest first."""
    sensitivity: Float[Array, "fed weights"]
    """Their derivatives with respect to the flattened weights."""
    reach: Float[Array, ""]
    """The largest |y| so far."""
    is_running: Bool[Array, ""]
    """If not, the next row starts a run from the measured outputs in its x."""


def output_error(network: Network, optimizer: optax.GradientTransformation, *, na: int = 1) -> Learner:
    """Like `learner`, but it trains `network` on the error of a free run, which noise on y does not bias.

        ŷ(t) = f(θ, u(t), ŷ(t−1) … ŷ(t−na))
        S(t) = ∂f/∂θ + Σₖ ∂f/∂ŷ(t−k) S(t−k)

    The optimiser's `residual_fn` has the derivative −S(t), so any rule works. `step` reports the free run, and
    `predict` is the plain f(θ, x). A run that leaves all bounds starts again from the measured outputs.

    Args:
        network: f.
        optimizer: Any optax transformation.
        na: Each x ends with this many lags of each output in turn, newest first, as the paper's x does with 1 and
            that of `identify` with `lags=na`. They are read only when a run starts.

    >>> import jorsl
    >>> u, noise = jax.random.normal(jax.random.key(0), (2, 3000, 1))
    >>> y = jax.lax.scan(lambda y, u: (0.9 * y + u, y), jnp.zeros(1), u)[1] + noise
    >>> x, y = jorsl.regressors(u, y, lags=1)
    >>> for make in (jorsl.learner, output_error):
    ...     online = make(jorsl.mlp((), output="linear"), jorsl.gauss_newton(0.999))
    ...     state, _ = jorsl.run(online, online.init(jax.random.key(1), x[0], y[0]), x, y)
    ...     print(f"pole {state.params.layers[0].weight[0, 1]:.1f}")
    pole 0.8
    pole 0.9
    """
    if not isinstance(na, int) or isinstance(na, bool) or na < 1:
        raise ValueError(
            f"na must be a whole number from 1, got {na!r}; it sets a shape, so it cannot be swept"
        )
    plain = learner(network, optimizer)
    return Learner(Partial(_init, plain, na), Partial(_step, network, as_optimizer(optimizer)), plain.predict)


def _init(
    plain: Learner, na: int, key: PRNGKeyArray, x: Float[Array, " inputs"], y: Float[Array, " outputs"]
) -> OutputErrorState:
    params, opt_state = plain.init(key, x, y)
    theta, fed = ravel_pytree(params)[0], na * len(y)
    if fed > len(x):
        raise ValueError(f"x has {len(x)} entries, but must end with {na} lags of each of {len(y)} outputs")
    zeros = lambda *shape: jnp.zeros(shape, theta.dtype)
    return OutputErrorState(
        params, opt_state, zeros(fed), zeros(fed, len(theta)), zeros(), jnp.zeros((), bool)
    )


def _step(
    network: Network,
    optimizer: optax.GradientTransformation,
    state: OutputErrorState,
    x: Float[Array, " inputs"],
    y: Float[Array, " outputs"],
) -> tuple[OutputErrorState, Trace]:
    (theta, unravel), y = ravel_pytree(state.params), jnp.asarray(y)
    u, measured = jnp.split(jnp.asarray(x), [len(x) - len(state.outputs)])
    x = jnp.concatenate([u, jnp.where(state.is_running, state.outputs, measured)])
    sensitivity = jnp.where(state.is_running, state.sensitivity, 0)

    def simulate(params: Params, x: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        """To first order, ŷ had the run always had these weights."""
        return network.apply(
            params, x + jnp.pad(sensitivity @ (ravel_pytree(params)[0] - theta), (len(u), 0))
        )

    learned, info = learner(Network(network.init, simulate), optimizer).step(LearnerState(*state[:2]), x, y)
    has_x = jnp.isfinite(x).all()
    x = jnp.where(has_x, x, 0)
    slope = jax.jacrev(lambda theta: simulate(unravel(theta), x))(theta)
    y_hat = jnp.where(has_x, info.prediction, 0)
    reach = jnp.maximum(state.reach, jnp.where(jnp.isfinite(y), jnp.abs(y), 0).max())
    is_bounded = (jnp.abs(y_hat).max() <= FURTHEST * reach) & (
        jnp.abs(slope).max() <= STEEPEST * (reach + jnp.abs(x).max())
    )
    is_running = has_x & is_bounded
    outputs, sensitivity = (
        jnp.where(is_running, _pushed(*both), 0).astype(theta.dtype)
        for both in ((y_hat, x[len(u) :]), (slope, sensitivity))
    )
    return OutputErrorState(
        learned.params, learned.opt_state, outputs, sensitivity, reach.astype(theta.dtype), is_running
    ), info


def _pushed(
    newest: Float[Array, "outputs *rest"], lags: Float[Array, "fed *rest"]
) -> Float[Array, "fed *rest"]:
    by_output = lags.reshape(len(newest), -1, *lags.shape[1:])
    return jnp.concatenate([newest[:, None], by_output[:, :-1]], axis=1).reshape(lags.shape)
