"""matplotlib figures of traces, reports and models.

Each function draws on the `axes` that it is given, or on a figure of its own, and returns the figure. Those
figures are made without pyplot, so no backend is chosen: they show in a notebook, and have `savefig`.
"""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jorsl.online.learner import Status, Trace
from jorsl.sysid.identify import PlantTrace
from jorsl.sysid.model import Model
from jorsl.sysid.records import as_columns
from jorsl.sysid.report import Correlation, Report
from jorsl.sysid.simulate import simulate
from jorsl.sysid.tables import printable

__all__ = ["model", "report", "trace"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#555555",
)
MOST_OUTPUTS = 12
"""A figure of our own shows the first so many channels; more need the caller's axes."""
MOST_POINTS = 4000


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def trace(trace: PlantTrace | Trace, *, axes: Any = None) -> Figure:
    """Each output against its prediction, and the error in its 95 % band. `axes` is (outputs, 2)."""
    if isinstance(trace, list):
        raise TypeError("plot.trace takes one trace; for a list of experiments, draw each in turn")
    prediction, names = as_columns(trace.prediction, "y", None)
    flagged = np.asarray(trace.status) == Status.OUTLIER
    error = np.where(flagged[:, None], np.nan, trace.error)
    figure, grid = _grid(axes, len(names), 2)
    for k, (signal, residual) in enumerate(grid):
        _against(signal, prediction[:, k] + error[:, k], prediction[:, k], names[k], "one-step prediction")
        residual.plot(*_thinned(error[:, k]), color=GREY, linewidth=0.6, label="error")
        if isinstance(trace, PlantTrace):
            t, band = _thinned(1.96 * trace.std[:, k])
            residual.fill_between(
                t, -band, band, color=BLUE, alpha=0.3, linewidth=0, zorder=3, label="95 % band"
            )
        if flagged.any():
            residual.plot(
                np.flatnonzero(flagged), np.zeros(flagged.sum()), "x", color=RED, zorder=4, label="outlier"
            )
        # The first errors, made before anything was learned, would flatten the rest.
        if settled := np.nan_to_num(np.abs(error[len(error) // 10 :, k])).max(initial=0):
            residual.set_ylim(-1.3 * settled, 1.3 * settled)
        residual.set_ylabel("error")
    return _finished(figure, grid, ("sample", "sample"))


def report(report: Report, *, axes: Any = None) -> Figure:
    """Each output's free run, and its residual's auto- and cross-correlations. `axes` is (outputs, 3)."""
    figure, grid = _grid(axes, len(report.outputs), 3, widths=(2, 1, 1))
    for (name, output), (run, auto, cross) in zip(report.outputs.items(), grid, strict=False):
        _against(run, output.measured, output.simulated, name, "free run")
        verdict = "diverges" if output.diverged else f"fit {output.free_run.fit:.1f} %"
        run.set_ylabel(f"{_literal(name)}\n{verdict}")
        _correlations(auto, {"residual": output.autocorrelation}, "autocorrelation")
        _correlations(cross, output.cross_correlation, "cross-correlation")
    return _finished(figure, grid, ("sample", "lag", "lag"))


def model(model: Model, *, steps: int = 100, axes: Any = None) -> Figure:
    """The responses to a step of ± one spread in each input, from its centre. `axes` is (outputs, inputs)."""
    inputs, start = len(model.inputs), model.warm_up
    if not inputs:
        raise ValueError("a time series has no step response; plot its forecast or its report")
    figure, grid = _grid(axes, len(model.outputs), inputs)
    centre, spread = np.array(model.scaling.centre), np.array(model.scaling.spread)

    def response(source: int, size: float) -> np.ndarray:
        # The model first settles for as long as it is then watched.
        u = np.tile(centre[:inputs], (start + 2 * steps, 1))
        u[start + steps :, source] += size
        return np.asarray(simulate(model, u, np.tile(centre[inputs:], (start, 1))))[start + steps :]

    for source, column in enumerate(grid.T):
        for sign, colour in ((1, BLUE), (-1, ORANGE)):
            change = response(source, sign * spread[source]) - response(source, 0)
            for k, ax in enumerate(column):
                ax.plot(change[:, k], color=colour, label=f"step of {sign * spread[source]:+.3g}")
    for ax, name in zip(grid[:, 0], model.outputs, strict=False):
        ax.set_ylabel(_literal(f"change in {name}"))
    return _finished(figure, grid, [_literal(f"samples after a step in {name}") for name in model.inputs])


def new_figure(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure in the house style, with its (rows, columns) axes."""
    figure = _Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92", linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, grid


def legend_above(ax: Any, columns: int = 4) -> None:
    compact = {"borderaxespad": 0.1, "columnspacing": 1.0, "handlelength": 1.4, "handletextpad": 0.4}
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small", **compact
    )


def _grid(
    axes: Any, rows: int, columns: int, widths: tuple[int, ...] | None = None
) -> tuple[Figure, np.ndarray]:
    if axes is None:
        shown = min(rows, MOST_OUTPUTS), min(columns, MOST_OUTPUTS)
        figure, grid = new_figure(*shown, (max(11, 3 * shown[1]), 0.8 + 2.2 * shown[0]), width_ratios=widths)
        if shown != (rows, columns):
            figure.suptitle(f"the first {MOST_OUTPUTS} channels")
        return figure, grid
    grid = np.asarray(axes, object)
    if grid.size != rows * columns:
        raise ValueError(
            f"this plot needs {rows} × {columns} axes, got {grid.size}; use plt.subplots({rows}, {columns})"
        )
    return grid.flat[0].figure, grid.reshape(rows, columns)


def _finished(figure: Figure, grid: np.ndarray, labels: Any) -> Figure:
    for top, bottom, label in zip(grid[0], grid[-1], labels, strict=False):
        if top.get_legend_handles_labels()[0]:
            legend_above(top)
        bottom.set_xlabel(label)
    return figure


def _against(ax: Any, measured: np.ndarray, modelled: np.ndarray, name: str, label: str) -> None:
    seen = measured[np.isfinite(measured)]
    if seen.size and (width := np.ptp(seen)):
        # A run that diverges leaves the picture instead of flattening it.
        low, high = seen.min() - width, seen.max() + width
        modelled = np.where((modelled < low) | (modelled > high), np.nan, modelled)
    ax.plot(*_thinned(measured), color="0.7", linewidth=2, label="measured")
    ax.plot(*_thinned(modelled), color=BLUE, linewidth=0.8, label=label)
    ax.set_ylabel(_literal(name))


def _correlations(ax: Any, tests: dict[str, Correlation], label: str) -> None:
    for name, found in tests.items():
        # A legend passes over labels that begin with an underscore.
        ax.plot(found.lags, found.values, ".-", linewidth=0.6, label=" " + _literal(name))
    if tests:
        ax.axhspan(-found.band, found.band, color=BLUE, alpha=0.15, linewidth=0, label="99 % band")
    ax.set_ylabel(label)


def _thinned(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times and values; of a long signal, each stretch's lowest and highest, which look the same."""
    if len(values) <= MOST_POINTS:
        return np.arange(len(values)), values
    starts = np.linspace(0, len(values), MOST_POINTS // 2, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return np.repeat(starts, 2), extremes.ravel()


def _literal(name: str) -> str:
    """matplotlib would set what lies between two dollar signs as mathematics."""
    return printable(name).replace("$", r"\$")
