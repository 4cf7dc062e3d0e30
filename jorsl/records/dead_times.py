"""Dead times, by least squares at every delay."""

import numpy as np
from jaxtyping import Float, Int

from jorsl.records.columns import Rows
from jorsl.records.gaps import held

LONGEST_DEAD_TIME = 200
DEAD_TIME_PRICE = 14.0
"""The best of 200 delays gains this much of `evidence` by chance about once in 30 tries."""
SCANNED_ROWS = 1500


def evidence(worse: float, better: float, residual: Float[np.ndarray, " rows"]) -> float:
    """Twice the log-likelihood by which one sum of squares beats another, given the better fit's `residual`."""
    return independent_rows(residual) * float(np.log((worse + 1e-20) / (better + 1e-20)))


def independent_rows(residual: Float[np.ndarray, " rows"]) -> float:
    """How many independent rows a residual is worth, as its neighbouring values are alike."""
    alike = np.clip(residual[1:] @ residual[:-1] / (residual @ residual + 1e-300), 0, 0.98)
    return float(len(residual) * (1 - alike) / (1 + alike))


def scan_delays(
    y: Float[np.ndarray, "rows outputs"],
    others: Float[np.ndarray, "rows regressors"],
    delayed: Float[np.ndarray, "rows delays"],
    taps: int,
) -> Float[np.ndarray, "firsts outputs"]:
    """The sum of squares left when y is regressed on `others` and each run of `taps` columns of `delayed`."""
    basis = orthonormal(others)
    y, delayed = (side - basis @ (basis.T @ side) for side in (y, delayed))
    firsts = np.arange(delayed.shape[1] - taps + 1)
    gram = np.empty((len(firsts), taps, taps))
    for apart in range(taps):
        products = np.einsum("rd,rd->d", delayed[:, apart:], delayed[:, : delayed.shape[1] - apart])
        for tap in range(taps - apart):
            gram[:, tap, tap + apart] = gram[:, tap + apart, tap] = products[firsts + tap]
    moments = (delayed.T @ y)[firsts[:, None] + np.arange(taps)]
    ridge = 1e-10 * gram[:, :1, :1] + 1e-14 * len(y)
    explained = np.sum(moments * np.linalg.solve(gram + ridge * np.eye(taps), moments), axis=1)
    return np.maximum(np.sum(y**2, axis=0) - explained, 1e-12 * np.sum(y**2, axis=0))


def orthonormal(columns: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows rank"]:
    """A basis of what the columns span, less what is lost in rounding."""
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-150)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ (vectors[:, values > 1e-13] / np.sqrt(values[values > 1e-13]))


def one_step_dead_times(experiments: list[Rows], inputs: int, order: int = 3) -> Int[np.ndarray, " inputs"]:
    """Each input's delay in the best ARX model of scaled rows, or 1 where no other is clearly better."""
    longest, delays = min(LONGEST_DEAD_TIME, max(map(len, experiments)) // 3), np.ones(inputs, int)
    rows, lengths = np.concatenate(experiments), [*map(len, experiments)]
    first = np.repeat(np.cumsum(lengths) - lengths, lengths)
    # Before an experiment, the plant is taken to have been at rest.
    lagged = lambda signal, t, lags: signal[np.maximum(t[:, None] - lags, first[t, None])]
    t = np.flatnonzero(np.arange(len(rows)) - first >= order)
    t = t[np.isfinite(lagged(rows[:, inputs:], t, np.arange(order + 1))).all(axis=(1, 2))]
    if longest < 2 or len(t) < 5 * order * rows.shape[1]:
        return delays
    t = t[:: -(-len(t) // (2 * SCANNED_ROWS))]
    u, y = held(rows[:, :inputs]).T, rows[t, inputs:]
    own = np.column_stack(
        [np.ones(len(t)), lagged(rows[:, inputs:], t, 1 + np.arange(order)).reshape(len(t), -1)]
    )
    for k in [*range(inputs)] * min(inputs, 2):
        others = [lagged(u[j], t, delays[j] + np.arange(order)) for j in range(inputs) if j != k]
        left = scan_delays(
            y, np.column_stack([own, *others]), lagged(u[k], t, 1 + np.arange(longest + order - 1)), order
        )
        gain = len(t) * np.log((left[0] + 1e-20) / (left + 1e-20)).sum(axis=1)
        # A residual that is not white gains a little from any regressor, so a share is asked for too.
        delays[k] = 1 + gain.argmax() * (gain.max() > DEAD_TIME_PRICE * y.shape[1] + 0.1 * len(t))
    return delays
