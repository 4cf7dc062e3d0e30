"""The global settings of a process that is the command's alone. The library never makes them."""

import atexit
import gc
import os

JAX_LOG_LEVEL = "1"
"""Importing JAX puts this level of XLA's log in the environment. A command that is started from a notebook or a script
inherits it, so it is not the user's choice."""


def take_over_process() -> None:
    """Makes the settings. Some are read when a library is imported, so this comes before any."""
    # XLA logs a false alarm at each program that it loads.
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", JAX_LOG_LEVEL) == JAX_LOG_LEVEL:
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    # OpenBLAS's idle threads would spin for 2²⁶ cycles, on the core that the compiler needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    # Importing and tracing make millions of objects that stay, among which the collector would search in vain.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    from jorsl import xla

    xla.keep_all_programs()
