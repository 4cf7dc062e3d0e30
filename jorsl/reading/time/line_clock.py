"""Follows the clock of rows that come one at a time, and tells where they do not keep a model's sample time."""

import collections
import math
import statistics
from typing import NamedTuple

import numpy as np

from jorsl.reading.common.cells import is_number, parse_number
from jorsl.reading.common.names import seconds_per_unit
from jorsl.reading.common.options import Options
from jorsl.reading.common.table import Table, TableColumn
from jorsl.reading.time.clock_columns import Clock
from jorsl.reading.time.clocks import ClockReader
from jorsl.reading.time.dates import DAY
from jorsl.reading.time.guesses import day_of_1970_in
from jorsl.records.sampling import JITTER

JUDGED_TICKS = 20
"""The pace of the rows is judged by the last so many *ticks*, which are the steps in which the clock moves."""
FEWEST_TICKS = 3
"""A wrong pace is certain after this many ticks if none of them kept time, and otherwise after half of those judged."""
MEAN_TOLERANCE = 0.1
"""Over all those ticks jitter cancels, and the mean or the median pace must be within this share of the sample time."""
LEAST_GAP = 0.75
"""A row is missing if a tick is too long by this share of the sample time. A row that is only late gives less."""
COARSE_TICKS = (1.0, 60.0)
"""Stamps are often cut to the second or the minute. A first tick of that size may be one of those, and no gap."""


class _Tick(NamedTuple):
    seconds: float
    rows: int

    @property
    def pace(self) -> float:
        """The seconds for each row."""
        return self.seconds / self.rows


class Jump(NamedTuple):
    """A step of the clock that is no step of the rows."""

    seconds: float
    """It is negative if the clock went back."""
    missing_rows: int
    """How many rows would have come meanwhile."""


class LineClock:
    """The steps between the stamps of successive rows.

    Args:
        dt: The sample time that the rows should keep. With None, their own usual step stands in for it.
        options: They say how dates and numbers are written.
    """

    def __init__(self, dt: float | None, options: Options) -> None:
        self.dt = dt
        self._options = options
        self._last_cells: list[str] | None = None
        self._rows = 0
        """How many rows have come since the last tick."""
        self._ticks: collections.deque[_Tick] = collections.deque(maxlen=JUDGED_TICKS)
        self._has_ticked = False

    @property
    def pace(self) -> float | None:
        """The usual seconds for each row, if there have been ticks enough. It is negative if the clock runs back."""
        return self._median_pace() if len(self._ticks) >= FEWEST_TICKS else None

    @property
    def is_followed(self) -> bool:
        """Whether any row has had a time that could be read."""
        return self._last_cells is not None

    @property
    def kept_time(self) -> bool:
        """Whether the last tick, if there was any, was as long as it should be."""
        return not self._ticks or self._keeps_time(self._ticks[-1].pace)

    def pass_row(self) -> None:
        """Counts a row that has no stamp."""
        self._rows += 1

    def advance(self, table: Table, clock: Clock, cells: list[str]) -> Jump | None:
        """Takes the next row, by the `cells` of its `clock`, and returns the jump that led to it, if any.

        A row whose stamp is lacking or cannot be read is taken to be on time.
        """
        self._rows += 1
        if not cells or cells == self._last_cells:
            return None
        if self._last_cells is not None and len(cells) != len(self._last_cells):
            # A later header has brought another kind of clock.
            self._last_cells = None
        seconds = self._step(table, clock, self._last_cells or cells, cells)
        if self._last_cells is None and seconds == 0:
            self._last_cells = cells
            self._rows = 0
        if not seconds or math.isnan(seconds):
            return None
        tick = _Tick(seconds, self._rows)
        usual = self.dt or self.pace
        may_be_coarse = not self._has_ticked and seconds in COARSE_TICKS
        if not (may_be_coarse and tick.rows > 1):
            self._ticks.append(tick)
        self._has_ticked = True
        self._last_cells = cells
        self._rows = 0
        if seconds < 0:
            return Jump(seconds, 0)
        if may_be_coarse or not usual or usual < 0 or seconds / usual - tick.rows < LEAST_GAP:
            return None
        return Jump(seconds, round(seconds / usual) - tick.rows)

    def fault(self, is_final: bool = False) -> str | None:
        """Returns why the rows cannot be learned as they come, once that is certain or no more will come."""
        paces = [tick.pace for tick in self._ticks]
        none_kept_time = len(paces) >= (1 if is_final else FEWEST_TICKS) and not any(
            map(self._keeps_time, paces)
        )
        if not none_kept_time and len(paces) < JUDGED_TICKS / 2:
            return None
        pace = self._median_pace()
        if pace < 0:
            return "the rows run newest first; give them oldest first"
        if not self.dt:
            return None
        if self._keeps_time(pace):
            mean = self.mean_pace() or self.dt
            if (
                len(paces) < JUDGED_TICKS
                or min(abs(one / self.dt - 1) for one in (pace, mean)) <= MEAN_TOLERANCE
            ):
                return None
        return (
            f"the rows are {pace:.3g} s apart, but the model's sample time is {self.dt:g} s, and its lags count rows; "
            "resample them, or give --time-unit or --time none if that column is no clock in seconds"
        )

    def mean_pace(self) -> float | None:
        """Returns the seconds for each row over the ticks that were no jumps, if there are any."""
        usual = self._median_pace() if self._ticks else 0.0
        even = [tick for tick in self._ticks if 0 < tick.seconds < (tick.rows + LEAST_GAP) * usual]
        return sum(tick.seconds for tick in even) / sum(tick.rows for tick in even) if even else None

    def _median_pace(self) -> float:
        return statistics.median_low(tick.pace for tick in self._ticks)

    def _keeps_time(self, pace: float) -> bool:
        return abs(pace / self.dt - 1) <= JITTER if self.dt else pace > 0

    def _step(self, table: Table, clock: Clock, earlier: list[str], later: list[str]) -> float:
        """Returns the seconds from one stamp to another, as `read` would find them in a file of those two rows."""
        reader = ClockReader(table, clock, self._options)
        pairs = zip(clock, earlier, later, strict=True)
        reader.add(
            {index: TableColumn(table.names[index], list(pair), np.arange(2)) for index, *pair in pairs}
        )
        times, _ = reader.times()
        if times is None:
            return math.nan
        seconds = float(times.seconds[1] - times.seconds[0])
        usual = self.dt or self.pace
        has_unit = self._options.time_unit or seconds_per_unit(table.names[clock[0]])
        if not usual or len(clock) > 1 or has_unit:
            return seconds
        return _in_days_or_seconds(earlier[0], later[0], abs(usual), self._options.decimal) or seconds


def _in_days_or_seconds(earlier: str, later: str, usual: float, decimal: str | None) -> float | None:
    """Returns the step between numbers that could count either, in the way that is nearer to the usual step.

    Two numbers are too few for `read` to tell by. It returns None for any others.
    """
    if not (is_number(earlier, decimal) and is_number(later, decimal)):
        return None
    first = parse_number(earlier, decimal)
    step = parse_number(later, decimal) - first
    if not step or not day_of_1970_in(first, first):
        return None
    return min(step, step * DAY, key=lambda seconds: abs(math.log(abs(seconds) / usual)))
