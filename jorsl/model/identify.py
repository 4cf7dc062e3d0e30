"""Learning a plant online, from the start or from where a model stands."""

import bisect
import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jorsl.identifiers.lags import Lags
from jorsl.identifiers.stream import RowResult
from jorsl.model.changes import log
from jorsl.model.changes.change import Change
from jorsl.model.model import Model
from jorsl.model.untrained import Outline, outline_of, untrained
from jorsl.online.learner import Learner
from jorsl.records.columns import Rows
from jorsl.records.experiments import Records, as_records
from jorsl.records.sampling import checked_dt, warn_if_unlike
from jorsl.records.scaling import Scaling
from jorsl.records.signals import Signals
from jorsl.tuples import WithExtras

MAX_EARLY_FIT = 4096
"""A bank for up to this many rows, times channels, times outputs, takes about as long to fit as the loop to compile."""


class _PlantTraceFields(NamedTuple):
    prediction: Float[np.ndarray, "rows outputs"]
    """Made before y[t] was seen. It carries the outputs' `names`, and the sample time `dt`."""
    error: Float[np.ndarray, "rows outputs"]
    rate: Float[np.ndarray, " rows"]
    forgetting: Float[np.ndarray, " rows"]
    status: Int[np.ndarray, " rows"]
    """A `jorsl.Status`."""
    std: Float[np.ndarray, "rows outputs"]
    """The standard deviation that each prediction was given, from the errors before it."""


class PlantTrace(WithExtras, _PlantTraceFields):  # type: ignore[misc]
    """What happened at each row of a record, in physical units. NaN stands where the lags were not yet there."""

    changes: tuple[Change, ...] = ()
    """Those that were found in these rows, up to the latest 100."""
    first_row: int = 0
    """The number of rows that the model had learned before these. The `changes` count them too."""


def identify(
    u: Any,
    y: Any,
    *,
    lags: int | Lags | None = None,
    learner: str | Learner = "auto",
    scaling: Scaling | Literal[False] | None = None,
    seed: int = 0,
    feedthrough: bool = False,
    dt: float | None = None,
) -> tuple[Model, Any]:
    """Learns a plant one row at a time, and returns the `Model` and the `PlantTrace` of its predictions.

    Args:
        u: The inputs, one row a sample: an array, list, Series or DataFrame, or None for a time series.
        y: The outputs, likewise. NaN marks a missing value. Separate experiments are given as lists in `u` and
            `y`; no lag crosses between them, and a list of traces comes back.
        lags: `Lags(na, nb, nk)`, or n for `Lags(n, n, 1)`. By default they are chosen from this record.
        learner: `"auto"`, `"optimal-rate"`, `"gauss-newton"`, `"linear"`, or a `Learner`, which then sees
            scaled regressors and outputs.
        scaling: By default `Scaling.fit(u, y)`, the only look-ahead when `lags` are stated. `False` takes the
            signals as they are, which a learner needs if its parameters have physical units. With `lags` and
            `scaling` both stated, the record may have no rows, and the model is then ready for `update`.
        seed: Draws the initial weights.
        feedthrough: Lets chosen lags use u[t] for y[t]. Leave it off in closed loop, where u[t] is computed from y[t].
        dt: The sample time in seconds. By default it is that of `read`'s arrays or of a pandas time index, if any.

    >>> import jax, jorsl
    >>> u, y = jorsl.plants.sha_bajic(jax.random.key(0), steps=2000)
    >>> model, trace = identify(u, y, lags=1, learner="gauss-newton")
    >>> print(f"{np.mean(trace.error[-1000:] ** 2):.3f}")
    0.001
    """
    records = as_records(*_shaped_if_empty(u, y, scaling))
    dt = checked_dt(dt)
    warn_if_unlike(records.dt, dt, "dt", 2)
    records = records._replace(dt=dt or records.dt)
    outline = outline_of(records, lags, learner, scaling, seed, feedthrough)
    return _learn(untrained(_with_bank_meanwhile(outline)), records, afresh=True)


def update(model: Model, u: Any, y: Any) -> tuple[Model, Any]:
    """Carries on from where `model` stands, by one row or many, with the results of a single pass.

    Lists of experiments each start with empty lags, so `update(model, [u], [y])` begins a new one.
    """
    records = records_for(model, u, y)
    return _learn(model, records, afresh=records.is_list)


def records_for(model: Model, u: Any, y: Any) -> Records:
    """Returns a user's data as checked rows, with the channels in the model's order."""
    check_model(model)
    if _are_plain_rows(u, len(model.inputs)) and _are_plain_rows(y, len(model.outputs)) and len(u) == len(y):
        # The checks would find nothing, and take longer than learning a row.
        return Records([np.concatenate([u, y], axis=1)], model.inputs, model.outputs, False, None)
    records = as_records(u, y, model.inputs, model.outputs)
    warn_if_unlike(records.dt, model.dt, "the model's", 3)
    return records


def _shaped_if_empty(u: Any, y: Any, scaling: object) -> tuple[Any, Any]:
    """Gives an empty list the channels of the scaling, since it has no shape of its own to tell them."""
    if not isinstance(scaling, Scaling):
        return u, y
    counts = scaling.inputs, len(scaling.centre) - scaling.inputs
    shaped_u, shaped_y = (
        np.empty((0, count)) if isinstance(side, list | tuple) and not side else side
        for side, count in zip((u, y), counts, strict=True)
    )
    return shaped_u, shaped_y


def _are_plain_rows(data: Any, channels: int) -> bool:
    return type(data) is np.ndarray and data.shape[1:] == (channels,) and data.dtype == float


def check_model(model: Any) -> None:
    """Refuses anything but a `Model`, such as the pair that `identify` returns."""
    if not isinstance(model, Model):
        raise TypeError(
            f"expected a jorsl.Model, got {type(model).__name__}; identify returns (model, trace)"
        )


def _with_bank_meanwhile(outline: Outline) -> Outline:
    """Fits a small record's bank while the loop compiles, since most of what is done with a model needs it."""
    records = outline.records
    size = sum(rows.size for rows in records.experiments) * len(records.outputs)
    if size > MAX_EARLY_FIT or not outline.engine.prepare():
        return outline
    store = outline.stored.foreseen(map(outline.scaling.scaled, records.experiments), afresh=True)
    return dataclasses.replace(outline, stored=outline.stored.with_early_fit(store))


def _learn(model: Model, records: Records, afresh: bool) -> tuple[Model, Any]:
    """Learns each experiment in turn, with the lags emptied before each if `afresh`."""
    traces = []
    for rows in records.experiments:
        first_row = model.samples
        model, result = learn_scaled(model, model.scaling.scaled(rows), afresh)
        prediction = model.scaling.unscaled(result.prediction)
        error = rows[:, len(model.inputs) :] - prediction
        std = model.scaling.unscaled(result.std, centred=False)
        named = Signals(prediction, model.outputs, model.dt)
        fields = named, error, result.rate, result.forgetting, result.status, std
        traces.append(PlantTrace(*fields, changes=changes_since(model, first_row), first_row=first_row))
    return model, records.like_given(traces)


def learn_scaled(model: Model, rows: Rows, afresh: bool) -> tuple[Model, RowResult]:
    """Learns scaled rows, which begin an experiment if `afresh`."""
    packed, result = model.engine.advance(model.packed, rows, afresh)
    history = log.History(model.samples, model.stored, model.changes)
    history = log.extended(history, result, afresh, model._plant)
    return model._moved_on(packed, history), result


def changes_since(model: Model, row: int) -> tuple[Change, ...]:
    """Returns the changes that were found at this row or later."""
    return model.changes[bisect.bisect_left(model.changes, row, key=lambda change: change.found_at) :]
