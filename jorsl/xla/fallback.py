"""Doing without whatever a later JAX has dropped."""

import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

GONE = (ImportError, AttributeError, TypeError)
"""What a name that was removed, or a signature that was changed, raises."""

_reported = False


def report(cause: Exception) -> None:
    """Warns that jorsl is slower than it could be, the first time only."""
    global _reported
    if not _reported:
        _reported = True
        warnings.warn(
            f"JAX {jax.__version__} lacks something that jorsl uses for speed ({cause}). "
            "Results are the same, but slower; a newer jorsl may mend that",
            stacklevel=2,
        )


def quicker_in(module: str) -> Callable[[Function], Function]:
    """Replaces a plain function by its namesake in `jorsl.xla.<module>`, if that can be imported."""

    def choose(plain: Function) -> Function:
        try:
            quick = importlib.import_module(f"jorsl.xla.{module}")
        except GONE as error:
            cause = error
        else:
            return getattr(quick, plain.__name__)

        @functools.wraps(plain)
        def slower(*args: Any) -> Any:
            report(cause)
            return plain(*args)

        return cast(Function, slower)

    return choose
