"""Learners as data.

jorsl's factories bind their settings with `jax.tree_util.Partial`, so a learner is a pytree. Its real
numbers can be traced or stacked, and the rest says which program it is. That is how an equal learner
finds its compiled loop again, and how members of an ensemble come to share a `vmap`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree


class Structure(NamedTuple):
    """A pytree without its real numbers and arrays. It is hashable."""

    treedef: Any
    static: tuple[Any, ...]

    def fill(self, numbers: list[ArrayLike]) -> PyTree:
        remaining = iter(numbers)
        return jax.tree.unflatten(
            self.treedef, [next(remaining) if leaf is None else leaf for leaf in self.static]
        )


def split(tree: PyTree) -> tuple[Structure, list[ArrayLike]]:
    """The structure and the numbers of `tree`; `structure.fill(numbers)` joins them again."""
    leaves, treedef = jax.tree.flatten(tree)
    is_number = lambda leaf: isinstance(leaf, float | np.floating | np.ndarray | jax.Array)
    static = tuple(None if is_number(leaf) else leaf for leaf in leaves)
    return Structure(treedef, static), [leaf for leaf in leaves if is_number(leaf)]
