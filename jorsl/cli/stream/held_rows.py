"""`jorsl stream --new`: the first rows, which are held until they can set a model's lags and scaling."""

import warnings
from argparse import Namespace

import numpy as np
from jaxtyping import Float

from jorsl.cli.arguments import settings_of
from jorsl.cli.output import say
from jorsl.model.identify import identify
from jorsl.model.model import Model
from jorsl.reading.lines import LineReader
from jorsl.records.faults import is_tame
from jorsl.records.sampling import rounded_step
from jorsl.records.scaling import Scaling
from jorsl.records.signals import Signals

ROWS_FOR_LAGS = 200
"""The lags are chosen from at least this many rows. Fewer would choose too few for the rest of the model's life."""
ROWS_FOR_SCALING = 100
"""This many rows must follow each channel's first move, so that they show its spread and the plant's response."""
MOST_ROWS = 10_000
"""No more rows than this are held, since they are not saved. The model then starts with what they show."""
JUDGED_EVERY = 10
"""The rows are judged each time that this many more have come, since that takes longer as they grow."""


class HeldRows:
    """The rows of a stream that has no model yet."""

    def __init__(self, arguments: Namespace, reader: LineReader) -> None:
        self._reader = reader
        self._settings = settings_of(arguments)
        self._inputs = len(arguments.inputs)
        self._experiments: list[list[Float[np.ndarray, " channels"]]] = [[]]
        self._count = 0
        self._has_said_why = False
        self._ranges: dict[int, tuple[float, float]] = {}
        for name, *ends in arguments.range or ():
            if name not in reader.names:
                raise ValueError(f"--range names {name!r}, but the channels are {', '.join(reader.names)}")
            self._ranges[reader.names.index(name)] = tuple(ends)

    @property
    def needs_no_rows(self) -> bool:
        """Whether the flags state all that rows would have to show."""
        return "lags" in self._settings and len(self._ranges) == len(self._reader.names)

    def add(self, row: Float[np.ndarray, " channels"], afresh: bool) -> None:
        """Holds a row, which begins an experiment if `afresh`."""
        if afresh:
            self._experiments.append([])
        self._experiments[-1].append(row)
        self._count += 1

    def are_enough(self) -> bool:
        """Tells whether a model can be made. Once it might have been, it says what it is waiting for."""
        if self._count >= MOST_ROWS:
            return True
        if self._count % JUDGED_EVERY or self._count < (1 if "lags" in self._settings else ROWS_FOR_LAGS):
            return False
        if self._count >= ROWS_FOR_LAGS and not self._has_said_why and (idle := self._idle_channels(0)):
            say(
                f"holding the rows until {', '.join(idle)} has moved; --range NAME=LOW:HIGH starts without that"
            )
            self._has_said_why = True
        return not self._idle_channels(ROWS_FOR_SCALING)

    def model(self) -> Model:
        """Returns the model that has learned the rows, and warns if they are too few to have set it well."""
        names = self._reader.column_names
        experiments = [np.reshape(rows, (len(rows), len(names))) for rows in self._experiments]
        if idle := self._idle_channels(0):
            warnings.warn(
                f"the model's scaling is a guess, as {', '.join(idle)} did not move in the first {self._count:,} rows; "
                "start anew with --range NAME=LOW:HIGH",
                stacklevel=1,
            )
        all_rows = np.concatenate(experiments)
        if "lags" not in self._settings:
            is_unexcited = self._inputs and not any(
                _has_moved(u, self._count) for u in all_rows.T[: self._inputs]
            )
            if is_unexcited or self._count < ROWS_FOR_LAGS:
                cause = "before any input moved" if is_unexcited else f"from only {self._count} rows"
                warnings.warn(f"the model's lags were chosen {cause}; --lags states them", stacklevel=1)

        clock = self._reader.clock
        pace = clock.mean_pace() if clock.pace else None
        dt = clock.dt or (pace and rounded_step(pace))
        u = [Signals(rows[:, : self._inputs], names[: self._inputs]) for rows in experiments]
        y = [Signals(rows[:, self._inputs :], names[self._inputs :]) for rows in experiments]
        scaling = self._scaling(all_rows)
        model, _ = identify(u if self._inputs else None, y, scaling=scaling, dt=dt, **self._settings)
        return model

    def _idle_channels(self, rows_since: int) -> list[str]:
        """Returns the channels without a stated range that had not moved so many rows ago.

        Until an input moves, an output shows only its noise.
        """
        names = self._reader.names
        rows = np.reshape([row for rows in self._experiments for row in rows], (self._count, len(names)))
        has_moved = np.array([_has_moved(column, self._count - rows_since) for column in rows.T])
        if self._inputs and not has_moved[: self._inputs].any():
            unranged_inputs = [name for k, name in enumerate(names[: self._inputs]) if k not in self._ranges]
            if unranged_inputs:
                return unranged_inputs
            has_moved[:] = False
        return [name for k, name in enumerate(names) if not has_moved[k] and k not in self._ranges]

    def _scaling(self, rows: Float[np.ndarray, "rows channels"]) -> Scaling:
        """Returns the scaling by the stated ranges, and for the other channels by their rows."""
        centres: list[float] = []
        spreads: list[float] = []
        for channel, name in enumerate(self._reader.names):
            if channel in self._ranges:
                one = Scaling.from_ranges(None, self._ranges[channel])
            else:
                one = Scaling.of_rows(rows[:, [channel]], (), (name,))
            centres += one.centre
            spreads += one.spread
        return Scaling(tuple(centres), tuple(spreads), self._inputs)


def _has_moved(column: Float[np.ndarray, " rows"], count: int) -> bool:
    """Tells whether the first so many values differ, without those that are missing or faulty."""
    values = column[: max(count, 0)][is_tame(column)[: max(count, 0)]]
    return bool(len(values) and np.ptp(values))
