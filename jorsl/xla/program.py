"""Functions as data.

`jit` recognises a function by its identity. A closure that is made afresh, as `optax.sgd(rate)` is, would be
compiled on every call, and one that is kept would go on using the values that it first saw. A `Program` is
traced each time, which is cheap, and recognised by what it does.
"""

import dataclasses
from collections.abc import Callable

import jax
from jaxtyping import ArrayLike, PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function. It is a pytree whose leaves are the arrays that the function closed over."""

    constants: list[ArrayLike]
    code: Callable[..., PyTree] = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: PyTree) -> PyTree:
        return self.code(self.constants, *args)
