"""matplotlib figures of traces, reports, models and sweeps.

Each function draws on the `axes` that it is given, or on a figure of its own, and returns the figure. Those
figures are made without pyplot, so no backend is chosen: they show in a notebook, and have `savefig`.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jorsl.plot.gains_over_time import gains
    from jorsl.plot.reports import report
    from jorsl.plot.responses import model
    from jorsl.plot.sweeps import sweep
    from jorsl.plot.traces import trace

__all__ = ["gains", "model", "report", "sweep", "trace"]
_MODULES = {
    "gains": "gains_over_time",
    "model": "responses",
    "report": "reports",
    "sweep": "sweeps",
    "trace": "traces",
}


def __getattr__(name: str) -> Any:
    """Each plot loads only what it draws."""
    if name in _MODULES:
        return getattr(importlib.import_module(f"jorsl.plot.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'jorsl.plot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
