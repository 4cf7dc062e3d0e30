"""Traced code rewritten into the few operations that `lanes.py` evaluates."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from jorsl.xla.inlining import inlined
from jorsl.xla.jaxprs import Code, aval_of, bind, shape_of

REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


@lru_cache(maxsize=16)
def simplified(code: Code) -> tuple[Jaxpr, list[Array]]:
    """The code with no calls, matrix products, repeated or unused work, and with one axis to each sum."""
    tested: dict[int, Array] = {}

    def rewrite(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name == "reduce_and" and id(inputs[0]) in tested:
            # 0·v is NaN unless v is finite, and a multiply-add is quicker than a comparison and its mask.
            return [lax.is_finite(_axis_by_axis("reduce_sum", 0 * tested[id(inputs[0])], eqn.params["axes"]))]
        if name in REDUCTIONS:
            return [_axis_by_axis(name, inputs[0], eqn.params["axes"])]
        outputs = [_product(eqn, inputs)] if name == "dot_general" else bind(eqn, *inputs)
        if name == "is_finite":
            tested[id(outputs[0])] = jnp.asarray(inputs[0])
        return outputs

    avals = [aval_of(var) for var in (*code.jaxpr.constvars, *code.jaxpr.invars)]
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]
    flat = jax.make_jaxpr(partial(inlined, code.jaxpr, rewrite))(*shapes)
    return dce_jaxpr(flat.jaxpr, [True] * len(flat.out_avals), instantiate=True)[0], flat.consts


def _product(eqn: JaxprEqn, inputs: list[Any]) -> Array:
    """A `dot_general`: both factors are broadcast over the result's axes and then the summed ones."""
    (summed, batch), result = eqn.params["dimension_numbers"], aval_of(eqn.outvars[0])
    shape = (*result.shape, *(shape_of(eqn.invars[0])[axis] for axis in summed[0]))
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
        factors.append(_broadcast(ordered, shape, [places[order.index(axis)] for axis in range(len(order))]))
        next_free += len(free)
    return _axis_by_axis("reduce_sum", lax.mul(*factors), range(result.ndim, len(shape)))


def _broadcast(value: Array, shape: tuple[int, ...], places: Sequence[int]) -> Array:
    order = sorted(range(len(places)), key=places.__getitem__)
    return lax.broadcast_in_dim(lax.transpose(value, order), shape, sorted(places))


def _axis_by_axis(reduction: str, value: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, reverse=True):
        value = getattr(lax, reduction)(value, (axis,))
    return value


def used_leaves(function: Callable[..., PyTree], *args: PyTree) -> list[bool]:
    traced = jax.make_jaxpr(function)(*args)
    return list(dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))[1])[-len(jax.tree.leaves(args)) :]
