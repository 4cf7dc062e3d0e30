"""Judging a model and the fits that may replace it, by backtests on a record's last rows. All in scaled units."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jorsl.fitting.backtest import Fold, backtest
from jorsl.fitting.bank.members import BankSettings
from jorsl.model.identify import learn_scaled
from jorsl.model.model import Model
from jorsl.model.runs.frozen import simulator_of
from jorsl.model.stored import StoredRecord
from jorsl.model.untrained import fresh_state
from jorsl.records.columns import Rows
from jorsl.records.dead_times import evidence
from jorsl.records.stored.prepared import PreparedRecord
from jorsl.simulators.interface import Simulator

CLEAR_RATIO = 0.8
"""A simulator is clearly better than another if it has this share of its error."""
CLEAR_EVIDENCE = 30.0
"""It is also if it has less error and this much `evidence`, which is far more than a few trials gain by chance."""
SAME_VALUE = 1e-9
"""Scaled values that differ by less than this are the same measurement."""

FlatErrors = Float[np.ndarray, " values"]
"""The errors on the measured rows of each output in turn."""


def free_run_errors(record: PreparedRecord, start: int, simulators: list[Simulator]) -> list[FlatErrors]:
    """Returns each simulator's errors from this row on. All have one start, so they are judged on the same rows."""
    needed = max(int(simulator.rows_needed) for simulator in simulators)
    errors = []
    for simulator in simulators:
        by_output = backtest(record, Fold(simulator, start, len(record)), rows_needed=needed).errors.T
        errors.append(by_output[np.isfinite(by_output)])
    return errors


def is_better(errors: FlatErrors, rival: FlatErrors, clearly: bool = False) -> bool:
    """Tells whether these errors are smaller than the rival's, by a clear margin if that is asked for."""
    squares = errors @ errors
    rival_squares = rival @ rival
    ratio = CLEAR_RATIO if clearly else 1.0
    return squares < ratio**2 * rival_squares or evidence(rival_squares, squares, errors) > CLEAR_EVIDENCE


def ends_with(model: Model, rows: Rows) -> bool:
    """Tells whether these are the last rows of the model's stream."""
    last = rows[len(rows) - model.warm_up :]
    if last.shape != model.state.past.shape or not np.isfinite(last).any():
        return False
    return not (np.abs(model.state.past - last) > SAME_VALUE).any()


def has_learned_just(model: Model, experiments: list[Rows]) -> bool:
    """Tells whether the model's weights come from learning these experiments online, and from nothing else."""
    is_as_long = model.samples == sum(map(len, experiments))
    return not model.refined_rows and is_as_long and ends_with(model, experiments[-1])


def relearned(model: Model, experiments: list[Rows], bank_settings: BankSettings | None) -> Model:
    """Returns the model with these settings, as if it had learned these experiments alone from its own seed."""
    model = dataclasses.replace(
        model,
        packed=fresh_state(model.engine, model.scaling, model.seed),
        stored=StoredRecord.empty(bank_settings, len(model.inputs), len(model.outputs)),
        samples=0,
        changes=(),
    )
    for rows in experiments:
        model, _ = learn_scaled(model, rows, afresh=True)
    return model


def simulator_after(model: Model, record: PreparedRecord) -> Simulator:
    """Returns the simulator that the model would have if it had learned this record alone."""
    return simulator_of(relearned(model, record.stretches(), model.stored.bank_settings))
