"""What a sweep is asked to run, and what comes of it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jorsl.sweeps.batching import Kept
from jorsl.xla import Program


class Job(NamedTuple):
    """The runs of a sweep in one flat list, in which the seed changes fastest."""

    start: Program
    step: Program
    settings: dict[str, Any]
    """For each axis, its value in each run."""
    seeds: Int[np.ndarray, " runs"]
    x: Float[np.ndarray, "*seeds time inputs"]
    y: Float[np.ndarray, "*seeds time outputs"]

    def select(self, runs: Int[np.ndarray, " block"], rows: slice) -> tuple[Any, ...]:
        """The settings, seeds, x and y of these runs."""

        def own(data: np.ndarray) -> np.ndarray:
            if data.ndim == 2:
                return data[rows]
            records = runs % len(data)
            # A slice is not a copy.
            is_slice = (np.diff(records) == 1).all()
            return data[slice(records[0], records[-1] + 1) if is_slice else records, rows]

        x, y = own(self.x), own(self.y)
        return {name: values[runs] for name, values in self.settings.items()}, self.seeds[runs], x, y


class Outcome(NamedTuple):
    """Results with the runs first."""

    mse: Float[Array, " runs"]
    status: Int[Array, " runs"]
    kept: Kept
    state: PyTree


def divide_up(count: int, size: int) -> int:
    return -(-count // size)
