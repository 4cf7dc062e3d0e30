"""Judges an unstable model some steps ahead, since its free run must diverge however right it is.

An unstable plant stays near an operating point only because a controller answers each of its errors. A free run has
the recorded inputs but no controller, so any error in it grows as exp(λ t), where λ is the logarithm of the largest
pole's magnitude. Such a model is scored at the horizon 1 / λ, over which an error grows by the factor e.
"""

import math

import numpy as np
from jaxtyping import Bool, Float

from jorsl.analysis.linear.operating_point import Point, jacobian
from jorsl.analysis.linear.state_space import System
from jorsl.analysis.validation.report import Ahead
from jorsl.analysis.validation.scores import Baseline, score
from jorsl.model.model import Model
from jorsl.model.runs.frozen import simulator_of
from jorsl.model.runs.runs import predict_by, predict_rows, rows_to_start
from jorsl.precision import float64
from jorsl.records.columns import Rows
from jorsl.records.gaps import held, latest_rows
from jorsl.simulators import driver

OPERATING_POINTS = 5
"""The growth rate is the median of those at so many rows, as a nonlinear model may be unstable in places only."""
MIN_GROWTH_TIMES = 3
"""A run must be long enough for an error to grow by e this many times over, or growth does not explain its failure."""
MIN_HORIZON = 2
"""One step ahead is scored anyway, and by the predictor, which is not always what runs free."""
MAX_STEPS = 20_000_000
"""The horizon is cut so that it times the record's rows is at most this, which keeps the wait to seconds."""


def judge_ahead(
    model: Model, experiments: list[Rows], baseline: Baseline, is_suspect: Bool[np.ndarray, " outputs"]
) -> dict[str, Ahead]:
    """Scores some steps ahead, by name, those suspect outputs in which the model is unstable.

    Args:
        model: What is judged.
        experiments: The record's rows, in physical units.
        baseline: The linear baseline, which is scored at the same horizon.
        is_suspect: Which outputs have a poor free run. With none, this costs nothing.
    """
    if not is_suspect.any():
        return {}
    longest = max(experiments, key=len)
    rates = _growth_rates(model, model.scaling.scaled(longest))
    is_unstable = is_suspect & (rates * len(longest) >= MIN_GROWTH_TIMES)
    longest_horizon = MAX_STEPS // sum(map(len, experiments))
    judged = {}
    for output in np.flatnonzero(is_unstable):
        rate = float(rates[output])
        horizon = max(min(round(1 / rate), longest_horizon), MIN_HORIZON)
        ahead = _scored_ahead(model, experiments, baseline, int(output), horizon, rate)
        if not np.isnan(ahead.model.rmse):
            judged[model.outputs[output]] = ahead
    return judged


def _growth_rates(model: Model, rows: Rows) -> Float[np.ndarray, " outputs"]:
    """Returns λ for each output, about the operating points of one experiment's scaled rows, or 0 if it is stable."""
    simulator = simulator_of(model)
    u, y = np.hsplit(rows, [len(model.inputs)])
    # Each point follows a measured row, since the state runs away in a gap.
    measured_rows = np.flatnonzero(np.isfinite(y).any(axis=1))
    parts = np.array_split(measured_rows, OPERATING_POINTS)
    state = None
    start = 0
    rates = []
    for end in [part[-1] + 1 for part in parts if len(part)]:
        state = driver.state_after(simulator, u[start:end], y[start:end], state)
        start = end
        try:
            with float64():
                system, _ = jacobian(Point(simulator.in_long_run(), state, state["inputs"][0]))
        except ValueError:
            # A model with too many states to linearise is left to be judged by its free run.
            break
        rates.append([_growth_rate(system, output) for output in range(y.shape[1])])
    return np.median(rates, axis=0) if rates else np.zeros(y.shape[1])


def _growth_rate(system: System, output: int) -> float:
    """Returns λ of the states on which one output depends. Those are the reachable states of the transposed system."""
    A, B, C, D = system
    transposed = System(A.T, C[[output]].T, B.T, D[[output]].T)
    return math.log(max(transposed.reachable().radius, 1))


def _scored_ahead(
    model: Model, experiments: list[Rows], baseline: Baseline, output: int, horizon: int, rate: float
) -> Ahead:
    """Scores the model and the baselines `horizon` rows ahead, all on the same rows."""
    parts = [_predictions(model, rows, baseline, horizon)[..., output] for rows in experiments]
    measured, predicted, last_value, linear = np.concatenate(parts, axis=1)
    is_scored = np.isfinite(measured)
    return Ahead(
        horizon=horizon,
        doubling_rows=math.log(2) / rate,
        model=score(measured, predicted, is_scored),
        last_value=score(measured, last_value, is_scored),
        linear=score(measured, linear, is_scored, baseline.optimism),
        predicted=predicted,
    )


def _predictions(
    model: Model, rows: Rows, baseline: Baseline, horizon: int
) -> Float[np.ndarray, "4 rows outputs"]:
    """Returns one experiment's outputs, and their predictions by the model, the last value and the linear baseline.

    All are NaN in the rows that start the runs, and where a gap makes the true horizon twice as long or more.
    """
    scaled = model.scaling.scaled(rows)
    measured = rows[:, len(model.inputs) :]
    row = np.arange(len(rows))
    origin = np.maximum(row - horizon, 0)
    is_started = row >= rows_to_start(model, len(rows)) + horizon - 1
    latest = latest_rows(measured)[origin]
    is_recent = (latest >= 0) & (row[:, None] - latest < 2 * horizon)
    signals = [
        measured,
        model.scaling.unscaled(predict_rows(model, scaled, horizon)),
        held(measured, np.nan)[origin],
        model.scaling.unscaled(predict_by(baseline.predictor, scaled, horizon)),
    ]
    return np.where(is_started[:, None] & is_recent, signals, np.nan)
