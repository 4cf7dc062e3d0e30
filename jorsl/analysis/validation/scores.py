"""The score of a prediction, and the linear baseline with which a model's scores are compared."""

from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jorsl.analysis.validation.report import Score
from jorsl.identifiers.lags import Regressors
from jorsl.records.columns import Column, Rows
from jorsl.simulators.predictor import Predictor

MAX_BASELINE_ENTRIES = 20_000_000
"""The linear baseline is fitted to evenly spaced rows that hold at most this many regressors in all: 160 MB."""


class Baseline(NamedTuple):
    """A least-squares ARX model, fitted to the very rows on which it is scored."""

    predictor: Predictor
    optimism: float
    """The factor by which its errors there flatter it, or NaN if the rows are too few."""


def score(measured: Column, predicted: Column, rows: Bool[np.ndarray, " rows"], factor: float = 1.0) -> Score:
    """Scores the chosen rows, with the RMSE raised by `factor`. A prediction that is not finite errs infinitely."""
    if not rows.any():
        return Score(np.nan, np.nan)
    with np.errstate(all="ignore"):
        error = np.where(np.isfinite(predicted), measured - predicted, np.inf)[rows]
        rmse = factor * np.sqrt(np.mean(error**2))
        spread = measured[rows].std()
    return Score(float(rmse), float(100 * (1 - rmse / spread)) if spread else np.nan)


def linear_baseline(experiments: list[Rows], regressors: Regressors) -> Baseline:
    """Fits the baseline to these scaled rows."""
    stride = 1 + sum(map(len, experiments)) * regressors.size // MAX_BASELINE_ENTRIES
    parts = []
    for rows in experiments:
        t = np.arange(regressors.depth, len(rows), stride)
        x = rows[t[:, None] - np.array(regressors.lag), np.array(regressors.channel)]
        parts.append(np.column_stack([np.ones(len(t)), x, rows[t, regressors.inputs :]]))
    table = np.concatenate(parts)
    table = table[np.isfinite(table).all(axis=1)]
    count = len(table)
    size = regressors.size + 1
    weights = np.linalg.lstsq(table[:, :size], table[:, size:])[0]
    optimism = ((count + size) / (count - size)) ** 0.5 if count > size else np.nan
    return Baseline(Predictor.of(Partial(_affine, weights), regressors), optimism)


def _affine(
    weights: Float[Array, "regressors+1 outputs"], x: Float[Array, " regressors"]
) -> Float[Array, " outputs"]:
    return weights[0] + x @ weights[1:]
