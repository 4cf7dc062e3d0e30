"""A progress bar that stays out of the way of short jobs and of log files."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

PATIENCE = 2.0
"""Seconds before a bar appears unasked."""


@contextmanager
def progress_bar(total: int, wanted: bool | None, label: str = "") -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of steps done. With `wanted=None`, it decides by itself."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    began, bar, reported = 0.0, None, False

    def show(done: int) -> None:
        nonlocal bar, began, reported
        # The clock starts with the first result, since compiling says nothing of how long the rest will take.
        began = began if reported else time.monotonic()
        reported = done > 0
        if bar is not None:
            bar.update(done - bar.n)
        elif wanted or (
            wanted is None and is_watched and time.monotonic() - began > PATIENCE and done < total
        ):
            from tqdm import tqdm

            bar = closing.enter_context(
                tqdm(desc=label, total=total, initial=done, unit="step", unit_scale=True)
            )

    with ExitStack() as closing:
        show(0)
        yield show
