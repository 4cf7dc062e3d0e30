"""The figure of a validation report."""

from typing import Any

from matplotlib.figure import Figure

from jorsl.plot.style import BLUE, against, axes_grid, finished, literal
from jorsl.validation.report import Correlation, Report


def report(report: Report, *, axes: Any = None) -> Figure:
    """Each output's free run in its band, and its residual's auto- and cross-correlations. `axes` is (outputs, 3)."""
    figure, grid = axes_grid(axes, len(report.outputs), 3, widths=(2, 1, 1))
    for (name, output), (run, auto, cross) in zip(report.outputs.items(), grid, strict=False):
        against(run, output.measured, output.simulated, name, "free run", report.std.get(name))
        verdict = "diverges" if output.diverged else f"fit {output.free_run.fit:.1f} %"
        run.set_ylabel(f"{literal(name)}\n{verdict}")
        _correlations(auto, {"residual": output.autocorrelation}, "autocorrelation")
        _correlations(cross, output.cross_correlation, "cross-correlation")
    return finished(figure, grid, ("sample", "lag", "lag"))


def _correlations(ax: Any, tests: dict[str, Correlation], label: str) -> None:
    for name, found in tests.items():
        # A legend passes over labels that begin with an underscore.
        ax.plot(found.lags, found.values, ".-", linewidth=0.6, label=" " + literal(name))
    if tests:
        ax.axhspan(-found.band, found.band, color=BLUE, alpha=0.15, linewidth=0, label="99 % band")
    ax.set_ylabel(label)
