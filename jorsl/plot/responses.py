"""The figure of a model: its checks and its layout, the Bode plots and the steady-state curves."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Bool
from matplotlib.figure import Figure

from jorsl.analysis.linear.curves import frequency_response, steady_state_curve
from jorsl.analysis.linear.linear import Linear
from jorsl.analysis.linear.linearize import last_input, linear_about
from jorsl.analysis.process.notes import SETTLING_TIME_CONSTANTS
from jorsl.analysis.process.process_model import process_model
from jorsl.analysis.process.report import ProcessModel
from jorsl.model.identify import check_model
from jorsl.model.model import Model
from jorsl.plot.panels import Panel, label_grid, panels_of
from jorsl.plot.standing import Standing, Standings, standings_of
from jorsl.plot.steps import LEAST_REACH, draw_steps
from jorsl.plot.style import BLUE, GREY, axes_grid, new_quarters

TITLES = ("Step response", "Bode plot: gain", "Steady state", "Bode plot: phase")
MOST_CHANNELS = 6
"""A figure of our own shows the first so many inputs and outputs. More need the caller's axes."""
CENTRE = "at the centre"
STREAM = "at the last input"
BODE_LINES = {CENTRE: {"color": BLUE, "linestyle": "-"}, STREAM: {"color": GREY, "linestyle": "--"}}
"""The style of the Bode plot at each operating point."""
LOWEST_PHASE = -720
"""A dead time's phase falls without end, and would flatten the rest."""
LEAST_GAIN_RATIO = 20
"""A gain's axis spans at least this ratio. It then has a labelled tick, and a flat gain looks flat."""
SPARE_ROWS = 10
"""A step is watched for this many rows after it has settled, so that even a bare gain has a curve."""
USUAL_ROWS = 100
"""It is watched for this many if nothing tells when it settles."""
MOST_ROWS = 5000
"""It is never watched for more than this many unasked, which bounds the wait."""


def model(
    model: Model, *, steps: int | None = 100, axes: Any = None, process: ProcessModel | None = None
) -> Figure:
    """Draws each path's step responses, Bode plot and steady-state curve, in physical units.

    The steps are the model's own, of ± one spread from the inputs' centres, and each output has one scale. The shading
    is the range that the process model's 95 % intervals allow. That is an average over the record, so a nonlinear
    plant's curves may leave it, and the panel says so if they end far outside. The Bode plot is that of `linearize`, at
    the centres and at the stream's last input.

    A path that the record does not settle says so, and its curves are dotted. If nothing is known of it, it has no
    Bode plot and no steady-state curve.

    Args:
        model: From `identify`, `update`, `refine` or `load`.
        steps: The rows for which a step is watched, or None to watch it until it settles.
        axes: (4, outputs, inputs) for the steps, gains, steady states and phases, or (outputs, inputs) for the steps.
        process: The model's `process_model`. By default that is fitted here, if the model can have one.
    """
    _check_arguments(model, steps, process)
    figure, (step_grid, *other_grids) = _grids(axes, len(model.outputs), len(model.inputs))
    if process is None:
        with contextlib.suppress(ValueError):
            process = process_model(model)
    if process is None and axes is None:
        step_grid[0, 0].figure.texts[0].set_text(f"{TITLES[0]} (no process model, so no intervals)")
    standings = standings_of(process)
    systems = _systems(model) if other_grids or steps is None else {}
    settling_rows = _settling_rows(model, systems, process, standings)
    draw_steps(step_grid, model, process, standings, steps or int(min(settling_rows, MOST_ROWS)))
    if other_grids:
        gain_grid, steady_grid, phase_grid = other_grids
        _draw_bode(gain_grid, phase_grid, model, systems, standings, settling_rows)
        can_settle = _can_settle(model, systems.get(CENTRE), process, standings)
        _draw_steady_states(steady_grid, model, standings, can_settle)
    return figure


def _check_arguments(model: Model, steps: Any, process: Any) -> None:
    check_model(model)
    if not model.inputs:
        raise ValueError("a time series has no step response; plot its forecast or its report")
    if steps is not None and (not isinstance(steps, int | np.integer) or steps < 1):
        raise ValueError(f"steps must be a whole number from 1, or None to choose it, got {steps!r}")
    if process is None:
        return
    remedy = "give process_model(model), or leave it out"
    if not isinstance(process, ProcessModel):
        raise TypeError(f"process must be a process model, got {type(process).__name__}; {remedy}")
    if (process.inputs, process.outputs) != (model.inputs, model.outputs):
        raise ValueError(f"the process model has other inputs or outputs than the model; {remedy}")


def _grids(axes: Any, outputs: int, inputs: int) -> tuple[Figure, list[np.ndarray]]:
    if axes is None:
        figure, grids = new_quarters(TITLES, min(outputs, MOST_CHANNELS), min(inputs, MOST_CHANNELS))
        if max(outputs, inputs) > MOST_CHANNELS:
            figure.suptitle(f"the first {MOST_CHANNELS} channels")
        return figure, grids
    count = len(TITLES) if np.size(axes) == len(TITLES) * outputs * inputs else 1
    figure, grid, _ = axes_grid(axes, count * outputs, [1] * inputs)
    return figure, np.split(grid, count)


def _systems(model: Model) -> dict[str, Linear]:
    """Returns those that there are. A model that is too large or too wild to linearise still has its steps drawn."""
    systems = {}
    centre = np.array(model.scaling.centre[: len(model.inputs)])
    for label, u in ((CENTRE, centre), (STREAM, last_input(model))):
        with contextlib.suppress(ValueError):
            systems[label] = linear_about(model, u)
    return systems


def _settling_rows(
    model: Model, systems: dict[str, Linear], process: ProcessModel | None, standings: Standings
) -> float:
    """Returns the rows that the slowest path takes to settle. The lags of a null or unknown path mean nothing."""
    lags = []
    for linear in list(systems.values())[:1]:
        lags += [(names, path.dead_time, path.time_constants) for names, path in linear.channels.items()]
    for names, path in (process or {}).items():
        lags.append((names, path.dead_time.value, tuple(time.value for time in path.time_constants)))
    times = [
        dead_time + SETTLING_TIME_CONSTANTS * max(map(abs, time_constants), default=0)
        for names, dead_time, time_constants in lags
        if standings.get(names) not in (Standing.NULL, Standing.UNKNOWN)
    ]
    rows = [time / (model.dt or 1.0) + SPARE_ROWS for time in times if np.isfinite(time)]
    return max(rows, default=USUAL_ROWS)


def _draw_bode(
    gain_grid: np.ndarray,
    phase_grid: np.ndarray,
    model: Model,
    systems: dict[str, Linear],
    standings: Standings,
    settling_rows: float,
) -> None:
    # The ends are left out, where a pole may lie on the unit circle.
    frequencies = np.geomspace(0.02 / settling_rows, 0.499, 300) / (model.dt or 1.0)
    gains = list(panels_of(gain_grid, model, standings))
    phases = list(panels_of(phase_grid, model, standings))
    for label, linear in systems.items():
        responses = frequency_response(linear, frequencies)
        for gain, phase in zip(gains, phases, strict=True):
            response = responses[:, gain.output, gain.source]
            if gain.standing is Standing.UNKNOWN or not response.any():
                continue
            channel = linear.channels[model.inputs[gain.source], model.outputs[gain.output]]
            # Unwrapping could not follow the dead time's part from point to point.
            delay = 2 * np.pi * frequencies * np.nan_to_num(channel.dead_time)
            degrees = np.degrees(np.unwrap(np.angle(response * np.exp(1j * delay))) - delay)
            gain.line(frequencies, np.abs(response), label=label, **BODE_LINES[label])
            phase.line(frequencies, np.where(degrees > LOWEST_PHASE, degrees, np.nan), **BODE_LINES[label])

    for gain, phase in zip(gains, phases, strict=True):
        if gain.ax.lines:
            _set_log_scales(gain, phase)
        for panel in (gain, phase):
            _remark_or_leave_empty(panel, "no response" if systems else "no linear system")
    x_label = "{}\nfrequency, " + ("Hz" if model.dt else "cycles per sample")
    label_grid(gain_grid, model, x_label, "{}\nper unit of input")
    label_grid(phase_grid, model, x_label, "{}\ndegrees")


def _set_log_scales(gain: Panel, phase: Panel) -> None:
    phase.ax.set_xscale("log")
    gain.ax.set(xscale="log", yscale="log")
    gain.ax.tick_params(axis="y", which="minor", labelleft=False)
    gain.ax.autoscale_view()
    low, high = gain.ax.get_ylim()
    if high < LEAST_GAIN_RATIO * low:
        gain.ax.set_ylim(np.sqrt(low * high) * LEAST_GAIN_RATIO ** np.array([-0.5, 0.5]))


def _can_settle(
    model: Model, linear: Linear | None, process: ProcessModel | None, standings: Standings
) -> Bool[np.ndarray, " outputs"]:
    """Tells which outputs neither integrate nor run away, by the linear system and by the process model."""
    channels = linear.channels if linear else {}
    restless = {output for (_, output), channel in channels.items() if channel.integrates}
    for names, path in (process or {}).items():
        if (path.integrates or path.is_unstable) and standings[names] is not Standing.UNKNOWN:
            restless.add(path.output)
    return np.array([name not in restless for name in model.outputs])


def _draw_steady_states(
    grid: np.ndarray, model: Model, standings: Standings, can_settle: Bool[np.ndarray, " outputs"]
) -> None:
    curves = [steady_state_curve(model, source, can_settle) for source in range(grid.shape[1])]
    for panel in panels_of(grid, model, standings):
        levels, rests = curves[panel.source]
        rest = rests[:, panel.output]
        if panel.standing is not Standing.UNKNOWN and np.isfinite(rest).any():
            panel.line(levels, rest, color=BLUE, marker=".", markersize=3)
        _remark_or_leave_empty(panel, "no steady state")
    for row, spread in zip(grid, model.scaling.spread[len(model.inputs) :], strict=False):
        _share_scale([ax for ax in row if ax.lines], LEAST_REACH * spread)
    label_grid(grid, model, "{}", "{}")


def _share_scale(axes: list[Any], least_reach: float) -> None:
    """Gives these axes one vertical scale, which shows all their curves and reaches so far from its middle."""
    if not axes:
        return
    limits = np.array([ax.get_ylim() for ax in axes])
    middle = (limits.min() + limits.max()) / 2
    reach = max(np.ptp(limits) / 2, least_reach)
    for ax in axes:
        ax.set_ylim(middle - reach, middle + reach)


def _remark_or_leave_empty(panel: Panel, reason: str) -> None:
    if panel.ax.lines:
        panel.remark()
    else:
        panel.leave_empty(reason)
