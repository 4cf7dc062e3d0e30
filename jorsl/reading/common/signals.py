"""Defines the signals that were chosen from a table, as they were logged: not yet ordered, split or on a grid."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jorsl.reading.common.table import StrayLines

MIN_RUN_ROWS = 3
"""A run that is known only by its clock or its label has at least this many rows. Fewer are taken as a glitch."""
MICROSECONDS_PER_SECOND = 1e6


class Times(NamedTuple):
    """The time of each row, as a file's clock gives it."""

    name: str
    """The name of the clock's column."""
    seconds: Float[np.ndarray, " rows"]
    is_dated: bool
    """Whether the seconds count from 1970."""

    @property
    def dates(self) -> np.ndarray:
        """The times as NumPy's dates, to the microsecond, which is all that float64 holds of them."""
        return np.round(self.seconds * MICROSECONDS_PER_SECOND).astype("M8[us]")

    def at(self, rows: slice | np.ndarray) -> "Times":
        """Returns the times of these rows only."""
        return self._replace(seconds=self.seconds[rows])


class LoggedSignal(NamedTuple):
    """One input or output in one run."""

    name: str
    values: Float[np.ndarray, " rows"]
    rows: Int[np.ndarray, " rows"]
    """The row of the file that each value came from."""
    times: Times | None
    """Its clock, if it has one. Signals that share a clock share this very object."""


RunSignals = list[LoggedSignal]
"""The signals of one run: the inputs, and then the outputs."""


@dataclass
class Selection:
    """All that was read of a table for the chosen signals."""

    runs: list[RunSignals]
    input_count: int
    """How many signals at the start of each run are inputs."""
    strays: StrayLines
    doubts: list[str]
    """The warnings that the user will be given. Each later step adds its own."""
    own_dt: float | None = None
    """The sample time that the file states for these very signals."""
