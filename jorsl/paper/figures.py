"""Figures 2 to 5."""

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.figure import Figure

from jorsl.paper.runs import NOISE, STEPS, STRIDE, Comparison
from jorsl.plot.style import BLUE, GREEN, GREY, ORANGE, legend_above, new_figure, plain_log_ticks
from jorsl.plot.sweeps import learning_curves

SHOWN = 1500
"""Figure 5 shows six periods; over all twenty, its curves could not be told apart."""


def errors(number: int, comparison: Comparison) -> Figure:
    """The running MSE of each rule: the median over the seeds, in a band between the quartiles."""
    figure, ((ax,),) = new_figure(1, 1, (7, 4.6))
    curves = (comparison.optimal, comparison.variable, comparison.schedule, *comparison.fixed)
    steps = np.arange(STRIDE, STEPS + 1, STRIDE)
    learning_curves(ax, steps, [(one.label, np.percentile(one.mse, (25, 50, 75), axis=0)) for one in curves])
    for rival in ax.lines[2:]:
        rival.set(linestyle="--", linewidth=1.1)
    ax.axhline(2 * NOISE, color=GREY, linestyle=":", linewidth=1, label="noise floor")
    ax.set(xlim=(0, STEPS), ylim=(1.7 * NOISE, None), ylabel="running mean of $e^T e$")
    plain_log_ticks(ax)
    setup, seeds = comparison.setup, len(comparison.optimal.mse)
    figure.suptitle(
        f"Figure {number}. {setup.hidden} hidden units, initial weights in ±{setup.initial_range:g}",
        fontsize="medium",
    )
    ax.set_title(f"median and quartiles of {seeds} seeds", fontsize="small", color=GREY)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    return figure


def signals(x: Float[ArrayLike, "time 4"], y: Float[ArrayLike, "time 2"], comparison: Comparison) -> Figure:
    """One run's inputs, its outputs against the predictions of η* with λ = 0, and the rates."""
    figure, grid = new_figure(4, 1, (7, 7.5), sharex=True)
    inputs, *outputs, rates = grid[:, 0]
    x, y, prediction = (
        np.asarray(x)[:SHOWN],
        np.asarray(y)[:SHOWN],
        np.asarray(comparison.optimal.prediction)[:SHOWN],
    )
    for k, ax in enumerate(outputs):
        inputs.plot(x[:, k], ("-", "--")[k], color=(GREY, ORANGE)[k], linewidth=1, label=f"$u_{k + 1}$")
        ax.plot(y[:, k], color="0.72", linewidth=2, label="plant")
        ax.plot(prediction[:, k], color=BLUE, linewidth=0.6, label="one-step prediction, η* with λ = 0")
        ax.set_ylabel(f"$y_{k + 1}$")
    for curve, colour, width in (
        (comparison.variable, ORANGE, 0.3),
        (comparison.optimal, BLUE, 0.7),
        (comparison.schedule, GREEN, 1.4),
    ):
        rates.plot(curve.rate[:SHOWN], color=colour, linewidth=width, label=curve.label)
    inputs.set_ylabel("inputs")
    rates.set(xlim=(0, SHOWN), ylim=(0.01, 10), yscale="log", xlabel="step", ylabel="learning rate")
    plain_log_ticks(rates)
    for ax in (inputs, outputs[0], rates):
        legend_above(ax)
    figure.suptitle(f"Figure 5. The first {SHOWN:,} steps of one run of Figure 4", fontsize="medium")
    figure.align_ylabels()
    return figure
