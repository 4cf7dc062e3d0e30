"""The figure of an online pass."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jorsl.model.identify import PlantTrace
from jorsl.online.learner import Status, Trace
from jorsl.plot.style import GREY, RED, against, axes_grid, band, finished, thinned
from jorsl.records.columns import as_columns
from jorsl.validation.unseen import UnseenRun


def trace(trace: PlantTrace | Trace, *, axes: Any = None) -> Figure:
    """Each output against its prediction, and the error in its 95 % band. `axes` is (outputs, 2)."""
    if isinstance(trace, list):
        raise TypeError("plot.trace takes one trace; for a list of experiments, draw each in turn")
    figure, grid = axes_grid(axes, len(as_columns(trace.prediction, "y").names), 2)
    _draw(grid, trace)
    return finished(figure, grid, ("sample", "sample"))


def trace_and_run(trace: PlantTrace, unseen: UnseenRun) -> Figure:
    """The same, and beside it a free run over rows that had not been learned."""
    names = as_columns(trace.prediction, "y").names
    figure, grid = axes_grid(None, len(names), 3, widths=(3, 2, 3))
    _draw(grid[:, :2], trace)
    for k, ax in enumerate(grid[:, 2]):
        against(
            ax, unseen.measured[:, k], unseen.simulated[:, k], names[k], "unseen free run", unseen.std[:, k]
        )
        fit = unseen.score(k).fit
        ax.set_ylabel(f"fit {fit:.1f} %" if np.isfinite(fit) else "")
    return finished(figure, grid, ("sample",) * 3)


def _draw(grid: np.ndarray, trace: PlantTrace | Trace) -> None:
    prediction, names, _ = as_columns(trace.prediction, "y")
    flagged = np.asarray(trace.status) == Status.OUTLIER
    error = np.where(flagged[:, None], np.nan, trace.error)
    for k, (signal, residual) in enumerate(grid):
        against(signal, prediction[:, k] + error[:, k], prediction[:, k], names[k], "one-step prediction")
        residual.plot(*thinned(error[:, k]), color=GREY, linewidth=0.6, label="error")
        if isinstance(trace, PlantTrace):
            band(residual, -1.96 * trace.std[:, k], 1.96 * trace.std[:, k])
        if flagged.any():
            residual.plot(
                np.flatnonzero(flagged), np.zeros(flagged.sum()), "x", color=RED, zorder=4, label="outlier"
            )
        # The first errors, made before anything was learned, would flatten the rest.
        if settled := np.nan_to_num(np.abs(error[len(error) // 10 :, k])).max(initial=0):
            residual.set_ylim(-1.3 * settled, 1.3 * settled)
        residual.set_ylabel("error")
