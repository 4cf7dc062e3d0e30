"""How soon changes are found, how seldom alarms are false, and how well a drift is followed: docs/monitoring.md.

Each simulated model is identified with no options on its first 500 rows, and then updated.
"""

import time
import warnings

import numpy as np
from records import ALL_NAMES, load, parser, print_header, print_row
from scipy.signal import lfilter

import jorsl
from jorsl.identifiers import stream
from jorsl.model import engine

ROWS = 3000
AT = 2000
T = np.arange(ROWS)
IS_LATER = T >= AT


def levels(rng, rows=ROWS, hold=20):
    return rng.uniform(-1, 1, rows // hold + 1)[np.arange(rows) // hold]


def lag(u, pole=0.9, gain=2.0):
    return lfilter([0, gain * (1 - pole)], [1, -pole], u)


def logged(rng, u, y, noise=0.02):
    return u, y + noise * rng.normal(size=np.shape(y))


def switched(pole=0.9, gain=2.0, delay=1, level=0.0, noise=0.02, every=1):
    def make(rng):
        u = levels(rng)
        y = lag(u)
        for t in range(AT, ROWS):
            y[t] = pole * y[t - 1] + gain * (1 - pole) * u[t - delay]
        return logged(rng, u, np.where(T % every, np.nan, y + level * IS_LATER), noise)

    return make


def controlled(rng):
    setpoint = levels(rng, hold=100)
    u, y = np.zeros((2, ROWS))
    state = integral = 0.0
    for t in T:
        y[t] = state + 0.02 * rng.normal()
        integral += setpoint[t] - y[t]
        u[t] = setpoint[t] - y[t] + 0.1 * integral
        state = 0.9 * state + (0.1 if t >= AT else 0.2) * u[t]
    return u, y


def papers_plant(share):
    def make(rng):
        u = np.column_stack([levels(rng, hold=3), levels(rng, hold=4)])
        y = np.zeros((ROWS, 2))
        for t in T[1:]:
            (u1, u2), (y1, y2) = u[t - 1], y[t - 1]
            term = (share if t > AT else 1) * (u1 - 0.5) * (u2 + 0.8)
            y[t] = np.array([0.8 * y1**3 + u1**2 * u2, y1 - y1 * y2 + term]) / (2 + y2**2)
        return logged(rng, u, y, 0.03)

    return make


def two_outputs(rng):
    u = levels(rng)
    flow = u * np.where(IS_LATER, 0.5, 1)
    late = np.concatenate([np.zeros(20), lag(flow, pole=0.95)[:-20]])
    return logged(rng, u, np.column_stack([lag(flow), late]), np.array([0.02, 0.3]))


def time_series(rng):
    shocks = rng.normal(size=ROWS)
    return None, np.where(IS_LATER, lfilter([1], [1, -0.3], shocks), lfilter([1], [1, -0.9], shocks))


def steady(inputs=levels, curve=lambda u: u, load=lambda rng: 0, noise=0.02):
    def make(rng):
        u = inputs(rng)
        return logged(rng, u, lag(curve(u)) + load(rng), noise)

    return make


def wide(rng, width=12):
    u = np.column_stack([levels(rng, hold=5) for _ in range(width)])
    mixtures = np.tanh(u @ rng.normal(size=(width, width)))
    return logged(rng, u, np.column_stack([lag(mixture) for mixture in mixtures.T]))


CHANGING = {
    "the gain halves": switched(gain=1.0),
    "the gain rises by a quarter, under five times the noise": switched(gain=2.5, noise=0.1),
    "the lag doubles": switched(pole=0.95),
    "the dead time grows by three rows": switched(delay=4),
    "the level shifts by five times the noise": switched(level=0.1),
    "the gain halves under PI control": controlled,
    "the gain halves, and every tenth output is measured": switched(gain=1.0, every=10),
    "the gain halves in two outputs, one noisy and 20 rows late": two_outputs,
    "one term of the paper's plant weakens by 30 %": papers_plant(0.7),
    "a time series' pole goes from 0.9 to 0.3": time_series,
}
STEADY = {
    "coloured noise": steady(load=lambda rng: lfilter([0.03], [1, -0.95], rng.normal(size=ROWS))),
    "a wandering load": steady(load=lambda rng: np.cumsum(0.01 * rng.normal(size=ROWS))),
    "a sensor that gets five times noisier": steady(noise=np.where(IS_LATER, 0.1, 0.02)),
    "spikes and a gap": steady(load=lambda rng: np.where(T // 300 == 6, np.nan, rng.random(ROWS) < 0.003)),
    "a long rest": steady(inputs=lambda rng: np.where((T > 700) & (T < 2500), 0.3, levels(rng))),
    "the paper's plant": papers_plant(1.0),
    "a valve that is driven five times further": steady(
        inputs=lambda rng: levels(rng) * np.where(IS_LATER, 1.5, 0.3), curve=lambda u: np.tanh(2 * u)
    ),
    "a cusp at the input, with almost no noise": steady(
        curve=lambda u: np.sign(u) * np.abs(u) ** 0.3, noise=0.002
    ),
    "12 × 12, each output a saturating mixture of all the inputs": wide,
}


def alarms(u, y, first=500):
    model, _ = jorsl.identify(None if u is None else u[:first], y[:first])
    model, _ = jorsl.update(model, None if u is None else u[first:], y[first:])
    return np.array([change.found_at for change in model.changes], int)


def simulated(seeds):
    print_header("at row 2,000 of 3,000", "found", "median delay", "longest", "other alarms")
    for name, make in CHANGING.items():
        runs = [alarms(*make(np.random.default_rng(seed))) for seed in range(seeds)]
        delays = [found[found >= AT][0] - AT for found in runs if (found >= AT).any()]
        others = sum(map(len, runs)) - len(delays)
        print_row(
            name, f"{len(delays)} of {seeds}", f"{np.median(delays):.0f}", str(max(delays)), str(others)
        )
    print_header("no change", f"alarms in {seeds * ROWS:,} rows")
    for name, make in STEADY.items():
        print_row(name, str(sum(len(alarms(*make(np.random.default_rng(seed)))) for seed in range(seeds))))


def real(folder):
    """Each whole record as it is, and then its first 6,000 rows with all inputs halved about their means at 60 %."""
    print_header("record", "rows", "alarms", "delay after the planted change")
    for name in ALL_NAMES:
        u, y = load(folder, name, rows=None)
        found = [f"{change.found_at:,} ({change.output})" for change in jorsl.identify(u, y)[0].changes]
        rows = len(y)
        u, y = u[:6000], y[:6000]
        at = int(0.6 * len(y))
        later = alarms(np.r_[u[:at], (u[at:] + u.mean(axis=0)) / 2], y, first=at) - at
        print_row(
            name, f"{rows:,}", ", ".join(found), str(later[later >= 0][0]) if (later >= 0).any() else "missed"
        )


def drift(seeds):
    """The gain drifts from row 1,000 to row 3,000, and is read from two forecasts every 260 rows."""
    print_header("gain", "noise", "median error, %", "worst, %")
    for ends, noise in [((2, 1), 0.02), ((1, 1.5), 0.02), ((2, 1), 0.05)]:
        errors = []
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            gain = np.interp(np.arange(3500), [1000, 3000], ends)
            u = levels(rng, len(gain))
            _, y = logged(rng, u, lag(gain * u, gain=1.0), noise)
            model, _ = jorsl.identify(u[:1000], y[:1000])
            for stop in range(1320, len(u), 260):
                model, _ = jorsl.update(model, u[model.samples : stop], y[model.samples : stop])
                low, high = (jorsl.forecast(model, np.full(150, level))[-1, 0] for level in (-0.5, 0.5))
                errors.append(100 * abs((high - low) / gain[stop] - 1))
        print_row("from {} to {}".format(*ends), str(noise), np.median(errors), max(errors))


def row_seconds(models, u, y):
    """The shortest time of a row for each model, of many tries in turns."""
    times = np.empty((15, len(models)))
    for turn, place in np.ndindex(times.shape):
        start = time.perf_counter()
        jorsl.update(models[place], u, y)
        times[turn, place] = (time.perf_counter() - start) / len(y)
    return times.min(axis=0)


def without_detector(u, y, **options):
    """Returns a model whose compiled step leaves the detector's state as it is."""
    step = stream.detector.step
    stream.detector.step = lambda state, *_: (state, stream.Alarm(stream.detector.NO_ALARM, 0))
    name = engine.Loop.__init__
    # A program with no name is not looked for in the cache, which would give the usual one.
    engine.Loop.__init__ = lambda self, parts, settings, state, name=None, init=name: init(
        self, parts, settings, state, None
    )
    try:
        for cache in (engine._engine, engine._shared_loop):
            cache.cache_clear()
        return jorsl.identify(u, y, **options)[0]
    finally:
        stream.detector.step = step
        engine.Loop.__init__ = name
        for cache in (engine._engine, engine._shared_loop):
            cache.cache_clear()


def cost(folder):
    print_header("record", "learner", "lags", "a row, µs", "the detector's share, %")
    cases = [
        ("silverbox", "auto", 1),
        ("silverbox", "auto", 3),
        ("silverbox", "auto", None),
        ("tclab", "auto", 3),
    ]
    cases += [
        ("steam_generator", "auto", 3),
        *(
            (name, learner, 3)
            for name in ("silverbox", "tclab")
            for learner in ("linear", "gauss-newton", "optimal-rate")
        ),
    ]
    for name, learner, lags in cases:
        u, y = load(folder, name, rows=1000 if name == "steam_generator" else 5000)
        options = {"lags": lags, "learner": learner}
        models = jorsl.identify(u[:500], y[:500], **options)[0], without_detector(u[:500], y[:500], **options)
        whole, bare = row_seconds(models, u, y)
        print_row(
            name, f'`"{learner}"`', str(lags or "chosen"), 1e6 * whole, f"{100 * (1 - bare / whole):.0f}"
        )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=["simulated", "real", "drift", "cost"])
    given = arguments.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    parts = {
        "simulated": lambda: simulated(seeds=20),
        "real": lambda: real(given.records),
        "drift": lambda: drift(seeds=3),
        "cost": lambda: cost(given.records),
    }
    for part in given.parts:
        parts[part]()
