"""Which past values predict y[t]: the orders that a user states, and the regressors that they stand for."""

import dataclasses
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jorsl.identifiers.detector.watched import watched_places
from jorsl.limits import MAX_DEPTH, MAX_REGRESSORS, check_limit

Orders = int | tuple[int, ...]
"""One number for all channels, or one for each."""


@dataclasses.dataclass(frozen=True)
class Lags:
    """Predicts y[t] from y[t−1 … t−na] and u[t−nk … t−nk−nb+1], as MATLAB's orders do.

    Each is one number for all channels, or a sequence: `na` for each output, `nb` and `nk` for each input.
    Where lags are asked for, an integer n means `Lags(n, n, 1)`.
    """

    na: Orders
    nb: Orders
    nk: Orders = 1

    def __post_init__(self) -> None:
        for name in ("na", "nb", "nk"):
            object.__setattr__(self, name, _checked_orders(name, getattr(self, name)))


class Regressors(NamedTuple):
    """The layout of the regressor vector x, whose entry i is the value of `channel[i]` at the time t − `lag[i]`.

    The channels are numbered through the inputs and then the outputs.
    """

    inputs: int
    outputs: int
    channel: tuple[int, ...]
    lag: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of regressors."""
        return len(self.lag)

    @property
    def depth(self) -> int:
        """How many rows must have passed before the first prediction."""
        return max(self.lag)

    @property
    def kept_rows(self) -> int:
        """How many past rows a stream keeps for them."""
        return self.depth

    @property
    def output_depth(self) -> int:
        """How many rows of its own outputs a free run keeps, which is at least one."""
        return max(
            (lag for channel, lag in zip(self.channel, self.lag, strict=True) if channel >= self.inputs),
            default=1,
        )

    @property
    def places(self) -> Int[np.ndarray, " regressors"]:
        """The regressors' indices in the flattened rows t − depth … t."""
        row = self.depth - np.array(self.lag)
        return row * (self.inputs + self.outputs) + np.array(self.channel)

    @property
    def watched(self) -> Int[np.ndarray, "2 watched"]:
        """Which of the regressors the detector of changes reads."""
        return watched_places(self.channel, self.inputs, self.outputs)


def as_lags(lags: Any) -> Lags:
    """Converts what a user gave as lags, which may also be a whole number or a sequence (na, nb) or (na, nb, nk)."""
    if isinstance(lags, Lags):
        return lags
    if isinstance(lags, tuple | list) and len(lags) in (2, 3):
        return Lags(*lags)
    if not _is_count(lags) or lags < 1:
        raise ValueError(f"lags must be a whole number from 1, or Lags(na, nb, nk), got {lags!r}")
    return Lags(lags, lags)


def as_orders(each: Sequence[int]) -> Orders:
    """Shortens a number for each channel to a single one, if they are all the same. No channels give 1."""
    if len(set(each)) > 1:
        return tuple(each)
    return max(each, default=1)


def regressors_of(lags: Lags, inputs: int, outputs: int) -> Regressors:
    """Lists the regressors channel by channel, newest first. With `lags=1` that is the paper's x."""
    counts = _per_channel("nb", lags.nb, inputs, "inputs") + _per_channel("na", lags.na, outputs, "outputs")
    first_lags = _per_channel("nk", lags.nk, inputs, "inputs") + (1,) * outputs
    if not any(counts):
        raise ValueError(f"{lags} leaves nothing to predict from; raise na or nb")
    check_limit("regressors", sum(counts), MAX_REGRESSORS, "use fewer lags or channels")
    channel_of_each: list[int] = []
    lag_of_each: list[int] = []
    for channel, (first, count) in enumerate(zip(first_lags, counts, strict=True)):
        channel_of_each += [channel] * count
        lag_of_each += range(first, first + count)
    regressors = Regressors(inputs, outputs, tuple(channel_of_each), tuple(lag_of_each))
    check_limit("rows of lag", regressors.depth, MAX_DEPTH, "sample less often, or shift the delayed input")
    return regressors


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and int(value) >= 0


def _checked_orders(name: str, value: Any) -> Orders:
    """Returns `value` as Python integers, so that equal lags compare, hash and print alike."""
    if _is_count(value):
        return operator.index(value)
    if isinstance(value, Iterable):
        orders = tuple(value)
        if all(map(_is_count, orders)):
            return tuple(map(operator.index, orders))
    raise ValueError(f"{name} must be a whole number from 0, or one for each channel, got {value!r}")


def _per_channel(name: str, orders: Orders, channels: int, kind: str) -> tuple[int, ...]:
    """Expands `orders` to one number for each channel. `name` and `kind` are for the error message."""
    if isinstance(orders, int):
        return (orders,) * channels
    if len(orders) != channels:
        raise ValueError(
            f"{name} has {len(orders)} entries but there are {channels} {kind}; give one for each"
        )
    return orders
