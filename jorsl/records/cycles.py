"""Finds an output's cycle, such as a daily one, that neither its lags nor the inputs account for.

The search looks at the residual of a short linear model, which takes out drift and what the inputs do:

1. A cycle of P rows puts sharp *lines* into its spectrum, at whole multiples of the frequency 1 / P, where noise, a
   random walk and a resonance have none. The period follows from the highest frequency of which they are multiples.
2. The lines of a cycle that comes round only a few times merge. It shows as a spike in the autocorrelation instead.
3. A cycle is dropped if it is small, if it is one sine, if an input repeats with it, or if the lags can forecast it.

Frequencies are in *bins*, which are cycles in the whole record.
"""

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jorsl.identifiers.lags import Regressors
from jorsl.records.columns import Rows
from jorsl.records.dead_times import orthonormal
from jorsl.records.filtering import through_poles
from jorsl.records.gaps import held

Signal = Float[np.ndarray, " rows"]
Frequencies = Float[np.ndarray, " lines"]

MIN_ROWS = 64
"""A shorter record has too few bins to tell a line from the noise around it."""
MAX_ROWS = 200_000
"""Only so many rows are searched, which bounds the time. That is 20 weeks of a log that is kept by the minute."""
MAX_VALUES = 4_000_000
"""The rows are fewer if their regressors would hold more values than this, which bounds the memory."""
MAX_FORCING = 100
"""Of more input regressors than this, only each input's newest is fitted, since the time goes as their square."""
MAX_FITTED_LAGS = 40
"""No more lags of an output are fitted, for the same reason."""
WHITENING_LAGS = 2
"""So many lags flatten the spectrum of a drift or a resonance. More would begin to cancel the lines themselves."""

PADDING = 4
"""The spectrum is computed at this many points in each bin, so that a peak's place can be interpolated."""
LOBE_BINS = 2
"""Under a Hann window, a line spreads over this many bins on each side."""
BACKGROUND_BINS = 64
"""The noise under a line is judged from about this many bins: enough for a quartile, and few enough to be level."""
BACKGROUND_QUANTILE = 0.25
"""It is judged by this quantile of their power, which holds even where lines fill most of the bins."""
LINE_HEIGHT = 20.0
"""A line has this many times the power of the noise. Noise of a known level does so in one bin of 500 million."""
SIDELOBE_POWER = 2e-3
"""A peak under this share of the highest may be one of its sidelobes, which reach 7e-4 under a Hann window."""

MIN_LINE_BINS = 4.5
"""Lines that are fewer bins apart than this run into each other."""
MATCHED_LINES = 16
"""The period is fitted to this many of the highest lines, whose places are the surest."""
MATCH_BINS = 0.25
"""A line is a multiple of a frequency if it is this near to one. That is several times the error in its place."""
MIN_MATCHED_SHARE = 0.85
"""This share of those lines must be multiples of the cycle's frequency, which allows for a stray one among many."""
MAX_CHANCE = 0.1
"""Any two tones are near multiples of some low frequency, so a match that is likelier than this by chance is void."""
WHOLE_PERIOD_BINS = 0.1
"""A period is rounded if that moves no phase by half a row, or no line by this, the error in a weak line's place."""
MIN_COHERENCE = 0.8
"""A true line has the same size and phase at both ends of the record. This much coherence allows for noise."""

MAX_FEW_CYCLES = 6
"""The autocorrelation is asked for cycles that come round from two to this many times. Lines show the others better."""
MIN_SPIKE_LAG = 30
"""At shorter lags the autocorrelation shows what the short model left of the plant's own dynamics."""
SPIKE_HEIGHT = 8.0
"""A spike is this many times the root mean square of the autocorrelation, which noise does not come near."""
CLIPPED_QUANTILE = 0.8
"""The residual is first clipped at this quantile of its size, or any two large values would make a spike."""

MIN_DISTURBANCE_SHARE = 0.05
"""Lags carry one sine on. The other harmonics matter from this share of the variance that inputs leave in a period."""
MIN_OUTPUT_SHARE = 0.01
"""They must also be this share of the output's whole variance in a period, or a faint hum would earn a note."""
MAX_CAPTURED_ERROR = 0.25
"""The lags capture a cycle if the error variance of their forecast is under this share of those harmonics' power."""
MAX_INPUT_PERIODS = 4
"""An input may repeat only after up to this many cycles, since a nonlinear plant multiplies frequencies."""
MAX_REPEAT_CHANGE = 0.5
"""An input repeats if its mean squared change over a period is under this share of that over shorter spans."""


def missed_periods(experiments: list[Rows], regressors: Regressors, bank_lags: int = 0) -> list[float | None]:
    """Returns for each output the period, in rows, of a cycle that a model with these regressors would miss, or None.

    It looks at the longest of the scaled `experiments`. A period is a whole number wherever one fits. If the model's
    bank of simulators reads more lags of an output than the regressors do, `bank_lags` says how many.

    >>> from jorsl.identifiers.lags import Lags, regressors_of
    >>> noise = np.random.default_rng(0).normal(size=(2, 1000))
    >>> rows = np.column_stack([np.resize(noise[0, :24], 1000) + 0.3 * noise[1], noise[1].cumsum()])
    >>> missed_periods([rows], regressors_of(Lags(3, 0), inputs=0, outputs=2))
    [24.0, None]
    """
    inputs = regressors.inputs
    channel = np.array(regressors.channel)
    lag = np.array(regressors.lag)
    is_forcing = channel < inputs
    if is_forcing.sum() > MAX_FORCING:
        is_forcing &= np.diff(channel, prepend=-1) > 0
    rows = max(experiments, key=len)[: min(MAX_ROWS, MAX_VALUES // (is_forcing.sum() + regressors.outputs))]
    orders = np.maximum(np.bincount(channel, minlength=rows.shape[1])[inputs:], bank_lags)
    times = np.arange(np.clip(orders.max(), WHITENING_LAGS, MAX_FITTED_LAGS), len(rows))
    if len(times) < MIN_ROWS + is_forcing.sum():
        return [None] * regressors.outputs

    # A stated scaling may leave values whose squares would overflow.
    rows = rows / np.maximum(np.abs(np.nan_to_num(rows)).max(axis=0), 1)
    u = held(rows[:, :inputs])
    lagged_inputs = u[np.maximum(times[:, None] - lag[is_forcing], 0), channel[is_forcing]]
    forcing = orthonormal(np.column_stack([lagged_inputs, np.ones(len(times))]))
    outputs = map(_interpolated, rows[:, inputs:].T)
    return [_missed_period(y, u, forcing, na) for y, na in zip(outputs, orders.tolist(), strict=True)]


def _missed_period(y: Signal, u: Rows, forcing: Rows, na: int) -> float | None:
    """Returns the period of one output's missed cycle, or None. `forcing` is a basis of the inputs' regressors."""
    polynomial, residual = _autoregression(y, forcing, WHITENING_LAGS)
    period = _period_of_spike(residual) or _period_of_lines(residual)
    if period is None or period <= na or any(_repeats(signal, period) for signal in u.T):
        return None
    # Through 1 / A(q), the residual is what a free run leaves of y. An unstable model has no free run.
    is_stable = np.abs(np.roots(polynomial)).max() < 1
    disturbance = _cycles(through_poles(polynomial, residual) if is_stable else y, period)
    overtones = _overtone_power(disturbance)
    if overtones <= MIN_DISTURBANCE_SHARE * disturbance.var(axis=1).mean():
        return None
    if overtones <= MIN_OUTPUT_SHARE * _cycles(y, period).var(axis=1).mean():
        return None
    if _forecast_variance(y, forcing, na, round(period)) < MAX_CAPTURED_ERROR * overtones:
        return None
    return period


def _interpolated(y: Signal) -> Signal:
    """Bridges each gap by a straight line. Holding a value would make steps, which have lines of their own."""
    known = np.flatnonzero(np.isfinite(y))
    return np.interp(np.arange(len(y)), known, y[known]) if known.size else np.zeros(len(y))


def _autoregression(y: Signal, forcing: Rows, order: int) -> tuple[Float[np.ndarray, " order+1"], Signal]:
    """Fits A(q) y = `forcing` b + e by least squares to as many last rows as `forcing` has, and returns A and e."""
    lagged = sliding_window_view(y, order + 1)[-len(forcing) :, ::-1]
    lagged = lagged - forcing @ (forcing.T @ lagged)
    weights = np.linalg.lstsq(lagged[:, 1:], lagged[:, 0])[0]
    polynomial = np.append(1, -weights)
    return polynomial, lagged @ polynomial


def _lagged_products(signal: Signal) -> Signal:
    """Returns the sum over t of signal[t] signal[t − k], for each lag k."""
    # A power of two is quick to transform, and twice the length keeps the ends from meeting.
    size = 2 ** (2 * len(signal)).bit_length()
    return np.fft.irfft(np.abs(np.fft.rfft(signal, size)) ** 2)[: len(signal)]


def _period_of_spike(residual: Signal) -> float | None:
    """Returns the lag of a spike in the autocorrelation, if the record holds only a few cycles of that length."""
    centred = residual - np.median(residual)
    bound = np.quantile(np.abs(centred), CLIPPED_QUANTILE)
    clipped = np.clip(centred, -bound, bound)
    # The residual is a few rows shorter than the record, which may hold just two cycles.
    lags = np.arange(MIN_SPIKE_LAG, (len(residual) + MAX_FITTED_LAGS) // 2 + 1)
    products = _lagged_products(clipped - clipped.mean())[lags]
    # A shorter cycle has spikes at the multiples of its period too, and shows by an earlier one of like height.
    first = lags[np.argmax(products >= products.max() / 2)]
    is_spike = products.max() > SPIKE_HEIGHT * np.sqrt(np.mean(products**2))
    return float(lags[products.argmax()]) if is_spike and first * MAX_FEW_CYCLES > len(residual) else None


def _period_of_lines(residual: Signal) -> float | None:
    """Returns the period of the lines in the spectrum that last all through the record, if they have one."""
    window = np.hanning(len(residual))
    spectrum = np.abs(np.fft.rfft(window * residual, PADDING * len(residual))) ** 2
    lines = [line for line in _lines(spectrum)[:MATCHED_LINES] if _lasts(residual, line)]
    return _common_period(np.array(lines), len(residual))


def _lines(spectrum: Float[np.ndarray, " points"]) -> Frequencies:
    """Returns the frequencies of the peaks that stand far above the noise around them, from the highest down."""
    reach = LOBE_BINS * PADDING
    # The spectrum of a real signal is mirrored at both ends.
    mirrored = np.pad(spectrum, reach, "reflect")
    height = spectrum / _background(spectrum)
    points = np.flatnonzero((height > LINE_HEIGHT) & (spectrum > SIDELOBE_POWER * spectrum.max()))
    is_peak = spectrum[points] == sliding_window_view(mirrored, 2 * reach + 1)[points].max(axis=1)
    points = points[is_peak & (points >= MIN_LINE_BINS * PADDING)]
    points = points[np.argsort(-height[points])]
    return (points + _offsets_of_peaks(mirrored, points + reach)) / PADDING


def _background(spectrum: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """Estimates the mean power of the noise at each point of a spectrum.

    That power is exponentially distributed, so its quantile q is −log(1 − q) times its mean.
    """
    size = min(BACKGROUND_BINS * PADDING, len(spectrum))
    firsts = np.linspace(0, len(spectrum) - size, 2 * len(spectrum) // size).astype(int)
    quantiles = np.quantile(sliding_window_view(spectrum, size)[firsts], BACKGROUND_QUANTILE, axis=1)
    means = quantiles / -np.log1p(-BACKGROUND_QUANTILE)
    return np.interp(np.arange(len(spectrum)), firsts + size / 2, means) + np.finfo(float).eps ** 2


def _offsets_of_peaks(
    spectrum: Float[np.ndarray, " points"], peaks: Int[np.ndarray, " lines"]
) -> Frequencies:
    """Returns how far from each peak the top of the parabola through it and its two neighbours is, in points."""
    before = spectrum[peaks - 1]
    after = spectrum[peaks + 1]
    curvature = 2 * spectrum[peaks] - before - after
    return (after - before) / (2 * curvature + np.finfo(float).tiny)


def _lasts(residual: Signal, line: float) -> bool:
    """Tells whether a line is alike in the first and last third of the record, as a chance peak seldom is.

    With a and b for its complex amplitudes there, their coherence is 2 Re(a b*) / (|a|² + |b|²).
    """
    rows = len(residual)
    third = rows // 3
    turned = residual * np.exp(-2j * np.pi * line * np.arange(rows) / rows)
    first = turned[:third].mean()
    last = turned[-third:].mean()
    return bool(2 * np.real(first * last.conjugate()) > MIN_COHERENCE * (abs(first) ** 2 + abs(last) ** 2))


def _common_period(lines: Frequencies, rows: int) -> float | None:
    """Returns the shortest period of which two or more `lines` are harmonics, or None if there is none."""
    if len(lines) < 2:
        return None
    # The fastest line is divided by 1, 2, 3 and so on. Then no other line's multiple magnifies the error in its place.
    fastest = lines.max()
    divisors = np.arange(1, int(fastest / MIN_LINE_BINS) + 1)
    frequencies = fastest / divisors
    multiples = np.rint(lines / frequencies[:, None])
    is_matched = np.abs(lines - multiples * frequencies[:, None]) < MATCH_BINS
    chance = divisors * (2 * MATCH_BINS / frequencies) ** (is_matched.sum(axis=1) - 1)
    found = np.flatnonzero((is_matched.mean(axis=1) >= MIN_MATCHED_SHARE) & (chance < MAX_CHANCE))
    if not found.size:
        return None

    harmonics = multiples[found[0], is_matched[found[0]]]
    matched = lines[is_matched[found[0]]]
    period = rows * (harmonics @ harmonics) / (harmonics @ matched)
    whole = np.rint(period)
    # Rounding shifts the end of the record by this share of a cycle.
    shift = abs(rows / period - rows / whole)
    is_whole = shift * harmonics.max() < WHOLE_PERIOD_BINS or shift * period < 1 / 2
    return float(whole if is_whole else period)


def _repeats(u: Signal, period: float) -> bool:
    """Tells whether an input comes back to its values after one or a few periods.

    A slow input changes little over any span, so the change over a period is set against that over shorter ones.
    """
    if not np.ptp(u):
        return False
    u = u - u.mean()
    rows = len(u)
    squares = np.cumsum(u**2)[::-1] + np.cumsum(u[::-1] ** 2)[::-1]
    change = (squares - 2 * _lagged_products(u)) / np.arange(rows, 0, -1)
    spans = np.rint(period * np.arange(1, MAX_INPUT_PERIODS + 1)).astype(int)
    spans = spans[spans <= max(rows // 2, spans[0])]
    return bool(np.any(change[spans] < MAX_REPEAT_CHANGE * np.cumsum(change)[spans] / spans))


def _cycles(y: Signal, period: float) -> Float[np.ndarray, "cycles phases"]:
    """Cuts `y` into whole cycles, each sampled at the same phases, and takes out the trend from one to the next."""
    phases = round(period)
    count = max(int(len(y) / period), 2)
    times = period * (np.arange(count)[:, None] + np.arange(phases) / phases)
    cycles = np.interp(times, np.arange(len(y)), y)
    slope = (cycles[-1].mean() - cycles[0].mean()) / times[-1, 0]
    return cycles - slope * times


def _overtone_power(cycles: Float[np.ndarray, "cycles phases"]) -> float:
    """Returns the variance of the cycle without its largest harmonic.

    Each harmonic's power is a product of its amplitudes in the two halves of the record, so that noise adds no bias.
    """
    early, late = (np.fft.rfft(half.mean(axis=0), norm="forward") for half in np.array_split(cycles, 2))
    powers = 2 * np.real(early * late.conjugate())[1:]
    return float(powers.sum() - powers.max())


def _forecast_variance(y: Signal, forcing: Rows, na: int, period: int) -> float:
    """Returns the error variance of a linear model with `na` lags of `y`, as a mean over a forecast of one period.

    With h for the impulse response of 1 / A(q), the variance k rows ahead is var(e) (h₀² + … + hₖ₋₁²).
    """
    polynomial, residual = _autoregression(y, forcing, min(na, MAX_FITTED_LAGS))
    response = through_poles(polynomial, np.eye(1, period)[0])
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.mean(residual**2) * np.cumsum(response**2).mean())
