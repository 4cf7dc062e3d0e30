"""Puts signals that have clocks of their own into the rows of one table."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorsl.limits import MAX_GRID_VALUES
from jorsl.reading.common.signals import LoggedSignal, RunSignals
from jorsl.records.columns import Rows
from jorsl.records.sampling import FEW, JITTER, Seconds, usual_step

MAX_GROWTH = 2
"""A grid may pass the limit on its size if it has at most this many times the values that are in memory already."""
MIN_SLACK = 1e-6
"""A stamp that is late by this share of a step is always on time, since dividing by the step rounds."""
ROUNDING_ULPS = 4
"""So is one that is late by this many of float64's spacings, which are coarse at the size of Unix time."""
MIN_STAMPS_FOR_JITTER = 3
"""Jitter is a difference between steps, so it takes two steps to see any."""
MAX_UNSTEADY_SHARE = 2 * FEW
"""A logger is steady if at most this share of its steps are uneven. One late stamp spoils two steps."""
JITTER_MARGIN = 2
"""A steady logger's stamp may be late by this many times its largest jitter, as the first stamp has jitter too."""


class Grid(NamedTuple):
    """Even times that start at a run's first stamp. Each stands for the step that ends at it."""

    start: float
    dt: float
    rows: int
    slack: float
    """How late a stamp may be and yet be on time."""

    @staticmethod
    def of(run: RunSignals, dt: float) -> "Grid":
        """Returns the grid that covers a run, however large that is."""
        stamps = all_stamps(run)
        slack = _slack(stamps, dt)
        return Grid(stamps[0], dt, math.ceil((stamps[-1] - stamps[0] - slack) / dt + 1), slack)

    def rows_of(self, seconds: Seconds) -> Float[np.ndarray, " rows"]:
        """Returns the row of the grid that each time falls into, or NaN."""
        return np.ceil((seconds - self.start - self.slack) / self.dt).clip(0, float(self.rows - 1))


def on_grid(run: RunSignals, input_count: int, grid: Grid) -> tuple[Seconds, Rows]:
    """Returns the grid's times and rows. A row has each input's last value, and each output's mean or NaN."""
    logged_values = sum(len(signal.values) for signal in run)
    if grid.rows * len(run) > max(MAX_GRID_VALUES, MAX_GROWTH * logged_values):
        raise ValueError(
            f"dt={grid.dt:g} would make {grid.rows:,} rows of these {(grid.rows - 1) * grid.dt:g} s, above the limit "
            f"of {MAX_GRID_VALUES:,} values; give a longer dt, in seconds, or check the clock for a wrong date"
        )

    table = np.full((grid.rows, len(run)), np.nan)
    for column, (seconds, values) in enumerate(map(_valid_samples, run)):
        row_of_sample = grid.rows_of(seconds).astype(int)
        samples_per_row = np.bincount(row_of_sample, minlength=grid.rows)
        if column < input_count:
            # The count of samples so far picks the last of them, or NaN before the first.
            table[:, column] = np.r_[np.nan, values][np.cumsum(samples_per_row)]
        else:
            sums = np.bincount(row_of_sample, values, grid.rows)
            np.divide(sums, samples_per_row, out=table[:, column], where=samples_per_row > 0)
    return grid.start + grid.dt * np.arange(grid.rows), table


def at_every_stamp(run: RunSignals) -> tuple[Seconds, Rows]:
    """Returns each time at which anything was logged, and a row for each, with NaN for what was not logged then."""
    stamps = all_stamps(run)
    table = np.full((len(stamps), len(run)), np.nan)
    for column, (seconds, values) in enumerate(map(_valid_samples, run)):
        table[np.searchsorted(stamps, seconds), column] = values
    return stamps, table


def all_stamps(run: RunSignals) -> Seconds:
    """Returns the distinct times of all the signals, in order."""
    distinct_clocks = {id(signal.times): signal.times.seconds for signal in run if signal.times}
    stamps = np.unique(np.concatenate([*distinct_clocks.values()]))
    return stamps[np.isfinite(stamps)]


def _valid_samples(signal: LoggedSignal) -> tuple[Seconds, Float[np.ndarray, " rows"]]:
    """Returns the times and values of the samples that have both, in the order of time."""
    assert signal.times
    kept = np.flatnonzero(np.isfinite(signal.times.seconds) & ~np.isnan(signal.values))
    kept = kept[np.argsort(signal.times.seconds[kept], kind="stable")]
    return signal.times.seconds[kept], signal.values[kept]


def _slack(stamps: Seconds, dt: float) -> float:
    """Returns how late a stamp may be and yet be on time: by the clock's rounding, or by a steady logger's jitter."""
    resolution = float(np.spacing(np.abs(stamps).max()))
    rounding = min(max(MIN_SLACK * dt, ROUNDING_ULPS * resolution), JITTER * dt)
    if len(stamps) < MIN_STAMPS_FOR_JITTER:
        return rounding
    steps = np.diff(stamps)
    usual = usual_step(steps)
    jitter = np.abs(steps - usual)
    if np.mean(jitter > JITTER * usual) > MAX_UNSTEADY_SHARE:
        return rounding
    largest_jitter = jitter[jitter <= JITTER * usual].max()
    return max(rounding, min(JITTER_MARGIN * largest_jitter, JITTER * min(usual, dt)))
