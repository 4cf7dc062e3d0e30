"""The figure of each path's gain over time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jorsl.analysis.process.over_time import Window, windows_of
from jorsl.analysis.process.process_model import check_rows
from jorsl.model.model import Model
from jorsl.plot.style import BLUE, GREY, axes_grid, finished, wrapped
from jorsl.plot.timeline import Timeline

MOST_INPUTS = 4
"""A figure of our own has columns for the first so many inputs. More need the caller's axes."""
MARGIN = 0.15
"""The vertical axis reaches this share of its span beyond the intervals, and beyond 0."""


def gains(model: Model, *, window: int | None = None, axes: Any = None) -> Figure:
    """Draws each path's gain over the stored rows, with its 95 % interval, and marks the changes that were found.

    Each step is the process model of one window of rows alone. A window that does not settle the gain is hatched.

    Args:
        model: From `identify`, `update` or `load`.
        window: The rows in each window, roughly. By default there are about twelve windows, of 200 rows or more.
        axes: (outputs, inputs).
    """
    check_rows(model)
    inputs = model.inputs[:MOST_INPUTS] if axes is None else model.inputs
    figure, grid, _ = axes_grid(axes, len(model.outputs), [1] * len(inputs))
    if len(inputs) < len(model.inputs):
        figure.suptitle(f"the first {len(inputs)} inputs and {len(grid)} outputs")
    windows = windows_of(model, window)
    first = model.samples - model.stored.store.seen + int(model.stored.store.numbers()[0])
    changes = [change for change in model.changes if change.found_at >= first]
    # Only the rows that are drawn get a place in the timeline, since a stream may have billions.
    ends = [row for one in windows for row in (one.start, one.stop)]
    ends += [row for change in changes for row in (change.row, change.found_at)]
    rows = np.unique([first, *ends])
    timeline = Timeline.of(rows * model.dt) if model.dt else Timeline(rows, None)
    place = {row: index for index, row in enumerate(rows.tolist())}

    for (output, source), ax in np.ndenumerate(grid):
        names = model.inputs[source], model.outputs[output]
        _draw_path(ax, names, windows, {row: timeline.t[index] for row, index in place.items()})
        for change in changes:
            timeline.change(ax, place[change.row], place[change.found_at], is_first=change is changes[0])
    return finished(figure, grid, [timeline.label] * len(inputs))


def _draw_path(ax: Any, names: tuple[str, str], windows: list[Window], time_of: dict[int, float]) -> None:
    """Draws the gains of one path, or its slopes if it integrates in most windows. The two do not share a scale."""
    paths = [window.process[names] for window in windows]
    integrates = 2 * sum(path.integrates for path in paths) > len(paths)
    labels = {"gain": "gain", "interval": "95 % interval", "open": "not settled"}
    shown = [0.0]
    for window, path in zip(windows, paths, strict=True):
        span = time_of[window.start], time_of[window.stop]
        if not path.is_settled or path.integrates != integrates:
            ax.axvspan(
                *span,
                facecolor="none",
                edgecolor="0.8",
                hatch="//",
                linewidth=0,
                label=labels.pop("open", None),
            )
            continue
        value, low, high = path.gain
        ax.plot(span, [value, value], color=BLUE, linewidth=1.2, label=labels.pop("gain", None))
        ax.fill_between(
            span, low, high, color=BLUE, alpha=0.25, linewidth=0, label=labels.pop("interval", None)
        )
        shown += [low, high]
    # With 0 in view, a steady gain looks steady.
    ax.axhline(0, color=GREY, linewidth=0.6)
    margin = MARGIN * (np.ptp(shown) or 1)
    ax.set_ylim(min(shown) - margin, max(shown) + margin)
    height = ax.bbox.height / ax.figure.dpi
    ax.set_ylabel(wrapped(f"{'slope' if integrates else 'gain'}, {names[0]} → {names[1]}", height))
