"""Fitting a model for free run, on a stored record."""

import dataclasses
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jorsl.display.progress import progress_bar
from jorsl.fitting.bank.voting import LEAST_MEAN_SQUARE
from jorsl.fitting.refine.search import Search
from jorsl.fitting.refine.threads import side_by_side
from jorsl.identifiers.lags import Lags
from jorsl.model.identify import records_for
from jorsl.model.model import Model
from jorsl.model.refining.candidates import Candidate, Replacement, candidate, lags_to_try
from jorsl.model.refining.held_out import (
    ends_with,
    free_run_errors,
    has_learned_just,
    is_better,
    relearned,
    simulator_after,
)
from jorsl.model.runs.frozen import simulator_of
from jorsl.precision import float64
from jorsl.records.columns import Rows
from jorsl.records.experiments import check_length
from jorsl.records.faults import without_wild
from jorsl.records.stored.prepared import PreparedRecord, prepared_experiments

FITTED_SHARE = 0.75
"""The trials are fitted to this share of the record's activity, and judged on the rest."""
TRIALS_SHARE = 0.5
"""The trials fill this share of the progress bar, and the full fit the rest."""

_UNIMPROVED: weakref.WeakSet[Model] = weakref.WeakSet()
"""The models for which `refine` found nothing better. It returns those as they are, so they cannot carry a mark."""


def refine(model: Model, u: Any, y: Any, *, seed: int = 0, progress: bool | None = None) -> Model:
    """Fits `model` for free run on a stored record, or returns it as it is unless that is better on held-out rows.

    A preset's members are replaced by ones fitted to this record alone, which are linear if the preset was, and
    whose lags are chosen anew unless they were stated. A custom learner keeps its shape, and all of its weights move.
    The scaling and the place where the stream stands are kept, so `update` carries on.

    Args:
        model: From `identify`.
        u: The inputs, in any form that `identify` takes.
        y: The outputs, likewise. Missing and wild values are left out.
        seed: Draws the first weights and the rows at which trial runs start.
        progress: Whether to show a bar. By default one appears on long work in a terminal or notebook.

    >>> import jorsl, scipy.signal
    >>> u, noise = np.random.default_rng(0).normal(size=(2, 1000))
    >>> y = scipy.signal.lfilter([0, 1], [1, -0.9], u)
    >>> model, _ = jorsl.identify(u, y + noise, lags=1, learner="optimal-rate")
    >>> error = lambda model: np.std(jorsl.simulate(model, u, y[:1])[:, 0] - y)
    >>> print(error(refine(model, u, y + noise)) < error(model) / 5)
    True
    """
    records = records_for(model, u, y)
    check_length(records, model.warm_up + 1, str(model.lags))
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number from 0, got {seed!r}")
    experiments = [model.scaling.scaled(rows) for rows in without_wild(records.experiments)]
    record = prepared_experiments(experiments, len(model.inputs))
    with float64():
        if candidate(model, model.lags, record, brief=False) is None:
            raise ValueError(
                f"the record has no output with the {model.warm_up} rows before it that {model.lags} needs; "
                "give a record with fewer gaps"
            )
        with progress_bar(100, progress, "refine") as show:
            fitter = _Fitter(seed, lambda share: show(round(100 * share)))
            refined = _better_model(model, experiments, record, fitter)
            show(100)
    if refined is None:
        _UNIMPROVED.add(model)
        return model
    return _with_past(refined, experiments[-1]) if ends_with(model, experiments[-1]) else refined


def is_worth_refining(model: Model) -> bool:
    """Tells whether `refine` has yet to be tried on a model.

    A try that found nothing is known of that very object alone, and not of one that is updated or loaded from it.
    """
    return not model.refined_rows and model not in _UNIMPROVED


class _Fitter:
    """Fits candidates, each from the same seed, and tells `report` what share of all the work is done."""

    def __init__(self, seed: int, report: Callable[[float], None]) -> None:
        self._seed = seed
        self._report = report
        self._done = 0.0
        self._lock = threading.Lock()

    def fit(self, candidate: Candidate, share: float) -> Replacement:
        """Fits a candidate that stands for this share of the work. Several threads may call this at once."""

        def count(rows: int) -> None:
            with self._lock:
                self._done += share * rows / candidate.rows
                self._report(self._done)

        return candidate.fit(Search(candidate.regression, np.random.default_rng(self._seed), count))


def _better_model(
    model: Model, experiments: list[Rows], record: PreparedRecord, fitter: _Fitter
) -> Model | None:
    """Returns the fully fitted model, if brief trials show it to be worth having and it then proves better."""
    choice = _best_trial(model, experiments, record, fitter)
    if choice is None:
        return None
    lags, optimism = choice
    full = candidate(model, lags, record, brief=False)
    assert full is not None
    refined = fitter.fit(full, 1 - TRIALS_SHARE)
    errors, rival_errors = free_run_errors(record, 0, [refined.simulator, simulator_of(model)])
    if not is_better(errors, rival_errors):
        return None
    stored = dataclasses.replace(relearned(model, experiments, None).stored, optimism=optimism)
    return dataclasses.replace(refined.build_model(), stored=stored, refined_rows=sum(map(len, experiments)))


def _best_trial(
    model: Model, experiments: list[Rows], record: PreparedRecord, fitter: _Fitter
) -> tuple[Lags, float] | None:
    """Returns the lags of the best brief fit, unless the model itself does as well on the held-out rows.

    With them comes the optimism: how many times more that fit errs there than on its own rows, in squares.
    """
    cut = record.rows_at_shares((FITTED_SHARE,))[0]
    if not cut:
        return None
    earlier = record.between(0, cut)
    lags_tried = lags_to_try(model, len(record))

    def trial(lags: Lags) -> Replacement | None:
        brief = candidate(model, lags, earlier, brief=True)
        return brief and fitter.fit(brief, TRIALS_SHARE / len(lags_tried))

    trial_jobs: list[Any] = [partial(trial, lags) for lags in lags_tried]
    results: list[Any]
    if has_learned_just(model, experiments):
        rival, *results = side_by_side([partial(simulator_after, model, earlier), *trial_jobs])
    else:
        # The caller keeps this bank, so it is not fitted among the threads, whose share of BLAS sets its last digits.
        rival = simulator_of(model)
        results = side_by_side(trial_jobs)
    trials = [result for result in results if result]
    if not trials:
        return None

    rival_errors, *errors = free_run_errors(record, cut, [rival, *(trial.simulator for trial in trials)])
    best = int(np.argmin([np.sum(trial_errors**2) for trial_errors in errors]))
    # One-step models often fail in free run, but a bank seldom does, so it is given up only for a clear gain.
    if not is_better(errors[best], rival_errors, clearly=bool(model.stored.bank_settings)):
        return None
    (fitted_errors,) = free_run_errors(earlier, 0, [trials[best].simulator])
    fitted_square = max(np.sum(fitted_errors**2) / max(len(fitted_errors), 1), LEAST_MEAN_SQUARE)
    return trials[best].lags, max(float(np.mean(errors[best] ** 2) / fitted_square), 1.0)


def _with_past(model: Model, rows: Rows) -> Model:
    """Fills the model's lags from these last scaled rows of its stream, since new lags may reach further back."""
    last = rows[max(len(rows) - model.warm_up, 0) :]
    past = np.array(model.state.past)
    np.copyto(past[len(past) - len(last) :], last, where=np.isfinite(last))
    state: Any = model.state
    return dataclasses.replace(model, packed=model.engine.pack(state._replace(past=past)))
