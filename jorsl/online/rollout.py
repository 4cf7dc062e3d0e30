"""The free run of a learner that keeps the plant's past in its own state."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jorsl.online.learner import Learner
from jorsl.online.settings import call_compiled
from jorsl.rules.gain import without_gain_matrices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PredictFromPast:
    """The `predict` of a learner whose x is the row of inputs, and whose state holds the plant's past.

    It is called like any other `predict`, and brings along what `rollout` needs.
    """

    one_step: Callable[[PyTree, Float[Array, " inputs"]], Float[Array, " outputs"]]
    free_run: Callable[[PyTree, Float[Array, "time inputs"]], Float[Array, "time outputs"]]

    def __call__(self, state: PyTree, u: Float[Array, " inputs"]) -> Float[Array, " outputs"]:
        return self.one_step(state, u)


def keeps_the_past(learner: Learner) -> bool:
    """Tells whether `learner` takes a plant's inputs as its x, where others take regressors."""
    return isinstance(learner.predict, PredictFromPast)


def rollout(
    learner: Learner, state: PyTree, u: Float[ArrayLike, "time inputs"]
) -> Float[Array, "time outputs"]:
    """Returns the outputs of a free run from `state` under the inputs `u`, with all that was learned frozen.

    Row k of the result is the output of the row whose input is `u[k]`, and `u[0]` belongs to the row that `step`
    would take next. So an input first shows one row later, unless the model has feedthrough. An input that is NaN
    keeps its last value. Nothing bounds the run: if the model is unstable, it diverges.

    It works under `jit`, `vmap` and `grad`, and reads no gain matrix, so a row costs far less than a `step`.

    Args:
        learner: A learner from `identifier` or `state_space`.
        state: Its state.
        u: The inputs to come. A time series has none, which is the shape (time, 0).

    >>> import jorsl
    >>> u = jax.random.normal(jax.random.key(0), (200, 1))
    >>> y = jax.lax.scan(lambda y, u: (0.5 * y + u, y), jnp.zeros(1), u)[1]
    >>> online = jorsl.identifier("gauss-newton", lags=1)
    >>> state, _ = jorsl.run(online, online.init(jax.random.key(1), u[0], y[0]), u, y)
    >>> last_output = lambda plan: rollout(online, state, plan)[-1, 0]
    >>> print(jax.grad(last_output)(jnp.zeros((3, 1)))[:, 0].round(1))
    [0.5 1.  0. ]
    """
    if not isinstance(learner, Learner):
        raise TypeError(f"expected a learner, got {type(learner).__name__}; call rollout(learner, state, u)")
    if not isinstance(learner.predict, PredictFromPast):
        raise TypeError(
            "rollout needs a learner from identifier or state_space, which keeps the plant's past; "
            "give a learner over regressors its lags with jorsl.identifier(learner, lags)"
        )
    u = jnp.asarray(u)
    if u.ndim != 2:
        raise ValueError(
            f"u must be (time, inputs), got shape {u.shape}; for one input pass u[:, None], "
            "and map over several plans with jax.vmap"
        )
    return call_compiled(learner.predict.free_run, without_gain_matrices(state), u)
