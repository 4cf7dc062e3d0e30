"""The cost of a NARX model ŷ = W x + V tanh(U x) over many short free runs, and its derivatives.

The runs advance together, a row at a time, so NumPy is called once for each row of the horizon and nothing is compiled.

The weights θ are fitted in whitened coordinates, under a Gaussian prior of precision Λ. The noise level is unknown too,
so with n errors e the most probable weights minimise n log(eᵀe) + θᵀΛθ. The solver needs a positive cost, and is given

    cost(θ) = (eᵀe / n) exp(θᵀΛθ / n)
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jorsl.fitting.solver import NormalEquations, Vector
from jorsl.fitting.whitening import Whitening
from jorsl.identifiers.lags import Regressors
from jorsl.records.dead_times import independent_rows
from jorsl.records.stored.prepared import PreparedRecord

LINEAR_PRECISION = 1e-6
"""The prior on W only settles what the data leave open."""
HIDDEN_PRECISION = 1.0
"""The prior on U keeps the hidden units smooth."""
OUTPUT_PRECISION = 0.1
"""The prior on V pulls a network toward a linear model."""
CLIPPING_BOUND = 30.0
"""Predictions are clipped to this many spreads, so that a run that diverges still has a cost."""
LARGEST_EXPONENT = 100
"""The prior's exponent is capped at this, so that the cost cannot overflow."""
SMALLEST_VARIANCE = 1e-20
"""This is added to each output's error variance, so that an exact fit can be scaled by it."""
SMALLEST_COST = 1e-300
"""This is added to the mean squared error, so that one can divide by it."""


class NarxWeights(NamedTuple):
    """W, U and V."""

    linear: Float[np.ndarray, "outputs regressors+1"]
    hidden: Float[np.ndarray, "units regressors+1"]
    output: Float[np.ndarray, "outputs units"]


class LaggedOutputs(NamedTuple):
    """The regressors that a free run replaces with its own earlier predictions."""

    columns: Int[np.ndarray, " fed_back"]
    """Where each is among the regressors."""
    output: Int[np.ndarray, " fed_back"]
    lag: Int[np.ndarray, " fed_back"]
    depth: int
    """The longest lag, and at least 1."""
    places: Int[np.ndarray, " fed_back"]
    """Where each is among the flattened outputs of the rows t − depth … t − 1."""


def lagged_outputs_of(regressors: Regressors) -> LaggedOutputs:
    """Picks out the regressors that are outputs."""
    channel = np.array(regressors.channel)
    columns = np.flatnonzero(channel >= regressors.inputs)
    output = channel[columns] - regressors.inputs
    lag = np.array(regressors.lag)[columns]
    depth = regressors.output_depth
    return LaggedOutputs(columns, output, lag, depth, places=(depth - lag) * regressors.outputs + output)


class ShortRuns:
    """What the trials of one descent share: the runs over rows `t`, whose measured regressors are `x`, and the prior.

    The errors of the `start` set each output's scale and the weight of the prior.
    """

    def __init__(
        self,
        record: PreparedRecord,
        t: Int[np.ndarray, "horizon runs"],
        x: Float[np.ndarray, "horizon runs regressors+1"],
        fed_back: LaggedOutputs,
        whitening: Whitening,
        start: NarxWeights,
    ) -> None:
        self.fed_back = fed_back
        self.whitening = whitening.affine_matrix()
        self.unit = whitening.unit
        self.y = np.nan_to_num(record.y[t])
        is_in_stretch = record.first[t] == record.first[t[:1]]
        self.is_scored = np.isfinite(record.y[t]) & is_in_stretch[..., None]
        is_before_run = fed_back.lag > np.arange(len(t))[:, None]
        self.x = x.copy()
        """The regressors, with 0 for each that the run itself will supply."""
        self.x[..., fed_back.columns] *= is_before_run[:, None]

        inverse = np.linalg.inv(self.whitening)
        unit = self.unit[:, None]
        self._whitened_start = NarxWeights(
            start.linear @ inverse / unit, start.hidden @ inverse, start.output / unit
        )
        self.start = np.concatenate([part.ravel() for part in self._whitened_start])
        """The first θ."""

        _, y_hat = self.simulate(self.weights_at(self.start))
        errors = self.errors_of(y_hat)
        variance = np.sum(errors**2, axis=(0, 1)) / np.maximum(self.is_scored.sum(axis=(0, 1)), 1)
        self.error_scale = (variance + SMALLEST_VARIANCE) ** -0.5
        # Errors that are alike from row to row, or counted in several runs, are less evidence than they seem.
        scored = (errors * self.error_scale).T[self.is_scored.T]
        overcount = max(1, t.size / len(record)) * len(scored) / max(independent_rows(scored), 1)
        precisions = (LINEAR_PRECISION, HIDDEN_PRECISION, OUTPUT_PRECISION)
        self.precision = overcount * np.repeat(precisions, [part.size for part in start])

    def weights_at(self, theta: Vector) -> NarxWeights:
        """Turns a vector of whitened weights into the W, U and V that act on x itself."""
        like = self._whitened_start
        first_output = like.linear.size + like.hidden.size
        linear = theta[: like.linear.size].reshape(like.linear.shape)
        hidden = theta[like.linear.size : first_output].reshape(like.hidden.shape)
        output = theta[first_output:].reshape(like.output.shape)
        unit = self.unit[:, None]
        return NarxWeights(unit * linear @ self.whitening, hidden @ self.whitening, unit * output)

    def simulate(
        self, weights: NarxWeights
    ) -> tuple[Float[np.ndarray, "horizon units runs"], Float[np.ndarray, "depth+horizon outputs runs"]]:
        """Returns the hidden units' values, and ŷ after `depth` rows of zeros."""
        horizon, runs, outputs = self.y.shape
        depth = self.fed_back.depth
        first_layer = np.vstack([weights.linear, weights.hidden])
        last_layer = np.hstack([np.eye(outputs), weights.output])
        feedback = np.zeros((len(first_layer), depth * outputs))
        feedback[:, self.fed_back.places] = first_layer[:, self.fed_back.columns]

        # Each row holds W x above U x. The loop adds what is fed back, and turns U x into tanh(U x).
        layers = first_layer @ self.x.mT
        hidden = layers[:, outputs:]
        y_hat = np.zeros((depth + horizon, outputs, runs))
        # Most of a fit's time is the number of calls in this loop, so it works in place, through views.
        rows = zip(layers, hidden, _windows(y_hat, depth), y_hat[depth:], strict=False)
        for layer, units, past, prediction in rows:
            layer += feedback.dot(past)
            if units.size:
                np.tanh(units, units)
            last_layer.dot(layer, prediction)
        # Unlike `clip`, these also replace the NaN of a run that has overflowed.
        return np.fmin(hidden, 1), np.fmax(np.fmin(y_hat, CLIPPING_BOUND), -CLIPPING_BOUND)

    def errors_of(
        self, y_hat: Float[np.ndarray, "depth+horizon outputs runs"]
    ) -> Float[np.ndarray, "horizon runs outputs"]:
        """Returns y − ŷ, and 0 where there is nothing to score."""
        return (self.y - y_hat[self.fed_back.depth :].mT) * self.is_scored


class NarxTrial:
    """The runs under one vector of whitened weights, as a `Trial` for the solver."""

    def __init__(self, runs: ShortRuns, theta: Vector) -> None:
        self._runs = runs
        self.theta = theta
        self.weights = runs.weights_at(theta)
        self._hidden, self._y_hat = runs.simulate(self.weights)
        self.errors = runs.errors_of(self._y_hat) * runs.error_scale
        self._mean_square = float(np.mean(self.errors**2)) + SMALLEST_COST
        exponent = runs.precision @ theta**2 / self.errors.size
        self.cost = self._mean_square * np.exp(min(exponent, LARGEST_EXPONENT))

    def normal_equations(self) -> NormalEquations:
        """With σ² = eᵀe / n, these are H = JᵀJ + σ²Λ and g = Jᵀe − σ²Λθ, both times cost / eᵀe."""
        runs = self._runs
        horizon = len(self.errors)
        # The leading rows of zeros stay in J, since leaving them out would copy it.
        sensitivities = self.sensitivities()
        sensitivities[:, -horizon:] *= (runs.is_scored * runs.error_scale).swapaxes(0, 1)[..., None]
        errors = np.zeros(sensitivities.shape[:-1])
        errors[:, -horizon:] = self.errors.swapaxes(0, 1)

        jacobian = sensitivities.reshape(-1, len(self.theta))
        penalty = self._mean_square * runs.precision
        curvature = jacobian.T @ jacobian + np.diag(penalty)
        downhill = errors.ravel() @ jacobian - penalty * self.theta
        scale = self.cost / self._mean_square / self.errors.size
        return NormalEquations(scale * curvature, scale * downhill)

    def sensitivities(self) -> Float[np.ndarray, "runs rows outputs weights"]:
        """Returns S = dŷ/dθ, after `depth` rows of zeros unless the horizon is 1.

        S[t] = ∂ŷ[t]/∂θ + Σₖ ∂ŷ[t]/∂ŷ[t−k] S[t−k]
        """
        horizon, runs, outputs = self.errors.shape
        fed_back = self._runs.fed_back
        rows = 1 if horizon == 1 else fed_back.depth + horizon
        sensitivities = np.zeros((runs, rows, outputs, len(self.theta)))
        by_row = sensitivities[:, -horizon:].swapaxes(0, 1)
        by_unit_input = self.weights.output * (1 - self._hidden.mT[:, :, None, :] ** 2)
        self._write_partials(by_row, by_unit_input)
        if horizon == 1:
            return sensitivities

        linear = self.weights.linear[:, fed_back.columns]
        hidden = self.weights.hidden[:, fed_back.columns]
        feedback = np.zeros((horizon, runs, outputs, fed_back.depth * outputs))
        feedback[..., fed_back.places] = linear + by_unit_input @ hidden
        pasts = _windows(sensitivities, fed_back.depth).swapaxes(0, 1)
        for row, gains, past in zip(by_row, feedback, pasts, strict=False):
            row += gains @ past
        return sensitivities

    def _write_partials(
        self,
        partials: Float[np.ndarray, "horizon runs outputs weights"],
        by_unit_input: Float[np.ndarray, "horizon runs outputs units"],
    ) -> None:
        """Writes ∂ŷ/∂θ, for fixed regressors, into an array of zeros. `by_unit_input` is ∂ŷ/∂(U x)."""
        runs = self._runs
        fed_back = runs.fed_back
        source_rows = fed_back.depth + np.arange(len(partials))[:, None] - fed_back.lag
        predictions = self._y_hat[source_rows, fed_back.output].mT
        z = runs.x @ runs.whitening.T + predictions @ runs.whitening.T[fed_back.columns]

        first_hidden = self.weights.linear.size
        first_output = first_hidden + self.weights.hidden.size
        by_linear = partials[..., :first_hidden]
        by_hidden = partials[..., first_hidden:first_output]
        by_output = partials[..., first_output:]
        units, size = self.weights.hidden.shape
        np.einsum("trou,trz->trouz", by_unit_input, z, out=by_hidden.reshape(*by_unit_input.shape, size))
        # Each output depends on its own row of W and of V alone.
        for k, unit in enumerate(runs.unit):
            by_linear[:, :, k, k * size : (k + 1) * size] = unit * z
            by_output[:, :, k, k * units : (k + 1) * units] = unit * self._hidden.mT


def _windows(
    rows: Float[np.ndarray, "*batch rows outputs width"], depth: int
) -> Float[np.ndarray, "*batch windows depth*outputs width"]:
    """Returns a view of every `depth` consecutive rows in turn, so later writes to `rows` show through it."""
    *batch, _, outputs, width = rows.shape
    flat = rows.reshape(*batch, -1, width)
    return sliding_window_view(flat, depth * outputs, axis=-2)[..., ::outputs, :, :].mT
