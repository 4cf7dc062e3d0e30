"""A `vmap` for small functions on a CPU, which puts one run in each SIMD lane.

`vmap` puts the runs first, so XLA's innermost loops are over a layer's few units and hardly vectorise. Here
the runs go last and sums are written out term by term, which leaves nothing but elementwise loops over runs.
"""

import math
from collections import Counter
from functools import cache, lru_cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array, PyTree

from jorsl.xla.inlining import CALLS
from jorsl.xla.jaxprs import aval_of, bind, code_of, shape_of
from jorsl.xla.kernel import stored
from jorsl.xla.program import Program
from jorsl.xla.simplify import REDUCTIONS, simplified

_ELEMENTWISE = frozenset(
    """
    abs add add_any and clamp convert_element_type copy cos div eq erf exp exp2 expm1 floor ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not one_minus_square or pow rem rsqrt
    select_n sign sin sqrt square stop_gradient sub tanh xor
    """.split()  # noqa: SIM905
)
_REARRANGING = frozenset(
    "concatenate dynamic_slice iota pad reshape rev slice split squeeze stack transpose unstack".split()  # noqa: SIM905
)
_KNOWN = CALLS | _ELEMENTWISE | _REARRANGING | {*REDUCTIONS, "broadcast_in_dim", "dot_general"}

# Beyond these a run fills the vector units by itself, and the written-out sums are slow to compile.
_LARGEST_ARRAY = 512
_LONGEST_AXIS = 64

Index = tuple[int | None, ...]
"""A position on some axes of an array; None takes the whole axis."""


def fits_lanes(program: Program) -> bool:
    """Whether `across_lanes` knows every operation, and every array is small."""
    return _fits(code_of(program).jaxpr)


@lru_cache(maxsize=64)
def _fits(jaxpr: Jaxpr) -> bool:
    def is_small(shape: tuple[int, ...]) -> bool:
        return 0 < math.prod(shape) <= _LARGEST_ARRAY and max(shape, default=1) <= _LONGEST_AXIS

    return all(
        eqn.primitive.name in _KNOWN
        and all(is_small(shape_of(atom)) for atom in (*eqn.invars, *eqn.outvars))
        and all(map(_fits, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def across_lanes(program: Program, *args: PyTree) -> PyTree:
    """`vmap(program, in_axes=-1, out_axes=-1)(*args)`, where a last axis of 1 is shared by all runs.

    >>> from jorsl.xla import trace
    >>> square_norm, _ = trace(lambda x: x @ x, jnp.zeros(2))
    >>> print(across_lanes(square_norm, jnp.array([[1.0, 2.0, 3.0], [0.0, 1.0, 4.0]])))
    [ 1.  5. 25.]
    """
    jaxpr, constants = simplified(code_of(program))
    shared = [jnp.asarray(constant)[..., None] for constant in (*constants, *program.constants)]
    results = _evaluate(jaxpr, [*shared, *jax.tree.leaves(args)])
    return jax.tree.unflatten(code_of(program).results, results)


def _worth_storing(jaxpr: Jaxpr) -> set[Var]:
    """The values that get a loop of their own. XLA would compute each of them anew for every use."""
    uses = Counter(atom for atom in jaxpr.outvars if isinstance(atom, Var))
    broadcast = {eqn.outvars[0] for eqn in jaxpr.eqns if eqn.primitive.name == "broadcast_in_dim"}
    varying = set(jaxpr.invars)
    for eqn in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in varying for atom in eqn.invars):
            varying.update(eqn.outvars)
    summed = {eqn.invars[0] for eqn in jaxpr.eqns if eqn.primitive.name in REDUCTIONS}

    chosen = set()
    for eqn in reversed(jaxpr.eqns):
        name, result = eqn.primitive.name, eqn.outvars[0]
        operands = {atom for atom in eqn.invars if isinstance(atom, Var)}
        times = max(uses[var] for var in eqn.outvars)
        if name in REDUCTIONS:
            # A sum inside a sum would be written out as the product of their lengths.
            is_worth_it = times > 1 or result in summed
        elif name in ("add", "add_any", "sub", "neg", "mul"):
            # These are quicker to do again than to store and load, and an outer product saves much cache.
            is_worth_it = times > 2 and not (name == "mul" and operands <= broadcast)
        else:
            is_worth_it = times > 1 and name in _ELEMENTWISE
        if is_worth_it and result in varying:
            chosen.add(result)
            times = 1
        for atom in operands:
            uses[atom] += times * max(1, aval_of(result).size // aval_of(atom).size)
    return chosen


def _evaluate(jaxpr: Jaxpr, args: list[Array]) -> list[Array]:
    """Runs simplified code. Each term of a sum is computed from slices, so no array of terms is made."""
    whole = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))
    source = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}

    def read(atom: Var | Literal, index: Index | None = None) -> Array:
        if isinstance(atom, Literal):
            return lax.full((1,), atom.val, aval_of(atom).dtype)
        return compute(atom, (None,) * len(shape_of(atom)) if index is None else index)

    @cache
    def compute(var: Var, index: Index) -> Array:
        if var in whole:
            value = whole[var]
            for axis, position in reversed(list(enumerate(index))):
                value = value if position is None else lax.index_in_dim(value, position, axis, keepdims=False)
            return value

        eqn = source[var]
        first = eqn.invars[0]
        shape = tuple(size for size, position in zip(shape_of(var), index, strict=True) if position is None)
        if eqn.primitive.name in REDUCTIONS:
            (axis,) = eqn.params["axes"]
            terms = [
                read(first, (*index[:axis], term, *index[axis:])) for term in range(shape_of(first)[axis])
            ]
            return reduce(REDUCTIONS[eqn.primitive.name], terms)
        if eqn.primitive.name == "broadcast_in_dim":
            places = eqn.params["broadcast_dimensions"]
            inner = tuple(
                0 if size == 1 else index[place] for size, place in zip(shape_of(first), places, strict=True)
            )
            value = read(first, inner)
            kept = [index[:place].count(None) for place, at in zip(places, inner, strict=True) if at is None]
            return lax.broadcast_in_dim(value, (*shape, value.shape[-1]), (*kept, len(shape)))

        # An operand may be a scalar, or have axes of 1.
        own = lambda atom: tuple(
            0 if size == 1 and at is not None else at for size, at in zip(shape_of(atom), index, strict=False)
        )
        operands = [read(atom, own(atom)) for atom in eqn.invars]
        shape = (*shape, max(operand.shape[-1] for operand in operands))
        return bind(eqn, *(_widen(operand, shape) for operand in operands))[0]

    to_store = _worth_storing(jaxpr)
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _REARRANGING:
            operands = list(map(read, eqn.invars))
            width = max((operand.shape[-1] for operand in operands), default=1)
            operands = [_widen(operand, (*operand.shape[:-1], width)) for operand in operands]
            results = jax.vmap(partial(bind, eqn), -1, -1, axis_size=width)(*operands)
            whole.update(zip(eqn.outvars, results, strict=True))
        elif eqn.outvars[0] in to_store:
            whole[eqn.outvars[0]] = stored(read(eqn.outvars[0]))
            compute.cache_clear()

    @cache
    def mask_of(flag: Var, bits: int) -> Array:
        return stored(-read(flag).astype(f"int{bits}"))

    def result(atom: Var | Literal) -> Array:
        if not (choice := _choice_of(atom, source)):
            return read(atom)
        # To keep an old state or take the new, LLVM would use a masked store, and on AMD's AVX2 processors those take
        # longer than all the rest of a step. It does not recognise a choice that is made bit by bit.
        (flag, *cases), dtype = choice, aval_of(atom).dtype
        mask = mask_of(flag, 8 * dtype.itemsize)
        old, new = (lax.bitcast_convert_type(read(case), mask.dtype) for case in cases)
        old, new, mask = (_widen(part, (*shape_of(atom), width)) for part in (old, new, mask))
        return lax.bitcast_convert_type(old ^ ((old ^ new) & mask), dtype)

    width = max(arg.shape[-1] for arg in args)
    return [_widen(result(atom), (*shape_of(atom), width)) for atom in jaxpr.outvars]


def _choice_of(atom: Var | Literal, source: dict[Var, JaxprEqn]) -> list[Any] | None:
    """If `atom` is one of two real arrays: the one truth value that chooses, and those for False and for True."""

    def operands(atom: Any, operation: str) -> list[Any]:
        eqn = source.get(atom) if isinstance(atom, Var) else None
        return list(eqn.invars) if eqn and eqn.primitive.name == operation else []

    if not (found := operands(atom, "select_n")) or not jnp.issubdtype(aval_of(atom).dtype, jnp.floating):
        return None
    flag, *cases = found
    while narrower := operands(flag, "broadcast_in_dim"):
        flag = narrower[0]
    return (
        [flag, *cases]
        if isinstance(flag, Var) and not shape_of(flag) and aval_of(flag).dtype == bool
        else None
    )


def _widen(value: Array, shape: tuple[int, ...]) -> Array:
    return lax.broadcast_in_dim(value, shape, range(len(shape) - value.ndim, len(shape)))
