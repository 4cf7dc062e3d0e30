"""Which simulators a bank holds, and how each is fitted."""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, Int

from jorsl.fitting.bank.narx import Narx, NarxWeights
from jorsl.fitting.bank.output_error import Features, OutputError
from jorsl.fitting.solver import Vector
from jorsl.identifiers.lags import Lags, Regressors, regressors_of
from jorsl.records.dead_times import LONGEST_DEAD_TIME
from jorsl.records.stored.prepared import PreparedRecord
from jorsl.simulators.bank import HORIZONS, FittedBank
from jorsl.simulators.filters import ORDER, FittedFilters, features
from jorsl.simulators.interface import FittedMembers
from jorsl.simulators.networks import MAX_OUTPUT_LAG, FittedNetworks, places_of
from jorsl.simulators.paths import FittedPaths

DelaysByOutput = Int[np.ndarray, "outputs inputs"]
"""In rows. An input that is left out has −1."""


class FilterChoice(NamedTuple):
    order: int
    curved: bool = False
    """Whether tanh functions of each input are further inputs."""


class NetworkChoice(NamedTuple):
    order: int | None
    """The number of lags of every channel, or None for the model's own lags."""
    units: int = 0
    horizon: int = 1
    """The length of the runs whose error is minimised."""


FILTERS = (
    # The mean, for records that nothing explains.
    FilterChoice(0),
    # Noisy, slow, integrating and coarsely read plants, on which one-step least squares is biased.
    *(FilterChoice(order) for order in (1, 2, 3, 4)),
    # Valves and other static curves.
    *(FilterChoice(order, curved=True) for order in (1, 2, 3)),
)
MAY_BE_UNSTABLE = NetworkChoice(None)
"""This ARX model alone is not made stable, since the plant may be unstable too."""
NETWORKS = (
    # Clean, resonant and coupled plants.
    *(NetworkChoice(order) for order in (1, 2, 4, MAX_OUTPUT_LAG)),
    MAY_BE_UNSTABLE,
    # Coupled plants under noise.
    *(NetworkChoice(order, horizon=64) for order in (2, None)),
    # Nonlinear feedback.
    *(NetworkChoice(order, units=8, horizon=96) for order in (1, 2, 4, None)),
)

MAX_CHANNELS = 24
"""A model with more inputs and outputs than this has no bank, since each fit would take minutes."""
MAX_REGRESSORS = 120
"""Nor has one with more regressors than this, and no member reads more."""
MIN_REGRESSORS = 40
"""Every member has room for at least this many regressors, so that most models share one compiled program."""
REGRESSORS_PER_CHANNEL = 10
"""With many channels, it has room for this many of each."""
ROWS_PER_REGRESSOR = 5
"""A network's order is cut until the record has this many rows for each of its regressors."""

CURVES = 3
"""The number of tanh functions of each input: one for each end of its range, and one for the middle."""
KNOT_QUANTILES = (0.01, 0.99)
"""Those functions are spread between these quantiles, so that a few stray values do not move them."""
MAX_CURVED_INPUTS = 8
"""With more inputs than this no filter has curves, since they would take too many weights."""
LEAST_RANGE = 1e-6
"""A channel that never moved is given a range of this many spreads, so that nothing is divided by 0."""
LEAST_NOISE_SHARE = 1e-3
"""At least this share of a filter's residual is taken for white noise, so that no measurement is trusted wholly."""
LEAST_NOISE = 1e-12
"""This variance is added to that noise, so that a Kalman filter can run on an exact fit."""

MAX_DESCENDED_WEIGHTS = 600
"""A larger network is left at its least-squares start, since a step costs the square of its weights."""
STEP_OPERATIONS = 1e8
"""A step of a network's descent takes about this many operations, which sets the number of rows that it draws."""
STEP_ROWS = (1000, 4000)
"""The least and the most rows that it draws."""
WARM_UP = ((1, 15), (8, 10))
"""A new network first takes steps on these short horizons, as (horizon, steps): long runs would lead it nowhere."""
NONLINEAR_STEPS = 10
"""Then it takes this many on its own horizon in each fit, and the fits of successive folds add up."""
LINEAR_STEPS = 8
"""A linear model starts anew from least squares in each fit, which is near enough for this many."""
UNBOUNDED = 1e30
"""The bound of a network that cannot diverge. It is finite in float32 too."""


class BankSettings(NamedTuple):
    """What a model says of its bank."""

    lags: Lags
    shortest: tuple[int, ...]
    """The least delay allowed to each input, or −1 to leave it out."""
    is_linear: bool
    seed: int

    def longest_input_lag(self) -> int:
        """Returns the furthest that any fit can read back, whichever dead times it finds."""
        after_dead_time = max(self.shortest, default=0) + LONGEST_DEAD_TIME + MAX_OUTPUT_LAG
        of_own_lags = np.max(self.lags.nk, initial=0) + np.max(self.lags.nb, initial=0)
        return int(max(after_dead_time, of_own_lags))


def suits_bank(regressors: Regressors) -> bool:
    """Tells whether a model with these regressors is small enough to have a bank."""
    return (
        regressors.inputs + regressors.outputs <= MAX_CHANNELS
        and regressors.size <= MAX_REGRESSORS
        and regressors.output_depth <= MAX_OUTPUT_LAG
    )


def highest_order(regressors: Regressors) -> int:
    """Returns how many lags of every channel a member has room for, in the bank of a model with these regressors."""
    return min(MAX_OUTPUT_LAG, _room_for(regressors) // (regressors.inputs + regressors.outputs))


def _room_for(regressors: Regressors) -> int:
    """Returns how many regressors each member has room for."""
    channels = regressors.inputs + regressors.outputs
    return max(
        int(np.clip(REGRESSORS_PER_CHANNEL * channels, MIN_REGRESSORS, MAX_REGRESSORS)), regressors.size
    )


class _KindFitter(Protocol):
    """Fits all members of one of the bank's `MEMBER_KINDS`."""

    def fit(self, record: PreparedRecord) -> FittedMembers: ...


class MemberFitter:
    """Fits the members to ever more of one record, each fit starting from the last."""

    def __init__(self, record: PreparedRecord, settings: BankSettings, delays: DelaysByOutput) -> None:
        self._fitters: dict[str, _KindFitter] = {
            "filters": _FilterFitter(record, settings, delays),
            "networks": _NetworkFitter(record, settings, delays),
        }

    def fit(self, record: PreparedRecord) -> FittedBank:
        """Returns the bank, with equal weights and no trimming."""
        members = {kind: fitter.fit(record) for kind, fitter in self._fitters.items()}
        # The process model keeps its place empty until the vote is over.
        members["paths"] = FittedPaths.idle(record.u.shape[1], record.y.shape[1])
        count = sum(kind.size for kind in members.values())
        weights = np.full((len(HORIZONS), count, record.y.shape[1]), 1 / count)
        return FittedBank(record.u.shape[1], members, weights)


class _FilterFitter:
    """Fits each of the `FILTERS` to each output."""

    def __init__(self, record: PreparedRecord, settings: BankSettings, delays: DelaysByOutput) -> None:
        self._delays = delays
        may_curve = not settings.is_linear and record.u.shape[1] <= MAX_CURVED_INPUTS
        self._choices = [choice for choice in FILTERS if may_curve or not choice.curved]
        low, high = np.quantile(record.u, KNOT_QUANTILES, axis=0)
        self._knots = low[:, None] + (high - low)[:, None] * (np.arange(CURVES) + 0.5) / CURVES
        self._width = np.maximum(high - low, LEAST_RANGE) / CURVES
        self._latest_fits: dict[tuple[FilterChoice, int], Vector] = {}

    def fit(self, record: PreparedRecord) -> FittedFilters:
        phi = features(self._knots, self._width, record.u, np)
        # Between a few levels, counted to a tenth of a spread, nothing says how an input's curve runs.
        has_few_levels = np.array([len(np.unique(u.round(1))) <= CURVES + 1 for u in record.u.T], bool)
        phi[:, has_few_levels, 1:] = 0
        outputs = range(record.y.shape[1])
        filters = [
            _stacked([self._filter(choice, record, phi, k) for k in outputs]) for choice in self._choices
        ]
        return FittedFilters(**_stacked(filters), knots=self._knots, width=self._width)

    def _filter(
        self, choice: FilterChoice, record: PreparedRecord, phi: Features, output: int
    ) -> dict[str, Any]:
        """Returns one filter's fields. With an order of 0, or too few rows, the filter is the output's mean."""
        delays = self._delays[output]
        numerator = np.zeros((*phi.shape[1:], ORDER + 1))
        feedback = np.zeros(ORDER)
        problem = OutputError(record, phi if choice.curved else phi[..., :1], output, delays, choice.order)
        if choice.order and problem.has_enough_rows:
            fit = problem.fit(self._starts(choice, output))
            self._latest_fits[choice, output] = fit.theta
            taps, offset = fit.numerators()
            numerator[:, : taps.shape[1], : taps.shape[2]] = taps
            feedback[: choice.order] = -fit.denominator[1:]
            residual = fit.residual
            spacing = float(np.median(np.diff(problem.rows)))
            rows = problem.rows[np.concatenate(problem.ages) >= ORDER, None]
            moves = fit.simulated[rows - np.arange(ORDER)] - fit.simulated[rows]
        else:
            y = record.y[np.isfinite(record.y[:, output]), output]
            offset = y.mean() if y.size else 0.0
            residual = y - offset
            spacing = len(record) / max(len(y), 1)
            moves = np.zeros((0, ORDER))

        persistence, disturbance, noise = _disturbance_in(residual, spacing)
        # A first state is at any level, and moves about as much as the fitted run did.
        prior = np.zeros((ORDER + 1, ORDER + 1))
        prior[:ORDER, :ORDER] = 1 + moves.T @ moves / max(len(moves), 1)
        prior[-1, -1] = disturbance
        return {
            "delay": np.maximum(delays, 0),
            "numerator": numerator,
            "offset": offset,
            "feedback": feedback,
            "persistence": persistence,
            "drift": np.eye(ORDER + 1)[-1] * disturbance * (1 - persistence**2),
            "noise": noise,
            "prior": prior,
        }

    def _starts(self, choice: FilterChoice, output: int) -> list[Vector]:
        """Returns the latest fits of this filter, of that with one pole fewer, and of that with no curves."""
        related = dict.fromkeys(
            [choice, choice._replace(order=choice.order - 1), choice._replace(curved=False)]
        )
        return [self._latest_fits[other, output] for other in related if (other, output) in self._latest_fits]


def _disturbance_in(residual: Float[np.ndarray, " rows"], spacing: float) -> tuple[float, float, float]:
    """Explains a residual as a first-order disturbance under white noise: returns its pole and the two variances.

    With a pole ρ and a variance σ², the autocovariance at a lag k ≥ 1 is cₖ = σ²ρᵏ, so that ρ² = c₃ / c₁. The
    residual's values lie `spacing` rows apart, and the pole that is returned is that of one row.
    """
    count = max(len(residual), 1)
    c0, c1, c3 = (residual[lag:] @ residual[: max(len(residual) - lag, 0)] / count for lag in (0, 1, 3))
    if c1 <= 0:
        return 0.0, 0.0, c0 + LEAST_NOISE
    pole = max(np.sqrt(np.clip(c3 / c1, 0, 1)), c1 / c0)
    disturbance = c1 / pole
    return pole ** (1 / spacing), disturbance, max(c0 - disturbance, LEAST_NOISE_SHARE * c0) + LEAST_NOISE


class _NetworkFitter:
    """Fits each of the `NETWORKS` to all outputs together."""

    def __init__(self, record: PreparedRecord, settings: BankSettings, delays: DelaysByOutput) -> None:
        self._own_lags = settings.lags
        self._delays = delays.min(axis=0)
        self._rng = np.random.default_rng(settings.seed)
        self._choices = [choice for choice in NETWORKS if not (settings.is_linear and choice.units)]
        self._inputs = record.u.shape[1]
        self._outputs = record.y.shape[1]
        own_regressors = regressors_of(settings.lags, self._inputs, self._outputs)
        self._room = _room_for(own_regressors)
        self._highest_order = highest_order(own_regressors)
        self._latest_fits: dict[tuple[NetworkChoice, Lags], NarxWeights] = {}

    def fit(self, record: PreparedRecord) -> FittedNetworks:
        return _stacked([self._network(choice, record) for choice in self._choices])

    def _network(self, choice: NetworkChoice, record: PreparedRecord) -> FittedNetworks:
        """Returns one network, padded to the size that all share."""
        lags = self._lags(choice, len(record))
        regressors = regressors_of(lags, self._inputs, self._outputs)
        weight_count = (choice.units + self._outputs) * (regressors.size + 1) + choice.units * self._outputs
        step_rows = np.clip(STEP_OPERATIONS / (self._outputs * weight_count**2), *STEP_ROWS)
        narx = Narx(record, regressors, int(step_rows))

        weights = narx.least_squares()
        is_descended = choice.horizon > 1 and weight_count <= MAX_DESCENDED_WEIGHTS
        if is_descended and choice.units:
            start = self._latest_fits.get((choice, lags)) or self._new_network(narx, weights, choice.units)
            weights = narx.fit(start, choice.horizon, NONLINEAR_STEPS, self._rng)
            self._latest_fits[choice, lags] = weights
        elif is_descended:
            weights = narx.fit(narx.stable(weights), choice.horizon, LINEAR_STEPS, self._rng)
        is_linear = not weights.hidden.size
        if is_linear and choice != MAY_BE_UNSTABLE:
            weights = narx.stable(weights)

        # One that could diverge may pass the range of its outputs by that range's own width.
        low = record.bridged.min(axis=0)
        high = record.bridged.max(axis=0)
        margin = UNBOUNDED if is_linear and narx.radius(weights) <= 1 else high - low + LEAST_RANGE
        columns = self._room + 1
        units = max(other.units for other in self._choices)
        return FittedNetworks(
            places=_padded(places_of(regressors), columns),
            linear=_padded(weights.linear, self._outputs, columns),
            hidden=_padded(weights.hidden, units, columns),
            output=_padded(weights.output, self._outputs, units),
            low=low - margin,
            high=high + margin,
        )

    def _lags(self, choice: NetworkChoice, rows: int) -> Lags:
        if choice.order is None:
            return self._own_lags
        channels = self._inputs + self._outputs
        order = max(1, min(choice.order, self._highest_order, rows // (ROWS_PER_REGRESSOR * channels)))
        is_used = self._delays >= 0
        return Lags(order, tuple(order * is_used), tuple(np.maximum(self._delays, 0)))

    def _new_network(self, narx: Narx, linear: NarxWeights, units: int) -> NarxWeights:
        weights = narx.with_units(linear, units, self._rng)
        for horizon, steps in WARM_UP:
            weights = narx.fit(weights, horizon, steps, self._rng)
        return weights


def _stacked(parts: list[Any]) -> Any:
    """Stacks pytrees of one structure along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """Pads an array with zeros at the end of each axis, to this shape."""
    return np.pad(array, [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=True)])
