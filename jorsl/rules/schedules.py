"""The decaying rate that the paper compares itself with."""

import jax
import optax
from jaxtyping import ArrayLike

from jorsl.rules.contract import Setting, check_range


def inverse_time_decay(rate: Setting, beta: Setting) -> optax.Schedule:
    """η(t) = η₀ / (1 + t β η₀), with `rate` as η₀, for `optax.sgd`.

    >>> inverse_time_decay(0.5, beta=0.01)(200)
    0.25
    """
    check_range("rate", rate, 0)
    check_range("beta", beta, 0)

    def schedule(count: ArrayLike) -> ArrayLike:
        # optax counts in integers.
        with jax.numpy_dtype_promotion("standard"):
            return rate / (1 + count * beta * rate)

    return schedule
