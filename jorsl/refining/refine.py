"""Fitting a model for free run, on a stored record."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from jorsl.display.progress import progress_bar
from jorsl.model.identify import check_length, records_for
from jorsl.model.model import Model
from jorsl.model.precision import float64
from jorsl.model.simulate import simulate_rows
from jorsl.online.ensemble import EnsembleState
from jorsl.online.learner import LearnerState
from jorsl.records.columns import Rows
from jorsl.records.scaling import without_wild
from jorsl.refining import simulators
from jorsl.refining.online_model import to_online_model
from jorsl.refining.regression import Regression, regression_of
from jorsl.refining.search import Search, plan_for
from jorsl.refining.sensitivity import FreeRun

USUAL_START = 50
"""Benchmarks start a free run from this many outputs, so a model is judged that way too."""
SHRINKAGES = (1.0, 0.7, 0.3, 0.03)
"""A custom learner starts from these multiples of its weights, since small weights give a stable free run."""
OWN_PRECISION = 0.1
NOTE = "refined for free run"

Fit = tuple[int, Callable[[Search], Model]]
"""How many rows a fit will draw, and the fit."""


def refine(model: Model, u: Any, y: Any, *, seed: int = 0, progress: bool | None = None) -> Model:
    """Fits `model` for free run on a stored record, or returns it as it is if nothing simulates that better.

    A preset's members are replaced by ones fitted to this record alone, which are linear if the preset was. A
    custom learner keeps its shape, and all of its weights move. The lags, the scaling and the place where the
    stream stands are kept, so `update` carries on.

    Args:
        model: From `identify`.
        u: The inputs, in any form that `identify` takes.
        y: The outputs, likewise. Missing and wild values are left out.
        seed: Draws the first weights and the rows at which trial runs start.
        progress: Whether to show a bar. By default one appears on long work in a terminal or notebook.

    >>> import jorsl, scipy.signal
    >>> u, noise = np.random.default_rng(0).normal(size=(2, 1000))
    >>> y = scipy.signal.lfilter([0, 1], [1, -0.9], u)
    >>> model, _ = jorsl.identify(u, y + noise, lags=1, learner="linear")
    >>> error = lambda model: np.std(jorsl.simulate(model, u, y[:1])[:, 0] - y)
    >>> print(error(refine(model, u, y + noise)) < error(model) / 5)
    True
    """
    records = records_for(model, u, y)
    check_length(records, model.warm_up + 1, str(model.lags))
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number from 0, got {seed!r}")
    experiments = without_wild(records.experiments)
    regression = regression_of([model.scaling.scaled(rows) for rows in experiments], model.engine.regressors)
    if np.isnan(regression.y).all():
        raise ValueError(
            f"the record has no output with the {model.warm_up} rows before it that {model.lags} needs; "
            "give a record with fewer gaps"
        )
    with float64():
        total, fit = (_own_weights if model.recipe is None else _fresh_members)(model, regression)
        with progress_bar(total, progress, "refine") as report:
            refined = fit(Search(regression, np.random.default_rng(seed), report))
    before, after = _squared_errors(model, experiments), _squared_errors(refined, experiments)
    if (after > before).any() or (after == before).all():
        return model
    notes = [note for note in model.notes if not note.startswith(NOTE)]
    return dataclasses.replace(refined, notes=(*notes, f"{NOTE} on {sum(map(len, experiments)):,} rows"))


def _squared_errors(model: Model, experiments: list[Rows]) -> Float[np.ndarray, " starts"]:
    """Of the free runs that a user would get, in scaled units, for each number of given outputs."""
    inputs, starts = len(model.inputs), sorted({model.warm_up, max(model.warm_up, USUAL_START)})

    def total(rows: Rows, given: int) -> float:
        y = rows[given:, inputs:]
        errors = (simulate_rows(model, rows, given)[given:] - y) / model.scaling.spread[inputs:]
        return np.sum(errors[np.isfinite(y)] ** 2)

    with np.errstate(over="ignore", invalid="ignore"):
        totals = np.array(
            [sum(total(rows, given) for rows in experiments if len(rows) > given) for given in starts]
        )
    return np.where(np.isnan(totals), np.inf, totals)


def _fresh_members(model: Model, regression: Regression) -> Fit:
    assert model.recipe is not None
    is_linear = not any(member.widths for member in model.recipe.members)
    total, fit = simulators.prepare(regression, model.engine.regressors, is_linear)
    return total, lambda search: to_online_model(model, fit(search), search)


def _own_weights(model: Model, regression: Regression) -> Fit:
    engine, state = model.engine, model.state
    flat, unravel = ravel_pytree(_weights_in(state.learner))
    weights, plan = np.asarray(flat, float), plan_for(len(regression.x), flat.size, engine.regressors)
    typed = engine.with_keys(state).learner
    run = FreeRun(
        lambda weights, x: engine.learner.predict(_with_weights(typed, unravel(weights)), x),
        engine.regressors,
    )

    def fit(search: Search) -> Model:
        best = search.fit_best(run, np.outer(SHRINKAGES, weights), np.full(flat.size, OWN_PRECISION), plan)
        learner = _with_weights(state.learner, unravel(jnp.asarray(best)))
        return dataclasses.replace(model, packed=engine.pack(state._replace(learner=learner)))

    return plan.rows_of_fit_best(len(SHRINKAGES)), fit


def _weights_in(state: PyTree) -> PyTree:
    if isinstance(state, EnsembleState):
        return [_weights_in(member) for member in state.members]
    if isinstance(state, LearnerState):
        return state.params
    raise TypeError(
        f"refine needs a LearnerState or an EnsembleState as the state, got {type(state).__name__}; "
        "build the learner with jorsl.learner or jorsl.ensemble"
    )


def _with_weights(state: PyTree, weights: PyTree) -> PyTree:
    if isinstance(state, EnsembleState):
        return state._replace(members=tuple(map(_with_weights, state.members, weights)))
    return state._replace(params=weights)
