"""One small record, to be written in many ways."""

from datetime import datetime, timedelta

import numpy as np
from numpy.testing import assert_allclose

from jorsl.reading.read import read

FLOW = np.array([3.0, 3, 5, 5, 5, 2, 2, 4, 4, 3, 5, 2, 2, 4])
HEAT = np.round(61.25 + 0.43 * np.arange(14), 2)
NAMES = {"inputs": "flow", "outputs": "heat"}
START = datetime(2025, 2, 27, 23, 55)


def rows(pattern, first=0, stop=None):
    """A line for each sample: k counts them, t is their time a minute apart, u the flow and y the heat."""
    samples = list(enumerate(zip(FLOW.tolist(), HEAT.tolist(), strict=True)))[first:stop]
    return "".join(
        pattern.format(k=k, n=k + 1, t=START + timedelta(minutes=k), u=u, y=y) + "\n" for k, (u, y) in samples
    )


def assert_reads(path, u=FLOW, y=HEAT, sample_time="any", **options):
    found = read(path, **NAMES | options)
    for side, expected in zip(found, (u, y), strict=True):
        assert_allclose(side, np.reshape(expected, (-1, 1)).astype(float), rtol=1e-14, strict=True)
        assert sample_time in ("any", side.dt)


def without(values, *places):
    return np.where(np.isin(np.arange(len(values)), places), np.nan, values)
