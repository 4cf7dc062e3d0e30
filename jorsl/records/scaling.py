"""From physical units to numbers near 1, and back."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jorsl.records.columns import Rows
from jorsl.records.experiments import as_records
from jorsl.records.faults import is_tame


@dataclasses.dataclass(frozen=True)
class Scaling:
    """Each channel's centre and spread, for the inputs and then the outputs. It is fixed for a model's life."""

    centre: tuple[float, ...]
    spread: tuple[float, ...]
    inputs: int
    """How many of the channels are inputs."""

    def __post_init__(self) -> None:
        centre, spread = np.asarray(self.centre, float), np.asarray(self.spread, float)
        if centre.ndim != 1 or centre.shape != spread.shape:
            raise ValueError(
                f"a scaling needs one centre and one spread a channel, got {centre} and {spread}"
            )
        if not (np.isfinite(centre).all() and np.isfinite(spread).all() and (spread > 0).all()):
            raise ValueError(
                f"a scaling needs finite centres and positive spreads, got {centre} and {spread}"
            )
        object.__setattr__(self, "centre", tuple(centre.tolist()))
        object.__setattr__(self, "spread", tuple(spread.tolist()))

    @functools.cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.centre), np.array(self.spread)

    @np.errstate(over="ignore")
    def scaled(self, rows: Rows) -> Rows:
        """Rows of inputs, or of inputs and outputs, in scaled units."""
        (centre, spread), count = self._arrays, rows.shape[1]
        return (rows - centre[:count]) / spread[:count]

    @np.errstate(over="ignore")
    def unscaled(self, y: Rows, *, centred: bool = True) -> Rows:
        """Rows of scaled outputs in physical units; errors and deviations are not `centred`."""
        centre, spread = self._arrays
        return y * spread[self.inputs :] + centre[self.inputs :] if centred else y * spread[self.inputs :]

    @classmethod
    def fit(cls, u: Any, y: Any) -> Self:
        """The mean and standard deviation of each channel, leaving out missing and wild values.

        A channel that never moves gets its own magnitude as its spread, or 1 if it is zero.

        >>> Scaling.fit([0, 2], [5, 5])
        Scaling(centre=(1.0, 5.0), spread=(1.0, 5.0), inputs=1)
        """
        records = as_records(u, y)
        return cls.of_rows(np.concatenate(records.experiments), records.inputs, records.outputs)

    @classmethod
    def of_rows(cls, rows: Rows, inputs: tuple[str, ...], outputs: tuple[str, ...]) -> Self:
        centres, spreads = [], []
        for name, column in zip(inputs + outputs, rows.T, strict=True):
            values = column[is_tame(column)]
            if not values.size:
                raise ValueError(
                    f"{name} has no finite value to be scaled by; leave it out, or give a scaling"
                )
            # In units of the largest value, so that squares neither overflow nor vanish.
            size = np.abs(values).max() or 1.0
            moves = np.ptp(values / size) > 4 * np.finfo(float).eps
            centres.append(size * (values / size).mean() if moves else values[0])
            spreads.append(size * (values / size).std() if moves else size)
        return cls(tuple(centres), tuple(spreads), len(inputs))

    @classmethod
    def from_ranges(cls, u: Any, y: Any) -> Self:
        """Maps each channel's (low, high) to ±1. `u` and `y` are lists of such pairs, or one pair; `u` may be None.

        >>> Scaling.from_ranges(u=[(0, 100)], y=[(20, 80)])
        Scaling(centre=(50.0, 50.0), spread=(50.0, 30.0), inputs=1)
        """
        sides = [np.empty((0, 2)) if u is None or not len(u) else _ranges("u", u), _ranges("y", y)]
        low, high = np.concatenate(sides).T
        return cls(tuple((low + high) / 2), tuple((high - low) / 2), len(sides[0]))


def check_scaling(scaling: Any, inputs: int, outputs: int) -> None:
    if not isinstance(scaling, Scaling):
        raise TypeError(
            f"scaling must come from Scaling.fit or Scaling.from_ranges, or be False, got {type(scaling).__name__}"
        )
    if (scaling.inputs, len(scaling.centre)) != (inputs, inputs + outputs):
        raise ValueError(
            f"the scaling is for {scaling.inputs} inputs and {len(scaling.centre) - scaling.inputs} outputs, "
            f"but the record has {inputs} and {outputs}"
        )


def _ranges(label: str, pairs: Any) -> Float[np.ndarray, "channels 2"]:
    ranges = np.atleast_2d(np.asarray(pairs, float))
    if ranges.shape[1:] != (2,) or not (ranges[:, 0] < ranges[:, 1]).all():
        raise ValueError(f"{label} must be (low, high) for each channel, with low < high, got {pairs!r}")
    return ranges
