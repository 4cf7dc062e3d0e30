"""The free run of a predictor ŷ = f(θ, x), and its derivatives with respect to θ.

Earlier predictions are among the regressors x, so the sensitivity S[t] = dŷ[t]/dθ obeys

    S[t] = ∂f/∂θ + Σₖ ∂f/∂ŷ[t−k] S[t−k]

Rows go in blocks of one size, so memory is flat and one compiled program serves every horizon.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.linalg.blas import dsyrk

from jorsl.online.kernel import as_one_kernel
from jorsl.sysid.course import Course
from jorsl.sysid.lags import Layout

BLOCK = 256
LEASH = 100.0
"""Scaled predictions are clipped to this times the outputs' size, so a run that diverges still has a cost."""

Vector = Float[np.ndarray, " weights"]
Matrix = Float[np.ndarray, "weights weights"]
Ages = Int[np.ndarray, " rows"]
Predictor = Callable[[Float[Array, " weights"], Float[Array, " regressors"]], Float[Array, " outputs"]]


class FreeRun:
    """`predictor` with its outputs fed back. Use it under `jax.enable_x64`."""

    def __init__(self, predictor: Predictor, layout: Layout) -> None:
        self._predictor, self._outputs = predictor, layout.outputs
        output, lag = np.array(layout.channel) - layout.inputs, np.array(layout.lag)
        # The regressors end with the lagged outputs. `_places` finds those among the latest predictions.
        self._lag, self._first = lag[output >= 0], int(np.sum(output < 0))
        self._memory = int(self._lag.max(initial=1)) * layout.outputs
        self._places = self._memory - self._lag * layout.outputs + output[output >= 0]
        wide: dict[str, Any] = {"compiler_options": {"xla_cpu_prefer_vector_width": 512}}
        self._run, self._differentiate = jax.jit(self._run_block, **wide), jax.jit(self._jacobian_block, **wide)

    def errors(self, weights: Vector, course: Course, ages: Ages) -> Float[np.ndarray, "rows outputs"]:
        """y − ŷ, and 0 where y is missing."""
        y_hat = np.concatenate([y_hat for _, y_hat, *_ in self._blocks(weights, course, ages)])
        return np.where(np.isfinite(course.y), course.y - y_hat[: len(ages)], 0)

    def normal_equations(self, weights: Vector, course: Course, ages: Ages) -> tuple[Matrix, Vector]:
        """JᵀJ and Jᵀe, where J = dŷ/dθ."""
        size = len(weights)
        products, past = np.zeros((size + 1, size + 1), order="F"), jnp.zeros((self._memory, size + 1))
        for block in self._blocks(weights, course, ages):
            past, augmented = self._differentiate(weights, past, *block)
            products = dsyrk(1.0, np.asarray(augmented).T, 1.0, products, overwrite_c=True)
        products += np.triu(products, 1).T
        return products[:size, :size], products[:size, size]

    def _blocks(self, weights: Vector, course: Course, ages: Ages) -> Iterator[tuple[Any, ...]]:
        """The regressors that the run met, ŷ, y and the ages, for each block."""
        past, theta = jnp.zeros(self._memory), jnp.asarray(weights)
        leash = LEASH * np.nanmax(np.abs(course.y), initial=1)
        for first in range(0, len(ages), BLOCK):
            x, y, age = (part[first : first + BLOCK] for part in (course.x, course.y, ages))
            if spare := BLOCK - len(age):
                x, age = np.pad(x, ((0, spare), (0, 0))), np.pad(age, (0, spare))
                y = np.pad(y, ((0, spare), (0, 0)), constant_values=np.nan)
            past, (x, y_hat) = self._run(theta, past, x, age, leash)
            yield x, y_hat, y, age

    def _run_block(self, weights: Array, past: Array, x: Array, ages: Array, leash: Array) -> Any:
        def step(past: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            x, age = row
            lagged = jnp.where(self._lag <= age, past[self._places], x[self._first :])
            x = jnp.concatenate([x[: self._first], lagged])
            y_hat = jnp.clip(self._predictor(weights, x), -leash, leash)
            return jnp.concatenate([past[self._outputs :], y_hat]), (x, y_hat)

        return as_one_kernel(lambda past: jax.lax.scan(step, past, (x, ages)), past)

    def _jacobian_block(self, weights: Array, past: Array, x: Array, y_hat: Array, y: Array, ages: Array) -> Any:
        """The latest sensitivities, and the rows of [J e]."""
        outputs, memory = self._outputs, self._memory
        direct, by_x = jax.vmap(jax.jacrev(self._predictor, (0, 1)), (None, 0))(weights, x)
        by_lag = jnp.where((self._lag <= ages[:, None])[:, None], by_x[..., self._first :], 0)
        feedback = by_lag @ np.eye(memory)[self._places]

        def step(row: Array, slopes: Array) -> Array:
            window = jax.lax.dynamic_slice_in_dim(slopes, row * outputs, memory + outputs)
            slope = window[memory:] + feedback[row] @ window[:memory]
            return jax.lax.dynamic_update_slice_in_dim(slopes, slope, memory + row * outputs, 0)

        slopes = jnp.concatenate([past, jnp.pad(direct.reshape(BLOCK * outputs, -1), ((0, 0), (0, 1)))])
        slopes = as_one_kernel(lambda slopes: jax.lax.fori_loop(0, BLOCK, step, slopes), slopes)
        augmented = jnp.where(np.arange(slopes.shape[1]) < len(weights), slopes[memory:], (y - y_hat).reshape(-1, 1))
        return slopes[-memory:], jnp.where(jnp.isfinite(y).reshape(-1, 1), augmented, 0)
