"""Traced code as one sequence of operations, none of them repeated."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jorsl.xla.jaxprs import describe, describe_literal

CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})


def inlined(jaxpr: Jaxpr, apply: Callable[[JaxprEqn, list[Any]], list[Any]], *operands: Any) -> list[Any]:
    """The results of `jaxpr`, with `apply(equation, inputs)` giving those of each distinct operation in it."""
    # A network's forward pass is there once for the prediction and again for each derivative.
    done: dict[Any, tuple[list[Any], list[Any]]] = {}
    literals: dict[Any, Any] = {}

    def inline(jaxpr: Jaxpr, *operands: Any) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))

        def read(atom: Var | Literal) -> Any:
            if isinstance(atom, Literal):
                return literals.setdefault(describe_literal(atom), atom.val)
            return values[atom]

        for eqn in jaxpr.eqns:
            inputs = list(map(read, eqn.invars))
            if eqn.primitive.name in CALLS:
                body = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
                outputs = inline(body.jaxpr, *body.consts, *inputs)
            else:
                key = (eqn.primitive, describe(eqn.params), *map(id, inputs))
                if key not in done or eqn.effects:
                    # The inputs are held, so that their ids stay theirs.
                    done[key] = inputs, apply(eqn, inputs)
                _, outputs = done[key]
            values.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    return inline(jaxpr, *operands)
