"""From a path's plausible values to an interval for each number that is reported. All is in scaled units and rows."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jorsl.fitting.process.explanation import LEAST_LAG, Explanation
from jorsl.fitting.process.fit import Fit
from jorsl.fitting.process.intervals.profile import NORMAL_QUANTILE, Point, Rival, covariance_of
from jorsl.fitting.process.search import ENDLESS_SPANS, inflation_of
from jorsl.fitting.process.shapes import Coefficients, roots_of

SETTLED_SHARE = 0.3
"""A gain is settled if its interval's half-width is under this share of it, which a robust tuning tolerates."""


class Range(NamedTuple):
    value: float
    low: float
    high: float


class PathRanges(NamedTuple):
    """The numbers of one path."""

    gain: Range
    dead_time: Range
    time_constants: tuple[Range, ...]
    """One for each pole but an integrator: the unstable ones, which are negative, and then the slowest first."""
    period: Range | None
    """That of a pair of complex poles."""
    lead: Range | None
    """Z / K, if there is a zero."""


def ranges_of(fit: Fit, source: int, points: list[Point]) -> PathRanges:
    """Returns a path's numbers in this fit, and the range that they cover over its plausible `points`."""
    shape = fit.explanation.shapes[source]
    integrates = bool(shape and shape.integrates)
    endless = ENDLESS_SPANS * fit.problem.span
    gains = [_comparable_gain(point, source, integrates, endless) for point in points]
    gain = _hull(fit.gain(source), np.clip(gains, *fit.problem.gain_bounds[source]))
    if shape is None:
        return PathRanges(gain, Range(0.0, 0.0, math.inf), (), None, None)

    explanations = [point.explanation for point in points if point.explanation.shapes[source]]
    shapes = [explanation.shapes[source] or shape for explanation in explanations]
    dead_time = _hull(max(shape.dead_time, 0), [max(other.dead_time, 0) for other in shapes])
    if not fit.explanation.runaway and not shape.order:
        # No sample shows when, within a row, a bare gain responds.
        dead_time = _hull(dead_time.value, [*dead_time, shape.dead_time + 1])

    own_times = _time_constants(fit.explanation, source, integrates)
    others = [_time_constants(explanation, source, integrates) for explanation in explanations]
    times = []
    for place, time in enumerate(own_times):
        candidates = [other[place] if place < len(other) else 0.0 for other in others]
        # A gain can grow without end only if its slowest lag does.
        if place == 0 and time > 0 and not integrates and math.isinf(gain.high - gain.low):
            candidates.append(math.inf)
        if time > 0 and min(candidates, default=time) < LEAST_LAG:
            candidates.append(0.0)
        times.append(_hull(time, candidates, endless))

    period = None
    if math.isfinite(own_period := _period(fit.explanation, source)):
        period = _hull(own_period, [_period(explanation, source) for explanation in explanations], endless)
    return PathRanges(gain, dead_time, tuple(times), period, _lead(fit, source) if shape.has_zero else None)


def is_sharp(interval: tuple[float, float, float]) -> bool:
    """Tells whether the interval of a value, a low and a high end is narrow beside that value."""
    value, low, high = interval
    return high - low <= 2 * SETTLED_SHARE * abs(value)


def _hull(value: float, others: Iterable[float], endless: float = math.inf) -> Range:
    """Returns the range of a value and its `others`, which is unbounded above if it passes `endless`."""
    values = [value, *others]
    high = float(np.nanmax(values))
    return Range(float(value), float(np.nanmin(values)), math.inf if high > endless else high)


def _comparable_gain(point: Point, source: int, integrates: bool, endless: float) -> float:
    """Returns a point's slope if the reported path `integrates`, and otherwise its static gain."""
    shape = point.explanation.shapes[source]
    if shape is None or not point.gain:
        return point.gain
    if not integrates and shape.lags and shape.lags[0] > endless:
        return math.copysign(math.inf, point.gain)
    if shape.integrates == integrates:
        return point.gain
    # An integrator is a lag with no bound on its gain. A lag that fits as well has the same slope, and adds nothing.
    return math.copysign(math.inf, point.gain) if shape.integrates else math.nan


def _time_constants(explanation: Explanation, source: int, without_slowest: bool) -> list[float]:
    """Returns −1 / Re p for each pole p of a path, with infinity for an integrator."""
    shape = explanation.shapes[source]
    assert shape
    unstable = [1 / root.real for root in roots_of(explanation.runaway)]
    stable = [math.inf] * shape.integrates + [-1 / root.real for root in roots_of(shape.lags)]
    return unstable + stable[without_slowest:]


def _period(explanation: Explanation, source: int) -> float:
    """Returns the period of a path's complex poles, or infinity if it has none."""
    shape = explanation.shapes[source]
    lags: Coefficients = explanation.runaway or (shape.lags if shape else ())
    frequency = max((abs(root.imag) for root in roots_of(lags)), default=0.0)
    return 2 * math.pi / frequency if frequency else math.inf


def _lead(fit: Fit, source: int) -> Range:
    """Returns Z / K, with Fieller's interval: the ratios r for which Z − r K could be 0."""
    covariance = covariance_of(Rival(fit, inflation_of(fit), is_jackknifed=True))
    first = fit.gain_place(source)
    numerator = fit.numerator(source)
    own = covariance.matrix[first : first + 2, first : first + 2]
    margin = np.outer(numerator, numerator) - NORMAL_QUANTILE**2 * own
    gain, zero = numerator
    if not margin[0, 0] > 0:
        return Range(zero / gain if gain else math.copysign(math.inf, zero), -math.inf, math.inf)
    return _hull(zero / gain, np.roots([margin[0, 0], -2 * margin[0, 1], margin[1, 1]]).real)
