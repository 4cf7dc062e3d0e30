"""The figures of a sweep: learning curves, or the error against each axis."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jorsl.plot.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, literal, new_figure, plain_log_ticks
from jorsl.sweeps.result import (
    LEARNER,
    Setting,
    SweepResult,
    best,
    check_whole,
    has_failed,
    label,
    quartiles,
    settings,
)

COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY)
MOST_LINES, MOST_PANELS = 10, 4
WIDEST = 1e3
"""An error this many times the least is off the chart, so that it does not flatten the others."""

Quartiles = Float[np.ndarray, "3 points"]


def sweep(result: SweepResult, *, axes: Any = None) -> Figure:
    """Medians over the seeds, in a band between the quartiles. Failed runs are left out, and marked.

    If `running_mse` was kept, these are learning curves, on one of `axes`. Otherwise they are the last error against
    each of the sweep's axes that has several values, on one of `axes` for each.
    """
    if not isinstance(result, SweepResult):
        raise TypeError(f"plot.sweep takes what jorsl.sweep returns, got {type(result).__name__}")
    check_whole(result)
    draw = _errors if result.running_mse is None else _curves
    return draw(result, list(settings(result)), axes)


def learning_curves(ax: Any, steps: np.ndarray, curves: Iterable[tuple[str, Quartiles]]) -> None:
    drawn = [_line(ax, k, steps, *curve) for k, curve in enumerate(curves)]
    # The first errors, made before anything was learned, would flatten the rest.
    _log_scale(ax, [curve[:, len(steps) // 20 :] for curve in drawn])
    ax.set(xlabel="step", ylabel="running MSE")
    ax.margins(x=0)


def _curves(result: SweepResult, every: list[Setting], axes: Any) -> Figure:
    """Too many for one panel get a panel for each value of the first axis, and of too many there the best."""
    first, *others = *result.axes, None
    is_split = axes is None and len(every) > MOST_LINES and len(others) > 1 and len(result.mse) <= MOST_PANELS
    panels = _grouped(every, [first] if is_split else [])
    figure, grid = _panels(axes, len(panels))
    runs, failed = np.asarray(result.running_mse), has_failed(result)
    for ax, among in zip(grid, panels, strict=True):
        shown = best(among, MOST_LINES)
        name = lambda one: (
            _name(one, others if is_split else result.axes) + f" ({one.failed} failed)" * bool(one.failed)
        )
        curves = [(name(one).strip(), quartiles(runs[one.place], failed[one.place])) for one in shown]
        learning_curves(ax, np.asarray(result.steps), curves)
        selection = f"the best {len(shown)} of {len(among):,} settings" * (len(shown) < len(among))
        _finish(ax, _name(among[0], [first] * is_split), selection)
    _share_limits(grid)
    return figure


def _errors(result: SweepResult, every: list[Setting], axes: Any) -> Figure:
    learners = [LEARNER] * bool(result.axes.taken)
    varied = [name for name, axis in result.axes.items() if len(axis) > 1 and name not in learners]
    figure, grid = _panels(axes, len(varied) or 1)
    if not varied:
        _side_by_side(grid[0], every, learners)
    for ax, name in zip(grid, varied, strict=False):
        others = [*learners, *(other for other in varied if other != name)]
        # Too many lines give way to one for each learner, on which the other axes are at their best.
        is_profile = len(_grouped(every, others)) > len(COLOURS) and others != learners
        _against(ax, result, name, every, learners if is_profile else others)
        _finish(ax, "the other axes at their best" * is_profile)
    return figure


def _against(ax: Any, result: SweepResult, name: str, every: list[Setting], lines: list[str]) -> None:
    values, dimension = np.asarray(result.axes[name]), list(result.axes).index(name)
    if values.ndim > 1 or values.dtype == bool:
        ax.set_xticks(x := np.arange(len(values)), map(label, values.tolist()), rotation=30 * (len(x) > 4))
    elif (x := values.astype(float)).min() > 0 and x.max() >= 20 * x.min():
        ax.set_xscale("log")
    order, drawn = np.argsort(x), []
    for k, among in enumerate(_grouped(every, lines)):
        is_swept = name in among[0].values
        points = [
            best([one for one in among if one.place[dimension] == index * is_swept], 1)[0] for index in order
        ]
        errors = np.transpose([one.quartiles for one in points])
        drawn.append(
            _line(ax, k, x[order], _name(among[0], lines), errors, marker="o" * is_swept, markersize=3)
        )
        _mark_failures(ax, x[order], points, COLOURS[k % len(COLOURS)])
    _log_scale(ax, drawn)
    ax.set(xlabel=literal(name), ylabel="last running MSE")


def _side_by_side(ax: Any, every: list[Setting], names: list[str]) -> None:
    low, median, high = errors = np.transpose([one.quartiles for one in every])
    ax.errorbar(
        x := np.arange(len(every)), median, (median - low, high - median), fmt="o", color=BLUE, capsize=4
    )
    ax.set_xticks(x, [_name(one, names) for one in every], rotation=30 * (len(x) > 4))
    ax.set(xlim=(-0.5, len(x) - 0.5), ylabel="last running MSE")
    _mark_failures(ax, x, every, BLUE)
    _log_scale(ax, [errors])
    _finish(ax)


def _line(ax: Any, k: int, x: np.ndarray, name: str, errors: Quartiles, **style: Any) -> Quartiles:
    colour, dashes = COLOURS[k % len(COLOURS)], ("-", "--", ":")[k // len(COLOURS) % 3]
    ax.fill_between(x, errors[0], errors[2], color=colour, alpha=0.18, linewidth=0)
    # A legend would pass over a name that starts with an underscore.
    name = name.replace("_", " _", 1) if name.startswith("_") else name
    ax.plot(x, errors[1], linestyle=dashes, color=colour, linewidth=1.4, label=name, **style)
    return errors


def _mark_failures(ax: Any, x: np.ndarray, points: list[Setting], colour: str) -> None:
    if len(at := x[[one.failed > 0 for one in points]]):
        if "failed runs" not in ax.get_legend_handles_labels()[1]:
            ax.scatter([], [], marker="x", color=GREY, label="failed runs")
        ax.plot(at, np.full(len(at), 0.97), "x", color=colour, transform=ax.get_xaxis_transform())


def _log_scale(ax: Any, drawn: list[Quartiles]) -> None:
    values = np.concatenate(drawn, axis=1)
    if not (usable := values[np.isfinite(values) & (values > 0)]).size:
        return
    ax.set(yscale="log", ylim=(usable.min() / 1.15, 1.15 * min(usable.max(), WIDEST * usable.min())))
    plain_log_ticks(ax)


def _panels(axes: Any, count: int) -> tuple[Figure, np.ndarray]:
    if axes is None:
        figure, grid = new_figure(1, count, (2.6 + 3.9 * count, 4))
        return figure, grid[0]
    if len(grid := np.ravel(np.asarray(axes, object))) != count:
        raise ValueError(f"this plot needs {count} axes, got {len(grid)}; use plt.subplots(1, {count})")
    return grid[0].figure, grid


def _share_limits(grid: np.ndarray) -> None:
    scaled = [ax for ax in grid if ax.get_yscale() == "log"]
    limits = [limit for ax in scaled for limit in ax.get_ylim()]
    for ax in scaled:
        ax.set_ylim(min(limits), min(max(limits), 1.5 * WIDEST * min(limits)))
        plain_log_ticks(ax)


def _finish(ax: Any, *titles: str) -> None:
    ax.set_title(": ".join(filter(None, titles)), fontsize="medium")
    if count := len(ax.get_legend_handles_labels()[0]):
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.15),
            ncols=min(count, 2),
            frameon=False,
            fontsize="small",
        )


def _grouped(every: list[Setting], names: list[Any]) -> list[list[Setting]]:
    """Those that agree on these axes."""
    groups: dict[tuple[str | None, ...], list[Setting]] = {}
    for one in every:
        groups.setdefault(tuple(map(one.values.get, names)), []).append(one)
    return list(groups.values())


def _name(one: Setting, names: Iterable[Any]) -> str:
    shown = [(name, one.values[name]) for name in names if name in one.values]
    return literal(", ".join(value if name == LEARNER else f"{name} = {value}" for name, value in shown))
