"""A `vmap` for small functions on a CPU, which puts one run in each SIMD lane.

`vmap` puts the runs first, so XLA's innermost loops are over a layer's few units and hardly vectorise. Here
the runs go last and sums are written out term by term, which leaves nothing but elementwise loops over runs.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from jorsl.online.kernel import stored
from jorsl.online.program import Code, Program, describe

LANES = 64
"""Runs in a block. LLVM unrolls shorter loops and does not vectorise them; longer ones outgrow the cache."""

_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})
_ELEMENTWISE = frozenset(
    """
    abs add add_any and clamp convert_element_type copy cos div eq erf exp exp2 expm1 floor ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not one_minus_square or pow rem rsqrt
    select_n sign sin sqrt square stop_gradient sub tanh xor
    """.split()  # noqa: SIM905
)
_REARRANGING = frozenset(
    "concatenate iota pad reshape rev slice split squeeze stack transpose unstack".split()  # noqa: SIM905
)
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_KNOWN = _CALLS | _ELEMENTWISE | _REARRANGING | {*_REDUCTIONS, "broadcast_in_dim", "dot_general"}

# Beyond these a run fills the vector units by itself, and the written-out sums are slow to compile.
_LARGEST_ARRAY = 512
_LONGEST_AXIS = 64

Index = tuple[int | None, ...]
"""A position on some axes of an array; None takes the whole axis."""


@lru_cache(maxsize=64)
def fits_lanes(jaxpr: Jaxpr) -> bool:
    """Whether `across_lanes` knows every operation, and every array is small."""

    def is_small(shape: tuple[int, ...]) -> bool:
        return 0 < math.prod(shape) <= _LARGEST_ARRAY and max(shape, default=1) <= _LONGEST_AXIS

    return all(
        eqn.primitive.name in _KNOWN
        and all(is_small(_shape(atom)) for atom in (*eqn.invars, *eqn.outvars))
        and all(map(fits_lanes, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def across_lanes(program: Program, *args: PyTree) -> PyTree:
    """`vmap(program, in_axes=-1, out_axes=-1)(*args)`, where a last axis of 1 is shared by all runs.

    >>> from jorsl.online.program import trace
    >>> square_norm, _ = trace(lambda x: x @ x, jnp.zeros(2))
    >>> print(across_lanes(square_norm, jnp.array([[1.0, 2.0, 3.0], [0.0, 1.0, 4.0]])))
    [ 1.  5. 25.]
    """
    jaxpr, constants = _simplified(program.code)
    shared = [jnp.asarray(constant)[..., None] for constant in (*constants, *program.constants)]
    results = _evaluate(jaxpr, [*shared, *jax.tree.leaves(args)])
    return jax.tree.unflatten(program.code.results, results)


@lru_cache(maxsize=16)
def _simplified(code: Code) -> tuple[Jaxpr, list[Array]]:
    """The code with no calls, matrix products, repeated or unused work, and with one axis to each sum."""
    # The forward pass is there once for the prediction and again for each derivative.
    done: dict[Any, tuple[list[Any], list[Any]]] = {}
    literals: dict[Any, Any] = {}
    tested: dict[int, Array] = {}

    def rewrite(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name == "reduce_and" and id(inputs[0]) in tested:
            # 0·v is NaN unless v is finite, and a multiply-add is quicker than a comparison and its mask.
            return [lax.is_finite(_axis_by_axis("reduce_sum", 0 * tested[id(inputs[0])], eqn.params["axes"]))]
        if name in _REDUCTIONS:
            return [_axis_by_axis(name, inputs[0], eqn.params["axes"])]
        outputs = [_product(eqn, inputs)] if name == "dot_general" else _bind(eqn, *inputs)
        if name == "is_finite":
            tested[id(outputs[0])] = jnp.asarray(inputs[0])
        return outputs

    def inline(jaxpr: Jaxpr, *operands: Any) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))

        def read(atom: Var | Literal) -> Any:
            if isinstance(atom, Literal):
                return literals.setdefault((repr(atom.val), atom.aval), atom.val)
            return values[atom]

        for eqn in jaxpr.eqns:
            inputs = list(map(read, eqn.invars))
            if eqn.primitive.name in _CALLS:
                body = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
                outputs = inline(body.jaxpr, *body.consts, *inputs)
            else:
                key = (eqn.primitive, describe(eqn.params), *map(id, inputs))
                if key not in done:
                    done[key] = (
                        inputs,
                        rewrite(eqn, inputs),
                    )  # The inputs are held, so their ids stay theirs.
                outputs = done[key][1]
            values.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    avals = [_aval(var) for var in (*code.jaxpr.constvars, *code.jaxpr.invars)]
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]
    flat = jax.make_jaxpr(partial(inline, code.jaxpr))(*shapes)
    return dce_jaxpr(flat.jaxpr, [True] * len(flat.out_avals), instantiate=True)[0], flat.consts


def _product(eqn: JaxprEqn, inputs: list[Any]) -> Array:
    """A `dot_general`: both factors are spread over the result's axes and then the summed ones."""
    (summed, batch), result = eqn.params["dimension_numbers"], _aval(eqn.outvars[0])
    shape = (*result.shape, *(_shape(eqn.invars[0])[axis] for axis in summed[0]))
    factors, next_free = [], len(batch[0])
    for side, factor in enumerate(inputs):
        free = [axis for axis in range(jnp.ndim(factor)) if axis not in (*batch[side], *summed[side])]
        places = (
            *range(len(batch[0])),
            *range(next_free, next_free + len(free)),
            *range(result.ndim, len(shape)),
        )
        ordered = jnp.asarray(factor, result.dtype)
        order = (*batch[side], *free, *summed[side])
        factors.append(_spread(ordered, shape, [places[order.index(axis)] for axis in range(len(order))]))
        next_free += len(free)
    return _axis_by_axis("reduce_sum", lax.mul(*factors), range(result.ndim, len(shape)))


def _spread(value: Array, shape: tuple[int, ...], places: Sequence[int]) -> Array:
    order = sorted(range(len(places)), key=places.__getitem__)
    return lax.broadcast_in_dim(lax.transpose(value, order), shape, sorted(places))


def _axis_by_axis(reduction: str, value: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, reverse=True):
        value = getattr(lax, reduction)(value, (axis,))
    return value


def _worth_storing(jaxpr: Jaxpr) -> set[Var]:
    """The values that get a loop of their own. XLA would compute each of them anew for every use."""
    uses = Counter(atom for atom in jaxpr.outvars if isinstance(atom, Var))
    spread = {eqn.outvars[0] for eqn in jaxpr.eqns if eqn.primitive.name == "broadcast_in_dim"}
    varying = set(jaxpr.invars)
    for eqn in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in varying for atom in eqn.invars):
            varying.update(eqn.outvars)
    summed = {eqn.invars[0] for eqn in jaxpr.eqns if eqn.primitive.name in _REDUCTIONS}

    chosen = set()
    for eqn in reversed(jaxpr.eqns):
        name, result = eqn.primitive.name, eqn.outvars[0]
        operands = {atom for atom in eqn.invars if isinstance(atom, Var)}
        times = max(uses[var] for var in eqn.outvars)
        if name in _REDUCTIONS:
            # A sum inside a sum would be written out as the product of their lengths.
            is_worth_it = times > 1 or result in summed
        elif name in ("add", "add_any", "sub", "neg", "mul"):
            # These are quicker to do again than to store and load, and an outer product saves much cache.
            is_worth_it = times > 2 and not (name == "mul" and operands <= spread)
        else:
            is_worth_it = times > 1 and name in _ELEMENTWISE
        if is_worth_it and result in varying:
            chosen.add(result)
            times = 1
        for atom in operands:
            uses[atom] += times * max(1, _aval(result).size // _aval(atom).size)
    return chosen


def _evaluate(jaxpr: Jaxpr, args: list[Array]) -> list[Array]:
    """Runs simplified code. Each term of a sum is computed from slices, so no array of terms is made."""
    whole = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))
    source = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}

    def read(atom: Var | Literal, index: Index | None = None) -> Array:
        if isinstance(atom, Literal):
            return lax.full((1,), atom.val, _aval(atom).dtype)
        return compute(atom, (None,) * len(_shape(atom)) if index is None else index)

    @cache
    def compute(var: Var, index: Index) -> Array:
        if var in whole:
            value = whole[var]
            for axis, position in reversed(list(enumerate(index))):
                value = value if position is None else lax.index_in_dim(value, position, axis, keepdims=False)
            return value

        eqn = source[var]
        first = eqn.invars[0]
        shape = tuple(size for size, position in zip(_shape(var), index, strict=True) if position is None)
        if eqn.primitive.name in _REDUCTIONS:
            (axis,) = eqn.params["axes"]
            terms = [read(first, (*index[:axis], term, *index[axis:])) for term in range(_shape(first)[axis])]
            return reduce(_REDUCTIONS[eqn.primitive.name], terms)
        if eqn.primitive.name == "broadcast_in_dim":
            places = eqn.params["broadcast_dimensions"]
            inner = tuple(
                0 if size == 1 else index[place] for size, place in zip(_shape(first), places, strict=True)
            )
            value = read(first, inner)
            kept = [index[:place].count(None) for place, at in zip(places, inner, strict=True) if at is None]
            return lax.broadcast_in_dim(value, (*shape, value.shape[-1]), (*kept, len(shape)))

        # An operand may be a scalar, or have axes of 1.
        own = lambda atom: tuple(
            0 if size == 1 and at is not None else at for size, at in zip(_shape(atom), index, strict=False)
        )
        operands = [read(atom, own(atom)) for atom in eqn.invars]
        shape = (*shape, max(operand.shape[-1] for operand in operands))
        return _bind(eqn, *(_widen(operand, shape) for operand in operands))[0]

    to_store = _worth_storing(jaxpr)
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _REARRANGING:
            operands = list(map(read, eqn.invars))
            width = max((operand.shape[-1] for operand in operands), default=1)
            operands = [_widen(operand, (*operand.shape[:-1], width)) for operand in operands]
            results = jax.vmap(partial(_bind, eqn), -1, -1, axis_size=width)(*operands)
            whole.update(zip(eqn.outvars, results, strict=True))
        elif eqn.outvars[0] in to_store:
            whole[eqn.outvars[0]] = stored(read(eqn.outvars[0]))
            compute.cache_clear()

    width = max(arg.shape[-1] for arg in args)
    return [_widen(read(atom), (*_shape(atom), width)) for atom in jaxpr.outvars]


def _widen(value: Array, shape: tuple[int, ...]) -> Array:
    return lax.broadcast_in_dim(value, shape, range(len(shape) - value.ndim, len(shape)))


def _bind(eqn: JaxprEqn, *operands: Any) -> list[Array]:
    results = eqn.primitive.bind(*operands, **eqn.params)
    return results if eqn.primitive.multiple_results else [results]


def _aval(atom: Var | Literal) -> Any:
    return atom.aval


def _shape(atom: Var | Literal) -> tuple[int, ...]:
    return _aval(atom).shape
