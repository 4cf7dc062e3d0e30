"""A record's sample time: from its clock, and against a model's."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

JITTER = 0.4
"""A step within this share of the usual one is even; a dropped or repeated sample is off by a whole step."""
FEW = 0.1
"""A record has a sample time if no more than this share of its steps are uneven."""
ALIKE = 0.02
"""Sample times that differ by less than this share are the same."""

Seconds = Float[np.ndarray, " rows"]


class Sampling(NamedTuple):
    usual: float | None
    """The mean of the even steps, to as many digits as are known. None if the clock never moves."""
    uneven: Int[np.ndarray, " some"]
    """The rows that an uneven step leads to."""
    steps: Float[np.ndarray, " some"]
    """Those steps."""
    rows: int

    @property
    def dt(self) -> float | None:
        return self.usual if len(self.uneven) <= FEW * (self.rows - 1) else None


def sampling_of(times: Seconds) -> Sampling:
    """Rows whose time is NaN are taken to lie evenly between their neighbours."""
    steps, known = np.diff(times), None
    if not np.isfinite(steps).all():
        known = np.flatnonzero(np.isfinite(times))
        steps = np.diff(times[known]) / np.diff(known)
    if not (moves := steps != 0).any():
        return Sampling(None, np.empty(0, int), np.empty(0), len(times))
    tick = usual_step(steps)
    is_even = (steps >= (1 - JITTER) * tick) & (steps <= (1 + JITTER) * tick)
    counted = is_even.copy()
    if 2 * moves.sum() <= len(steps):
        # A clock that is coarser than the sampling stands still between its ticks, of which only whole ones count.
        is_even |= ~moves
        ticks = np.flatnonzero(moves)
        counted[:] = False
        counted[ticks[0] + 1 : ticks[-1] + 1] = is_even[ticks[0] + 1 : ticks[-1] + 1]
    uneven, usual = np.flatnonzero(~is_even), tick
    if count := np.count_nonzero(counted):
        usual = float(np.sum(steps, where=counted)) / count
        wobble = np.max(steps, where=counted, initial=0) - np.min(steps, where=counted, initial=np.inf)
        usual = rounded_step(usual, wobble * (1 + len(uneven)) / count)
    return Sampling(usual, uneven + 1 if known is None else known[uneven + 1], steps[uneven], len(times))


def usual_step(steps: Float[np.ndarray, " steps"]) -> float:
    """The median size of those that are not 0, of which there must be one."""
    sizes = steps[steps != 0]
    np.abs(sizes, out=sizes).partition(middle := (len(sizes) - 1) // 2)
    return float(sizes[middle])


def sample_time_of(data: Any) -> float | None:
    """That of `read`'s arrays, or of a pandas index of times."""
    if not hasattr(data, "iloc"):
        return data.dt if isinstance(data, np.ndarray) and hasattr(data, "dt") else None
    return sampling.dt if (sampling := _sampling_of_index(data.index)) else None


def warn_if_uneven(index: Any, stacklevel: int) -> None:
    if index is not None and (sampling := _sampling_of_index(index)) and len(sampling.uneven):
        warnings.warn(
            f"uneven sampling in {len(sampling.uneven)} of {len(index) - 1} steps of the index, first at "
            f"{index[sampling.uneven[0]]}. Rows are taken as evenly spaced; resample them to {sampling.usual:g} s",
            stacklevel=stacklevel + 1,
        )


def checked_dt(dt: Any) -> float | None:
    """In seconds, from a number or a timedelta."""
    seconds = dt.total_seconds() if hasattr(dt, "total_seconds") else dt
    seconds = seconds / np.timedelta64(1, "s") if isinstance(seconds, np.timedelta64) else seconds
    if dt is None:
        return None
    is_number = isinstance(seconds, int | float | np.integer | np.floating) and not isinstance(seconds, bool)
    if not is_number or not 0 < seconds < math.inf:
        raise ValueError(f"dt must be a number of seconds above 0, got {dt!r}")
    return float(seconds)


def warn_if_unlike(dt: float | None, other: float | None, whose: str, stacklevel: int) -> None:
    if dt and other and not math.isclose(dt, other, rel_tol=ALIKE):
        warnings.warn(
            f"the data's sample time is {dt:g} s but {whose} is {other:g} s, and lags count rows; "
            f"resample the data, or give dt={other:g} when its file is read",
            stacklevel=stacklevel + 1,
        )


def _sampling_of_index(index: Any) -> Sampling | None:
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if index.dtype.kind not in "Mm" or len(index) < 2:
        return None
    return sampling_of(np.asarray((index - index.min()) / np.timedelta64(1, "s")))


def rounded_step(value: float, doubt: float = math.inf) -> float:
    """Returns the shortest decimal within `doubt` of a step, and near enough to count as the same sample time."""
    doubt = min(max(doubt, 1e-12 * value), ALIKE * value)
    return next(
        short for digits in range(17) if abs((short := float(f"{value:.{digits}e}")) - value) <= doubt
    )
