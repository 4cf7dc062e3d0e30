"""Online identification of nonlinear MIMO plants, with nothing to tune."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jorsl import paper as paper
    from jorsl import plot as plot
    from jorsl.api import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """JAX and matplotlib take seconds to load, so they wait until a name is asked for that needs them."""
    if name == "__all__" or (name.isidentifier() and not name.startswith("_")):
        if importlib.util.find_spec(f"jorsl.{name}"):
            return importlib.import_module(f"jorsl.{name}")
        api = importlib.import_module("jorsl.api")
        if name in ("__all__", *api.__all__):
            return globals().setdefault(name, getattr(api, name))
    raise AttributeError(f"module 'jorsl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__getattr__("__all__"), "paper", "plot"})


def _unpickle(saved: bytes, learner: Any) -> Any:
    """A pickled model is a saved one, and names only this function, which therefore stays here."""
    importlib.import_module("jorsl.api")
    return importlib.import_module("jorsl.files.models").from_bytes(saved, learner)
