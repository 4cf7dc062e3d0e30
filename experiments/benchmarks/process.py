"""Whether what jorsl says of a plant is true: docs/process.md.

By default, random plants are logged in each way of `random_logs.py`, and identified with no options. With --records,
the intervals from the two halves of each real record are compared instead, and the fits are timed.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from random_logs import FLAWED, FUTURE_ROWS, SETTLING, Logs
from records import ALL_NAMES, load, print_header, print_row, seconds

import jorsl
from jorsl.fitting.bank.fit import fit_bank

BAND_HOLDS = 0.8
"""A forecast's band holds if this share of the measured rows is within ±1.96 std."""
SETTLED = 0.3
"""A gain is settled in a half of a record if its interval's half-width is under this share of it."""


class Verdict(NamedTuple):
    """How one path was described. Errors and widths are shares of the true gain."""

    is_covered: bool
    error: float
    half_width: float
    tangent_error: float
    band_holds: bool


def verdicts(log, lags):
    """Returns a verdict for each input of a log."""
    u = log.u[log.first_row :]
    model, _ = jorsl.identify(u, log.measured()[log.first_row :], lags=lags)
    process = jorsl.process_model(model)
    linear = jorsl.linearize(model, u=u.mean(axis=0))
    found = []
    for source, (name, plant) in enumerate(zip(model.inputs, log.plants, strict=True)):
        gain = process[name, "y1"].gain
        found.append(
            Verdict(
                is_covered=gain.low <= plant.gain <= gain.high,
                error=abs(gain.value / plant.gain - 1),
                half_width=(gain.high - gain.low) / 2 / abs(plant.gain),
                tangent_error=abs(linear.channels[name, "y1"].gain / plant.gain - 1),
                band_holds=share_in_band(model, log, source) >= BAND_HOLDS,
            )
        )
    return found


def share_in_band(model, log, source):
    """Steps one input by 1 towards its mean, and returns the share of the measured rows that the band holds."""
    future = np.tile(log.u[-1], (FUTURE_ROWS, 1))
    future[:, source] += 1 if log.u[-1, source] <= log.u[:, source].mean() else -1
    run, std = jorsl.forecast(model, future, return_std=True)
    deviations = np.abs(run[:, 0] - log.measured(future)[-FUTURE_ROWS:]) / std[:, 0]
    return np.mean(deviations[~np.isnan(deviations)] <= 1.96)


def percent(shares):
    median = 100 * np.median(shares)
    return "∞" if np.isinf(median) else f"{median:.1f}" if median < 10 else f"{median:.0f}"


def count(holds):
    return f"{sum(holds)} of {len(holds)}"


def print_random_plants(kinds, seeds, lags):
    print_header("log", "interval holds", "error, %", "half-width, %", "`linearize`'s error, %", "band holds")
    every = []
    for kind in kinds:
        logs = [getattr(Logs([seed, *kind.encode()]), kind)() for seed in seeds]
        found = [verdict for log in logs for verdict in verdicts(log, lags)]
        every += found
        covered, errors, half_widths, tangent_errors, band_holds = zip(*found, strict=True)
        sizes = map(percent, (errors, half_widths, tangent_errors))
        print_row((SETTLING | FLAWED)[kind], count(covered), *sizes, count(band_holds))
    covered, *_, band_holds = zip(*every, strict=True)
    print_row("**all**", f"{100 * np.mean(covered):.0f} %", "", "", "", f"{100 * np.mean(band_holds):.0f} %")


def is_sharp(path):
    return path.gain.high - path.gain.low < 2 * SETTLED * abs(path.gain.value)


def time_ratio(model):
    """Returns the time of `process_model` over that of a bank's fit, once both have been compiled."""
    store = model.stored.store
    record = store.to_fit()
    fit_bank(record, model.stored.bank_settings)
    return seconds(jorsl.process_model, model) / seconds(fit_bank, record, model.stored.bank_settings)


def print_halves(folder):
    print_header("record", "intervals overlap", "gains settled in both halves", "time, in fits of the bank")
    all_overlaps = []
    settled_records = 0
    for name in ALL_NAMES:
        u, y = load(folder, name)
        halves = np.array_split(np.arange(len(u)), 2)
        models = [jorsl.identify(u[rows], y[rows])[0] for rows in halves]
        first, second = (jorsl.process_model(model).values() for model in models)
        # A slope cannot be compared with a static gain.
        pairs = [(a, b) for a, b in zip(first, second, strict=True) if a.integrates == b.integrates]
        overlaps = [a.gain.low <= b.gain.high and b.gain.low <= a.gain.high for a, b in pairs]
        settled = sum(is_sharp(a) and is_sharp(b) for a, b in pairs)
        print_row(name, count(overlaps), str(settled), f"{time_ratio(models[0]):.1f}")
        all_overlaps += overlaps
        settled_records += settled > 0
    print_row("**all**", f"{100 * np.mean(all_overlaps):.0f} %", f"on {settled_records} records", "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=[*SETTLING, *FLAWED], default=[*SETTLING, *FLAWED])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10))
    parser.add_argument("--lags", type=int, help="stated lags, which spare most of the compiling")
    parser.add_argument("--records", type=Path, help="the folder of real records")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if arguments.records:
        print_halves(arguments.records)
    else:
        print_random_plants(arguments.kinds, arguments.seeds, arguments.lags)
