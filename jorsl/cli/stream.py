"""`jorsl stream`: a model between two pipes."""

import contextlib
import queue
import signal
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jorsl.cli.output import print_json, say
from jorsl.files.cells import is_number, parse_number
from jorsl.files.models import load, save
from jorsl.files.text import parse_line
from jorsl.online.learner import Status
from jorsl.sysid.identify import PlantTrace, update
from jorsl.sysid.model import Model

LONGEST_LINE = 2**20
POLL_SECONDS = 0.1


def stream(arguments: Namespace) -> None:
    """Answer rows on standard input with their predictions, and learn from them.

    A row holds the model's inputs and then its outputs, unless a header line names the columns. Each gets one
    line at once: the outputs as they were predicted before the row's own were seen. A bad line is reported and
    treated as missing. The model is saved as it goes, at the end of the input, and on SIGINT or SIGTERM.
    """
    if not arguments.every >= 0:
        raise ValueError(f"--every must be 0 or more seconds, got {arguments.every}")
    with _stop_requests() as stop:
        model = saved = load(arguments.model)
        target, columns = arguments.save or arguments.model, _Columns(model.inputs + model.outputs)
        # Saving now shows at once whether it can be done, and a row that is thrown away compiles the loop.
        save(target, model)
        _learn(model, np.full(columns.count, np.nan))
        due = time.monotonic() + arguments.every
        try:
            for number, line in _lines(stop):
                if line is not None and (row := columns.parse(number, line)) is not None:
                    model, trace = _learn(model, row)
                    _answer(model, trace, arguments.json)
                if model is not saved and time.monotonic() >= due:
                    save(target, saved := model)
                    due = time.monotonic() + arguments.every
        finally:
            if model is not saved:
                save(target, model)


class _Columns:
    """Where the model's channels stand in a line; a header line changes that."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names, self.count, self.places = names, len(names), list(range(len(names)))

    def parse(self, number: int, line: str) -> Float[np.ndarray, " channels"] | None:
        """The row, with NaN for whatever is bad, or None for a header, comment or blank line."""
        row = np.full(len(self.names), np.nan)
        try:
            cells = parse_line(line)
            if not cells or self._take_header(cells):
                return None
            if len(cells) < self.count or any(cells[self.count :]):
                raise ValueError(f"expected {self.count} values but found {len(cells)}")
        except ValueError as error:
            say(f"line {number}: {error}; treated as missing")
            return row
        for k, place in enumerate(self.places):
            try:
                row[k] = parse_number(cells[place])
            except ValueError as error:
                say(f"line {number}, column {self.names[k]!r}: {error}; treated as missing")
        return row

    def _take_header(self, cells: list[str]) -> bool:
        for fold in (str, str.casefold):
            found, wanted = list(map(fold, cells)), list(map(fold, self.names))
            if set(wanted) <= set(found) and not all(map(is_number, cells)):
                self.count = max(place + 1 for place, cell in enumerate(cells) if cell)
                self.places = list(map(found.index, wanted))
                return True
        return False


def _learn(model: Model, row: Float[np.ndarray, " channels"]) -> tuple[Model, PlantTrace]:
    return update(model, row[None, : len(model.inputs)], row[None, len(model.inputs) :])


def _answer(model: Model, trace: PlantTrace, as_json: bool) -> None:
    prediction = trace.prediction[0].tolist()
    if as_json:
        by_name = lambda values: dict(zip(model.outputs, values, strict=True))
        status = Status(trace.status[0]).name.lower()
        print_json(
            {"prediction": by_name(prediction), "std": by_name(trace.std[0].tolist()), "status": status}
        )
    else:
        print(",".join(map(repr, prediction)), flush=True)


@contextlib.contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """A list that SIGINT and SIGTERM add to, so that neither can land in the middle of a row or a save."""
    requests: list[int] = []
    before = {
        kind: signal.signal(kind, lambda kind, _: requests.append(kind))
        for kind in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield requests
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)


def _lines(stop: list[int]) -> Iterator[tuple[int, str | None]]:
    """Numbered lines, with None while none comes, so that a quiet input delays neither checkpoints nor stopping."""
    lines: queue.Queue[str] = queue.Queue(maxsize=256)

    def read() -> None:
        try:
            # A file object of its own: Python would wait at exit for a thread that is blocked on sys.stdin.
            with open(sys.stdin.fileno(), encoding="utf-8", errors="replace", closefd=False) as source:
                while line := source.readline(LONGEST_LINE):
                    while not line.endswith("\n") and (rest := source.readline(LONGEST_LINE)):
                        line = line[:100] + rest[-1:]
                    lines.put(line)
        finally:
            lines.put("")

    threading.Thread(target=read, daemon=True).start()
    number = 0
    while not stop:
        try:
            line = lines.get(timeout=POLL_SECONDS)
        except queue.Empty:
            yield number, None
            continue
        if not line:
            return
        number += 1
        yield number, line
