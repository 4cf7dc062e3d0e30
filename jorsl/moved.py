"""Lets pickles from earlier releases load, although the modules that they name have since moved.

A pickle finds each class and function by its module's path and its own name. Python imports `jorsl` before it looks
for any module inside it, and that installs the finder below. So the old paths are known even if unpickling is the
first use of jorsl, and nothing is loaded until one of them is asked for.

When a module moves whose classes or functions are held by a public object, add its old path to `NEW_PATHS`. Those
classes and functions must keep their names, even the private ones.
"""

import functools
import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

NEW_PATHS = {
    "jorsl.identifier.lags": "jorsl.identifiers.lags",
    "jorsl.identifier.recipes": "jorsl.identifiers.recipes",
    "jorsl.identifier.screen": "jorsl.identifiers.screen",
    "jorsl.identifier.stream": "jorsl.identifiers.stream",
    "jorsl.linear": "jorsl.analysis.linear",
    "jorsl.linear.channels": "jorsl.analysis.linear.channels",
    "jorsl.linear.linear": "jorsl.analysis.linear.linear",
    "jorsl.model.recipes": "jorsl.identifiers.recipes",
    "jorsl.model.screen": "jorsl.identifiers.screen",
    "jorsl.model.stream": "jorsl.identifiers.stream",
    "jorsl.records.lags": "jorsl.identifiers.lags",
    "jorsl.validation": "jorsl.analysis.validation",
    "jorsl.validation.report": "jorsl.analysis.validation.report",
}
"""Where each old module is now. A package that is gone needs a row too, as Python imports it before its modules."""
REUSED_PATH = "jorsl.identifier"
"""This old path of a package is now the name of a function, which importing the package must not replace."""


class _OldPathImporter:
    """Imports an old path as an empty module that forwards every name to the new one.

    It is both a finder and a loader, in the terms of `importlib`.
    """

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in NEW_PATHS:
            return None
        is_package = any(old.startswith(f"{name}.") for old in NEW_PATHS)
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Returns None, which asks Python for an ordinary empty module."""

    def exec_module(self, module: ModuleType) -> None:
        new_module = importlib.import_module(NEW_PATHS[module.__name__])
        vars(module)["__getattr__"] = functools.partial(getattr, new_module)


def forward_old_paths() -> None:
    """Makes the old paths importable. The finder goes last, so it is asked only for modules that do not exist."""
    sys.meta_path.append(_OldPathImporter())
    # Python makes a module an attribute of its package as it imports it, but not if it finds it already loaded.
    empty_package = ModuleSpec(REUSED_PATH, None, is_package=True)
    sys.modules[REUSED_PATH] = importlib.util.module_from_spec(empty_package)
