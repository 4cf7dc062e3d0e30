"""A free run over rows that a model is about to learn, which is a fair test that needs no second record."""

from typing import NamedTuple

import numpy as np

from jorsl.model.identify import PlantTrace, update
from jorsl.model.model import Model
from jorsl.online.learner import Status
from jorsl.prediction.bands import simulate_std
from jorsl.prediction.runs import simulate_rows
from jorsl.records.columns import Rows
from jorsl.records.faults import without_wild
from jorsl.records.signals import Signals
from jorsl.simulators.stretches import row_at_share
from jorsl.validation.report import Score
from jorsl.validation.validate import score

LEARNED_FIRST = 0.7
"""The run starts when this share of the record's activity has been learned, so that it is not all rest."""
GIVEN = 256


class UnseenRun(NamedTuple):
    """The arrays have the record's rows, and are NaN before `start`."""

    start: int
    measured: Rows
    simulated: Rows
    std: Rows

    def score(self, output: int) -> Score:
        measured = self.measured[:, output]
        return score(measured, self.simulated[:, output], np.isfinite(measured))


def update_and_run_free(model: Model, rows: Rows) -> tuple[Model, PlantTrace, UnseenRun]:
    """What `update` gives for one experiment, and a run over its later rows by the model as it stood before them."""
    inputs, (tame,) = len(model.inputs), without_wild([rows])
    start = max(row_at_share([model.scaling.scaled(tame)], inputs, LEARNED_FIRST), 1)
    midway, first = update(model, *np.hsplit(rows[:start], [inputs]))
    model, second = update(midway, *np.hsplit(rows[start:], [inputs]))
    prediction, *rest = map(np.concatenate, zip(first, second, strict=True))
    trace = PlantTrace(Signals(prediction, model.outputs), *rest)

    tame[trace.status == Status.OUTLIER, inputs:] = np.nan
    begin = max(start - max(GIVEN, model.warm_up), 0)
    measured, simulated, std = np.full((3, len(rows), len(model.outputs)), np.nan)
    measured[start:] = tame[start:, inputs:]
    run = simulate_rows(midway, tame[begin:], given := start - begin)
    simulated[start:], std[start:] = run[given:], simulate_std(midway, tame[begin:], given, run)[given:]
    return model, trace, UnseenRun(start, measured, simulated, std)
