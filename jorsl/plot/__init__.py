"""matplotlib figures of traces, reports, models and sweeps.

Each function draws on the `axes` that it is given, or on a figure of its own, and returns the figure. Those
figures are made without pyplot, so no backend is chosen: they show in a notebook, and have `savefig`.
"""

from jorsl.plot.reports import report
from jorsl.plot.responses import model
from jorsl.plot.sweeps import sweep
from jorsl.plot.traces import trace

__all__ = ["model", "report", "sweep", "trace"]
