"""A free run over rows that a model is about to learn, which is a fair test that needs no second record."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jorsl.analysis.validation.report import Score
from jorsl.analysis.validation.scores import score
from jorsl.model.identify import PlantTrace, changes_since, update
from jorsl.model.model import Model
from jorsl.model.runs.runs import full_start, rows_to_start
from jorsl.model.runs.simulate import Simulation
from jorsl.model.stored import StoredRecord
from jorsl.online.learner import Status
from jorsl.records.columns import Rows
from jorsl.records.faults import without_wild
from jorsl.records.gaps import held
from jorsl.records.scaling import Scaling
from jorsl.records.signals import Signals
from jorsl.records.stored.prepared import prepared_experiments
from jorsl.records.stored.store import Store

LEARNED_FIRST = 0.7
"""The run starts when this share of the record's activity has been learned, so that it is not all rest."""
START_ROWS = 256
"""It starts from this many measured rows if there are so many, which settles a slow plant's state too."""


class UnseenRun(NamedTuple):
    """The arrays have the record's rows, and are NaN before `start`."""

    start: int
    measured: Rows
    simulated: Rows
    std: Rows

    def score(self, output: int) -> Score:
        measured = self.measured[:, output]
        return score(measured, self.simulated[:, output], np.isfinite(measured))


class Learned(NamedTuple):
    """What `update` gives, and the model as it stood before the later rows.

    The rows of several experiments follow one another in the trace and in the run.
    """

    model: Model
    trace: PlantTrace
    before_start: Model
    start: int

    def run_free(self, experiments: list[Rows]) -> UnseenRun:
        """Returns the earlier model's run over the later rows of the experiments that were learned."""
        inputs = len(self.model.inputs)
        runs = []
        for first, rows in zip(_first_rows(experiments), without_wild(experiments), strict=True):
            rows[self.trace.status[first : first + len(rows)] == Status.OUTLIER, inputs:] = np.nan
            given = self.start - first if self.start > first else rows_to_start(self.before_start, len(rows))
            runs.append(_run(self.before_start, rows, given))
        return UnseenRun(self.start, *np.concatenate(runs, axis=1))


def first_unseen_row(experiments: list[Rows], scaling: Scaling) -> int:
    """Returns where the run starts, among the rows of all the experiments."""
    inputs = scaling.inputs
    scaled = map(scaling.scaled, without_wild(experiments))
    # With every input held, preparing the record drops no row, so its rows count as the experiments' do.
    filled = [np.hstack([held(rows[:, :inputs]), rows[:, inputs:]]) for rows in scaled]
    return max(prepared_experiments(filled, inputs).rows_at_shares((LEARNED_FIRST,))[0], 1)


def store_at(row: int, stored: StoredRecord, scaling: Scaling, experiments: list[Rows]) -> Store:
    """Returns the store that `update_in_two` will have made by this row, if it finds no fault and no change."""
    pairs = zip(_first_rows(experiments), experiments, strict=True)
    earlier = [scaling.scaled(rows[: row - first]) for first, rows in pairs if first < row]
    return stored.foreseen(earlier, afresh=len(experiments) > 1)


def update_in_two(model: Model, experiments: list[Rows], start: int) -> Learned:
    """Learns the experiments, and keeps the model as it stands at the row `start`."""
    before_start = model
    traces: list[PlantTrace] = []
    for first, rows in zip(_first_rows(experiments), experiments, strict=True):
        cuts = sorted({0, np.clip(start - first, 0, len(rows)), len(rows)})
        for begin, end in pairwise(cuts):
            u, y = np.hsplit(rows[begin:end], [len(model.inputs)])
            if begin == 0 and len(experiments) > 1:
                model, (trace,) = update(model, [u], [y])
            else:
                model, trace = update(model, u, y)
            traces.append(trace)
            if first + end == start:
                before_start = model
    prediction, *other_fields = map(np.concatenate, zip(*traces, strict=True))
    named = Signals(prediction, model.outputs, model.dt)
    first_row = traces[0].first_row
    trace = PlantTrace(named, *other_fields, changes=changes_since(model, first_row), first_row=first_row)
    return Learned(model, trace, before_start, start)


def _first_rows(experiments: list[Rows]) -> Int[np.ndarray, " experiments"]:
    return np.cumsum([0, *map(len, experiments)])[:-1]


def _run(model: Model, rows: Rows, start: int) -> Float[np.ndarray, "3 rows outputs"]:
    """Returns the measured and the simulated outputs from `start` on, and the standard deviations."""
    result = np.full((3, len(rows), len(model.outputs)), np.nan)
    if start < len(rows):
        given = min(start, max(START_ROWS, full_start(model)))
        run = Simulation(model, rows[start - given :], given)
        result[:, start:] = rows[start:, len(model.inputs) :], run.outputs()[given:], run.stds()[given:]
    return result
