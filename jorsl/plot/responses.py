"""The figure of a model."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jorsl.model.model import Model
from jorsl.plot.style import BLUE, ORANGE, axes_grid, finished, literal
from jorsl.prediction.runs import simulate_rows


def model(model: Model, *, steps: int = 100, axes: Any = None) -> Figure:
    """The responses to a step of ± one spread in each input, from its centre. `axes` is (outputs, inputs)."""
    inputs, start = len(model.inputs), model.warm_up
    if not inputs:
        raise ValueError("a time series has no step response; plot its forecast or its report")
    figure, grid = axes_grid(axes, len(model.outputs), inputs)
    centre, spread = np.array(model.scaling.centre), np.array(model.scaling.spread)

    def response(source: int, size: float) -> np.ndarray:
        # The model first settles for as long as it is then watched.
        rows = np.tile(centre, (start + 2 * steps, 1))
        rows[start + steps :, source] += size
        return np.asarray(simulate_rows(model, rows, start))[start + steps :]

    for source, column in enumerate(grid.T):
        for sign, colour in ((1, BLUE), (-1, ORANGE)):
            change = response(source, sign * spread[source]) - response(source, 0)
            for k, ax in enumerate(column):
                ax.plot(change[:, k], color=colour, label=f"step of {sign * spread[source]:+.3g}")
    for ax, name in zip(grid[:, 0], model.outputs, strict=False):
        ax.set_ylabel(literal(f"change in {name}"))
    return finished(figure, grid, [literal(f"samples after a step in {name}") for name in model.inputs])
