"""The process models of successive stretches of a model's stored rows."""

import itertools
from typing import NamedTuple

import numpy as np

from jorsl.analysis.process.process_model import check_rows, check_window, process_of_rows
from jorsl.analysis.process.report import ProcessModel
from jorsl.fitting.process.explain import MIN_ROWS
from jorsl.limits import check_limit
from jorsl.model.model import Model

USUAL_WINDOWS = 12
"""The stored rows are divided into about this many windows, each of which costs a fit."""
LEAST_WINDOW = 200
"""A window has at least this many rows unless it was stated, since fewer seldom settle a gain."""
MAX_WINDOWS = 200
"""More windows than this would take minutes, and could not be told apart in a figure."""


class Window(NamedTuple):
    """A stretch of the stream, by the rows' numbers in it, and what it shows."""

    start: int
    stop: int
    process: ProcessModel


def windows_of(model: Model, rows: int | None) -> list[Window]:
    """Returns windows of about so many rows. None spans a change, or rows that the model no longer holds."""
    check_rows(model)
    store = model.stored.store
    if rows is None:
        rows = max(store.size // USUAL_WINDOWS, LEAST_WINDOW)
    check_window("window", rows)
    check_limit("windows", store.size // rows, MAX_WINDOWS, "give a larger window")

    # The store may have begun later than the stream, as it does after `refine`.
    earlier_rows = model.samples - store.seen
    numbers = store.numbers()
    is_steady = np.ones(len(numbers), bool)
    for change in model.changes:
        is_steady &= (numbers + earlier_rows < change.row) | (numbers + earlier_rows > change.found_at)
    numbers = numbers[is_steady]
    windows = []
    for stretch in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1):
        if len(stretch) < MIN_ROWS:
            continue
        ends = np.linspace(stretch[0], stretch[-1] + 1, max(round(len(stretch) / rows), 1) + 1).astype(int)
        for start, stop in itertools.pairwise(ends.tolist()):
            process = process_of_rows(model, store.prepared(start, stop), keeps_all=True)
            windows.append(Window(start + earlier_rows, stop + earlier_rows, process))
    return windows
