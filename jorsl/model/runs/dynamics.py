"""A model as two pure functions, in physical units and in the caller's precision."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jorsl.model.identify import check_model
from jorsl.model.model import Model
from jorsl.model.runs.exporting import make_serialisable
from jorsl.model.runs.from_stream import lasting_start
from jorsl.model.runs.waiting import ready_model
from jorsl.precision import for_any_precision, like_numpy
from jorsl.pytrees import pytree_dataclass
from jorsl.records.columns import Names, as_columns
from jorsl.records.experiments import as_records
from jorsl.simulators import driver
from jorsl.simulators.driver import RunState
from jorsl.simulators.interface import Numbers, Outputs, Simulator

MAX_FINE_CENTRE = 1e3
"""A centre is split only if float32 holds it to within this many spreads, which one that overflows it does not."""

Shapes = tuple[tuple[int, ...], ...]


class Dynamics(NamedTuple):
    """`init(u_past=None, y_past=None) -> state` and `step(state, u) -> (state, y)`. It is a pytree."""

    init: Callable[..., RunState]
    step: Callable[..., tuple[RunState, Outputs]]


make_serialisable(Dynamics, "jorsl.Dynamics")


@pytree_dataclass
class _Plant:
    """A simulator in physical units. The scaling's centre is in two parts, so that float32 rounds none of it away."""

    simulator: Simulator
    coarse_centre: Float[Numbers, " channels"]
    """The part that float32 holds exactly."""
    fine_centre: Float[Numbers, " channels"]
    """The rest, in spreads."""
    spread: Float[Numbers, " channels"]
    inputs: Names = dataclasses.field(metadata={"static": True})
    outputs: Names = dataclasses.field(metadata={"static": True})
    warm_up: int = dataclasses.field(metadata={"static": True})
    state_shapes: Shapes = dataclasses.field(metadata={"static": True})

    def scaled(self, values: Float[Numbers, "*rows first"]) -> Float[Array, "*rows first"]:
        """Scales the first channels. NumPy's values are scaled before they are rounded to JAX's precision."""
        first = slice(values.shape[-1])
        return jnp.asarray(
            (values - self.coarse_centre[first]) / self.spread[first] - self.fine_centre[first], float
        )

    def unscaled(self, y: Outputs) -> Outputs:
        outputs = slice(len(self.inputs), None)
        return (y + self.fine_centre[outputs]) * self.spread[outputs] + self.coarse_centre[outputs]


def dynamics(model: Model, *, wait: bool = True) -> Dynamics:
    """The model's free run as pure functions, for `jit`, `vmap`, `grad` and `jax.export`.

    `init()` is where the stream stands, and a scan of `step` from there is `forecast`. `init(u_past, y_past)` is the
    state after those measured rows, and a scan from there is `simulate`. `step(state, u)` returns the next state and
    the outputs in the same row as `u`. A time series takes None as `u_past` and as `u`.

    The result can be an argument of a jitted function, which the dynamics of an updated model does not compile again.
    `wait` is as for `forecast`.

    >>> import jorsl
    >>> u = np.random.default_rng(0).normal(size=200)
    >>> model, _ = jorsl.identify(u[1:], 2 * u[:-1], lags=1, learner="gauss-newton")
    >>> plant = dynamics(model)
    >>> last_output = lambda u: jax.lax.scan(plant.step, plant.init(), u)[1][-1, 0]
    >>> print(f"{jax.grad(last_output)(jnp.zeros(5))[-2]:.1f}")
    2.0
    """
    check_model(model)
    simulator, at_stream = lasting_start(ready_model(model, wait))
    centre = np.array(model.scaling.centre)
    spread = np.array(model.scaling.spread)
    with np.errstate(over="ignore"):
        coarse = centre.astype(np.float32).astype(np.float64)
    coarse = np.where(np.abs(centre - coarse) < MAX_FINE_CENTRE * spread, coarse, centre)
    fine = (centre - coarse) / spread
    plant = _Plant(
        simulator.padded(),
        coarse,
        fine,
        spread,
        model.inputs,
        model.outputs,
        model.warm_up,
        _shapes_of(at_stream),
    )
    init = _init if model.state.filled >= model.warm_up else _init_without_stream
    return Dynamics(Partial(init, plant, at_stream), Partial(_step, plant))


def _init(plant: _Plant, at_stream: RunState, u_past: Any = None, y_past: Any = None) -> RunState:
    plant, at_stream = for_any_precision((plant, at_stream))
    if u_past is None and y_past is None:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), at_stream)
    if y_past is None:
        raise ValueError("y_past is None; give init(u_past, y_past), or init() for where the stream stands")
    with like_numpy():
        rows = plant.scaled(_checked_rows(plant, u_past, y_past))
        if not len(rows):
            raise ValueError(
                "y_past has no rows; give at least one, or call init() for where the stream stands"
            )
        inputs = len(plant.inputs)
        return _after(plant.simulator, rows[:, :inputs], rows[:, inputs:])


def _init_without_stream(
    plant: _Plant, at_stream: RunState, u_past: Any = None, y_past: Any = None
) -> RunState:
    if u_past is None and y_past is None:
        raise ValueError(
            f"the stream has fewer than the {plant.warm_up} rows that its lags need; give init(u_past, y_past)"
        )
    return _init(plant, at_stream, u_past, y_past)


def _step(plant: _Plant, state: RunState, u: Any = None) -> tuple[RunState, Outputs]:
    if not isinstance(state, dict) or "simulator" not in state:
        raise TypeError(f"state must come from plant.init, got {type(state).__name__}; call step(state, u)")
    if _shapes_of(state) != plant.state_shapes:
        raise ValueError(
            "this state is another model's, or a batch; call this plant's init, and use jax.vmap for a batch"
        )
    plant = for_any_precision(plant)
    with like_numpy():
        return _advance(plant, state, plant.scaled(_checked_row(plant.inputs, u)))


_after = jax.jit(driver.after)


@jax.jit
def _advance(plant: _Plant, state: RunState, u: Float[Array, " inputs"]) -> tuple[RunState, Outputs]:
    state, estimates = driver.step(plant.simulator, state, u)
    return state, plant.unscaled(plant.simulator.output(estimates))


def _shapes_of(state: RunState) -> Shapes:
    return tuple(np.shape(leaf) for leaf in jax.tree.leaves(state))


def _checked_row(names: Names, u: Any) -> Float[Numbers, " inputs"]:
    """Returns one row of inputs. A row of pandas is put in the model's order, and one input may be a bare number."""
    if hasattr(u, "iloc"):
        u = as_columns(u, "u", names).values.squeeze()
    if _has_jax(u):
        row: Numbers = jnp.asarray(u)
    else:
        row = np.zeros(0) if u is None else np.asarray(u, float)
    if row.shape != (len(names),) and (row.ndim or len(names) != 1):
        raise ValueError(
            f"step takes one row of the {len(names)} inputs ({', '.join(names) or 'none'}), got "
            f"{'None' if u is None else f'shape {row.shape}'}; use jax.lax.scan for many rows, and jax.vmap for a batch"
        )
    return row.reshape(len(names))


def _checked_rows(plant: _Plant, u: Any, y: Any) -> Float[Numbers, "rows channels"]:
    """Returns u and y side by side. JAX's arrays may be traced, so zeros stand in for them at the checks."""

    def stand_in(side: Any) -> Any:
        return np.zeros(jnp.shape(jnp.asarray(side))) if _has_jax(side) else side

    records = as_records(stand_in(u), stand_in(y), plant.inputs, plant.outputs)
    if records.is_list:
        raise ValueError("init takes one experiment; use jax.vmap for a batch")
    if not _has_jax((u, y)):
        return records.experiments[0]
    pairs = zip((u, y), np.hsplit(records.experiments[0], [len(plant.inputs)]), strict=True)
    return jnp.hstack(
        [jnp.asarray(side).reshape(checked.shape) if _has_jax(side) else checked for side, checked in pairs]
    )


def _has_jax(data: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(data))
