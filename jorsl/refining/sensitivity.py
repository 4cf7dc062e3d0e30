"""The free run of a predictor ŷ = f(θ, x), and its derivatives with respect to θ.

Earlier predictions are among the regressors x, so the sensitivity S[t] = dŷ[t]/dθ obeys

    S[t] = ∂f/∂θ + Σₖ ∂f/∂ŷ[t−k] S[t−k]

Rows go in blocks of one size, so that one compiled program serves every record and every horizon.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jorsl import xla
from jorsl.records.lags import Regressors
from jorsl.refining.regression import Regression

BLOCK = 1024
"""Predictions in a block, of all outputs together."""
LEASH = 100.0
"""Predictions are clipped to this times the outputs' size, so that a run that diverges still has a cost."""
WRITTEN_OUT = 32
"""A product of matrices with up to this many terms is quicker written out, since it then fits in one kernel."""

Vector = Float[np.ndarray, " weights"]
Errors = Float[np.ndarray, "rows outputs"]
Predictor = Callable[[Float[Array, " weights"], Float[Array, " regressors"]], Float[Array, " outputs"]]


def memory_of(regressors: Regressors) -> int:
    """How many of the latest predictions a free run must keep, of all outputs together."""
    lags = np.array(regressors.lag)[np.array(regressors.channel) >= regressors.inputs]
    return int(lags.max(initial=1)) * regressors.outputs


def _on_this_thread(jitted: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        with jax.default_device(xla.calling_thread_device()):
            return jitted(*args)

    return call


class FreeRun:
    """`predictor` with its outputs fed back. Use it under `float64`."""

    def __init__(self, predictor: Predictor, regressors: Regressors) -> None:
        self._predictor, self._outputs, self._rows = (
            predictor,
            regressors.outputs,
            max(BLOCK // regressors.outputs, 1),
        )
        output, lag = np.array(regressors.channel) - regressors.inputs, np.array(regressors.lag)
        # The regressors end with the lagged outputs, which `_places` finds among the latest predictions.
        self._first, self._lag = int(np.sum(output < 0)), lag[output >= 0]
        self._memory = memory_of(regressors)
        self._places = self._memory - self._lag * regressors.outputs + output[output >= 0]
        self._run = _on_this_thread(xla.jit(self._run_block, xla.WIDE_LOOP))
        self._differentiate = _on_this_thread(xla.jit(self._differentiate_block, xla.WIDE_LOOP))

    def errors(self, weights: Vector, regression: Regression) -> Errors:
        """y − ŷ, and 0 where y is missing."""
        y_hat = np.concatenate([y_hat for _, _, y_hat in self._blocks(weights, regression)])
        return np.where(np.isfinite(regression.y), regression.y - y_hat[: len(regression.y)], 0)

    def jacobian(self, weights: Vector, regression: Regression) -> Float[np.ndarray, "rows*outputs weights"]:
        """dŷ/dθ, and 0 where y is missing."""
        jacobian, past = np.empty((regression.y.size, len(weights))), np.zeros((self._memory, len(weights)))
        size = self._rows * self._outputs
        for number, (x, age, _) in enumerate(self._blocks(weights, regression)):
            slopes = np.asarray(self._differentiate(weights, past, x, age))
            past, part = slopes[size:], jacobian[number * size : (number + 1) * size]
            part[:] = slopes[self._memory :][: len(part)]
        jacobian[np.isnan(regression.y).ravel()] = 0
        return jacobian

    def _blocks(self, weights: Vector, regression: Regression) -> Iterator[tuple[Array, np.ndarray, Array]]:
        """For each block: the regressors that the run met, the rows' ages, and ŷ."""
        past, leash = np.zeros(self._memory), LEASH * np.nanmax(np.abs(regression.y), initial=1)
        for first in range(0, len(regression.x), self._rows):
            x, age = regression.x[first : first + self._rows], regression.age[first : first + self._rows]
            if spare := self._rows - len(x):
                x, age = np.pad(x, ((0, spare), (0, 0))), np.pad(age, (0, spare))
            past, (met, y_hat) = self._run(weights, past, x, age, leash)
            yield met, age, y_hat

    def _run_block(
        self,
        weights: Float[Array, " weights"],
        past: Float[Array, " memory"],
        x: Float[Array, "rows regressors"],
        age: Int[Array, " rows"],
        leash: Float[Array, ""],
    ) -> tuple[Array, tuple[Array, Array]]:
        def step(past: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            x, age = row
            lagged = jnp.where(self._lag <= age, past[self._places], x[self._first :])
            x = jnp.concatenate([x[: self._first], lagged])
            y_hat = jnp.clip(jnp.nan_to_num(self._predictor(weights, x), nan=leash), -leash, leash)
            return jnp.concatenate([past[self._outputs :], y_hat]), (x, y_hat)

        return xla.as_one_kernel(lambda past: jax.lax.scan(step, past, (x, age)), past)

    def _differentiate_block(
        self,
        weights: Float[Array, " weights"],
        past: Float[Array, "memory weights"],
        x: Float[Array, "rows regressors"],
        age: Int[Array, " rows"],
    ) -> Float[Array, "memory+rows*outputs weights"]:
        """`past`, and after it the block's sensitivities."""
        outputs, memory = self._outputs, self._memory
        direct, by_x = jax.vmap(jax.jacrev(self._predictor, (0, 1)), (None, 0))(weights, x)
        by_lag = jnp.where((self._lag[None] <= age[:, None])[:, None], by_x[..., self._first :], 0)
        feedback = jnp.zeros((len(x), outputs, memory)).at[..., self._places].set(by_lag)

        def step(row: Array, slopes: Array) -> Array:
            window = jax.lax.dynamic_slice_in_dim(slopes, row * outputs, memory + outputs)
            if outputs > 1 and memory <= WRITTEN_OUT:
                slope = sum((feedback[row, :, k, None] * window[k] for k in range(memory)), window[memory:])
            else:
                slope = window[memory:] + feedback[row] @ window[:memory]
            return jax.lax.dynamic_update_slice_in_dim(slopes, slope, memory + row * outputs, 0)

        slopes = jnp.concatenate([past, direct.reshape(-1, len(weights))])
        return xla.as_one_kernel(lambda slopes: jax.lax.fori_loop(0, len(x), step, slopes), slopes)
