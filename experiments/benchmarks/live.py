"""A loop that updates and forecasts 50 times a second, while the plant's gain halves: docs/monitoring.md.

It is run with `wait=True`, with `wait=False`, and with the background fits on a thread in the place of a process.
"""

import time
import warnings

import numpy as np
from records import print_header, print_row, seconds
from scipy.signal import lfilter

import jorsl
from jorsl.fitting.worker import Worker
from jorsl.model import stored

RATE = 50
START, CHANGE, END = 1500, 2000, 2400
AHEAD = 20
FIRST_FEW = 3
"""So many first steps compile, and are not counted."""
FOLLOWED = 0.1
"""A forecast has followed the change once its last row stays within this of the truth."""


class OnThread(Worker):
    def _outcome(self, call):
        return call(), None


def record(seed):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, END // 10 + AHEAD)[np.arange(END + AHEAD) // 10]
    truth = lfilter([0, 0.1], [1, -0.9], u * np.where(np.arange(len(u)) < CHANGE, 2, 1))
    return u[:, None], truth[:, None], (truth + 0.02 * rng.normal(size=len(u)))[:, None]


def fit_seconds(u, y):
    """The time of a fit as the loop needs them, when all is compiled."""
    models = [jorsl.identify(u[:rows], y[:rows])[0] for rows in (START, 1700, 1800, 1900)]
    return np.median([seconds(jorsl.update(model, u[:200], y[:200])[0].stored.fit) for model in models][1:])


def loop(u, truth, y, wait):
    """Returns each step's seconds, and the seconds from the change until the forecast had followed it."""
    model, _ = jorsl.identify(u[:START], y[:START])
    steps, ends, errors = [], [], []
    for t in range(START, END):
        start = time.perf_counter()
        model, _ = jorsl.update(model, u[t : t + 1], y[t : t + 1])
        run = jorsl.forecast(model, u[t + 1 : t + 1 + AHEAD], wait=wait)
        ends.append(time.perf_counter())
        steps.append(ends[-1] - start)
        errors.append(abs(run[-1, 0] - truth[t + AHEAD, 0]))
        time.sleep(max(1 / RATE - steps[-1], 0))
    last_wrong = np.flatnonzero(np.greater(errors, FOLLOWED)).max()
    return np.array(steps[FIRST_FEW:]), ends[last_wrong] - ends[CHANGE - START]


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    u, _, y = record(0)
    fit = fit_seconds(u, y)
    print(f"a fit takes {fit:.2f} s")
    print_header(
        "fits", "seed", "median step, ms", "slowest, ms", "slowest / a fit", "change followed after, fits"
    )
    for name, worker, seeds in [
        ("process", stored.WORKER, 3),
        ("thread", OnThread(), 1),
        ("waited for", None, 1),
    ]:
        stored.WORKER = worker
        for seed in range(seeds):
            steps, followed = loop(*record(seed), wait=worker is None)
            print_row(
                name, str(seed), 1e3 * np.median(steps), 1e3 * steps.max(), steps.max() / fit, followed / fit
            )
