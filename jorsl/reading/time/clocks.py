"""Reads a clock's columns as seconds, and decides between the ways in which they can be read."""

import math
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorsl.reading.common.cells import MAX_QUOTED_CHARACTERS, is_missing, is_number, parse_number
from jorsl.reading.common.names import is_clock_name, seconds_per_unit, unit_in_brackets
from jorsl.reading.common.options import Options
from jorsl.reading.common.signals import Times
from jorsl.reading.common.table import RowBatch, Table, TableColumn
from jorsl.reading.common.units import duration_in
from jorsl.reading.time.clock_columns import Clock
from jorsl.reading.time.dates import DAY, HOUR, MINUTE, calendar_seconds, seconds_of
from jorsl.reading.time.guesses import agrees_with
from jorsl.reading.time.numeric import times_from_numbers
from jorsl.reading.time.repairs import carried_on
from jorsl.reading.time.stamps import WRAP_JUMP, Stamps, unwrapped
from jorsl.records.sampling import FEW, sampling_of

SAMPLED_CELLS = 50
"""This many cells show whether a column holds dates or times of day, without the cost of looking at all."""
MAX_SPAN_DIFFERENCE = 1.5 * DAY
"""Two readings of a clock agree if their spans differ by no more than this, which allows for a leap day."""
TWO_PARTS = re.compile(r"\d+:\d\d")
"""A stamp of this form may be in hours and minutes, or in minutes and seconds."""
TWO_PARTS_AND_FRACTION = re.compile(r"\d+:\d\d[.,]\d+")
"""One of this form is in minutes and seconds. Excel saves any stamp with a fraction so, without its hour."""
MINUTES_AND_SECONDS = re.compile(r"(?<![h:])\bm+(in)?:s", re.IGNORECASE)
"""A name or a unit such as "mm:ss" says which."""
HOURS_AND_MINUTES = re.compile(r"\bh+:m", re.IGNORECASE)


class ClockReader:
    """Gathers a clock batch by batch, since its unit and the order of its dates can be told only from the whole."""

    def __init__(self, table: Table, clock: Clock, options: Options) -> None:
        self._clock = clock
        self._options = options
        self._name = table.names[clock[0]]
        unit = table.units.get(clock[0], "")
        self._unit = options.time_unit or seconds_per_unit(self._name, unit)
        self._written_unit = unit_in_brackets(self._name) or unit.strip("()[]-")
        self._says_minutes = bool(MINUTES_AND_SECONDS.search(f"{self._name} {unit}"))
        is_date_and_time = len(clock) == 2
        self._is_numeric = not is_date_and_time and all(table.kinds.get(index) == "number" for index in clock)
        self._is_guess = options.time is None and not is_clock_name(self._name)
        self._stamps = Stamps(self._name)
        """The cells so far, if they are text."""
        self._numbers: list[np.ndarray] = []
        """The batches so far, if they are not."""
        self._is_dated = False
        """Whether those numbers are known to be seconds since 1970."""
        self._example = ""
        """A stamp for messages to quote."""

    def add(self, batch: RowBatch) -> None:
        """Takes the clock's cells from the next batch of rows."""
        columns = [batch[index] for index in self._clock]
        cells = columns[0].cells
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":  # NumPy's dates or durations
            self._numbers.append(seconds_of(cells))
            self._unit = 1.0
            self._is_dated = cells.dtype.kind == "M"
        elif self._is_numeric and len(columns) == 1:
            self._numbers.append(self._numbers_or_nan(columns[0]))
        elif self._is_numeric:
            self._numbers.append(calendar_seconds(*map(self._numbers_or_nan, columns)))
            self._unit = 1.0
            self._is_dated = True
        elif len(columns) == 1 and self._has_durations(columns[0]):
            durations = [duration_in(cell, self._options.decimal) for cell in columns[0].texts()]
            self._numbers.append(np.array(durations, float))
            self._unit = 1.0
        elif len(columns) == 1 and self._stamps.add_if_aligned(cells):
            self._example = self._example or columns[0].at(np.arange(1)).texts()[0]
        else:
            stamps = _joined_stamps(columns)
            self._example = self._example or next((stamp for stamp in stamps if not is_missing(stamp)), "")
            self._stamps.add(stamps)

    def times(self) -> tuple[Times | None, str | None]:
        """Returns the times, or None if the column is no readable clock, and any doubt. It can be called once."""
        readings, unit_doubt = self._readings()
        seconds = readings[0].seconds
        if np.isfinite(seconds).sum() <= len(seconds) / 2:
            such_as = f", such as {self._example.strip()[:MAX_QUOTED_CHARACTERS]!r}" if self._example else ""
            advice = "set time to another column, or to none"
            return None, f"the times in {self._name!r} cannot be read{such_as}; {advice}"
        # Not every first column in seconds is a clock.
        if self._is_guess and self._is_numeric and _disorder(seconds).reversals > FEW * len(seconds):
            return None, None
        if TWO_PARTS_AND_FRACTION.fullmatch(self._example.strip()):
            return readings[0]._replace(seconds=carried_on(seconds, [HOUR])), None
        if TWO_PARTS.fullmatch(self._example.strip()):
            return self._in_minutes_or_hours(readings[0])
        if len(readings) == 1:
            return readings[0], unit_doubt
        return self._most_regular(readings)

    def _has_durations(self, column: TableColumn) -> bool:
        """Tells whether the clock's cells are such as "250 ms". Its first batch decides."""
        if self._numbers or self._example:
            return bool(self._numbers)
        sample = column.at(np.arange(min(SAMPLED_CELLS, len(column.rows)))).texts()
        return sum(duration_in(cell) is not None for cell in sample) > len(sample) / 2

    def _readings(self) -> tuple[list[Times], str | None]:
        """Returns each way to read the clock, the usual one first, and any doubt of its unit. It frees the batches."""
        if not self._numbers:
            return list(self._stamps.readings(self._options.dayfirst)), None
        values = np.concatenate(self._numbers)
        self._numbers = []
        values[np.isinf(values)] = np.nan
        if self._is_dated:
            return [Times(self._name, values, is_dated=True)], None
        times, doubt = times_from_numbers(self._name, values, self._unit, self._written_unit)
        if doubt and self._options.dt and agrees_with(times, self._options.dt):
            doubt = None
        return [times], doubt

    def _in_minutes_or_hours(self, in_hours: Times) -> tuple[Times, str | None]:
        """Decides whether stamps such as 12:30, which were read as hours and minutes, are minutes and seconds."""
        seconds = in_hours.seconds
        known = seconds[np.isfinite(seconds)]
        # No clock of hours starts again after 59.
        passes_hour = (np.diff(known) < -MINUTE * HOUR / 2).any() and known.max() < MINUTE * HOUR
        is_stated = self._unit is not None or self._says_minutes
        if (self._unit == 1 or self._says_minutes) if is_stated else passes_hour:
            return in_hours._replace(seconds=unwrapped(seconds / MINUTE, HOUR, WRAP_JUMP)), None
        # A time of day seldom begins just at midnight, but a stopwatch always does. None is after 24:00.
        is_time_of_day = known[0] > MINUTE and self._stamps.latest_in_day <= DAY
        if is_stated or is_time_of_day or HOURS_AND_MINUTES.search(self._name):
            return in_hours, None
        return in_hours, (
            f"{self._name!r} is taken as hours and minutes, but may be minutes and seconds; "
            "set time_unit to 'min' or 's', the unit of its last part"
        )

    def _most_regular(self, readings: list[Times]) -> tuple[Times, str | None]:
        """Returns the reading with the least disorder, and a doubt if an equally regular one has other steps."""
        disorders = [_disorder(reading.seconds) for reading in readings]
        least = min(disorders)
        times = readings[disorders.index(least)]
        tied = [
            k
            for k, disorder in enumerate(disorders)
            if disorder.reversals == least.reversals and disorder.uneven_steps == least.uneven_steps
        ]
        if len({np.nanmin(readings[k].seconds) for k in tied}) > 1:
            # The date is not known, though the steps may be.
            times = Times(self._name, times.seconds - np.nanmin(times.seconds), is_dated=False)
        if any(abs(disorders[k].span - least.span) > MAX_SPAN_DIFFERENCE for k in tied):
            return times, (
                f"{self._example.strip()!r} in {self._name!r} may have its day or its month first; the reading with "
                "the shortest steps is taken, or set dayfirst"
            )
        return times, None

    def _numbers_or_nan(self, column: TableColumn) -> np.ndarray:
        """Parses a column with NaN for each bad cell, which then costs only that row's time."""
        with suppress(ValueError):
            return column.numbers(self._options)
        decimal = self._options.decimal
        cells = map(str, column.cells)
        return np.array(
            [parse_number(cell, decimal) if is_number(cell, decimal) else math.nan for cell in cells]
        )


class _Disorder(NamedTuple):
    """How unlike a steady clock some times are. These compare as tuples, so the first field counts most."""

    reversals: int
    """The number of steps against the direction of most."""
    uneven_steps: int
    span: float
    """The seconds from the earliest time to the latest."""


def _disorder(seconds: Float[np.ndarray, " rows"]) -> _Disorder:
    steps = np.diff(seconds)
    reversals = min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0))
    ordered = np.unique(seconds[np.isfinite(seconds)])
    return _Disorder(int(reversals), len(sampling_of(ordered).uneven), float(np.ptp(ordered)))


def _joined_stamps(columns: list[TableColumn]) -> list[str]:
    """Joins the cells of a clock's columns into one stamp for each row, with the date before the time."""
    parts = [column.texts() for column in columns]
    if len(parts) == 1:
        return parts[0]
    has_time_of_day = [any(":" in cell for cell in cells[:SAMPLED_CELLS]) for cells in parts]
    if has_time_of_day == [True, False]:
        parts.reverse()
    elif has_time_of_day == [True, True]:
        first, second = parts
        is_date_at_midnight = all(re.search(r" 0?0:00(:00)?$", cell) for cell in first[:SAMPLED_CELLS])
        if not is_date_at_midnight:
            return second  # They are two clocks, and one is enough.
        parts = [[cell.rpartition(" ")[0] for cell in first], second]
    return list(map(" ".join, zip(*parts, strict=True)))
