"""The free run of a predictor ŷ = f(θ, x), and its derivatives with respect to θ.

Earlier predictions are among the regressors x, so the sensitivity S[t] = dŷ[t]/dθ obeys

    S[t] = ∂f/∂θ + Σₖ ∂f/∂ŷ[t−k] S[t−k]

The runs are few and long, so both recursions are compiled loops. Rows go through them in blocks of one size, so that
one program serves every record and every horizon.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jorsl import xla
from jorsl.fitting.refine.regression import Regression
from jorsl.fitting.solver import Vector
from jorsl.identifiers.lags import Regressors

BLOCK = 1024
"""A block holds this many predictions, of all outputs together. The cost of a call is spread over them."""
CLIPPING_BOUND = 100.0
"""Predictions are clipped to this times the outputs' size, so that a run that diverges still has a cost."""
MAX_WRITTEN_OUT = 32
"""A product of matrices with up to this many terms is quicker written out, since it then fits in one kernel."""
REGRESSOR_PADDING = 24
"""The regressors are padded to a multiple of this, so that other lags share a program."""
LAG_PADDING = 10
"""The predictions that a run keeps are padded to a multiple of this many rows, for the same reason."""

Errors = Float[np.ndarray, "rows outputs"]
Jacobian = Float[np.ndarray, "rows*outputs weights"]
RegressorRows = Float[np.ndarray, "rows regressors"]
ByWeights = Float[np.ndarray, "rows outputs weights"]
ByRegressors = Float[np.ndarray, "rows outputs regressors"]
PredictFn = Callable[[PyTree, Float[Array, " regressors"]], Float[Array, " outputs"]]


class PredictorParts(NamedTuple):
    """What a free run needs of a predictor."""

    params_of: Callable[[Vector], PyTree]
    """Turns θ into the parameters that `run_block` takes."""
    run_block: Callable[..., Any]
    """The predictor's `block_program`."""
    differentiate: Callable[[Vector, RegressorRows, ByWeights], ByRegressors]
    """From θ and x, returns ∂f/∂x and writes ∂f/∂θ into its last argument. It may skip entries that are always 0."""


class RunErrors(NamedTuple):
    """The errors of a free run, and their Jacobian on demand."""

    errors: Errors
    """y − ŷ, and 0 where y is missing."""
    jacobian: Callable[[], Jacobian]
    """Computes dŷ/dθ, and 0 where y is missing."""


class _SimulatedBlock(NamedTuple):
    """One block of a free run. The last is padded to the size of the others."""

    x: Float[Array, "rows padded"]
    """The regressors, with the run's own predictions among them."""
    age: Int[np.ndarray, " rows"]
    y_hat: Float[np.ndarray, "rows outputs"]


class _Feedback(NamedTuple):
    """For each padded regressor, the earlier prediction that takes its place. Both are 0 for one that is no output."""

    lag: Int[np.ndarray, " padded"]
    back: Int[np.ndarray, " padded"]
    """How far the prediction is from the end of the latest ones, flattened."""


class FreeRun:
    """A predictor with its outputs fed back. Use it under `float64`.

    Args:
        predictor: f(θ, x), which JAX then compiles and differentiates. Code that knows the predictor's form can give
            its `PredictorParts` instead, and so avoid compiling programs for each shape.
        regressors: Says which of x are lagged outputs.
    """

    def __init__(self, predictor: PredictFn | PredictorParts, regressors: Regressors) -> None:
        if not isinstance(predictor, PredictorParts):
            predictor = _parts_by_autodiff(predictor, regressors.size)
        self._parts = predictor
        self._regressors = regressors
        self._block_rows = max(BLOCK // regressors.outputs, 1)
        self._memory = memory_of(regressors)
        output = np.array(regressors.channel) - regressors.inputs
        lag = np.where(output >= 0, regressors.lag, 0)
        back = np.where(output >= 0, lag * regressors.outputs - output, 0)
        self._feedback = _Feedback(padded(lag), padded(back))

    def errors(self, weights: Vector, regression: Regression) -> Errors:
        """Returns y − ŷ over the runs of `regression`, and 0 where y is missing."""
        return self.over(weights, regression).errors

    def over(self, weights: Vector, regression: Regression) -> RunErrors:
        """Simulates the runs of `regression`, and keeps what their Jacobian would need."""
        blocks = list(self._simulate_blocks(weights, regression))
        y_hat = np.concatenate([block.y_hat for block in blocks])[: len(regression.y)]
        is_missing = np.isnan(regression.y)
        errors = np.where(is_missing, 0, regression.y - y_hat)
        return RunErrors(errors, functools.partial(self._jacobian, weights, blocks, is_missing.ravel()))

    def _simulate_blocks(self, weights: Vector, regression: Regression) -> Iterator[_SimulatedBlock]:
        """Runs each block in turn, from the predictions that the one before it left."""
        params = self._parts.params_of(weights)
        bound = CLIPPING_BOUND * np.fmax.reduce(np.abs(regression.y), axis=None, initial=1)
        past = padded(np.zeros(self._memory), LAG_PADDING * self._regressors.outputs)
        for first in range(0, len(regression.x), self._block_rows):
            count = min(len(regression.x) - first, self._block_rows)
            measured = np.zeros((self._block_rows, len(self._feedback.lag)))
            measured[:count, : self._regressors.size] = regression.x[first : first + count]
            age = np.zeros(self._block_rows, int)
            age[:count] = regression.age[first : first + count]
            past, (x, y_hat) = self._parts.run_block(params, self._feedback, past, measured, age, bound)
            yield _SimulatedBlock(x, age, np.asarray(y_hat))

    def _jacobian(
        self, weights: Vector, blocks: list[_SimulatedBlock], is_missing: Bool[np.ndarray, " rows*outputs"]
    ) -> Jacobian:
        """Carries the sensitivities through the blocks of a run."""
        memory = self._memory
        block_shape = (self._block_rows, self._regressors.outputs)
        block_size = self._block_rows * self._regressors.outputs
        fed_back = np.flatnonzero(self._feedback.lag)
        lag = self._feedback.lag[fed_back]
        places = memory - self._feedback.back[fed_back]

        jacobian = np.empty((len(is_missing), len(weights)))
        # The previous block's last sensitivities are followed by this block's ∂f/∂θ.
        slopes = np.zeros((memory + block_size, len(weights)))
        by_weights = slopes[memory:].reshape(*block_shape, -1)
        gains = np.zeros((*block_shape, memory))
        for first, block in zip(range(0, len(jacobian), block_size), blocks, strict=True):
            x = np.asarray(block.x)[:, : self._regressors.size]
            by_regressors = self._parts.differentiate(weights, x, by_weights)
            # A lagged output from before the run is a measurement, which no weight moves.
            is_predicted = lag <= block.age[:, None]
            gains[..., places] = np.where(is_predicted[:, None], by_regressors[..., fed_back], 0)
            sensitivities = np.asarray(_carry_program()(slopes, gains))
            count = min(len(jacobian) - first, block_size)
            jacobian[first : first + count] = sensitivities[memory : memory + count]
            slopes[:memory] = sensitivities[-memory:]
        jacobian[is_missing] = 0
        return jacobian


def memory_of(regressors: Regressors) -> int:
    """Counts the latest predictions that a free run must keep, of all outputs together."""
    return regressors.output_depth * regressors.outputs


def padded(
    x: Float[np.ndarray, "*batch size"], multiple: int = REGRESSOR_PADDING
) -> Float[np.ndarray, "*batch padded"]:
    """Appends zeros to the last axis, up to a multiple of that size."""
    zeros = np.zeros((*x.shape[:-1], -x.shape[-1] % multiple), x.dtype)
    return np.concatenate([x, zeros], axis=-1)


def block_program(predictor: PredictFn) -> Callable[..., Any]:
    """Compiles one block of free run, for a predictor that takes padded regressors.

    The program returns the latest predictions, and each row's regressors and ŷ.
    """

    def run_block(
        params: PyTree,
        feedback: _Feedback,
        past: Float[Array, " memory"],
        measured: Float[Array, "rows padded"],
        ages: Int[Array, " rows"],
        bound: Float[Array, ""],
    ) -> tuple[Array, tuple[Array, Array]]:
        def step(past: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            x, age = row
            is_predicted = (feedback.lag > 0) & (feedback.lag <= age)
            x = jnp.where(is_predicted, past[-feedback.back], x)
            y_hat = jnp.clip(jnp.nan_to_num(predictor(params, x), nan=bound), -bound, bound)
            return jnp.concatenate([past[len(y_hat) :], y_hat]), (x, y_hat)

        return xla.as_one_kernel(lambda past: jax.lax.scan(step, past, (measured, ages)), past)

    return _compiled(run_block)


def _parts_by_autodiff(predictor: PredictFn, size: int) -> PredictorParts:
    """Makes the parts of any predictor of `size` regressors. Each is compiled when it is first called."""
    partials = _compiled(jax.vmap(jax.jacrev(predictor, argnums=(0, 1)), in_axes=(None, 0)))

    def predict_from_padded(weights: Array, x: Array) -> Array:
        return predictor(weights, x[:size])

    def differentiate(weights: Vector, x: RegressorRows, by_weights: ByWeights) -> ByRegressors:
        by_weights[:], by_regressors = partials(weights, x)
        return np.asarray(by_regressors)

    return PredictorParts(lambda weights: weights, block_program(predict_from_padded), differentiate)


def _carry(
    slopes: Float[Array, "memory+rows*outputs weights"], gains: Float[Array, "rows outputs memory"]
) -> Float[Array, "memory+rows*outputs weights"]:
    """Turns a block's ∂f/∂θ, which follow the latest sensitivities, into its S. The `gains` are ∂f/∂ŷ[t−k]."""
    rows, outputs, memory = gains.shape

    def step(row: Array, slopes: Array) -> Array:
        window = jax.lax.dynamic_slice_in_dim(slopes, row * outputs, memory + outputs)
        if memory <= MAX_WRITTEN_OUT:
            terms = (gains[row, :, k, None] * window[k] for k in range(memory))
            sensitivity = xla.stored(sum(terms, window[memory:]))
        else:
            sensitivity = window[memory:] + gains[row] @ window[:memory]
        return jax.lax.dynamic_update_slice_in_dim(slopes, sensitivity, memory + row * outputs, 0)

    return xla.as_one_kernel(lambda slopes: jax.lax.fori_loop(0, rows, step, slopes), slopes)


@functools.cache
def _carry_program() -> Callable[..., Any]:
    return _compiled(_carry)


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles `function` to run on whichever thread calls it, so that fits can run side by side."""
    jitted = xla.jit(function, xla.WIDE_LOOP)

    def on_this_thread(*args: Any) -> Any:
        with jax.default_device(xla.calling_thread_device()):
            return jitted(*args)

    return on_this_thread
