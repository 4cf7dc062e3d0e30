"""The fits that `refine` may put in the place of the model that it is given."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jorsl.fitting.refine import networks
from jorsl.fitting.refine.regression import Regression, regression_of
from jorsl.fitting.refine.search import Search, plan_for
from jorsl.fitting.refine.sensitivity import FreeRun
from jorsl.identifiers.lags import Lags, as_orders, regressors_of
from jorsl.model.model import Model
from jorsl.model.refining.online_model import to_online_model
from jorsl.model.runs.frozen import predictor_of
from jorsl.online.ensemble import EnsembleState
from jorsl.online.learner import LearnerState
from jorsl.online.output_error import OutputErrorState
from jorsl.records.stored.prepared import PreparedRecord
from jorsl.simulators.predictor import Predictor

ORDERS = (
    # Few regressors leave a network's weights for what is nonlinear.
    (3, 4),
    # States that are not measured, and noise on those that are.
    (8, 8),
    # A filter ahead of the nonlinearity, which no lag of the output can stand for.
    (6, 40),
)
"""The pairs (na, nb) that are tried beside the model's own lags."""
MAX_REGRESSORS = 60
"""Those with more regressors than this are not tried, since they would leave room for few hidden units."""
ROWS_PER_REGRESSOR = 50
"""Nor are those for which the record has fewer than this many rows a regressor, which it could learn by heart."""
SHRINKAGES = (1.0, 0.7, 0.3, 0.03)
"""A custom learner starts from these multiples of its weights, since small weights give a stable free run."""
CUSTOM_PRECISION = 0.1
"""The precision of the prior on a custom learner's weights, which lets each move by about 3."""


class Replacement(NamedTuple):
    """A fitted candidate."""

    lags: Lags
    simulator: Predictor
    build_model: Callable[[], Model]
    """A model takes long to build, and most replacements are only judged."""


class Candidate(NamedTuple):
    """A fit that is planned, but not yet made."""

    regression: Regression
    rows: int
    """How many rows the fit will draw in all."""
    fit: Callable[[Search], Replacement]


def lags_to_try(model: Model, rows: int) -> list[Lags]:
    """Returns the model's own lags, and then others unless the user stated the lags or the learner."""
    tried = [model.lags]
    if model.shortest_delay is None or model.recipe is None:
        return tried
    most = min(MAX_REGRESSORS, rows // ROWS_PER_REGRESSOR)
    for na, nb in ORDERS:
        # A dead time that was chosen one step ahead may be too long, so the input's lags are centred on it.
        nk = np.maximum(np.ravel(model.lags.nk) - nb // 2, model.shortest_delay)
        lags = Lags(na, nb if model.inputs else 0, as_orders(nk.tolist()))
        if lags not in tried and regressors_of(lags, len(model.inputs), len(model.outputs)).size <= most:
            tried.append(lags)
    return tried


def candidate(model: Model, lags: Lags, record: PreparedRecord, brief: bool) -> Candidate | None:
    """Plans a fit with these lags. It returns None if no output has the rows before it that they need."""
    regressors = regressors_of(lags, len(model.inputs), len(model.outputs))
    regression = regression_of(record, regressors)
    if np.isnan(regression.y).all():
        return None
    if model.recipe is None:
        return _custom_candidate(model, regression, brief)
    is_linear = not any(member.widths for member in model.recipe.members)
    rows, fit_networks = networks.prepare(regression, regressors, is_linear, brief)

    def fit(search: Search) -> Replacement:
        fitted = fit_networks(search)
        simulator = Predictor.of(fitted.whitened.predictor(np.array(fitted.weights)), regressors)
        return Replacement(lags, simulator, partial(to_online_model, model, lags, fitted, search))

    return Candidate(regression, rows, fit)


def _custom_candidate(model: Model, regression: Regression, brief: bool) -> Candidate:
    """Plans to move all the weights of a user's own learner."""
    engine = model.engine
    flat, unravel = ravel_pytree(_weights_in(model.state.learner))
    plan = plan_for(len(regression.x), flat.size, engine.regressors, brief)
    learner_state = engine.with_keys(model.state).learner

    def predict(
        weights: Float[Array, " weights"], x: Float[Array, " regressors"]
    ) -> Float[Array, " outputs"]:
        return engine.learner.predict(_with_weights(learner_state, unravel(weights)), x)

    def fit(search: Search) -> Replacement:
        starts = np.outer(SHRINKAGES, np.asarray(flat, float))
        precision = np.full(flat.size, CUSTOM_PRECISION)
        best = search.fit_best(FreeRun(predict, engine.regressors), starts, precision, plan)
        state = model.state._replace(learner=_with_weights(model.state.learner, unravel(jnp.asarray(best))))
        moved = dataclasses.replace(model, packed=engine.pack(state))
        return Replacement(model.lags, predictor_of(moved), lambda: moved)

    return Candidate(regression, plan.rows_of_fit_best(len(SHRINKAGES)), fit)


def _weights_in(state: PyTree) -> PyTree:
    """Returns the weights in a learner's state, or in those of an ensemble's members."""
    if isinstance(state, EnsembleState):
        return [_weights_in(member) for member in state.members]
    if isinstance(state, LearnerState | OutputErrorState):
        return state.params
    raise TypeError(
        f"refine needs a LearnerState or an EnsembleState as the state, got {type(state).__name__}; "
        "build the learner with jorsl.learner, jorsl.output_error or jorsl.ensemble"
    )


def _with_weights(state: PyTree, weights: PyTree) -> PyTree:
    """Puts back what `_weights_in` took out."""
    if isinstance(state, EnsembleState):
        return state._replace(members=tuple(map(_with_weights, state.members, weights)))
    return state._replace(params=weights)
