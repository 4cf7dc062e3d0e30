"""The bank's NARX models, which predict all outputs from lagged values x that end in a 1:

    ŷ = W x + V tanh(U x)

With no hidden units that is an ARX model. A model is fitted to free runs of a stated horizon, which start from measured
outputs. This module chooses the rows and the first weights, and `narx_runs` gives the cost of the runs.
"""

import functools

import numpy as np
from jaxtyping import Int

from jorsl.fitting.bank.narx_runs import NarxTrial, NarxWeights, ShortRuns, lagged_outputs_of
from jorsl.fitting.solver import SolverSettings, descend
from jorsl.fitting.whitening import HIDDEN_OFFSET, HIDDEN_SLOPE, Whitening, whitening_of
from jorsl.identifiers.lags import Regressors
from jorsl.records.stored.prepared import PreparedRecord

SOLVER = SolverSettings(
    first_damping=0.1, tries=6, damping_rise=4.0, damping_fall=0.2, ridge=1e-13, tolerance=1e-4
)
"""A bank makes many short descents, so the damping moves quickly and a step is soon given up."""
OVERLAP = 3
"""The runs of a descent cover a short record this many times. Fewer are quicker, but simulate worse."""
STRETCH_PARTS = 3
"""A run, or the wait for deep lags, takes at most one of this many parts of the longest stretch, so rows remain."""
DENSE_SHARE = 0.3
"""Rows with a gap among their lags are left out, if that leaves more than this share of the measured rows."""
ROWS_PER_REGRESSOR = 2
"""It must also leave more than this many rows for each regressor, or least squares would fit the noise."""
RIDGE = 1e-13
"""This share of the normal equations' diagonal keeps them solvable, and is small enough to leave an exact fit exact."""
LARGEST_RADIUS = 1 - 1e-7
"""A stabilised model has no pole beyond this, which no record can tell from an integrator."""


class Narx:
    """The fit of one choice of regressors to a record. The runs of a descent have at most `most_rows` rows in all."""

    def __init__(self, record: PreparedRecord, regressors: Regressors, most_rows: int) -> None:
        self.record = record
        self.regressors = regressors
        self._most_rows = most_rows
        self._fed_back = lagged_outputs_of(regressors)
        self._longest_run = max(stretch.stop - stretch.start for stretch in record.slices) // STRETCH_PARTS

        t = np.arange(len(record))
        signals = np.hstack([record.u, record.bridged])
        lagged = signals[record.rows_before(t, np.array(regressors.lag)), regressors.channel]
        self._x = np.column_stack([lagged, np.ones(len(t))])

        warm_up = min(regressors.depth, max(self._fed_back.depth, self._longest_run))
        is_warm = t - record.first >= warm_up
        is_measured = np.isfinite(record.y)
        has_output = is_measured.any(axis=1)
        recent_rows = record.rows_before(t, np.arange(self._fed_back.depth + 1))
        is_complete = is_warm & is_measured[recent_rows].all(axis=(1, 2))
        if is_complete.sum() > max(DENSE_SHARE * has_output.sum(), ROWS_PER_REGRESSOR * regressors.size):
            self._is_usable = is_complete
            self._may_start = is_complete
        else:
            # The lines through the gaps stand in for the lags, and a run starts just after a measurement.
            self._is_usable = is_warm
            self._may_start = is_warm & np.roll(has_output, 1)

    def least_squares(self) -> NarxWeights:
        """Fits the ARX model that predicts best one step ahead."""
        x = self._x[self._is_usable]
        y = self.record.bridged[self._is_usable]
        gram = x.T @ x
        ridge = RIDGE * (gram.diagonal() + len(x) + 1)
        linear = np.linalg.solve(gram + np.diag(ridge), x.T @ y).T
        return NarxWeights(linear, hidden=np.zeros((0, len(gram))), output=np.zeros((len(linear), 0)))

    def radius(self, weights: NarxWeights) -> float:
        """Returns the magnitude of the largest pole of the linear part."""
        outputs = self.regressors.outputs
        fed_back = self._fed_back
        companion = np.eye(fed_back.depth * outputs, k=-outputs)
        states = (fed_back.lag - 1) * outputs + fed_back.output
        companion[:outputs, states] = weights.linear[:, fed_back.columns]
        return float(np.abs(np.linalg.eigvals(companion)).max())

    def stable(self, weights: NarxWeights) -> NarxWeights:
        """Draws an ARX model's poles into the unit circle. Scaling lag k by rᵏ scales every pole by r."""
        shrinkage = LARGEST_RADIUS / max(self.radius(weights), LARGEST_RADIUS)
        linear = weights.linear.copy()
        linear[:, self._fed_back.columns] *= shrinkage**self._fed_back.lag
        return weights._replace(linear=linear)

    def with_units(self, weights: NarxWeights, units: int, rng: np.random.Generator) -> NarxWeights:
        """Adds random hidden units to a linear model. Their output weights are zero, so they have no effect yet."""
        slopes = rng.normal(0, HIDDEN_SLOPE, (units, self.regressors.size))
        biases = rng.uniform(-HIDDEN_OFFSET, HIDDEN_OFFSET, units)
        hidden = np.column_stack([slopes, biases]) @ self._whitening.affine_matrix()
        return NarxWeights(weights.linear, hidden, output=np.zeros((len(weights.linear), units)))

    def fit(self, weights: NarxWeights, horizon: int, steps: int, rng: np.random.Generator) -> NarxWeights:
        """Lowers the error of runs of `horizon` rows, or of as many as the record has room for."""
        t = self._draw_rows(max(1, min(horizon, self._longest_run)), rng)
        if not t.size:
            return weights
        runs = ShortRuns(self.record, t, self._x[t], self._fed_back, self._whitening, weights)
        trial_at = functools.partial(NarxTrial, runs)
        return descend(trial_at, trial_at(runs.start), steps, SOLVER).weights

    def _draw_rows(self, horizon: int, rng: np.random.Generator) -> Int[np.ndarray, "horizon runs"]:
        """Draws the rows of runs that are spread evenly over the record. On a short record they overlap."""
        starts = np.flatnonzero(self._may_start[: len(self.record) - horizon + 1])
        count = min(self._most_rows, OVERLAP * len(self.record)) // horizon
        if count < len(starts):
            # One start is drawn from each of `count` equal parts.
            chosen = (np.arange(count) + rng.uniform(size=count)) * len(starts) / count
            starts = starts[chosen.astype(int)]
        return starts + np.arange(horizon)[:, None]

    @functools.cached_property
    def _whitening(self) -> Whitening:
        return whitening_of(self._x[:, :-1], self.record.y)
