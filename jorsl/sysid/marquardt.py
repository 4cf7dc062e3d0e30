"""Levenberg-Marquardt on the free-run error, under a Gaussian prior on the weights."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from jorsl.sysid.course import Course
from jorsl.sysid.sensitivity import FreeRun, Vector

TRIES = 12
"""How often the damping is raised before a step is given up."""
TOLERANCE = 1e-4
"""The descent ends after three steps in a row that lower the cost by less than this fraction."""


class Prior(NamedTuple):
    centre: Vector
    precision: Vector


def descend(run: FreeRun, weights: Vector, prior: Prior, course: Course, horizon: int, steps: int) -> Vector:
    """Lowers eᵀe + r (θ − θ₀)ᵀ Λ (θ − θ₀), where r is the `noise_level` of the latest errors e."""
    ages, damping, stalled = course.ages(horizon), None, 0
    errors = run.errors(weights, course, ages)

    def cost(weights: Vector, errors: np.ndarray, penalty: Vector) -> float:
        return np.sum(errors**2) + np.sum(penalty * (weights - prior.centre) ** 2)

    for _ in range(steps):
        penalty = noise_level(errors) * prior.precision
        curvature, slope = run.normal_equations(weights, course, ages)
        slope, before = slope - penalty * (weights - prior.centre), cost(weights, errors, penalty)
        if not (np.isfinite(curvature).all() and slope.any()):
            break
        damping = damping or 1e-2 * before
        for attempt in range(TRIES):
            try:
                step = cho_solve(cho_factor(curvature + np.diag(penalty + damping), check_finite=False), slope)
            except LinAlgError:
                damping = max(10 * damping, 1e-14 * curvature.max())
                continue
            tried = run.errors(weights + step, course, ages)
            gain = before - cost(weights + step, tried, penalty)
            if gain > 0:
                break
            damping *= 2 * (attempt + 1)
        else:
            break
        # Nielsen's rule: trust the quadratic model further, the better it foretold the gain.
        foretold = np.sum(step * (slope + damping * step))
        damping *= max(1 / 3, 1 - (2 * min(gain / foretold, 1) - 1) ** 3)
        weights, errors = weights + step, tried
        stalled = stalled + 1 if gain < TOLERANCE * before else 0
        if stalled == 3:
            break
    return weights


def noise_level(errors: Float[np.ndarray, "rows outputs"]) -> float:
    """The errors' variance, times the number of rows over which they stay alike.

    Free-run errors are far from independent, and would otherwise count as more evidence than they are.
    """
    power = np.sum(errors**2) + np.finfo(float).tiny
    alike = np.clip(np.sum(errors[1:] * errors[:-1]) / power, 0, 0.98)
    return power / max(np.count_nonzero(errors), 1) * (1 + alike) / (1 - alike)
