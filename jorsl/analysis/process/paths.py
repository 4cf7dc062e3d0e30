"""Converts what was fitted, in scaled units and rows, to the paths that users are given."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorsl.analysis.process.estimate import Estimate
from jorsl.analysis.process.report import Path
from jorsl.fitting.process.fit import Fit
from jorsl.fitting.process.intervals.ranges import PathRanges, Range, is_sharp
from jorsl.fitting.process.shapes import Coefficients
from jorsl.model.model import Model

SLIGHT_EFFECT = 0.25
"""A gain is also settled, as small, if at its largest the input's range moves the output by this share of its own."""
UNKNOWN_TIME = Range(0.0, 0.0, math.inf)


class Pair(NamedTuple):
    """One input and one output of a model, by their places."""

    model: Model
    source: int
    output: int

    @property
    def gain_unit(self) -> float:
        """The physical gain that is 1 in scaled units."""
        spread = self.model.scaling.spread
        return spread[len(self.model.inputs) + self.output] / spread[self.source]


def unfitted(bounds: Float[np.ndarray, "2"]) -> PathRanges:
    """Returns the numbers of a path of which nothing is known but the bounds on its gain."""
    low, high = bounds.tolist()
    return PathRanges(Range(min(max(0.0, low), high), low, high), UNKNOWN_TIME, (), None, None)


def unsettled(ranges: PathRanges, bounds: Float[np.ndarray, "2"]) -> PathRanges:
    """Returns the same values with no bounds but those that were stated."""

    def unbounded(time: Range) -> Range:
        return Range(time.value, 0.0, math.inf) if time.value >= 0 else Range(time.value, -math.inf, 0.0)

    return PathRanges(
        gain=Range(ranges.gain.value, *bounds.tolist()),
        dead_time=unbounded(ranges.dead_time),
        time_constants=tuple(map(unbounded, ranges.time_constants)),
        period=ranges.period and unbounded(ranges.period),
        lead=ranges.lead and Range(ranges.lead.value, -math.inf, math.inf),
    )


def with_drift(ranges: PathRanges, share: float, bounds: Float[np.ndarray, "2"]) -> PathRanges:
    """Widens the interval of a gain that a drift has moved by this share, since the drift may not have been steady."""
    if not share:
        return ranges
    value, low, high = ranges.gain
    reach = abs(share * value)
    return ranges._replace(gain=Range(value, max(low - reach, bounds[0]), min(high + reach, bounds[1])))


def path_of(pair: Pair, ranges: PathRanges, fit: Fit | None) -> Path:
    """Returns the path with these numbers, and with the transfer function that the fit has for it, if any."""
    dt = pair.model.dt or 1.0
    shape = fit.explanation.shapes[pair.source] if fit else None
    integrates = bool(shape and shape.integrates)
    gain_unit = pair.gain_unit / dt if integrates else pair.gain_unit
    numerator = np.array([ranges.gain.value])
    denominator = np.ones(1)
    explained = 0.0
    if fit and shape:
        numerator = _in_seconds(fit.numerator(pair.source), dt)
        denominator = np.convolve(_factor(shape.lags, dt), _factor(fit.explanation.runaway, -dt))
        denominator = np.append(denominator, [0.0] * integrates)
        others = [source for source in fit.sources if source != pair.source]
        explained = max(explained_share(fit, fit.sources) - explained_share(fit, others), 0.0)

    def in_time(time: Range) -> Estimate:
        return _times(time, dt)

    return Path(
        input=pair.model.inputs[pair.source],
        output=pair.model.outputs[pair.output],
        gain=_times(ranges.gain, gain_unit),
        dead_time=in_time(ranges.dead_time),
        time_constants=tuple(map(in_time, ranges.time_constants)),
        period=in_time(ranges.period) if ranges.period else None,
        lead=in_time(ranges.lead) if ranges.lead else None,
        numerator=gain_unit * numerator,
        denominator=denominator,
        integrates=integrates,
        is_settled=is_sharp(ranges.gain)
        or (fit is not None and not integrates and _is_slight(fit, pair, ranges.gain)),
        explained=explained,
        time_unit="s" if pair.model.dt else "samples",
    )


def _is_slight(fit: Fit, pair: Pair, gain: Range) -> bool:
    input_range = float(np.ptp(fit.problem.record.u[:, pair.source]))
    largest = max(abs(gain.low), abs(gain.high))
    return bool(input_range and largest * input_range <= SLIGHT_EFFECT * np.ptp(fit.problem.y))


def explained_share(fit: Fit, sources: list[int]) -> float:
    """Returns the share of the output's variance that these inputs' paths explain, in free run, or 0 if they harm.

    Each stretch has a level of its own, as it has in any run that starts from measured outputs.
    """
    y = fit.problem.y
    # An integrator's drift is the plant's own.
    error = y - (fit.levels - fit.trend) - sum(map(fit.effect, sources))
    left, total = (sum(one[part].var() * len(one[part]) for part in fit.problem.parts) for one in (error, y))
    return max(1 - float(left / total), 0.0) if sources and total else 0.0


def _times(numbers: Range, unit: float) -> Estimate:
    return Estimate(*(float(number * unit) for number in numbers))


def _factor(coefficients: Coefficients, dt: float) -> Float[np.ndarray, " order+1"]:
    """Returns 1 + a₁s + a₂s² in seconds. A negative `dt` mirrors its roots."""
    return _in_seconds(np.array([1.0, *coefficients]), dt)


def _in_seconds(lowest_first: Float[np.ndarray, " order+1"], dt: float) -> Float[np.ndarray, " order+1"]:
    """Converts a polynomial in s from rows to seconds, and puts its highest power first."""
    return (lowest_first * dt ** np.arange(len(lowest_first)))[::-1]
