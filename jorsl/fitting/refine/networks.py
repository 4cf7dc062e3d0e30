"""Fresh members for a preset model, sized for the record and fitted for free run.

A linear model is fitted first. Networks with two tanh layers start from it, and the good ones are averaged.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jorsl.fitting.refine.cost import Prior
from jorsl.fitting.refine.regression import Regression
from jorsl.fitting.refine.search import MAX_WEIGHTS, MIN_DRAWS, Plan, Search, plan_for, rows_drawn
from jorsl.fitting.refine.threads import side_by_side
from jorsl.fitting.refine.whitened import Whitened
from jorsl.fitting.solver import Vector
from jorsl.fitting.whitening import HIDDEN_OFFSET, HIDDEN_SLOPE, whitening_of
from jorsl.identifiers.lags import Regressors
from jorsl.identifiers.recipes import Member, weight_count
from jorsl.limits import check_limit
from jorsl.networks import Layer, Weights

LINEAR_MEMBER = Member(anchor=0.0, difference=0.0)
"""This member sees the regressors as they are, since the whitening does the reshaping here."""
RIDGES = (1e-12, 1e-6, 1e-3, 1e-1, 1e3)
"""Least squares may give an unstable model, from which no descent returns. A large ridge prevents that."""
DEFAULT_MOVE = 1.0
"""An output that never moved is taken to move by one spread, so that its weights can still learn online."""
MAX_REGRESSORS = 500
"""More regressors are refused, since the whitening costs their square at every row."""

WIDTH_FACTOR = 0.6
"""The first layer has this times the cube root of the record's length in units, so longer records get wider ones."""
MIN_WIDTH = 3
"""No layer is narrower than this, so that it can bend in several places."""
MAX_WIDTH = 20
"""The first layer stops growing at this width, as the budget of work stops growing too."""
USUAL_WEIGHTS = 700
"""Networks are narrowed to this many weights in all, since a step costs their square."""
SECOND_OFFSET = 0.5
"""The second layer's first biases are uniform in ± this, a narrower range since its inputs lie within ± 1."""

SLIGHT_PRECISION = 1e-6
"""The prior on a linear model only settles what the data leave open."""
BYPASS_PRECISION = 1.0
"""The prior keeps a network's bypass and last bias near the linear model."""
HIDDEN_PRECISION = 0.3
"""It keeps the hidden units smooth."""
OUTPUT_PRECISION = 0.03
"""It pulls the output weights toward zero, but weakly, so that the hidden units can take effect."""
LONG_RECORD = 25_000
"""Networks learn a short record by heart, so below this many rows their prior's precision grows as 1 / √rows."""
SHORT_RECORD = 1_000
"""Below this many rows it grows no further, or it would leave only the linear model."""
GOOD_ERROR_FACTOR = 1.5
"""Starts whose error is within this factor of the median are averaged. The rest have found poor local minima."""


class Fitted(NamedTuple):
    """The outcome of a fit, in whitened coordinates."""

    whitened: Whitened
    weights: list[Vector]
    """One vector for each member of the average."""
    precision: Vector
    """The diagonal of the prior's precision."""


def prepare(
    regression: Regression, regressors: Regressors, linear: bool, brief: bool
) -> tuple[int, Callable[[Search], Fitted]]:
    """Returns how many rows the fit will draw, and the fit. What is too large is refused here, before any work."""
    check_limit("regressors", regressors.size, MAX_REGRESSORS, "refine a model with fewer lags or channels")
    rows = len(regression.x)
    linear_plan = plan_for(rows, _total_weights(LINEAR_MEMBER, regressors), regressors, brief)
    member = None if linear else _network_for(rows, regressors)
    if member is None:
        return linear_plan.rows_of_fit_best(len(RIDGES)), partial(_fit_linear, regressors, linear_plan)

    # The networks go on to move the linear weights, so these need only a short middle stage.
    linear_plan = linear_plan._replace(stages=(linear_plan.stages[1]._replace(draws=MIN_DRAWS),))
    plan = plan_for(rows, _total_weights(member, regressors), regressors, brief)

    def fit(search: Search) -> Fitted:
        return _fit_networks(member, _fit_linear(regressors, linear_plan, search), plan, search)

    return linear_plan.rows_of_fit_best(len(RIDGES)) + plan.starts * rows_drawn(plan.stages), fit


def _total_weights(member: Member, regressors: Regressors) -> int:
    return regressors.outputs * weight_count(member, regressors)


def _network_for(rows: int, regressors: Regressors) -> Member | None:
    """Returns the widest network that suits the record, or None if not even the narrowest can be fitted."""
    widest = int(np.clip(WIDTH_FACTOR * rows ** (1 / 3), MIN_WIDTH, MAX_WIDTH))
    for width in reversed(range(MIN_WIDTH, widest + 1)):
        # The second layer gains one unit for every two that the first gains.
        member = LINEAR_MEMBER._replace(hidden=width, second=MIN_WIDTH + (width + 1 - MIN_WIDTH) // 2)
        if _total_weights(member, regressors) <= USUAL_WEIGHTS:
            break
    return member if _total_weights(member, regressors) <= MAX_WEIGHTS else None


def _fit_linear(regressors: Regressors, plan: Plan, search: Search) -> Fitted:
    """Fits one linear model for free run, from the best of several ridge regressions."""
    regression = search.regression
    whitening = whitening_of(regression.x, regression.y, DEFAULT_MOVE)
    z = np.column_stack([whitening.whitened(regression.x), np.ones(len(regression.x))])
    by_output = []
    for y in (regression.y / whitening.unit).T:
        is_measured = np.isfinite(y)
        scored = z[is_measured]
        gram = scored.T @ scored
        moment = scored.T @ y[is_measured]
        by_output.append(
            [np.linalg.solve(gram + ridge * len(z) * np.eye(len(gram)), moment) for ridge in RIDGES]
        )
    starts = np.hstack(by_output)

    whitened = Whitened(LINEAR_MEMBER, whitening, regressors)
    precision = np.full(starts.shape[1], SLIGHT_PRECISION)
    return Fitted(whitened, [search.fit_best(whitened.free_run, starts, precision, plan)], precision)


def _fit_networks(member: Member, linear: Fitted, plan: Plan, search: Search) -> Fitted:
    """Fits a network from each of the plan's random starts. If they cannot beat the `linear` model, they equal it."""
    whitened = Whitened(member, linear.whitened.whitening, linear.whitened.regressors)
    run = whitened.free_run
    (linear_weights,) = linear.weights
    prior = _network_prior(whitened, linear_weights, len(search.regression.x))

    def job_for(number: int) -> Callable[[], Vector]:
        """All that is random is drawn before the job runs, so the order of the threads changes nothing."""
        start = _network_weights(whitened, linear_weights, search.rng)
        if not plan.stops_early:
            return partial(search.fit, run, start, prior, list(search.draws(plan.stages)))
        rest, held_out = search.holding_out(number / plan.starts)
        return partial(
            rest.fit_with_early_stopping, run, start, prior, list(rest.draws(plan.stages)), held_out
        )

    fits = side_by_side(map(job_for, range(plan.starts)))
    chosen, error = _choose_members(whitened, fits, search)
    if error >= search.error(linear.whitened.free_run, linear_weights):
        chosen = [_network_weights(whitened, linear_weights, search.rng) for _ in fits]
    return Fitted(whitened, chosen, prior.precision)


def _network_weights(whitened: Whitened, linear: Vector, rng: np.random.Generator | None) -> Vector:
    """Returns networks that predict as the `linear` model does, since their output weights are zero.

    Their hidden layers are drawn from `rng`, or are zero too if there is none.
    """
    first, second, last = whitened.zeros.layers
    networks = []
    for row in linear.reshape(whitened.regressors.outputs, -1):
        if rng is not None:
            first = _random_layer(first, HIDDEN_SLOPE, HIDDEN_OFFSET, rng)
            second = _random_layer(second, whitened.member.hidden**-0.5, SECOND_OFFSET, rng)
        networks.append(Weights((first, second, last._replace(bias=row[-1:])), bypass=row[None, :-1]))
    return _flattened(networks)


def _random_layer(like: Layer, slope: float, offset: float, rng: np.random.Generator) -> Layer:
    """Draws normal weights with a standard deviation of `slope`, and biases that are uniform in ± `offset`."""
    weight: Any = rng.normal(0, slope, like.weight.shape)
    bias: Any = rng.uniform(-offset, offset, like.bias.shape)
    return Layer(weight, bias)


def _network_prior(whitened: Whitened, linear: Vector, rows: int) -> Prior:
    """Returns a prior that is centred on the `linear` model, and is stronger on a record of fewer rows."""
    hidden: Any = {"weight": HIDDEN_PRECISION, "bias": HIDDEN_PRECISION}
    last: Any = {"weight": OUTPUT_PRECISION, "bias": BYPASS_PRECISION}
    by_leaf = Weights((Layer(**hidden), Layer(**hidden), Layer(**last)), bypass=last["bias"])
    precision = _flattened(
        [jax.tree.map(np.full_like, whitened.zeros, by_leaf)] * whitened.regressors.outputs
    )
    prior_scale = np.sqrt(LONG_RECORD / np.clip(rows, SHORT_RECORD, LONG_RECORD))
    return Prior(_network_weights(whitened, linear, rng=None), prior_scale * precision)


def _choose_members(whitened: Whitened, fits: list[Vector], search: Search) -> tuple[list[Vector], float]:
    """Returns the members of the average, and its error.

    Good fits take the places of poor ones, so that the model's size depends only on the record's length.
    """
    errors = np.array([search.error(whitened.free_run, weights) for weights in fits])
    largest_good_error = GOOD_ERROR_FACTOR * np.quantile(errors, 0.5, method="lower")
    good = [fits[place] for place in np.argsort(errors) if errors[place] <= largest_good_error]
    if len(good) > 1:
        members = [good[place % len(good)] for place in range(len(fits))]
        error = search.error(whitened.free_run, np.array(members))
        # The mean may fit this record less closely than its members do, but it carries over better to others.
        if error <= GOOD_ERROR_FACTOR * largest_good_error:
            return members, error
    return [good[0]] * len(fits), errors.min()


def _flattened(networks: list[Weights]) -> Vector:
    return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(networks)])
