"""The free run of a predictor ŷ = f(θ, x), and its derivatives with respect to θ.

Earlier predictions are among the regressors x, so the sensitivity S[t] = dŷ[t]/dθ obeys

    S[t] = ∂f/∂θ + Σₖ ∂f/∂ŷ[t−k] S[t−k]

Rows go in blocks of one size, so that one compiled program serves every course and every horizon.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jorsl.online.kernel import as_one_kernel
from jorsl.sysid.course import Course
from jorsl.sysid.lags import Layout

BLOCK = 1024
"""Predictions in a block, of all outputs together."""
LEASH = 100.0
"""Predictions are clipped to this times the outputs' size, so that a run that diverges still has a cost."""
_WIDE = {"xla_cpu_prefer_vector_width": 512}

Vector = Float[np.ndarray, " weights"]
Errors = Float[np.ndarray, "rows outputs"]
Predictor = Callable[[Float[Array, " weights"], Float[Array, " regressors"]], Float[Array, " outputs"]]


def memory_of(layout: Layout) -> int:
    """How many of the latest predictions a free run must keep, of all outputs together."""
    lags = np.array(layout.lag)[np.array(layout.channel) >= layout.inputs]
    return int(lags.max(initial=1)) * layout.outputs


class FreeRun:
    """`predictor` with its outputs fed back. Use it under `jax.enable_x64`."""

    def __init__(self, predictor: Predictor, layout: Layout) -> None:
        self._predictor, self._outputs, self._rows = (
            predictor,
            layout.outputs,
            max(BLOCK // layout.outputs, 1),
        )
        output, lag = np.array(layout.channel) - layout.inputs, np.array(layout.lag)
        # The regressors end with the lagged outputs, which `_places` finds among the latest predictions.
        self._first, self._lag = int(np.sum(output < 0)), lag[output >= 0]
        self._memory = memory_of(layout)
        self._places = self._memory - self._lag * layout.outputs + output[output >= 0]
        self._run = jax.jit(self._run_block, compiler_options=_WIDE)
        self._differentiate = jax.jit(self._differentiate_block, compiler_options=_WIDE)

    def errors(self, weights: Vector, course: Course) -> Errors:
        """y − ŷ, and 0 where y is missing."""
        y_hat = np.concatenate([y_hat for _, _, y_hat in self._blocks(weights, course)])
        return np.where(np.isfinite(course.y), course.y - y_hat[: len(course.y)], 0)

    def jacobian(self, weights: Vector, course: Course) -> Float[np.ndarray, "rows*outputs weights"]:
        """dŷ/dθ, and 0 where y is missing."""
        jacobian, past = np.empty((course.y.size, len(weights))), np.zeros((self._memory, len(weights)))
        size = self._rows * self._outputs
        for number, (x, age, _) in enumerate(self._blocks(weights, course)):
            slopes = np.asarray(self._differentiate(weights, past, x, age))
            past, part = slopes[size:], jacobian[number * size : (number + 1) * size]
            part[:] = slopes[self._memory :][: len(part)]
        jacobian[np.isnan(course.y).ravel()] = 0
        return jacobian

    def _blocks(self, weights: Vector, course: Course) -> Iterator[tuple[Array, np.ndarray, Array]]:
        """For each block: the regressors that the run met, the rows' ages, and ŷ."""
        past, leash = np.zeros(self._memory), LEASH * np.nanmax(np.abs(course.y), initial=1)
        for first in range(0, len(course.x), self._rows):
            x, age = course.x[first : first + self._rows], course.age[first : first + self._rows]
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

        return as_one_kernel(lambda past: jax.lax.scan(step, past, (x, age)), past)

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
            slope = window[memory:] + feedback[row] @ window[:memory]
            return jax.lax.dynamic_update_slice_in_dim(slopes, slope, memory + row * outputs, 0)

        slopes = jnp.concatenate([past, direct.reshape(-1, len(weights))])
        return as_one_kernel(lambda slopes: jax.lax.fori_loop(0, len(x), step, slopes), slopes)
