"""What the rules share: the `residual_fn` argument, and checks on their settings."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

Params: TypeAlias = PyTree
ResidualFn = Callable[[Params], PyTree]
Scalar = Float[Array, ""]
Setting = float | Scalar


def require(rule: str, params: Params | None, residual_fn: ResidualFn | None) -> ResidualFn:
    """`residual_fn`, once it is known that the caller gave what `rule` needs."""
    if params is None or residual_fn is None:
        raise ValueError(
            f"{rule} needs {'params' if params is None else 'residual_fn'}: call "
            "update(grads, state, params, residual_fn=lambda p: y - network.apply(p, x))"
        )
    is_masked = lambda node: isinstance(node, optax.MaskedNode)
    if any(map(is_masked, jax.tree.leaves(params, is_masked))):
        try:
            jax.eval_shape(residual_fn, params)
        except (TypeError, AttributeError, ValueError) as error:
            raise ValueError(
                f"{rule} got masked params, which residual_fn cannot evaluate; "
                "freeze parameters with optax.chain(optax.freeze(mask), ...)"
            ) from error
    return residual_fn


def check_range(
    name: str, value: object, low: float, high: float = float("inf"), *, above: bool = False
) -> None:
    """Refuses a plain number outside [low, high], or (low, high] if `above`. Traced values pass."""
    if isinstance(value, int | float) and not (low <= value <= high and not (above and value == low)):
        upper = "" if high == float("inf") else f" and at most {high:g}"
        raise ValueError(f"{name} must be {'above' if above else 'at least'} {low:g}{upper}, got {value}")


def is_constant(value: object, number: float) -> bool:
    """Whether `value` is known to equal `number` before tracing, so that work can be left out."""
    return isinstance(value, int | float) and value == number


def scalar_dtype(params: Params) -> jnp.dtype:
    """The dtype of a rule's own numbers: that of the widest parameter, and float32 at least."""
    return jnp.dtype(max([jnp.dtype("float32"), *map(jnp.result_type, jax.tree.leaves(params))], key=_width))


def _width(dtype: jnp.dtype) -> int:
    return dtype.itemsize if jnp.issubdtype(dtype, jnp.floating) else 0


def inner(a: PyTree, b: PyTree) -> Scalar:
    """aᵀb over all leaves."""
    dtype = scalar_dtype(a)
    products = jax.tree.map(lambda a, b: jnp.sum(a.astype(dtype) * b.astype(dtype)), a, b)
    return jax.tree.reduce(jnp.add, products)


def scaled(factor: Setting, tree: PyTree) -> PyTree:
    """`factor` times each leaf, in the leaf's own dtype."""
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, tree)


def safe_ratio(numerator: Array, denominator: Array) -> Array:
    """The ratio, or 0 where the denominator vanishes; its derivative stays finite there too."""
    vanishes = denominator < jnp.finfo(denominator.dtype).tiny
    return jnp.where(vanishes, 0, numerator / jnp.where(vanishes, 1, denominator))


def safe_root(square: Array) -> Array:
    """Returns the square root, with a derivative that stays finite at 0."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def at_most(value: Array, bound: Array | float) -> Array:
    """Returns the smaller of the two, with the whole derivative of `value` where they are equal.

    `jnp.minimum` gives each half there, which is wrong for a setting whose default lies on its bound.
    """
    return jnp.where(value > bound, bound, value)
