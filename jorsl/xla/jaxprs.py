"""Traced code that is equal whenever it computes the same thing."""

import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import ArrayLike, PyTree

from jorsl.xla.program import Program


@dataclasses.dataclass(frozen=True)
class Code:
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    results: Any
    fingerprint: Hashable = dataclasses.field(repr=False)

    def __call__(self, constants: list[ArrayLike], *args: PyTree) -> PyTree:
        return jax.tree.unflatten(
            self.results, evaluate(*constants, *jax.tree.leaves(args), jaxpr=self.jaxpr)
        )


def code_of(program: Program) -> Code:
    assert isinstance(program.code, Code)
    return program.code


def evaluate(*operands: Any, jaxpr: Jaxpr) -> list[Any]:
    """The results of `jaxpr` for its constants followed by its arguments."""
    count = len(jaxpr.constvars)
    return eval_jaxpr(jaxpr, operands[:count], *operands[count:])


def aval_of(atom: Var | Literal) -> Any:
    return atom.aval


def shape_of(atom: Var | Literal) -> tuple[int, ...]:
    return aval_of(atom).shape


def bind(eqn: Any, *operands: Any) -> list[Any]:
    """The results of an equation's operation on other operands."""
    results = eqn.primitive.bind(*operands, **eqn.params)
    return results if eqn.primitive.multiple_results else [results]


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Program, PyTree]:
    """A program that is recognised by what it does, and the shapes of its results.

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
        name = lambda atom: describe_literal(atom) if isinstance(atom, Literal) else numbers[atom]
        equations = tuple(
            (eqn.primitive, tuple(map(name, eqn.invars)), describe(eqn.params)) for eqn in jaxpr.eqns
        )
        _seen[jaxpr] = (tuple(var.aval for var in defined), equations, tuple(map(name, jaxpr.outvars)))
    return _seen[jaxpr]


def describe(params: dict[str, Any]) -> Hashable:
    """The parameters of an operation, in a form that compares by value."""
    return tuple((key, _by_value(value)) for key, value in params.items() if key not in _DERIVATIVE_RULES)


def describe_literal(literal: Literal) -> Hashable:
    """A constant's type and bits. Its printed form would depend on NumPy's print options."""
    return literal.aval, _by_value(np.asarray(literal.val))


def _by_value(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _fingerprint(value.jaxpr), _by_value(value.consts)
    if isinstance(value, Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_by_value, value))
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _by_value(jax.random.key_data(value))
    # By their bits, since 0.0 == -0.0.
    if isinstance(value, float | np.generic | np.ndarray | jax.Array):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    # What cannot be compared matches nothing, which costs a compilation but is never wrong.
    return value if isinstance(value, Hashable) else object()
