"""Finding the changes among rows that were stored before there was a detector."""

import numpy as np

from jorsl.identifiers.detector.step import NO_ALARM, ROWS_BEFORE_ALARM
from jorsl.identifiers.lags import Regressors
from jorsl.identifiers.presets import OPTIMAL_RATE
from jorsl.identifiers.recipes import Recipe
from jorsl.model.engine import engine_for
from jorsl.records.stored.store import KEPT_CHANGES, Store

_CHEAPEST = Recipe((OPTIMAL_RATE._replace(hidden=0),))
"""The detector reads a learner only across gaps, so the one that is quickest to run will do."""


def with_changes_found(store: Store, regressors: Regressors) -> Store:
    """Returns the store with the changes that the detector finds in its rows, so that fits do not average over them."""
    rows, starts = store.all_rows()
    if len(rows) < ROWS_BEFORE_ALARM:
        return store
    engine = engine_for(_CHEAPEST, regressors)
    packed = engine.start(seed=0)
    outputs = []
    for stretch in np.split(rows, np.flatnonzero(starts[1:]) + 1):
        packed, result = engine.advance(packed, stretch, afresh=True)
        outputs.append(result.alarm.output)
    found = store.numbers()[np.concatenate(outputs) != NO_ALARM]
    return store._replace(changes=tuple(found[-KEPT_CHANGES:].tolist()))
