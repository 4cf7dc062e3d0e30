"""What is done to a record before any member is fitted to it.

The dead times are found first. Spikes are then taken out, and the rows from before a change in the plant. If that
change is a drift of the gains, the outputs are corrected to the gains of the last row.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jorsl.fitting.bank.changes import is_worth_cutting
from jorsl.fitting.bank.delays import dead_times
from jorsl.fitting.bank.drift import without_drift
from jorsl.fitting.bank.members import BankSettings, DelaysByOutput, MemberFitter
from jorsl.fitting.bank.output_error import OutputError, OutputErrorTrial
from jorsl.records.dead_times import one_step_dead_times
from jorsl.records.stored.prepared import PreparedRecord
from jorsl.simulators.bank import FittedBank

MAX_CHANGES = 3
"""Only the last so many changes are weighed, since each can cost several fits."""
ROWS_FOR_DRIFT = 100
"""A drift is fitted only if a change was found this many rows ago or more. A recent jump would pass for one."""
SIMPLE_ORDER = 2
"""Spikes, changes and drifts are judged by the residual of a linear model of this order, which is quick to fit."""
SPIKE_WINDOW = 5
"""A residual is compared with the median of this many about it, which two spikes in a row cannot move."""
SPIKE_QUANTILE = 0.98
"""This quantile of those differences is their usual size."""
SPIKE_FACTOR = 8.0
"""An output is a spike if its difference is this many times the usual size, which Gaussian noise never is."""
LEAST_SPIKE = 0.1
"""It must also be this many spreads larger still, so that a record with no noise keeps its corners."""


class Cleaned(NamedTuple):
    """The rows that describe the plant as it is now."""

    record: PreparedRecord
    delays: DelaysByOutput
    drifts: Float[np.ndarray, "outputs inputs"]
    """How far each gain is now from its mean over those rows, as a share of that mean. It is 0 without a drift."""


# A trial that diverges overflows, and is refused like any other bad one.
@np.errstate(over="ignore", invalid="ignore")
def cleaned(record: PreparedRecord, settings: BankSettings) -> Cleaned:
    """Returns the record without its spikes, and as the present plant would have given it."""
    delays = _dead_times(record, settings)
    record = _without_spikes(record, _simple_fits(record, delays))
    rows_since_changes = [len(record) - row for row in record.changes[-MAX_CHANGES:]]
    for count in rows_since_changes:
        row = len(record) - count
        trials = list(_simple_fits(record, delays).values())
        if is_worth_cutting(record, row, trials, functools.partial(fit_afresh, settings, delays)):
            record = record.between(row, len(record))
            delays = _dead_times(record, settings)
    if not record.changes or len(record) - record.changes[0] < ROWS_FOR_DRIFT:
        return Cleaned(record, delays, np.zeros(delays.shape))
    fits_by_order = [_simple_fits(record, delays, order) for order in range(1, SIMPLE_ORDER + 1)]
    record, drifts = without_drift(record, fits_by_order)
    return Cleaned(record, delays, drifts)


def fit_afresh(settings: BankSettings, delays: DelaysByOutput, record: PreparedRecord) -> FittedBank:
    """Returns the members as they are fitted to this record alone."""
    return MemberFitter(record, settings, delays).fit(record)


def _dead_times(record: PreparedRecord, settings: BankSettings) -> DelaysByOutput:
    shortest = np.array(settings.shortest, int)
    guess = one_step_dead_times(record.stretches(), len(shortest))
    return np.array([dead_times(record, output, shortest, guess) for output in range(record.y.shape[1])])


def _simple_fits(
    record: PreparedRecord, delays: DelaysByOutput, order: int = SIMPLE_ORDER
) -> dict[int, OutputErrorTrial]:
    """Returns a simple linear model of each output that has rows enough."""
    fits = {}
    for output, output_delays in enumerate(delays):
        problem = OutputError(record, record.u[..., None], output, output_delays, order)
        if problem.has_enough_rows:
            fits[output] = problem.fit()
    return fits


def _without_spikes(record: PreparedRecord, fits: dict[int, OutputErrorTrial]) -> PreparedRecord:
    """Returns the record with a gap for each output whose residual stands far out from its neighbours."""
    y = record.y.copy()
    for output, fit in fits.items():
        neighbours = sliding_window_view(np.pad(fit.residual, SPIKE_WINDOW // 2, "reflect"), SPIKE_WINDOW)
        difference = np.abs(fit.residual - np.median(neighbours, axis=1))
        is_spike = difference > SPIKE_FACTOR * np.quantile(difference, SPIKE_QUANTILE) + LEAST_SPIKE
        y[fit.problem.rows[is_spike], output] = np.nan
    return dataclasses.replace(record, y=y)
