"""From the detector's alarms to a model's list of changes.

The rows about a change are set aside at fixed counts of rows after it, so its sentence depends neither on how the
stream was divided, nor on when it is asked for.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jorsl.identifiers.detector.step import NO_ALARM
from jorsl.identifiers.stream import RowResult
from jorsl.model.changes.change import Change
from jorsl.model.changes.compare import Plant, Sides
from jorsl.model.stored import StoredRecord
from jorsl.records.stored.store import Store

MAX_CHANGES = 100
"""Only the latest so many changes are kept, which bounds the size of a model."""
ROWS_AFTER = (150, 600)
"""The sentence is renewed this many rows after the alarm: once soon, and once more for a slow or noisy plant."""
ROWS_BEFORE = 600
"""Those rows are compared with up to this many from before the change."""


class History(NamedTuple):
    """All that a model keeps of its stream beside the state."""

    samples: int
    stored: StoredRecord
    changes: tuple[Change, ...]


def extended(history: History, result: RowResult, afresh: bool, plant: Plant) -> History:
    """Returns the history after the rows that gave this result, which begin an experiment if `afresh`."""
    first = history.samples
    samples, stored, changes = history
    for stop in _stops(history, result):
        stored = stored.extended(result.trusted[samples - first : stop - first], afresh and samples == first)
        is_alarm = stop > samples and result.alarm.output[stop - first - 1] != NO_ALARM
        is_renewed = stop > samples and bool(changes) and stop - changes[-1].found_at in ROWS_AFTER
        samples = stop
        if is_renewed:
            changes = _with_sides(changes, stop, stored.store, samples, plant)
        if is_alarm:
            output, age = (int(part[stop - first - 1]) for part in result.alarm)
            change = Change(stop - 1, stop - 1 - age, plant.outputs[output])
            if changes and change.row - changes[-1].found_at < ROWS_AFTER[-1]:
                changes = _with_sides(changes, change.row, stored.store, samples, plant)
            changes = (*changes, change)[-MAX_CHANGES:]
            stored = stored.with_change()
    return History(samples, stored, changes)


def _stops(history: History, result: RowResult) -> list[int]:
    """Returns the counts of rows at which an alarm has just come or a sentence may be due, and the last count."""
    last = history.samples + len(result.trusted)
    if len(result.trusted) <= 1:
        return [last]
    alarms = (history.samples + np.flatnonzero(result.alarm.output != NO_ALARM)).tolist()

    def stops_for(found_at: int) -> Iterator[int]:
        return (found_at + count for count in (1, *ROWS_AFTER))

    recent = [change.found_at for change in history.changes[-1:]] + alarms
    stops = {stop for found_at in recent for stop in stops_for(found_at) if history.samples < stop < last}
    return [*sorted(stops), last]


def _with_sides(
    changes: tuple[Change, ...], stop: int, store: Store, samples: int, plant: Plant
) -> tuple[Change, ...]:
    """Gives the last change the rows that lie between the one before it and the row `stop`."""
    *earlier, change = changes
    start = max(change.row - ROWS_BEFORE, earlier[-1].found_at if earlier else 0)
    # The store may have begun later than the stream, as it does after `refine`.
    bounds = np.array([start, change.row, change.found_at, stop]) + store.seen - samples
    first, old_stop, new_start, end = np.searchsorted(store.numbers(), bounds).tolist()
    rows, starts = store.between(bounds[0], bounds[-1])
    sides = Sides(plant, rows.copy(), starts.copy(), before=old_stop - first, after=end - new_start)
    return (*earlier, dataclasses.replace(change, grounds=sides))
