"""A model's linear system about an operating point, in physical units.

`operating_point` finds the steady state and differentiates one step of the free run there. That gives a system with
a state for every lag, which `reduction` makes small. It is then converted from scaled to physical units.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jorsl.analysis.flaws import flaws_in, note_on
from jorsl.analysis.linear import operating_point
from jorsl.analysis.linear.accuracy import Accuracy, accuracy_of
from jorsl.analysis.linear.channels import Channel, channel_of
from jorsl.analysis.linear.linear import NEGLIGIBLE, UNKNOWN, Linear
from jorsl.analysis.linear.operating_point import Point
from jorsl.analysis.linear.reduction import Subsystem, assembled, reduced
from jorsl.analysis.linear.state_space import System, balanced
from jorsl.analysis.pairs import Pairs
from jorsl.model.identify import check_model
from jorsl.model.model import Model
from jorsl.model.runs.simulate import warn_if_far
from jorsl.precision import float64
from jorsl.records.columns import as_columns

UNSTABLE_NOTE = "the system is unstable, so no run stays at its steady state"
INTEGRATOR_NOTE = (
    "there is an integrator, or a lag of over {:,} samples, which this record cannot tell from one"
)
UNSTEADY_NOTE = "the model has no steady state under this input, so this is about where the stream stands"
REDUCTION_NOTE = "with so few states a step response is off by {:.0f} % of its peak; give a higher order"
LARGE_REDUCTION_ERROR = 0.1
"""A reduction that errs by more than this gets a note, as it would use up much of a controller's margin."""


def linearize(model: Model, u: Any = None, order: int | None = None) -> Linear:
    """The model's free run as a linear system, about its steady state under the constant input `u`.

    Args:
        model: From `identify`, `update`, `refine` or `load`.
        u: One row of the inputs. By default it is the stream's last. If the model has no steady state under it, the
            system is about where the stream stands, and its `notes` say so.
        order: The number of balanced states. By default it is the least that keeps the step responses within 1 %.
            A dead time is kept exactly, in further states after those. The result's `reduction_error` says how
            far its step responses are from those of the unreduced system.

    >>> import jorsl, scipy.signal
    >>> u = np.random.default_rng(0).normal(size=500)
    >>> model, _ = jorsl.identify(u, scipy.signal.lfilter([0, 0, 0, 0.4], [1, -0.8], u), learner="linear")
    >>> gain, dead_time, (time_constant,), *_ = linearize(model).channels["u1", "y1"]
    >>> print(f"{gain:.2f} {dead_time:.0f} {time_constant:.2f}")
    2.00 3 4.48
    """
    _check_model(model)
    _check_order(order)
    u0 = last_input(model) if u is None else _checked_input(model, u)
    warn_if_far(model, u0[None])
    return linear_about(model, u0, order)


def last_input(model: Model) -> Float[np.ndarray, " inputs"]:
    """Returns the stream's last input, in physical units."""
    inputs = len(model.inputs)
    return (
        np.array(model.scaling.centre[:inputs])
        + np.array(model.scaling.spread[:inputs]) * model.state.last[:inputs]
    )


def linear_about(model: Model, u0: Float[np.ndarray, " inputs"], order: int | None = None) -> Linear:
    """Does the work of `linearize` for arguments that have been checked, and gives no warning."""
    inputs = len(model.inputs)
    u_centre, y_centre = np.split(np.array(model.scaling.centre), [inputs])
    u_spread, y_spread = np.split(np.array(model.scaling.spread), [inputs])
    slowest = operating_point.slowest_of(model)
    with float64():
        start = operating_point.at_stream(model, (u0 - u_centre) / u_spread)
        operating_point.prepare(start)
        point, is_steady = _steady_state(start, slowest)
        y0 = y_centre + y_spread * point.y()
        full = operating_point.jacobian(point)[0]
    if not np.isfinite(y0).all():
        raise ValueError(
            f"the model's output is not finite under u = {u0.tolist()}; give an input nearer those it has seen"
        )

    reduction = reduced(full, slowest, order)
    accuracy = accuracy_of(reduction, slowest)
    subsystems = [
        _in_physical_units(part, reduction.discount, u_spread, y_spread) for part in reduction.subsystems
    ]
    dt = model.dt or 1.0
    linear = Linear(*_with_a_state(assembled(subsystems)), dt, u0, y0)
    linear.channels = _channels(model, subsystems, reduction.dead_times, slowest, dt)
    linear.reduction_error = accuracy.error
    linear.time_unit = "s" if model.dt else "samples"
    linear._longest_time = slowest * dt
    linear._gain_remarks = _gain_remarks(model, accuracy)

    notes = [note_on(flaw, model) for flaw in flaws_in(model)]
    if any(_is_unstable(subsystem.system, slowest) for subsystem in subsystems):
        notes.append(UNSTABLE_NOTE)
    if any(channel.integrates for channel in linear.channels.values()):
        notes.append(INTEGRATOR_NOTE.format(slowest))
    if not is_steady:
        notes.append(UNSTEADY_NOTE)
    if accuracy.error > LARGE_REDUCTION_ERROR:
        notes.append(REDUCTION_NOTE.format(100 * accuracy.error))
    linear.notes = tuple(notes)
    return linear


def _check_model(model: Model) -> None:
    check_model(model)
    if not model.samples:
        raise ValueError("the model has learned no rows, so it has no linear system; update it first")
    if not model.inputs:
        raise ValueError("a time series has no input, and so no linear system; use forecast or dynamics")


def _check_order(order: Any) -> None:
    if order is None:
        return
    is_whole = isinstance(order, int | np.integer) and not isinstance(order, bool)
    if not is_whole or order < 1:
        raise ValueError(
            f"order must be a whole number from 1, got {order!r}; leave it out for the order that matters"
        )


def _checked_input(model: Model, u: Any) -> Float[np.ndarray, " inputs"]:
    """Converts the user's `u` to one finite value for each of the model's inputs, in the model's order."""
    is_named = hasattr(u, "keys") or hasattr(u, "columns")
    may_be_one_row = is_named or np.size(u) == len(model.inputs)
    rows = as_columns(u, "u", model.inputs, model.outputs).values if may_be_one_row else None
    if rows is None or len(rows) != 1:
        raise ValueError(
            f"u must be one row of the {len(model.inputs)} inputs ({', '.join(model.inputs)}), got shape "
            f"{np.shape(u)}; give one value for each, or leave u out for the stream's last"
        )
    row = rows[0].copy()
    if not np.isfinite(row).all():
        raise ValueError(f"u must be finite, got {row.tolist()}; give a value for each input")
    return row


def _steady_state(start: Point, slowest: int) -> tuple[Point, bool]:
    """Returns the steady state under the input of `start` and True, or else `start` itself and False.

    A stable steady state is found by running the model. No run ends at an unstable one, so that is solved for.
    """
    end, is_at_rest = operating_point.settled(start, slowest)
    if is_at_rest.all():
        return end, True
    if _is_unstable(operating_point.jacobian(start)[0], slowest):
        equilibrium = operating_point.equilibrium(start)
        if equilibrium is not None:
            return equilibrium, True
    return start, False


def _is_unstable(system: System, slowest: int) -> bool:
    """Tells whether a pole grows with a time constant of under `slowest` rows. A slower one is an integrator."""
    return system.radius > 1 + 1 / slowest


def _in_physical_units(
    subsystem: Subsystem,
    discount: float,
    u_spread: Float[np.ndarray, " inputs"],
    y_spread: Float[np.ndarray, " outputs"],
) -> Subsystem:
    """Converts a subsystem from scaled units, and balances it again.

    It is left unbalanced if the channels' units differ so much that balancing would lose a state.
    """
    A, B, C, D = subsystem.system
    output_spread = y_spread[subsystem.outputs, None]
    physical = System(A, B / u_spread, output_spread * C, output_spread * D / u_spread)
    rebalanced, _ = balanced(physical.discounted(discount))
    if rebalanced.order != physical.order:
        return subsystem._replace(system=physical)
    return subsystem._replace(system=rebalanced.discounted(1 / discount))


def _channels(
    model: Model,
    subsystems: list[Subsystem],
    dead_times: Float[np.ndarray, "outputs inputs"],
    slowest: int,
    dt: float,
) -> Pairs[Channel]:
    """Describes the path from each input to each output, by their names, input by input."""
    subsystem_of = {output: subsystem for subsystem in subsystems for output in subsystem.outputs}
    channels = {}
    for source, input_name in enumerate(model.inputs):
        for output, output_name in enumerate(model.outputs):
            path = _path(subsystem_of[output], source, output)
            channels[input_name, output_name] = channel_of(path, dead_times[output, source], slowest, dt)
    return Pairs(channels)


def _gain_remarks(model: Model, accuracy: Accuracy) -> dict[tuple[str, str], str]:
    """Returns a word for each gain whose digits mean nothing. One that the experiment cannot show is unknown."""
    has_moved = np.ptp(model.input_range, axis=0) > 0
    sources = list(range(len(model.inputs)))
    flaws = flaws_in(model)
    remarks = {}
    for source, input_name in enumerate(model.inputs):
        for output, output_name in enumerate(model.outputs):
            is_unsettled = any(source in flaw.unsettled(sources, output) for flaw in flaws)
            if is_unsettled or not has_moved[source]:
                remarks[input_name, output_name] = UNKNOWN
            elif accuracy.is_gain_negligible[output, source]:
                remarks[input_name, output_name] = NEGLIGIBLE
    return remarks


def _path(subsystem: Subsystem, source: int, output: int) -> System:
    """Returns the system from the input `source` to one of the subsystem's outputs, without its delay."""
    A, B, C, D = subsystem.system
    row = subsystem.outputs.index(output)
    return System(A, B[:, [source]], C[[row]], D[[row]][:, [source]])


def _with_a_state(system: System) -> System:
    """Gives an idle state to a system that has none, because SciPy cannot simulate it otherwise."""
    if system.order:
        return system
    outputs, inputs = system.D.shape
    return System(np.zeros((1, 1)), np.zeros((1, inputs)), np.zeros((outputs, 1)), system.D)
