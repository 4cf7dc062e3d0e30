"""Fitting a model for free run, on a stored record."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jorsl.online.ensemble import EnsembleState
from jorsl.online.learner import LearnerState
from jorsl.sysid.course import lay_course
from jorsl.sysid.identify import check_length, records_for
from jorsl.sysid.limits import check_limit
from jorsl.sysid.marquardt import Prior, descend
from jorsl.sysid.model import Model
from jorsl.sysid.records import Rows
from jorsl.sysid.scaling import is_tame
from jorsl.sysid.sensitivity import FreeRun
from jorsl.sysid.simulate import simulate_rows


def refine(model: Model, u: Any, y: Any, *, progress: bool | None = None) -> Model:
    """Fits `model` for free run on a stored record, and never returns one that simulates it worse."""
    records = records_for(model, u, y)
    check_length(records, model.warm_up + 1, str(model.lags))
    tame = [np.column_stack([is_tame(column) for column in rows.T]) for rows in records.experiments]
    experiments = [np.where(ok, rows, np.nan) for ok, rows in zip(tame, records.experiments, strict=True)]
    course = lay_course([model.scaled(rows) for rows in experiments], model.engine.layout, 10_000)
    state = model.state.learner
    with jax.enable_x64(True):
        flat, unravel = ravel_pytree(_weights(state))
        check_limit("weights", len(flat), 3000, "use a smaller learner or fewer lags")
        run = FreeRun(lambda w, x: model.learner.predict(_with(state, unravel(w)), x), model.engine.layout)
        weights = np.asarray(flat)
        prior = Prior(weights, np.ones_like(weights))
        for horizon in (8, 64, 1024):
            weights = descend(run, weights, prior, course, horizon, 10)
        packed = model.engine.pack(model.state._replace(learner=_with(state, unravel(weights))))
    refined = dataclasses.replace(model, packed=packed, notes=(*model.notes, "refined for free run"))
    return refined if _error(refined, experiments) < _error(model, experiments) else model


def _weights(state: PyTree) -> PyTree:
    if isinstance(state, EnsembleState):
        return [_weights(member) for member in state.members]
    if isinstance(state, LearnerState):
        return state.params
    raise TypeError(f"refine needs a learner from jorsl.learner or jorsl.ensemble, got {type(state).__name__}")


def _with(state: PyTree, weights: PyTree) -> PyTree:
    if isinstance(state, EnsembleState):
        return state._replace(members=tuple(map(_with, state.members, weights)))
    return state._replace(params=weights)


def _error(model: Model, experiments: list[Rows]) -> float:
    total = 0.0
    for rows in experiments:
        y = rows[:, len(model.inputs) :]
        errors = (simulate_rows(model, rows, model.warm_up) - y)[np.isfinite(y)]
        total += np.sum(errors**2)
    return total if np.isfinite(total) else np.inf
