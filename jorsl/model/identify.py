"""Learning a plant online, from the start or from where a model stands."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jorsl.model.engine import engine_for
from jorsl.model.model import Model
from jorsl.model.presets import preset
from jorsl.model.recipes import build
from jorsl.online.learner import Learner
from jorsl.records.choose_lags import choose_lags
from jorsl.records.experiments import Records, as_records
from jorsl.records.lags import Lags, as_lags, regressors_of
from jorsl.records.scaling import Scaling, without_wild
from jorsl.records.signals import Signals


class PlantTrace(NamedTuple):
    """What happened at each row of a record, in physical units. NaN stands where the lags were not yet there."""

    prediction: Float[np.ndarray, "rows outputs"]
    """Made before y[t] was seen. It carries the outputs' `names`."""
    error: Float[np.ndarray, "rows outputs"]
    rate: Float[np.ndarray, " rows"]
    forgetting: Float[np.ndarray, " rows"]
    status: Int[np.ndarray, " rows"]
    """A `jorsl.Status`."""
    std: Float[np.ndarray, "rows outputs"]
    """The standard deviation that each prediction was given, from the errors before it."""


def identify(
    u: Any,
    y: Any,
    *,
    lags: int | Lags | None = None,
    learner: str | Learner = "auto",
    scaling: Scaling | None = None,
    seed: int = 0,
) -> tuple[Model, Any]:
    """Learns to predict y one row at a time, and returns the `Model` and the `PlantTrace` of its predictions.

    Args:
        u: The inputs, one row a sample: an array, list, Series or DataFrame, or None for a time series.
        y: The outputs, likewise. NaN marks a missing value. Separate experiments are given as lists in `u` and
            `y`; no lag crosses between them, and a list of traces comes back.
        lags: `Lags(na, nb, nk)`, or n for `Lags(n, n, 1)`. By default they are chosen from this record.
        learner: `"auto"`, `"optimal-rate"`, `"gauss-newton"`, `"linear"`, or a `Learner`, which then sees
            scaled regressors and outputs.
        scaling: By default `Scaling.fit(u, y)`, the only look-ahead when `lags` are stated.
        seed: Draws the initial weights.

    >>> import jax, jorsl
    >>> u, y = jorsl.plants.sha_bajic(jax.random.key(0), steps=2000)
    >>> model, trace = identify(u, y, lags=1, learner="gauss-newton")
    >>> print(f"{np.mean(trace.error[-1000:] ** 2):.3f}")
    0.001
    """
    records = as_records(u, y)
    return _learn(untrained(records, lags, learner, scaling, seed), records, afresh=True)


def update(model: Model, u: Any, y: Any) -> tuple[Model, Any]:
    """Carries on from where `model` stands, by one row or many, with the results of a single pass.

    Lists of experiments each start with empty lags, so `update(model, [u], [y])` begins a new one.
    """
    records = records_for(model, u, y)
    return _learn(model, records, afresh=records.is_list)


def records_for(model: Model, u: Any, y: Any) -> Records:
    check_model(model)
    return as_records(u, y, model.inputs, model.outputs)


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"expected a jorsl.Model, got {type(model).__name__}; identify returns (model, trace)"
        )


def check_length(records: Records, needed: int, purpose: str) -> None:
    longest = max(map(len, records.experiments))
    if longest < needed:
        what = "the longest experiment" if records.is_list else "the record"
        raise ValueError(f"{what} has {longest} rows but {purpose} needs at least {needed} rows")


def untrained(
    records: Records, lags: int | Lags | None, learner: str | Learner, scaling: Scaling | None, seed: int
) -> Model:
    """The model that `identify` starts from."""
    inputs, outputs, notes = len(records.inputs), len(records.outputs), []
    if not isinstance(learner, str | Learner):
        raise TypeError(
            f"learner must be a preset's name or jorsl.learner(network, optimizer), got {type(learner).__name__}"
        )
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0, got {seed!r}")
    if lags is None:
        check_length(records, 2, "one lag")
    else:
        lags = as_lags(lags)
        check_length(records, regressors_of(lags, inputs, outputs).depth + 1, str(lags))
    if scaling is None:
        scaling = Scaling.of_rows(np.concatenate(records.experiments), records.inputs, records.outputs)
    check_scaling(scaling, inputs, outputs)
    if lags is None:
        lags = choose_lags([scaling.scaled(rows) for rows in without_wild(records.experiments)], inputs)
        notes.append("the lags were chosen from the data")
    regressors, recipe = regressors_of(lags, inputs, outputs), None
    if isinstance(learner, str):
        recipe, note = preset(learner, regressors)
        learner = build(recipe, regressors)
        if note:
            warnings.warn(note, stacklevel=3)
            notes.append(note)
    engine = engine_for(learner, regressors)
    return Model(
        records.inputs,
        records.outputs,
        lags,
        scaling,
        recipe,
        0,
        tuple(notes),
        engine,
        engine.start(int(seed)),
    )


def check_scaling(scaling: Any, inputs: int, outputs: int) -> None:
    if not isinstance(scaling, Scaling):
        raise TypeError(
            f"scaling must come from Scaling.fit or Scaling.from_ranges, got {type(scaling).__name__}"
        )
    if (scaling.inputs, len(scaling.centre)) != (inputs, inputs + outputs):
        raise ValueError(
            f"the scaling is for {scaling.inputs} inputs and {len(scaling.centre) - scaling.inputs} outputs, "
            f"but the record has {inputs} and {outputs}"
        )


def _learn(model: Model, records: Records, afresh: bool) -> tuple[Model, Any]:
    packed, traces = model.packed, []
    for rows in records.experiments:
        packed, result = model.engine.advance(packed, model.scaling.scaled(rows), afresh)
        prediction = model.scaling.unscaled(result.prediction)
        error, std = (
            rows[:, len(model.inputs) :] - prediction,
            model.scaling.unscaled(result.std, centred=False),
        )
        traces.append(
            PlantTrace(
                Signals(prediction, model.outputs), error, result.rate, result.forgetting, result.status, std
            )
        )
    samples = model.samples + sum(map(len, records.experiments))
    return dataclasses.replace(model, packed=packed, samples=samples), records.like_given(traces)
