"""From one output's rows to the explanation that is reported.

The search changes one feature at a time. Some choices change everything at once, and each of those gets a search of
its own here: a rest or a free start, a disturbance or none, a stable or an unstable plant.
"""

import math
from typing import NamedTuple

import numpy as np

from jorsl.fitting.excitation import has_feedback, moving_inputs
from jorsl.fitting.process.fit import USUAL_LAG_SHARE, Fit, Problem
from jorsl.fitting.process.misfit import Misfit, misfit_of
from jorsl.fitting.process.proposals import arx_poles, coefficients_of
from jorsl.fitting.process.search import BRIEF_STEPS, WHITE, Search, free_run_inflation, price_of
from jorsl.fitting.process.step_test import as_step_test

MIN_ROWS = 20
"""An output with fewer measured rows is not explained, since a path and a disturbance have about ten unknowns."""
NEAR = 30.0
"""A fit whose criterion is at most this much higher gets paths of its own, which may make it the better one."""
STUCK = 30.0
"""A fit could do all that a plainer one does. If its deviance is this much higher even so, its search has stuck."""
COLOURED = 1.5
"""A residual with this many times the variance of its innovations may hide a part of the plant."""
UPSET = 6.0
"""An innovation of this many standard deviations is a jump of the disturbance. Normal noise never gives one."""
MAX_UPSETS = 3
"""With more jumps than this, they are the disturbance's habit, and a random walk describes them."""
RUNAWAY_EVIDENCE = 50.0
"""An unstable plant must lower the criterion by this much, since a wrong one would make every run diverge."""
LEAST_GROWTH = 5.0
"""Its errors must also grow by e to this power over the record, or it is an integrator for all that can be seen."""
FASTEST_RUNAWAY = 1.0
"""An ARX model's pole that is faster than this, per row, belongs to the noise."""
LARGE_MISFIT = 0.02
"""With a larger misfit than this, the disturbance may be the plant's own doing, and the free-run fit counts too."""
FREE_RUN_EVIDENCE = 16.0
"""That fit is reported if its smaller error gives this much evidence: four standard deviations, in independent rows."""


class Guesses(NamedTuple):
    """Quick fits, from which `explained` goes on."""

    search: Search
    stable: Fit
    unstable: Fit | None
    """It is there if the loop was closed, and an unstable plant is the better guess."""


class Explained(NamedTuple):
    """What was found for one output."""

    search: Search
    """The search whose criterion the reported fit is the best by."""
    reported: Fit
    likeliest: Fit
    """It is the reported fit, unless that has a plainer start or a far better free run."""
    free_run: Fit | None
    """The fit with the least error in free run, if the plant differs so much from the paths that this matters."""
    misfit: Misfit


def explain(problem: Problem, order: int | None = None) -> Explained | None:
    """Returns an output's explanation, with so many poles in each path, unless it has few rows or never moved."""
    guesses = first_guesses(problem, order)
    return guesses and explained(guesses)


# A trial that overflows has no finite cost, and is refused like any other bad one.
@np.errstate(all="ignore")
def first_guesses(problem: Problem, order: int | None = None) -> Guesses | None:
    """Does the first tenth of the work of `explain`, for a caller that may not need the rest."""
    if len(problem.rows) < MIN_ROWS or not np.ptp(problem.y):
        return None
    may_act = (problem.shortest >= 0) & problem.gain_bounds.any(axis=1)
    search = Search([source for source in moving_inputs(problem.record) if may_act[source]], order)
    stable = _with_upsets(search, search.first_guess(problem))
    # An unstable plant can only have been logged under control.
    may_run_away = search.sources and has_feedback(problem.record)
    return Guesses(search, stable, _unstable_guess(search, stable) if may_run_away else None)


@np.errstate(all="ignore")
def explained(guesses: Guesses) -> Explained:
    """Does the rest of the work of `explain`."""
    search = guesses.search
    likeliest = _with_best_start(search, guesses.stable)
    free_run = None
    if search.sources and likeliest.residual.var() > COLOURED * likeliest.innovations.var():
        free_run = _free_run_fit(search, likeliest)
        rival = search.refitted(likeliest.problem, free_run.explanation)
        if search.criterion(rival) < search.criterion(likeliest):
            likeliest = search.revised(rival)
    if guesses.unstable and (unstable := _if_far_better(search, guesses.unstable, likeliest)):
        return Explained(search, unstable, unstable, None, misfit_of(unstable, search.sources))

    by_free_run = Search(search.sources, search.order, is_free_run=True)
    if free_run and _is_only_quantised(free_run):
        steady = by_free_run.polished(free_run.problem, free_run.explanation._replace(has_trend=False))
        reported = steady if _is_only_quantised(steady) else free_run
        return Explained(by_free_run, reported, free_run, None, Misfit(0.0, 0.0))

    searched = likeliest
    reported, likeliest = _plainest(search, searched)
    misfit = misfit_of(reported, search.sources)
    if step_test := as_step_test(search, reported):
        # All that it leaves but the noise is a misfit, which the score tests miss if a disturbance has taken it up.
        left = max(step_test.residual.var() - likeliest.innovations.var(), 0) / step_test.problem.y.var()
        misfit = misfit._replace(of_order=max(misfit.of_order, math.sqrt(left)))
        return Explained(by_free_run, step_test, likeliest, step_test, misfit)
    if free_run is None or max(misfit) <= LARGE_MISFIT:
        return Explained(search, reported, likeliest, None, misfit)
    if reported is not searched:
        free_run = _free_run_fit(search, reported)
    # What the inputs can explain is no disturbance, but a misfit that the fit has given up on.
    ratio = reported.residual.var() / free_run.residual.var()
    evidence = len(free_run.residual) / free_run_inflation(free_run) * math.log(ratio)
    if ratio > COLOURED and evidence > FREE_RUN_EVIDENCE:
        return Explained(by_free_run, free_run, likeliest, free_run, misfit)
    return Explained(search, reported, likeliest, free_run, misfit)


def _with_upsets(search: Search, fit: Fit) -> Fit:
    """Lets the disturbance start anew at each of a few rows where it jumps, if that is clearly likelier."""
    for _ in range(MAX_UPSETS):
        problem = fit.problem
        # The first rows are the start's to explain.
        sizes = np.abs(fit.innovations) * (
            problem.rows - problem.record.first[problem.rows] > _unknown_rows(fit)
        )
        if not sizes.max() > UPSET * math.sqrt(fit.cost / len(sizes)):
            break
        with_upset = problem.with_upsets((*problem.upsets, int(problem.rows[sizes.argmax()])))
        tried = search.refitted(with_upset, fit.explanation, BRIEF_STEPS)
        if not tried.deviance < fit.deviance - UPSET**2:
            break
        fit = tried
    return fit


def _with_best_start(search: Search, guess: Fit) -> Fit:
    """Weighs a plant that was at rest before each stretch against one that was not.

    In the latter, a dead time first delivers inputs that nobody logged, so those rows are left out of its fit. A rest
    must be the better explanation both with those rows and without them.
    """
    whole = guess.problem
    free = search.revised(_without_unknown_rows(search, guess))
    if not free.problem.skip / 2 <= _unknown_rows(free) <= free.problem.skip:
        free = search.revised(_without_unknown_rows(search, free))

    # A free start can stand in for a dead time, so its paths are no sure guide to those of a rest.
    starts = [fit.explanation._replace(is_at_rest=True) for fit in (guess, free)]
    at_rest = search.best(search.refitted(whole, start, BRIEF_STEPS) for start in starts)
    free_on_whole = search.best([guess, search.refitted(whole, free.explanation, BRIEF_STEPS)])
    if at_rest.deviance > guess.deviance + NEAR * search.inflation:
        return free
    inflation = search.inflation
    if at_rest.gains_hinge_on(at_rest.explanation._replace(is_at_rest=False)):
        at_rest = search.revised(at_rest)
    else:
        at_rest = search.refitted(whole, starts[1])
    search.inflation = min(inflation, search.inflation)
    rest_on_later = search.polished(free.problem, at_rest.explanation, BRIEF_STEPS)
    is_better = search.best([rest_on_later, free]) is rest_on_later
    return at_rest if is_better and search.best([at_rest, free_on_whole]) is at_rest else free


def _unknown_rows(fit: Fit) -> int:
    """Returns for how many rows the inputs from before a stretch still arrive."""
    return max((math.ceil(shape.dead_time) + 1 for shape in fit.explanation.shapes if shape), default=0)


def _without_unknown_rows(search: Search, fit: Fit) -> Fit:
    later = fit.problem.skipping(_unknown_rows(fit))
    return search.refitted(later, fit.explanation, BRIEF_STEPS) if len(later.rows) >= MIN_ROWS else fit


def _free_run_fit(search: Search, fit: Fit) -> Fit:
    """Returns the best fit under white noise, with the same start and trend as this one."""
    white = Search(search.sources, search.order, is_free_run=True)
    start = white.polished(fit.problem, fit.explanation._replace(disturbance=WHITE), BRIEF_STEPS)
    return white.revised(start, revises_trend=False)


def _is_only_quantised(fit: Fit) -> bool:
    """Tells whether a fit stays within one level of a coarse converter, whose errors are slow but no disturbance."""
    changes = np.abs(np.diff(fit.problem.y))
    return bool(np.abs(fit.residual).max() < changes[changes > 0].min())


def _unstable_guess(search: Search, stable: Fit) -> Fit | None:
    """Returns the first guess at an unstable plant, if that is better than the one at a stable plant."""
    problem = stable.problem
    poles = arx_poles(problem, problem.y, dict.fromkeys(search.sources, 0.0))
    growing = [
        pole for pole in poles if pole.real * problem.span > LEAST_GROWTH and abs(pole) < FASTEST_RUNAWAY
    ]
    # Noise draws an ARX model's slow poles inwards, so a slow runaway is tried even if it shows none.
    fastest = max(growing, key=lambda pole: pole.real, default=1 / (USUAL_LAG_SHARE * problem.span))
    runaway = coefficients_of(fastest)
    if search.order is not None and search.order < len(runaway):
        return None
    guess = search.first_guess(problem, runaway)
    return guess if search.criterion(guess) < search.criterion(stable) else None


def _if_far_better(search: Search, unstable: Fit, stable: Fit) -> Fit | None:
    """Returns the best fit that an `unstable` guess leads to, if that is far better than the `stable` fit."""
    own_search = Search(search.sources, search.order)
    fit = own_search.revised(own_search.refitted(stable.problem, unstable.explanation))
    is_better = search.criterion(fit) < search.criterion(stable) - RUNAWAY_EVIDENCE
    return fit if is_better and fit.sources and fit.growth_rate * fit.problem.span > LEAST_GROWTH else None


def _plainest(search: Search, fit: Fit) -> tuple[Fit, Fit]:
    """Returns the fit to report and the likeliest one. Both are `fit`, unless the record has few moves.

    A trend and a free start can then take up any slow misfit, and much of the gain with it. So the fit from rest and
    with no trend is reported, unless the record refutes it. The evidence is counted in the independent rows of the
    residual, of which a slow misfit leaves few. That plain fit is the likeliest too if the search for `fit` has stuck.
    """
    explanation = fit.explanation._replace(is_at_rest=True, has_trend=False)
    loosest = fit.explanation._replace(is_at_rest=False, has_trend=True)
    if explanation == fit.explanation or not Fit(fit.problem, explanation).gains_hinge_on(loosest):
        return fit, fit
    inflation = free_run_inflation(fit)
    plain = search.revised(search.refitted(fit.problem.skipping(0), explanation), revises_trend=False)
    on_same_rows = search.polished(fit.problem, plain.explanation, BRIEF_STEPS)
    if on_same_rows.deviance < fit.deviance - STUCK * search.inflation:
        return plain, plain
    evidence = (on_same_rows.deviance - fit.deviance) / inflation
    reported = plain if evidence < price_of(fit) - price_of(on_same_rows) else fit
    return reported, fit
