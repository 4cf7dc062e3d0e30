"""The command's loop: each line is read, checked, learned and answered, and the model is saved as it goes."""

import warnings
from argparse import Namespace

import numpy as np
from jaxtyping import Float

from jorsl.cli.output import print_json, say
from jorsl.cli.stream.checkpoints import Checkpoints
from jorsl.cli.stream.first_rows import FirstRows
from jorsl.cli.stream.flags import check_flags, options_of, reader_without_model
from jorsl.cli.stream.held_rows import HeldRows
from jorsl.cli.stream.news import News
from jorsl.cli.stream.pipe import check_input, numbered_lines, stop_requests
from jorsl.files.models import load
from jorsl.model.identify import PlantTrace, update
from jorsl.model.model import Model
from jorsl.online.learner import Status
from jorsl.reading.lines import Line, LineReader, OtherColumns
from jorsl.reading.time.line_clock import JUDGED_TICKS, Jump
from jorsl.records.stored.prepared import MAX_HELD_SAMPLES

FIRST_ROWS = 2 * JUDGED_TICKS
"""A wrong pace that shows within this many rows was there from the start, so none of them is kept."""

Row = Float[np.ndarray, " channels"]


def stream(arguments: Namespace) -> None:
    check_flags(arguments)
    # Each message names its line, so Python would remember them all to show none twice.
    warnings.filterwarnings("always", module="jorsl.reading.lines")
    with stop_requests() as stop:
        live = _Stream(arguments)
        check_input()
        try:
            for number, text in numbered_lines(stop, arguments.encoding):
                if text is not None:
                    live.take(number, text)
                live.save_if_due()
            live.check(is_final=True)
        finally:
            live.finish()


class _Stream:
    """A model, or the rows that will make one, with all that watches the lines as they come."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self._model = None if arguments.new else load(arguments.model)
        self._start = self._sound = self._model
        """`_sound` is the model as it was after the last row that is known to have been its own."""
        options = options_of(arguments)
        self._held: HeldRows | None = None
        if self._model:
            self._reader = LineReader(self._model.inputs, self._model.outputs, options, self._model.dt)
        else:
            self._reader = reader_without_model(arguments, options)
            self._held = HeldRows(arguments, self._reader)
        self._first_rows = FirstRows(self._reader.names, self._model.scaling if self._model else None)
        self._checkpoints = Checkpoints(
            arguments.save or arguments.model,
            arguments.every,
            None if arguments.save else self._model,
            arguments.new,
        )
        self._rows = 0
        self._is_refused = False
        self._news = News(self._model)
        if self._model:
            # A row that is thrown away compiles the loop, so that the first real one is answered at once.
            _learned(self._model, np.full(len(self._reader.names), np.nan), afresh=False)

    def take(self, number: int, text: str) -> None:
        """Reads one line, and answers it if it is a row."""
        try:
            line = self._reader.read(number, text)
        except OtherColumns as error:
            raise ValueError(f"{error}. The rows before it are kept") from None
        if line is None:
            return
        self._rows += 1
        self._first_rows.add(line, trust_order=self._arguments.trust_order or self._reader.is_named)
        self.check()
        if self._held and self._held.needs_no_rows and not self._is_waiting_for_clock():
            self._make_model()
        trace = self._learn(number, line)
        self._answer(trace)
        if self._held and self._held.are_enough():
            self._make_model()
        if self._model:
            # This may take a fit, so it comes after the answer.
            self._news.add_explanations(self._model)
        if not self._first_rows.doubt and self._reader.clock.kept_time:
            self._sound = self._model

    def check(self, is_final: bool = False) -> None:
        """Raises a ValueError if the rows cannot be this model's, and then forgets those that were in doubt."""
        fault = self._first_rows.fault(is_final)
        is_from_start = bool(fault) or self._rows <= FIRST_ROWS
        fault = fault or self._reader.clock.fault(is_final)
        if is_final and self._held and not self._rows and not self._held.needs_no_rows:
            fault = "no rows came"
        if fault is None:
            return
        self._is_refused = True
        if is_from_start or not self._sound:
            self._sound = self._start
            raise ValueError(
                f"{fault}. " + ("The model is left as it was" if self._start else "No model is made")
            )
        raise ValueError(f"{fault}. The model keeps the rows up to the last that was on time")

    def save_if_due(self) -> None:
        """Writes a checkpoint of the rows that are not in doubt, if it is time for one."""
        # A new model's first rows may yet be refused, and its file could not then be taken back.
        may_be_refused = (
            self._start is None and 0 < self._rows <= FIRST_ROWS and self._reader.clock.is_followed
        )
        if self._sound and not may_be_refused:
            self._checkpoints.save_if_due(self._sound)

    def finish(self) -> None:
        """Saves all that was not refused. Rows that are still held make the best model that they can."""
        if not self._is_refused and not self._first_rows.doubt:
            if self._held and (self._rows or self._held.needs_no_rows):
                self._make_model()
            self._sound = self._model
        if self._sound:
            self._checkpoints.save_last(self._sound)

    def _is_waiting_for_clock(self) -> bool:
        """Tells whether a few more rows will show the sample time, which a new model should have."""
        clock = self._reader.clock
        return clock.is_followed and not clock.dt and self._rows <= JUDGED_TICKS

    def _make_model(self) -> None:
        assert self._held
        held = self._held
        self._held = None
        self._model = held.model()
        self._reader.clock.dt = self._model.dt
        say(f"started {self._arguments.model} from {self._model.samples:,} rows, with {self._model.lags}")
        self._news.add_alarms(self._model.changes)

    def _learn(self, number: int, line: Line) -> PlantTrace | None:
        """Learns or holds a row, after any that its clock shows to be missing. A row that is held has no trace."""
        gaps, afresh = _bridge(number, line.jump) if line.jump else (0, False)
        trace = None
        for row in [*np.full((gaps, len(line.row)), np.nan), line.row]:
            if self._model:
                self._model, trace = _learned(self._model, row, afresh)
                self._news.add_alarms(trace.changes)
            elif self._held:
                self._held.add(row, afresh)
        return trace

    def _answer(self, trace: PlantTrace | None) -> None:
        names = (
            self._model.outputs if self._model else self._reader.column_names[len(self._arguments.inputs) :]
        )
        gaps = [np.nan] * len(names)
        prediction = trace.prediction[0].tolist() if trace else gaps
        news = self._news.take()
        if not self._arguments.json:
            print(",".join(map(repr, prediction)), flush=True)
            return
        print_json(
            {
                "prediction": dict(zip(names, prediction, strict=True)),
                "std": dict(zip(names, trace.std[0].tolist() if trace else gaps, strict=True)),
                "status": Status(trace.status[0]).name.lower() if trace else "held",
                "changes": news,
            }
        )


def _bridge(number: int, jump: Jump) -> tuple[int, bool]:
    """Says what is done about a jump of the clock, and returns the rows to fill in and whether to start afresh."""
    if 0 < jump.missing_rows <= MAX_HELD_SAMPLES:
        say(
            f"line {number}: a gap of {jump.seconds:g} s in the clock; rows taken as missing: {jump.missing_rows}"
        )
        return jump.missing_rows, False
    what = f"a gap of {jump.seconds:g} s in the clock"
    if jump.seconds < 0:
        what = f"the clock goes back by {-jump.seconds:g} s"
    say(f"line {number}: {what}, so a new experiment starts there")
    return 0, True


def _learned(model: Model, row: Row, afresh: bool) -> tuple[Model, PlantTrace]:
    u, y = np.hsplit(row[None], [len(model.inputs)])
    if not afresh:
        return update(model, u, y)
    model, (trace,) = update(model, [u], [y])
    return model, trace
