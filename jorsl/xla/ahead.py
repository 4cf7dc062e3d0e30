"""Functions that are compiled on another thread, so that a caller who knows what is coming can work meanwhile."""

import weakref
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import jax

from jorsl.threads import Pool
from jorsl.xla.cache import present_device, program, shapes_of
from jorsl.xla.cpu import Options, jit


class Compiler:
    """A function under `jit`, which is good only for calls on arrays.

    The printed form of a `name` says which function this is, so that its programs can be kept from one process to the
    next. With None, nothing says so: they are not kept, and a call is left to `jit`.
    """

    def __init__(self, function: Callable[..., Any], options: Options, name: Hashable | None) -> None:
        self._jitted = jit(function, options)
        self._name = name
        self._programs: dict[Hashable, Future[Callable[..., Any]]] = {}
        _compilers.add(self)

    def prepare(self, *args: Any) -> Future[Callable[..., Any]]:
        """Returns the program for arrays like `args`. If it is new, it is traced here and compiled on a thread."""
        key = present_device(), shapes_of(args)
        future = self._programs.get(key)
        if future is None:
            future = self._programs[key] = _on_another_thread(program(self._name, self._jitted, args))
        return future

    def program_for(self, *args: Any) -> Callable[..., Any]:
        """Waits for the program for arrays like `args`. A caller that keeps it saves looking it up for each call."""
        if self._name is None or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._jitted
        return self.prepare(*args).result()

    def __call__(self, *args: Any) -> Any:
        return self.program_for(*args)(*args)


_compilers: "weakref.WeakSet[Compiler]" = weakref.WeakSet()


def let_go() -> None:
    """Drops every program that is not held elsewhere, as `jax.clear_caches` does those of `jit`."""
    for compiler in list(_compilers):
        compiler._programs.clear()


def _on_another_thread(job: Callable[[], Any]) -> Future[Any]:
    pool = Pool(1)
    future = pool.submit(job)
    pool.shutdown(wait=False)
    return future
