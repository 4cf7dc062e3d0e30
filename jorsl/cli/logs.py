"""The experiments in a command's files."""

import csv
import io
import shlex
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jorsl.display.tables import printable
from jorsl.files.predictions import Column
from jorsl.model.model import Model
from jorsl.reading.columns import NoColumn
from jorsl.reading.common.options import checked_options
from jorsl.reading.read import Log, read_logs
from jorsl.records.signals import Signals

if TYPE_CHECKING:
    from jorsl.plot.timeline import Timeline

_OPTIONS = ("time", "header", "dt", "time_unit", "missing", "decimal", "dayfirst", "encoding", "sheet")


class Logs(NamedTuple):
    each: list[Log]

    @property
    def signals(self) -> tuple[Any, Any]:
        """u and y, as `read` gives them."""
        u, y, _ = map(list, zip(*self.each, strict=True))
        return (u[0], y[0]) if len(y) == 1 else (None if u[0] is None else u, y)

    def split(self, share: float) -> tuple[Self, Self]:
        """With this share of each experiment's rows, from its end, in the second."""
        cuts = [(log, len(log.y) - round(share * len(log.y))) for log in self.each]
        return (
            self._replace(each=[log.at(slice(cut)) for log, cut in cuts]),
            self._replace(each=[log.at(slice(cut, None)) for log, cut in cuts]),
        )

    def columns(self, u: Signals) -> list[Column]:
        """What a table of results ends with: the time, these inputs, and the experiment if there are several."""
        times = [log.times for log in self.each if log.times]
        columns: list[Column] = []
        if len(times) == len(self.each):
            are_dated = all(one.is_dated for one in times)
            columns.append(
                ("time", np.concatenate([one.dates if are_dated else one.seconds for one in times]))
            )
        columns += zip(u.names or (), np.asarray(u).T, strict=True)
        if len(self.each) > 1:
            columns.append(
                ("experiment", np.repeat(np.arange(len(self.each)) + 1, [len(log.y) for log in self.each]))
            )
        return columns

    def sample_time(self, stated: float | None, model: Model) -> str:
        """Returns a line that gives the first experiment's sample time and where it came from, given any `--dt`."""
        _, y, times = self.each[0]
        if not y.dt:
            cause = f"as {times.name!r} is uneven" if times else "as no clock was found"
            remedy = f"it is taken to be the model's, {model.dt:g} s" if model.dt else "--dt states it"
            return printable(f"sample time of the data: unknown, {cause}; {remedy}")
        source = "--dt" if stated else f"the column {times.name!r}" if times else "a setting in the file"
        return printable(f"sample time of the data: {y.dt:g} s, from {source}")

    def timeline(self, dt: float | None) -> "Timeline":
        """The clock of one experiment. Several follow one another."""
        from jorsl.plot.timeline import Timeline

        (log, *others), times = self.each, self.each[0].times
        if times and not others and (np.diff(times.seconds) > 0).all():
            return Timeline.of(times.dates if times.is_dated else times.seconds)
        return Timeline.even(sum(len(one.y) for one in self.each), log.y.dt or dt)


def files_of(arguments: Namespace) -> list[Path]:
    return [arguments.file, *arguments.more]


def check_apart(arguments: Namespace, targets: list[Path]) -> None:
    for file in files_of(arguments):
        if file.resolve() in [path.resolve() for path in targets]:
            raise ValueError(f"{file} would be overwritten; choose another --out")


def logs_of(arguments: Namespace, model: Model | None, with_outputs: bool = True) -> Logs:
    inputs, outputs = arguments.inputs, arguments.outputs or None
    if model:
        inputs, outputs = model.inputs if inputs is None else inputs, outputs or model.outputs
    elif arguments.outputs == []:
        raise ValueError("expected at least one output; give --outputs names, or numbers from 1")
    given = {name: getattr(arguments, name) for name in _OPTIONS}
    options = checked_options(inputs, outputs if with_outputs else (), **given)
    try:
        logs = [
            _stretch(log, arguments.rows, file)
            for file in files_of(arguments)
            for log in read_logs(file, options)
        ]
    except NoColumn as error:
        if not error.example:
            raise
        flags = [
            word
            for pair in zip(("--inputs", "--outputs"), error.example, strict=True)
            for word in _flag(*pair)
        ]
        raise ValueError(f"{error}. For example: {shlex.join(['jorsl', *arguments.words, *flags])}") from None
    return Logs([_named_as(model, log) for log in logs] if model else logs)


def _stretch(log: Log, rows: slice | None, file: Path) -> Log:
    if rows and not len(log.y[rows]):
        raise ValueError(f"--rows leaves none of the {len(log.y):,} rows of {file}; they count from 0")
    return log.at(rows) if rows else log


def _named_as(model: Model, log: Log) -> Log:
    """The columns were chosen in the model's order, whatever this file calls them."""
    u, y = (
        side if side is None or side.shape[1] != len(names) else Signals(side, names, side.dt)
        for side, names in ((log.u, model.inputs), (log.y, model.outputs))
    )
    return log._replace(u=u, y=y)  # type: ignore[arg-type]


def _flag(flag: str, names: list[str]) -> list[str]:
    csv.writer(text := io.StringIO(), lineterminator="").writerow(names)
    value = text.getvalue() or "none"
    return [f"{flag}={value}"] if value.startswith("-") else [flag, value]
