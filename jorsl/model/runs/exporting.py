"""Lets `jax.export` serialise a function that takes a `Dynamics` as an argument.

It must write down the structure of each argument. That of a `Dynamics` holds functions and a model's learner, which
cannot be written. But an exported function needs the structure only to check its arguments, and a digest does for that.
"""

import hashlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jorsl.model.engine import Engine


class Structure:
    """The structure of a pytree, or after deserialisation only its digest."""

    def __init__(self, tree: Any, digest: bytes | None = None) -> None:
        self.tree = tree
        self._digest = digest

    def digest(self) -> bytes:
        """Returns bytes that are equal for equal structures, in any process."""
        self._digest = self._digest or hashlib.sha256(repr(list(_described(self.tree))).encode()).digest()
        return self._digest

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Structure):
            return NotImplemented
        if self.tree is None or other.tree is None:
            return self.digest() == other.digest()
        return bool(self.tree == other.tree)

    def __hash__(self) -> int:
        return hash(Structure)


class _Leaves(NamedTuple):
    """Stands in for the fields of a node that JAX rebuilds from a digest, only to take it apart again."""

    leaves: list[Any]
    structure: Structure


def make_serialisable(cls: Any, name: str) -> None:
    """Makes a named tuple one node of a pytree, with all the leaves within it as its children."""

    def flatten(node: tuple[Any, ...]) -> tuple[list[Any], Structure]:
        if isinstance(node[0], _Leaves):
            return node[0]
        leaves, tree = jax.tree.flatten(tuple(node))
        return leaves, Structure(tree)

    def unflatten(structure: Structure, leaves: Any) -> Any:
        if structure.tree is None:
            return cls._make([_Leaves(list(leaves), structure)] * len(cls._fields))
        return cls._make(structure.tree.unflatten(leaves))

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=Structure.digest,
        deserialize_auxdata=lambda digest: Structure(None, bytes(digest)),
    )


def _described(tree: Any) -> Iterator[Any]:
    """Yields the kind and the fixed data of each node, with no address in memory."""
    kind, fixed = tree.node_data() or (None, None)
    yield getattr(kind, "__name__", None), _plain(fixed), len(tree.children())
    for child in tree.children():
        yield from _described(child)


def _plain(value: Any) -> Any:
    if isinstance(value, Engine):
        return value.regressors
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    # A `Partial` wraps its function.
    return getattr(getattr(value, "fun", value), "__name__", value) if callable(value) else value
