"""What all figures share: colours, axes, legends and long signals."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jorsl.display.tables import printable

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


def new_figure(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure in the house style, with its (rows, columns) axes."""
    figure = _Figure(figsize=size, layout="constrained")
    return figure, _styled(figure.subplots(rows, columns, squeeze=False, **options))


def new_quarters(titles: Sequence[str], rows: int, columns: int) -> tuple[Figure, list[np.ndarray]]:
    """A figure of four titled parts, each with (rows, columns) axes."""
    figure, grids = _Figure(figsize=(max(11, 6 * columns), 2 * (1.1 + 1.9 * rows)), layout="constrained"), []
    quarters: Any = figure.subfigures(2, 2, wspace=0.03, hspace=0.03)
    for quarter, title in zip(np.ravel(quarters), titles, strict=True):
        quarter.suptitle(title, fontweight="bold", fontsize="medium")
        grids.append(_styled(quarter.subplots(rows, columns, squeeze=False)))
    return figure, grids


def _styled(grid: np.ndarray) -> np.ndarray:
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92", linewidth=0.6)
        ax.set_axisbelow(True)
    return grid


def legend_above(ax: Any, columns: int = 4) -> None:
    compact = {"borderaxespad": 0.1, "columnspacing": 1.0, "handlelength": 1.4, "handletextpad": 0.4}
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small", **compact
    )


def axes_grid(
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


def finished(figure: Figure, grid: np.ndarray, labels: Any) -> Figure:
    for top, bottom, label in zip(grid[0], grid[-1], labels, strict=False):
        if top.get_legend_handles_labels()[0]:
            legend_above(top)
        bottom.set_xlabel(label)
    return figure


def against(
    ax: Any, measured: np.ndarray, modelled: np.ndarray, name: str, label: str, std: np.ndarray | None = None
) -> None:
    seen, low, high = measured[np.isfinite(measured)], -np.inf, np.inf
    if seen.size and (width := np.ptp(seen)):
        # A run that diverges leaves the picture instead of flattening it.
        low, high = seen.min() - width, seen.max() + width
        modelled = np.where((modelled < low) | (modelled > high), np.nan, modelled)
    ax.plot(*thinned(measured), color="0.7", linewidth=2, label="measured")
    ax.plot(*thinned(modelled), color=BLUE, linewidth=0.8, label=label)
    if std is not None:
        band(ax, *(np.clip(modelled + side * std, low, high) for side in (-1.96, 1.96)))
    ax.set_ylabel(literal(name))


def band(ax: Any, lower: np.ndarray, upper: np.ndarray) -> None:
    (t, lower), (_, upper) = thinned(lower), thinned(upper)
    ax.fill_between(t, lower, upper, color=BLUE, alpha=0.25, linewidth=0, zorder=3, label="95 % band")


def thinned(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times and values; of a long signal, each stretch's lowest and highest, which look the same."""
    if len(values) <= MOST_POINTS:
        return np.arange(len(values)), values
    starts = np.linspace(0, len(values), MOST_POINTS // 2, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return np.repeat(starts, 2), extremes.ravel()


def literal(name: str) -> str:
    """matplotlib would set what lies between two dollar signs as mathematics."""
    return printable(name).replace("$", r"\$")
