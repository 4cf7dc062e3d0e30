"""The figures of an online pass and of a free run."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jorsl.analysis.validation.unseen import UnseenRun
from jorsl.model.identify import PlantTrace
from jorsl.online.learner import Status, Trace
from jorsl.plot.style import GREY, RED, axes_grid, finished
from jorsl.plot.timeline import Timeline
from jorsl.records.columns import Names, Rows, as_columns


def trace(trace: PlantTrace | Trace, *, u: Any = None, axes: Any = None) -> Figure:
    """Each output against its prediction, and the error in its 95 % band, over the inputs `u` if they are given.

    A line marks each change of the plant, in the panels of the output that showed it.

    `axes` is (outputs, 2), with a further row for each of `u`'s channels.
    """
    if isinstance(trace, list):
        raise TypeError("plot.trace takes one trace; for a list of experiments, draw each in turn")
    prediction, inputs = as_columns(trace.prediction, "y"), _by_name(u)
    if odd := {len(values) for values in inputs.values()} - {len(prediction.values)}:
        raise ValueError(
            f"u has {odd.pop()} rows but the trace has {len(prediction.values)}; give the same rows"
        )
    timeline = Timeline.even(len(prediction.values), prediction.dt)
    figure, grid, outputs = axes_grid(axes, len(prediction.names), (1, 1), len(inputs))
    _draw(grid[:outputs], timeline, trace)
    timeline.inputs(grid, outputs, (0, 1), inputs)
    return finished(figure, grid, [timeline.label] * 2)


def trace_and_run(timeline: Timeline, u: Any, trace: PlantTrace, unseen: UnseenRun) -> Figure:
    """The same, and beside it a free run over rows that had not been learned."""
    names, inputs = as_columns(trace.prediction, "y").names, _by_name(u)
    figure, grid, outputs = axes_grid(None, len(names), (3, 2, 3), len(inputs))
    _draw(grid[:outputs, :2], timeline, trace)
    for k, ax in enumerate(grid[:outputs, 2]):
        timeline.against(
            ax, unseen.measured[:, k], unseen.simulated[:, k], names[k], "unseen free run", unseen.std[:, k]
        )
        fit = unseen.score(k).fit
        ax.set_ylabel(f"fit {fit:.1f} %" if np.isfinite(fit) else "")
    timeline.inputs(grid, outputs, (0, 1, 2), inputs)
    return finished(figure, grid, [timeline.label] * 3)


def free_run(timeline: Timeline, u: Any, names: Names, measured: Rows, simulated: Rows, std: Rows) -> Figure:
    figure, grid, outputs = axes_grid(None, len(names), (1,), len(inputs := _by_name(u)))
    for k, ax in enumerate(grid[:outputs, 0]):
        timeline.against(ax, measured[:, k], simulated[:, k], names[k], "free run", std[:, k])
    timeline.inputs(grid, outputs, (0,), inputs)
    return finished(figure, grid, [timeline.label])


def _by_name(u: Any) -> dict[str, np.ndarray]:
    if u is None:
        return {}
    columns = as_columns(u, "u")
    return dict(zip(columns.names, columns.values.T, strict=True))


def _draw(grid: np.ndarray, timeline: Timeline, trace: PlantTrace | Trace) -> None:
    prediction, names, *_ = as_columns(trace.prediction, "y")
    flagged = np.asarray(trace.status) == Status.OUTLIER
    error = np.where(flagged[:, None], np.nan, trace.error)
    for k, (signal, residual) in enumerate(grid):
        timeline.against(
            signal, prediction[:, k] + error[:, k], prediction[:, k], names[k], "one-step prediction"
        )
        timeline.line(residual, error[:, k], color=GREY, linewidth=0.6, label="error")
        if isinstance(trace, PlantTrace):
            timeline.band(residual, -1.96 * trace.std[:, k], 1.96 * trace.std[:, k])
            changes = [change for change in trace.changes if change.output == names[k]]
            for change, ax in itertools.product(changes, (signal, residual)):
                first = trace.first_row
                timeline.change(
                    ax, change.row - first, change.found_at - first, is_first=change is changes[0]
                )
        if flagged.any():
            residual.plot(
                timeline.t[flagged], np.zeros(flagged.sum()), "x", color=RED, zorder=4, label="outlier"
            )
        # The first errors, made before anything was learned, would flatten the rest.
        if settled := np.nan_to_num(np.abs(error[len(error) // 10 :, k])).max(initial=0):
            residual.set_ylim(-1.3 * settled, 1.3 * settled)
        residual.set_ylabel("error")
