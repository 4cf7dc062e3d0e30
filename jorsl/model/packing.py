"""A state as few arrays, because each array in a compiled call costs microseconds that a control loop lacks."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

_LARGE = 10_000
"""An array of more numbers than this takes longer to copy than to pass."""

Packed = tuple[Any, ...]
"""One float64 vector of all the small arrays, and then the large ones. float64 holds every 32-bit integer exactly."""


def pack(state: PyTree, xp: Any) -> Packed:
    """With the array library `xp`."""
    leaves = jax.tree.leaves(state)
    small = [xp.ravel(leaf).astype(float) for leaf in leaves if np.size(leaf) <= _LARGE]
    return xp.concatenate(small), *(xp.array(leaf, float) for leaf in leaves if np.size(leaf) > _LARGE)


def unpack(packed: Packed, template: PyTree) -> PyTree:
    """Arrays like those of `template`, which are views where they can be."""
    vector, large, end = packed[0], iter(packed[1:]), 0

    def take(like: jax.ShapeDtypeStruct) -> Any:
        nonlocal end
        if like.size > _LARGE:
            part = next(large)
        else:
            part, end = vector[end : end + like.size].reshape(like.shape), end + like.size
        return part if part.dtype == like.dtype else part.astype(like.dtype)

    return jax.tree.map(take, template)


def shapes_of(template: PyTree) -> Packed:
    """Those of the packed arrays."""
    leaves = jax.tree.leaves(template)
    small = sum(leaf.size for leaf in leaves if leaf.size <= _LARGE)
    return (small,), *(leaf.shape for leaf in leaves if leaf.size > _LARGE)
