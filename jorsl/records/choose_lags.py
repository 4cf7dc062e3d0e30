"""Chooses the lags from the data, for `lags=None`.

Each candidate's orders and delays are fitted as a linear ARX model, and judged by the Bayesian information criterion
(Schwarz, "Estimating the dimension of a model", 1978):

    BIC = mean over the outputs of log σ² + d log(n) / n

Here σ² is an output's residual variance, d the number of weights, and n the number of rows.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jorsl.identifiers.lags import Lags, as_orders
from jorsl.records.columns import Rows
from jorsl.records.dead_times import one_step_dead_times

ORDERS = (1, 2, 3, 4, 5, 6, 8, 10)
"""The values of na and nb that may be tried."""
USUAL_ORDER = 3
"""No lower order is tried unless the record is too short or too wide: a linear fit misses what a network would use."""
LONGEST_DELAY = 20
"""The longest nk that the criterion tries. A longer dead time is found first, by a quicker scan."""
DELAY_PRICE = 2
"""A delay is the best of many, so it counts as this many weights."""
MAX_CHOSEN_REGRESSORS = 40
"""Beyond this the networks cost more, and learn more slowly, than a linear fit can tell."""
MAX_SEARCH_ROUNDS = 4
"""The best orders and delays depend on each other, so they are searched in turn until they settle, or this often."""

MAX_FITTED_ROWS = 6000
"""The most rows that are fitted, which bounds the time that a long record takes."""
MAX_SEARCHED_ROWS = 4 * MAX_FITTED_ROWS
"""Rows without gaps are looked for among this many at the start of each experiment."""
MAX_WINDOW_VALUES = 600
"""The most past values, lags times channels, that the candidates choose among. The time goes as its square."""
MIN_ROWS_PER_ORDER = 4
"""The usual order is lowered until the longest experiment has this many rows for each lag."""
MIN_ROWS_PER_DEPTH = 10
"""No candidate reaches back over a tenth of the longest experiment, since that many rows are lost to every fit."""
MIN_ROWS_PER_WEIGHT = 2
"""A candidate needs this many rows for each weight, or too few are left to estimate its residual variance."""
MIN_VARIANCE = 1e-24
"""This is added to each residual variance, so that rounding errors do not choose among exact fits."""


class Choice(NamedTuple):
    """The chosen lags, and what allowing u[t] among them would gain."""

    lags: Lags
    feedthrough_gain: float = 0.0
    """The share of the one-step error that u[t] would remove."""


class _Candidate(NamedTuple):
    """Lags that are tried: the same orders for all channels, and a delay for each input."""

    na: int
    nb: int
    nk: tuple[int, ...]


Criterion = Callable[[_Candidate], float]


class _Layout(NamedTuple):
    """Where each past value stands in a window, which is the rows t − `depth` … t, flattened.

    A row holds the channels, and then a delayed copy of each input that has a long dead time. So a short window has
    both that input's newest values and those around its dead time.
    """

    inputs: int
    outputs: int
    depth: int
    shifts: dict[int, int]
    """The number of rows by which each copy is delayed, by the index of its input."""

    @property
    def channels(self) -> int:
        """The number of inputs and outputs, without the copies."""
        return self.inputs + self.outputs

    def places(self, channel: int, first: int, count: int) -> list[int] | None:
        """Returns the places of `count` lags of a channel from the lag `first` on, or None if a window lacks some."""
        if first + count - 1 > self.depth and channel in self.shifts:
            first -= self.shifts[channel]
            channel = self.channels + list(self.shifts).index(channel)
        if first < 0 or first + count - 1 > self.depth:
            return None
        width = self.channels + len(self.shifts)
        return [(self.depth - lag) * width + channel for lag in range(first, first + count)]

    def delays(self, channel: int) -> list[int]:
        """Returns the values of nk from 1 that are tried for an input: the short ones, and those of its copy."""
        shifts = (0, self.shifts.get(channel, 0))
        return sorted({shift + delay for shift in shifts for delay in range(1, LONGEST_DELAY + 1)})


def choose_lags(experiments: list[Rows], inputs: int, feedthrough: bool = False) -> Choice:
    """Returns the orders and delays with the best criterion for the scaled rows of `experiments`.

    nk = 0 needs `feedthrough`: in closed loop u[t] is computed from y[t], and would only seem to predict it. With too
    few rows for a search, the result is the usual order and each input's dead time.
    """
    channels = experiments[0].shape[1]
    longest = max(map(len, experiments))
    order = max(1, min(USUAL_ORDER, MAX_CHOSEN_REGRESSORS // channels, longest // MIN_ROWS_PER_ORDER))
    dead_times = _dead_times(experiments, inputs, feedthrough)
    start = _Candidate(order, order, tuple(delay if delay > LONGEST_DELAY else 1 for delay in dead_times))
    fallback = start._replace(nk=_with_feedthrough(start.nk)) if feedthrough else start

    # A copy's shift puts its input's dead time in the middle of the delays that are tried.
    shifts = {k: delay - LONGEST_DELAY // 2 for k, delay in enumerate(start.nk) if delay > 1}
    depth = min(max(ORDERS) + LONGEST_DELAY, longest // MIN_ROWS_PER_DEPTH, MAX_WINDOW_VALUES // channels)
    layout = _Layout(inputs, channels - inputs, depth, shifts)
    if _regressor_places(layout, start) is None:
        return Choice(_lags_of(fallback))
    searched = [_with_delayed_copies(rows[:MAX_SEARCHED_ROWS], shifts) for rows in experiments]
    windows = _complete_windows(searched, depth)
    if len(windows) < MIN_ROWS_PER_WEIGHT * (order * channels + 1):
        return Choice(_lags_of(fallback))

    criterion = _criterion(windows, layout)
    orders = [one for one in ORDERS if one >= order]
    delays = [layout.delays(k) for k in range(inputs)]
    delayed = _search(criterion, start, orders, delays)
    # One search serves both the advice and the option, so that the advice tells what the option would gain.
    at_once = delayed._replace(nk=_with_feedthrough(delayed.nk))
    direct = _search(criterion, min(delayed, at_once, key=criterion), orders, [[0, *each] for each in delays])
    return Choice(_lags_of(direct if feedthrough else delayed), _feedthrough_gain(criterion, delayed, direct))


def _dead_times(experiments: list[Rows], inputs: int, feedthrough: bool) -> list[int]:
    """Returns each input's delay by the quick scan.

    That scan starts at u[t−1], so what u[t] does would hide another input's delay. With `feedthrough`, it is given
    the inputs one row early.
    """
    if not feedthrough:
        return one_step_dead_times(experiments, inputs).tolist()
    early = [rows.copy() for rows in experiments]
    for rows in early:
        rows[:-1, :inputs] = rows[1:, :inputs]
    return (one_step_dead_times(early, inputs) - 1).tolist()


def _lags_of(candidate: _Candidate) -> Lags:
    """Returns a candidate as a user would state it, with nb = 0 for a time series."""
    return Lags(candidate.na, candidate.nb if candidate.nk else 0, as_orders(candidate.nk))


def _with_delayed_copies(rows: Rows, shifts: dict[int, int]) -> Rows:
    """Appends a copy of each input in `shifts`, delayed by so many rows. It repeats its first value before that."""
    times = np.arange(len(rows))
    copies = [rows[np.maximum(times - shift, 0), channel] for channel, shift in shifts.items()]
    return np.column_stack([rows, *copies])


def _regressor_places(layout: _Layout, candidate: _Candidate) -> list[int] | None:
    """Returns the places of a candidate's regressors in a window, or None if it reaches beyond one."""
    runs = [(delay, candidate.nb) for delay in candidate.nk] + [(1, candidate.na)] * layout.outputs
    found: list[int] = []
    for channel, (first, count) in enumerate(runs):
        places = layout.places(channel, first, count)
        if places is None:
            return None
        found += places
    return found


def _criterion(windows: Rows, layout: _Layout) -> Criterion:
    """Returns the function that gives a candidate's BIC on `windows`, or infinity if the candidate is too large."""
    rows = len(windows)
    most_weights = min(max(MAX_CHOSEN_REGRESSORS, layout.channels) + 1, rows / MIN_ROWS_PER_WEIGHT)
    # Every candidate's columns are among these. With them as Q R, a fit to columns of R leaves the same sum of
    # squares as a fit to all the rows.
    factor = np.asarray(np.linalg.qr(np.column_stack([windows, np.ones(rows)]), mode="r"))
    constant_column = -1
    newest_row = factor[:, :constant_column][:, -(layout.channels + len(layout.shifts)) :]
    targets = newest_row[:, layout.inputs : layout.channels]

    @functools.cache
    def criterion(candidate: _Candidate) -> float:
        weights = candidate.nb * layout.inputs + candidate.na * layout.outputs + 1
        places = _regressor_places(layout, candidate) if weights <= most_weights else None
        if places is None:
            return np.inf
        columns = factor[:, [*places, constant_column]]
        residual = targets - columns @ np.linalg.lstsq(columns, targets)[0]
        variance = np.sum(residual**2, axis=0) / (rows - weights) + MIN_VARIANCE
        price = weights + DELAY_PRICE * sum(delay > 1 for delay in candidate.nk)
        return float(np.log(variance).mean() + price * np.log(rows) / rows)

    return criterion


def _search(
    criterion: Criterion, start: _Candidate, orders: Sequence[int], delays: Sequence[Sequence[int]]
) -> _Candidate:
    """Lowers the criterion by coordinate descent: over both orders, and then over each input's `delays` in turn."""
    best = start
    for _ in range(MAX_SEARCH_ROUNDS):
        before = best
        best = min((_Candidate(na, nb, best.nk) for na in orders for nb in orders), key=criterion)
        for k, tried in enumerate(delays):
            best = min(_with_other_delays(best, k, orders, tried), key=criterion)
        if best == before:
            break
    return best


def _with_other_delays(
    best: _Candidate, k: int, orders: Sequence[int], delays: Sequence[int]
) -> list[_Candidate]:
    """Returns `best` with each of the `delays` for input k, and with each nb that may suit that delay.

    A high nb may only have been reaching for the dead time, so lower ones are tried with every delay. A higher one is
    tried with a shorter delay from which it reaches the present one, since the input may act by a quicker path too.
    """
    return [
        _Candidate(best.na, nb, (*best.nk[:k], delay, *best.nk[k + 1 :]))
        for delay in delays
        for nb in orders
        if nb <= best.nb or delay < best.nk[k] < delay + nb
    ]


def _feedthrough_gain(criterion: Criterion, delayed: _Candidate, direct: _Candidate) -> float:
    """Returns the share of the one-step error of `delayed` that `direct` removes, or 0 if that has no use for u[t]."""
    if 0 not in direct.nk:
        return 0.0
    # The criterion is the logarithm of a variance, so half a difference is that of a ratio of errors.
    error_ratio = np.exp((criterion(direct) - criterion(delayed)) / 2)
    return float(1 - error_ratio)


def _with_feedthrough(delays: tuple[int, ...]) -> tuple[int, ...]:
    """Lets each input that has no dead time act at once, by changing its nk from 1 to 0."""
    return tuple(0 if delay == 1 else delay for delay in delays)


def _complete_windows(experiments: list[Rows], depth: int) -> Rows:
    """Returns the rows t − depth … t, flattened, for the first `MAX_FITTED_ROWS` times t at which none has a gap."""
    found = []
    for rows in experiments:
        if len(rows) > depth:
            view = sliding_window_view(rows, depth + 1, axis=0)
            is_complete = np.isfinite(view).all(axis=(1, 2))
            found.append(view[is_complete][:MAX_FITTED_ROWS])
    windows = np.concatenate(found)[:MAX_FITTED_ROWS]
    channels = windows.shape[1]
    return windows.swapaxes(1, 2).reshape(len(windows), (depth + 1) * channels)
