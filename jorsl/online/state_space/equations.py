"""A user's state-space model as functions of one vector z = [x, θ], with its shapes checked while it is traced."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jorsl.rules.contract import Params
from jorsl.rules.gain import Vector, by_rows

Inputs = Float[Array, " inputs"]
Equation = Callable[[Params, PyTree, Inputs], PyTree]


class Equations(NamedTuple):
    """The two functions of a state-space model, as the user wrote them."""

    transition: Equation
    observation: Equation

    def next_state(self, params: Params, x: PyTree, u: Inputs) -> PyTree:
        """Returns x[t+1], in the dtype of x[t]."""
        next_x = with_vectors(self.transition(params, x, u))
        if _shapes(next_x) != _shapes(x):
            raise ValueError(
                f"transition gives the shape {_shapes(next_x)} but the state has {_shapes(x)}; "
                "return the next state shaped like x0, and note that u is a vector, so one input is u[0]"
            )
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), next_x, x)

    def output(self, params: Params, x: PyTree, u: Inputs, outputs: int) -> Float[Array, " outputs"]:
        """Returns y[t], which must have that many `outputs`. A single one may come as a scalar."""
        y = jnp.atleast_1d(jnp.asarray(self.observation(params, x, u), u.dtype))
        if y.shape != (outputs,):
            raise ValueError(
                f"observation gives the shape {y.shape} but a row of y has {(outputs,)}; "
                "return one value for each measured output"
            )
        return y


def linearized(
    function: Callable[[Params, PyTree], PyTree], params: Params, x: PyTree
) -> tuple[Float[Array, " results"], Float[Array, "results estimates"]]:
    """Returns the flattened `function(params, x)` and its Jacobian by z = [x, θ].

    A derivative may not be finite, as that of √x at 0. The caller chooses what stands in for it.
    """
    z, unravel = joined(x, params)

    def flat_function(z: Vector) -> Float[Array, " results"]:
        x, params = unravel(z)
        return ravel_pytree(function(params, x))[0]

    value, pull_back = jax.vjp(flat_function, z)
    (jacobian,) = by_rows(pull_back, jnp.eye(len(value), dtype=value.dtype), len(z))
    return value, jacobian


def joined(x: PyTree, params: Params) -> tuple[Vector, Callable[[Vector], tuple[PyTree, Params]]]:
    """Returns z = [x, θ], and the function that splits such a vector into `(x, params)` again."""
    return ravel_pytree((x, params))


def with_vectors(tree: PyTree) -> PyTree:
    """Makes a plain list or tuple of scalars one vector, which is what `x0=[0, 0]` means. Other trees stay."""
    is_sequence = type(tree) in (list, tuple) and len(tree) > 0
    if is_sequence and all(_is_numeric(item) and jnp.ndim(item) == 0 for item in tree):
        return jnp.asarray(tree)
    return tree


def as_floats(name: str, tree: PyTree, dtype: np.dtype) -> PyTree:
    """Returns `tree` with each leaf as an array of `dtype`, and refuses a leaf that is no number."""
    for leaf in jax.tree.leaves(tree):
        if not _is_numeric(leaf):
            raise TypeError(
                f"{name} must hold only numbers and arrays, got a {type(leaf).__name__}; "
                "let transition and observation close over whatever is not to be estimated"
            )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, int | float | np.number | np.ndarray | jax.Array)


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.shape, tree)
