"""A log of numbered rows under any clock, and what reading it gives and says."""

import warnings
from datetime import datetime, timedelta

import numpy as np

from jorsl.reading.read import read

ROWS = np.arange(170)


def table(stamps, name="time"):
    return f"{name},u,y\n" + "".join(f"{stamp},{row % 7},{row}\n" for row, stamp in enumerate(stamps))


def stamps(seconds, form="%Y-%m-%d %H:%M:%S", start=datetime(2024, 5, 6, 8)):
    return [(start + timedelta(seconds=float(one))).strftime(form) for one in seconds]


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _, y = read(path, **options)
    return y, [str(one.message) for one in caught]


def assert_whole(path, step, **options):
    y, said = outcome(path, **options)
    assert (y[:, 0].tolist(), y.dt, said) == (ROWS.tolist(), step, [])
