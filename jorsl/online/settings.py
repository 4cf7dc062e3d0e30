"""Learners as data.

jorsl's factories bind their settings with `jax.tree_util.Partial`, so a learner is a pytree. Its real
numbers can be traced or stacked, and the rest says which program it is. That is how an equal learner
finds its compiled loop again, and how members of an ensemble come to share a `vmap`.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jorsl.precision import for_any_precision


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


def call_compiled(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Returns `function(*args)`, compiled once for all `Partial` functions that differ only in their numbers."""
    structure, numbers = split(function)
    return _call_filled(structure, *for_any_precision((numbers, args)))


@partial(jax.jit, static_argnums=0)
def _call_filled(structure: Structure, numbers: list[ArrayLike], args: tuple[PyTree, ...]) -> PyTree:
    return structure.fill(numbers)(*args)


def stack_alike(trees: Sequence[PyTree]) -> tuple[tuple[int, PyTree], ...]:
    """Joins neighbours that differ only in their numbers, which gain a first axis; each comes with its count."""
    stacks = []
    by_shape = lambda parts: (parts[0], [np.shape(number) for number in parts[1]])
    for (structure, _), group in itertools.groupby(map(split, trees), by_shape):
        rows = [numbers for _, numbers in group]
        stacks.append((len(rows), structure.fill([_stack(column) for column in zip(*rows, strict=True)])))
    return tuple(stacks)


def over_stack(function: Callable[..., PyTree], stack: PyTree, *args: PyTree) -> PyTree:
    """`function(tree, *args)` for each tree of a stack, with `args` mapped over their first axis."""
    structure, numbers = split(stack)
    return jax.vmap(lambda numbers, *args: function(structure.fill(numbers), *args))(numbers, *args)


def _stack(numbers: Sequence[Any]) -> ArrayLike:
    # NumPy keeps float64 whatever JAX's precision is when the learner is built.
    return (jnp if any(isinstance(number, jax.Array) for number in numbers) else np).stack(numbers)
