"""Online identification of nonlinear MIMO plants, with nothing to tune."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from jorsl import moved

if TYPE_CHECKING:
    from jorsl import paper as paper
    from jorsl import plot as plot
    from jorsl.api import *  # noqa: F403

__version__ = "0.1.0"

moved.forward_old_paths()


def __getattr__(name: str) -> Any:
    """Loads a submodule, or a public name of `jorsl.api`, when it is first used.

    JAX and matplotlib take seconds to load, so they wait until a name is asked for that needs them.
    """
    is_public = name.isidentifier() and not name.startswith("_")
    if is_public or name == "__all__":
        path = f"jorsl.{name}"
        if path != moved.REUSED_PATH and importlib.util.find_spec(path):
            return importlib.import_module(path)
        api = importlib.import_module("jorsl.api")
        if name in ("__all__", *api.__all__):
            # Once it is among the globals, the name is found without this function.
            return globals().setdefault(name, getattr(api, name))
    raise AttributeError(f"module 'jorsl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__getattr__("__all__"), "paper", "plot"})


def _unpickle(saved: bytes, learner: Any) -> Any:
    """Rebuilds a pickled `Model` from the bytes of its model file, and its learner if that is a custom one.

    Pickles name this function, so it must keep its name and its place.
    """
    # Importing the API registers how a model is pickled, so that this one can be pickled again.
    importlib.import_module("jorsl.api")
    return importlib.import_module("jorsl.files.models").from_bytes(saved, learner)
