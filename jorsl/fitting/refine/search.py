"""How much work a fit for free run gets, and in what order.

A fit goes through stages with ever longer runs, since the cost of long runs has many local minima. Each stage draws
fresh runs several times, and takes a few steps on each draw. Counts of operations set all sizes, never the clock, so
the same call gives the same model.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jorsl.fitting.refine.cost import FreeRunTrial, Prior
from jorsl.fitting.refine.regression import Regression
from jorsl.fitting.refine.sensitivity import BLOCK, FreeRun, memory_of
from jorsl.fitting.refine.threads import stop_if_abandoned
from jorsl.fitting.solver import SolverSettings, Vector, take_step
from jorsl.identifiers.lags import Regressors
from jorsl.limits import check_limit

SOLVER = SolverSettings(first_damping=1.0, tries=10, damping_rise=2.0, damping_fall=1 / 3, corrections=3)
"""A Jacobian costs far more than a free run here, so each is used for many trials, with finely spaced dampings."""
STEPS_PER_DRAW = 5
"""New runs are drawn after this many steps, so that no fit can lean on the noise in a few starting values."""

MAX_WEIGHTS = 3_000
"""More weights are refused, since a step costs their square for each row, and their cube to solve."""
MAX_JACOBIAN_VALUES = 40_000_000
"""The Jacobian is the largest array, and this keeps it within 320 MB."""
MAX_DRAWN_ROWS = 48 * BLOCK
"""A draw has at most this many rows, which bounds the time of one step."""
MIN_DRAWN_ROWS = 256
"""A model is refused unless the Jacobian of this many rows fits in memory."""
USUAL_DRAW = 2 * BLOCK
"""A draw is raised toward this size, since a smaller one saves little: blocks are padded to one size."""
MAX_OVERLAP = 2
"""Beyond that size, a draw covers the record at most this many times, since more repeats add no evidence."""

WORK_PER_ROW = 2e8
"""All starts together may take this many operations for each row of the record."""
MIN_WORK = 3e11
"""A short record gets this many, which buy the many starts that it needs."""
MAX_WORK = 4e12
"""The budget stops growing here, at 20,000 rows, so that a long record takes minutes."""
RECURSION_WORK = 8
"""Beside JᵀJ, each entry of the Jacobian is charged this many operations for each prediction that is fed back."""
DERIVATIVE_WORK = 400
"""It is also charged this many for the derivatives of one prediction."""

DRAWS_DIVISOR = 15
"""A stage has √rows / this draws, so that a longer record's work goes partly into more steps."""
MIN_DRAWS = 2
"""With fewer, a stage would see one set of starting values only."""
MAX_DRAWS = 12
"""Beyond this, further work goes into larger draws."""
FIRST_HORIZON = 128
"""The first stage's runs are short, so that a poor model cannot stray far in them."""
FIRST_DIVISOR = 12
"""Its draws are this many times smaller than the last stage's, since it only has to come near."""
FIRST_PRIOR_SCALE = 0.1
"""Its prior is weakened by this. While the errors are large, the full prior would hold every hidden unit at zero."""
MIDDLE_HORIZON = 512
"""The middle stage's runs are four times as long, and the last stage's are never shorter."""
MIDDLE_DIVISOR = 3
"""Its draws are this many times smaller than the last stage's."""
ALL_STAGES = 1.5
"""So the three stages together cost about this many times the last."""
LAST_RUNS = 16
"""The last stage cuts the record into about this many runs, so that they begin in many states."""
LONGEST_HORIZON = 4096
"""Its runs are at most this long, so that a draw still holds a dozen of them."""
SCREENING_HORIZON = 256
"""Starts are compared after a brief fit to runs of this length, in which an unstable one shows."""

MAX_STARTS = 16
"""Each start becomes a member of the model, so this also bounds the cost of a prediction."""
BRIEF_STARTS = 4
"""A brief fit has at most this many starts, since it has only to rank choices of lags."""
HELD_OUT = 0.2
"""A start that stops early holds out this share of the record, so five starts hold out every row in turn."""


class Stage(NamedTuple):
    """Several draws of runs of one horizon."""

    horizon: int
    rows: int
    """How many rows each draw has."""
    draws: int
    prior_scale: float = 1.0
    """Multiplies the prior's precision."""


Draw = tuple[Stage, Regression]


class Plan(NamedTuple):
    """The work that one fit will do."""

    screening: Stage
    """Enough to tell good starting points from bad."""
    stages: tuple[Stage, ...]
    starts: int
    """How many times the work allows the stages to be run."""
    stops_early: bool
    """With enough starts, each can spare a stretch to stop on, since the others learn from it."""

    def rows_of_fit_best(self, starts: int) -> int:
        """Counts the rows that `Search.fit_best` will draw for that many starts."""
        return starts * rows_drawn([self.screening]) + rows_drawn(self.stages)


def plan_for(rows: int, weights: int, regressors: Regressors, brief: bool = False) -> Plan:
    """Plans a fit, or a `brief` trial of it, to a record of that many rows. It refuses what would not fit in memory."""
    outputs = regressors.outputs
    memory = memory_of(regressors)
    remedy = "refine a smaller learner, or use fewer lags or outputs"
    check_limit("weights", weights, MAX_WEIGHTS, remedy)
    largest_array = max((memory + BLOCK) * (weights + BLOCK), MIN_DRAWN_ROWS * outputs * weights)
    check_limit("sensitivities at once", largest_array, MAX_JACOBIAN_VALUES, remedy)

    budget = np.clip(WORK_PER_ROW * rows, MIN_WORK, MAX_WORK)
    draws = int(np.clip(math.sqrt(rows) / DRAWS_DIVISOR, MIN_DRAWS, MAX_DRAWS))
    work_per_entry = weights + RECURSION_WORK * memory + DERIVATIVE_WORK
    work_per_drawn_row = outputs * weights * work_per_entry * draws * STEPS_PER_DRAW

    last_rows = min(MAX_OVERLAP * rows, int(budget / work_per_drawn_row / ALL_STAGES))
    last_rows = max(last_rows, USUAL_DRAW // outputs, MIN_DRAWN_ROWS)
    rows_in_memory = MAX_JACOBIAN_VALUES // (outputs * max(weights, regressors.size))
    last_rows = min(last_rows, MAX_DRAWN_ROWS, rows_in_memory)
    fewest_rows = min(last_rows, USUAL_DRAW)
    first_rows = max(last_rows // FIRST_DIVISOR, fewest_rows)
    middle_rows = max(last_rows // MIDDLE_DIVISOR, fewest_rows)
    last_horizon = int(np.clip(rows // LAST_RUNS, MIDDLE_HORIZON, LONGEST_HORIZON))
    stages = (
        Stage(FIRST_HORIZON, first_rows, draws, FIRST_PRIOR_SCALE),
        Stage(MIDDLE_HORIZON, middle_rows, draws),
        Stage(last_horizon, last_rows, draws),
    )

    work_per_start = work_per_drawn_row * (first_rows + middle_rows + last_rows)
    starts = int(np.clip(budget / work_per_start, 1, MAX_STARTS))
    screening = Stage(SCREENING_HORIZON, first_rows, MIN_DRAWS)
    plan = Plan(screening, stages, starts, stops_early=starts * HELD_OUT >= 1)
    return plan._replace(stages=stages[:-1], starts=min(starts, BRIEF_STARTS)) if brief else plan


def rows_drawn(stages: Iterable[Stage]) -> int:
    """Counts the rows of all draws of these stages."""
    return sum(stage.rows * stage.draws for stage in stages)


@dataclasses.dataclass
class Search:
    """Descents on one record, which draw from one stream of random numbers."""

    regression: Regression
    rng: np.random.Generator
    report: Callable[[int], None]
    """It is told the number of rows of each finished draw. `rows_drawn` gives their sum in advance."""

    def error(self, run: FreeRun, weights: Vector) -> float:
        """Returns the RMS error of a free run over the whole record."""
        return _rms_error(run, weights, self.regression)

    def draws(self, stages: Sequence[Stage]) -> Iterator[Draw]:
        """Draws the runs of each stage in turn."""
        for stage in stages:
            for _ in range(stage.draws):
                yield stage, self.regression.draw(self.rng, stage.rows, stage.horizon)

    def fit(self, run: FreeRun, weights: Vector, prior: Prior, draws: Iterable[Draw]) -> Vector:
        """Descends through the draws, and returns the last stage's result that simulates the whole record best."""
        stages, results = zip(*self._descend(run, weights, prior, draws), strict=True)
        return min(results[-stages[-1].draws :], key=functools.partial(self.error, run))

    def fit_with_early_stopping(
        self, run: FreeRun, weights: Vector, prior: Prior, draws: Iterable[Draw], held_out: Regression
    ) -> Vector:
        """Descends through the draws, and returns the weights on the way that simulate the `held_out` rows best."""
        results = [weights, *(result for _, result in self._descend(run, weights, prior, draws))]
        return min(results, key=lambda result: _rms_error(run, result, held_out))

    def fit_best(self, run: FreeRun, starts: Iterable[Vector], precision: Vector, plan: Plan) -> Vector:
        """Tries each start briefly, and takes the best through the stages. Each prior is centred on its start."""

        def fit_from(start: Vector, stages: Sequence[Stage]) -> Vector:
            return self.fit(run, start, Prior(start, precision), self.draws(stages))

        error = functools.partial(self.error, run)
        best = min((fit_from(start, [plan.screening]) for start in starts), key=error)
        return min(fit_from(best, plan.stages), best, key=error)

    def holding_out(self, place: float) -> tuple["Search", Regression]:
        """Splits off the stretch that begins at this fraction of the record, and wraps around its end.

        It returns a search that scores the other rows, and a regression that scores the stretch. Both run every row.
        """
        y = self.regression.y
        fraction = np.linspace(0, 1, len(y), endpoint=False)[:, None]
        is_held_out = (fraction - place) % 1 < HELD_OUT
        rest = self.regression._replace(y=np.where(is_held_out, np.nan, y))
        held_out = self.regression._replace(y=np.where(is_held_out, y, np.nan))
        return dataclasses.replace(self, regression=rest), held_out

    def _descend(
        self, run: FreeRun, weights: Vector, prior: Prior, draws: Iterable[Draw]
    ) -> Iterator[tuple[Stage, Vector]]:
        """Yields the weights after each draw. The damping carries over from one draw to the next."""
        damping = SOLVER.first_damping
        for stage, runs in draws:
            # A draw has more or fewer rows than the record, but the prior is to weigh against the record.
            precision = stage.prior_scale * stage.rows / len(self.regression.x) * prior.precision
            start = FreeRunTrial.first(run, runs, Prior(prior.centre, precision), weights)
            weights, damping = _take_steps(start, damping)
            self.report(stage.rows)
            yield stage, weights


def _take_steps(trial: FreeRunTrial, damping: float) -> tuple[Vector, float]:
    """Takes one draw's steps, and returns the weights and the damping. If none succeeds, the damping starts afresh."""
    for steps_taken in range(STEPS_PER_DRAW):
        stop_if_abandoned()
        found = take_step(trial.at, trial, damping, SOLVER)
        if found is None:
            return trial.theta, damping if steps_taken else SOLVER.first_damping
        trial, damping = found
        trial = trial.with_new_noise_level()
    return trial.theta, damping


def _rms_error(run: FreeRun, weights: Vector, regression: Regression) -> float:
    return float(np.sqrt(np.mean(run.errors(weights, regression) ** 2)))
