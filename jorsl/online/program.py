"""Functions as data, equal whenever they compute the same thing.

`jit` recognises a function by its identity. A closure that is made afresh, as `optax.sgd(rate)` is, would be
compiled on every call, and one that is kept would go on using the values that it first saw. A `Program` is
traced each time, which is cheap, and recognised by what it does.
"""

import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import ArrayLike, PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function. It is a pytree whose leaves are the arrays that the function closed over."""

    constants: list[ArrayLike]
    code: "Code" = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.code.results, results)


@dataclasses.dataclass(frozen=True)
class Code:
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    results: Any
    fingerprint: Hashable = dataclasses.field(repr=False)


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Program, PyTree]:
    """`function` as a program for arguments shaped like `args`, and the shapes of its results.

    >>> first, _ = trace(lambda x: 2 * x, 1.0)
    >>> first.code == trace(lambda y: 2 * y, 5.0)[0].code, first.code == trace(lambda x: 3 * x, 1.0)[0].code
    (True, False)
    """
    # The wrapper is new, so JAX cannot answer from an earlier trace.
    traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    code = Code(traced.jaxpr, jax.tree.structure(shapes), _fingerprint(traced.jaxpr))
    return Program(list(traced.consts), code), shapes


# Custom derivatives are new objects in each trace. Leaving them out means that equal programs agree in
# their values only, so a program must not be differentiated through a cache.
_DERIVATIVE_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})

_seen: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()


def _fingerprint(jaxpr: Jaxpr) -> Hashable:
    if jaxpr not in _seen:
        defined = [*jaxpr.constvars, *jaxpr.invars, *(var for eqn in jaxpr.eqns for var in eqn.outvars)]
        numbers = {var: number for number, var in enumerate(defined)}
        name = lambda atom: _by_value(np.asarray(atom.val)) if isinstance(atom, Literal) else numbers[atom]
        equations = tuple(
            (eqn.primitive, tuple(map(name, eqn.invars)), describe(eqn.params)) for eqn in jaxpr.eqns
        )
        _seen[jaxpr] = (tuple(var.aval for var in defined), equations, tuple(map(name, jaxpr.outvars)))
    return _seen[jaxpr]


def describe(params: dict[str, Any]) -> Hashable:
    """The parameters of an operation, in a form that compares by value."""
    return tuple((key, _by_value(value)) for key, value in params.items() if key not in _DERIVATIVE_RULES)


def _by_value(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _fingerprint(value.jaxpr), _by_value(value.consts)
    if isinstance(value, Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_by_value, value))
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _by_value(jax.random.key_data(value))
    if isinstance(value, np.ndarray | jax.Array):
        return value.dtype, value.shape, np.asarray(value).tobytes()
    # What cannot be compared matches nothing, which costs a compilation but is never wrong.
    return value if isinstance(value, Hashable) else object()
