"""Criterion (1) minimised recursively with a gain matrix in place of the scalar η*."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from jorsl.rules.contract import (
    Params,
    ResidualFn,
    Scalar,
    Setting,
    check_range,
    is_constant,
    require,
    scalar_dtype,
)
from jorsl.rules.forgetting import Forgetting, as_forgetting


class GaussNewtonState(NamedTuple):
    covariance: Float[Array, "weights weights"]
    noise: Float[Array, " outputs"]
    forgetting: Scalar
    forgetting_state: PyTree


def gauss_newton(forgetting=1.0, *, prior=1.0):
    def init(params):
        flat = ravel_pytree(params)[0]
        return GaussNewtonState(
            prior * jnp.eye(flat.size, dtype=flat.dtype),
            jnp.ones((), flat.dtype),
            jnp.ones((), flat.dtype),
            (),
        )

    def update(updates, state, params=None, *, residual_fn=None, **_):
        flat, unravel = ravel_pytree(params)
        error = residual_fn(params)
        pull = jax.vjp(lambda w: residual_fn(unravel(w)), flat)[1]
        jacobian = [-pull(row)[0] for row in jnp.eye(error.size, dtype=error.dtype)]
        covariance, step = state.covariance / forgetting, jnp.zeros_like(flat)
        for h, e in zip(jacobian, error):
            gain = covariance @ h
            s = 0.01 + h @ gain
            step += gain * (e - h @ step) / s
            covariance -= jnp.outer(gain, gain) / s
        return unravel(step), state._replace(covariance=covariance)

    return optax.GradientTransformationExtraArgs(init, update)
