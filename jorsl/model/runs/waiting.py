"""What `wait=False` does: a run takes the last bank that was fitted, and the fit that is due goes on elsewhere."""

import dataclasses
import gc
import warnings
import weakref

import numpy as np

from jorsl.fitting.bank.fit import BankFit, blank_bank
from jorsl.model.model import Model
from jorsl.model.runs.from_stream import forecast_rows

_REHEARSED: weakref.WeakSet[object] = weakref.WeakSet()
"""The engines whose runs by a bank have been compiled."""


def ready_model(model: Model, wait: bool) -> Model:
    """Returns the model as it is if it may `wait`, and otherwise one that has nothing left to fit.

    It warns of a background fit that has failed, on behalf of the caller's caller.
    """
    if not isinstance(wait, bool | np.bool_):
        raise ValueError(f"wait must be True or False, got {wait!r}")
    if wait or not model.stored.bank_settings:
        return model
    stored, failures = model.stored.without_waiting(has_feedthrough=0 in model.least_delays)
    for failure in failures:
        warnings.warn(
            f"a fit in the background failed, as {failure}; runs with wait=False keep the last model that was ready, "
            "and the next fit that falls due is tried anew; wait=True fits in this process",
            stacklevel=3,
        )
    if model.engine not in _REHEARSED:
        _rehearse(model)
        _REHEARSED.add(model.engine)
    return dataclasses.replace(model, stored=stored)


def _rehearse(model: Model) -> None:
    """Runs a blank bank, so that the first call compiles what would otherwise stall the call that gets a real one."""
    settings = model.stored.bank_settings
    assert settings
    blank = BankFit(blank_bank(settings, len(model.inputs), len(model.outputs)), None)
    stand_in = dataclasses.replace(
        model, stored=dataclasses.replace(model.stored, fitted=[blank], is_padded=True)
    )
    forecast_rows(stand_in, np.zeros((2, len(model.inputs))))
    # Compiling leaves so many objects that Python would soon search them all, in a later call, for a tenth of a second.
    gc.collect()
