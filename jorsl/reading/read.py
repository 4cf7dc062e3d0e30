"""Reads a record's inputs and outputs from a file."""

import os
import warnings
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

from jorsl.reading.codes import mark_missing
from jorsl.reading.columns import NoColumn
from jorsl.reading.common.containers import file_name, opened
from jorsl.reading.common.options import ColumnChoice, Options, checked_options
from jorsl.reading.common.signals import Times
from jorsl.reading.common.table import StrayLines
from jorsl.reading.formats import table_of
from jorsl.reading.selection import select_signals
from jorsl.reading.time.experiments import experiments_in
from jorsl.records.signals import Signals

MAX_DOUBTS = 20
"""At most this many doubts become warnings, since a file of many runs may raise one for each."""


class Log(NamedTuple):
    """The inputs, the outputs and the clock of one experiment."""

    u: Signals | None
    y: Signals
    times: Times | None

    def at(self, rows: slice) -> "Log":
        """Returns the experiment with these rows only."""
        u = None if self.u is None else self.u[rows]
        times = None if self.times is None else self.times.at(rows)
        return Log(u, self.y[rows], times)


def read(
    path: str | os.PathLike[str] | IO[Any],
    *,
    inputs: ColumnChoice | None = None,
    outputs: ColumnChoice | None = None,
    time: ColumnChoice | bool | None = None,
    dt: float | None = None,
    time_unit: str | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    header: int | str | None = "auto",
    dayfirst: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> tuple[Any, Any]:
    """Reads u and y from text, .xlsx, .mat, .npy, .npz, Parquet or HDF5, compressed or not.

    Args:
        path: The file, or an open one. Its format is known by its content.
        inputs: Column names or numbers from 1, or `[]` for a time series. By default, those named like
            u, u1 or uEst. In a table of tag, time and value, they are tags.
        outputs: Likewise; by default, those named like y.
        time: The clock's column, or a date's and a time's, or "none". By default it is found.
        dt: Puts the record on an even grid of so many seconds. Inputs are held, and outputs are averaged over the
            step that ends at each row, or are NaN. With no clock, it states the sample time.
        time_unit: The unit of a clock of plain numbers: "ns", "us", "ms", "s", "min", "h" or "d". For stamps such as
            12:30, it is that of the last part: "s" or "min".
        missing: Codes and words that mean there was no value, such as -9999 or ["OVER", 0].
        header: The line of the names, from 1, or None if there is none. By default it is found.
        dayfirst: Whether 01/02 is the first of February, where the dates do not tell.
        encoding: That of a text file. By default, what its byte-order mark says, else UTF-8 or cp1252.
        decimal: "." or ",", for a file in which "1,234" could be read either way.
        sheet: A name or a number from 1, for a workbook in which several sheets hold numbers.

    Returns:
        u and y as float64 arrays of shape (rows, channels), with their `names`, their sample time `dt` or None, and
        NaN for missing values. u is None if there are no inputs. If the file holds several runs, each is a list.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If its content is malformed or ambiguous, or lacks a column.

    Warns:
        UserWarning: If lines are passed over, the sampling is uneven, or anything else is in doubt.
    """
    options = checked_options(
        inputs,
        outputs,
        time=time,
        header=header,
        dt=dt,
        time_unit=time_unit,
        missing=missing,
        decimal=decimal,
        dayfirst=dayfirst,
        encoding=encoding,
        sheet=sheet,
    )
    if options.outputs == ():
        raise ValueError(
            f"{file_name(path)}: expected at least one output; set outputs to names or to numbers from 1"
        )
    logs = read_logs(path, options)
    if len(logs) == 1:
        return logs[0].u, logs[0].y
    u = None if logs[0].u is None else [log.u for log in logs]
    return u, [log.y for log in logs]


def read_logs(path: Any, options: Options) -> list[Log]:
    """Reads each experiment in a file, with its clock. Every error and warning begins with the file's name."""
    try:
        with opened(path) as source:
            table = table_of(source, options)
            selection = select_signals(table, options)
        mark_missing(selection, options.missing_codes)
        experiments = experiments_in(selection, options.dt, selection.own_dt or table.dt)
    except NoColumn as error:
        raise NoColumn(f"{file_name(path)}: {error}", error.example) from None
    except ValueError as error:
        raise ValueError(f"{file_name(path)}: {error}") from None

    has_clock = any(experiment.times for experiment in experiments)
    doubts = [*_stray_line_doubts(selection.strays, has_clock), *selection.doubts[:MAX_DOUBTS]]
    if untold := len(selection.doubts[MAX_DOUBTS:]):
        doubts.append(
            f"there are {untold:,} more doubts, which may concern rows that were lost; mend these first"
        )
    for doubt in dict.fromkeys(doubts):
        warnings.warn(f"{file_name(path)}: {doubt}", stacklevel=3)

    names = [signal.name for signal in selection.runs[0]]
    input_count = selection.input_count
    logs = []
    for rows, times, dt in experiments:
        u = Signals(rows[:, :input_count], names[:input_count], dt) if input_count else None
        y = Signals(rows[:, input_count:], names[input_count:], dt)
        logs.append(Log(u, y, times))
    return logs


def _stray_line_doubts(strays: StrayLines, has_clock: bool) -> Iterator[str]:
    """Yields a warning for each kind of stray line that may have cost samples."""

    def counted(lines: list[int], noun: str, description: str) -> str:
        first = min(lines)
        quoted = f", {strays.texts[first]!r}" if first in strays.texts else ""
        if len(lines) == 1:
            return f"1 {noun} {description}: row {first}{quoted}"
        return f"{len(lines):,} {noun}s {description}: the first is row {first}{quoted}"

    if strays.messages:
        yield f"passed over {counted(strays.messages, 'line', 'of text or cut short')}"
    if strays.short:
        yield f"the last cells are missing in {counted(strays.short, 'row', 'that may be cut')}"
    if strays.empty and not has_clock:
        yield (
            f"passed over {counted(strays.empty, 'row', 'of empty cells')}. There is no clock to tell whether samples "
            "are missing there; if they are, write NaN in those cells"
        )
