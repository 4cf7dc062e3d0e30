"""Output-error models of one output, with a dead time dᵢ and static features φ of each input:

    ŷ[t] = (Σᵢ Bᵢ(q) φ(uᵢ[t − dᵢ]) + c) / A(q)

A(q) is set by its reflection coefficients tanh θ, so it is stable for every θ. For a given θ, the numerators and each
stretch's initial state follow from least squares. That leaves only θ to search for: the method of variable projection.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jorsl.fitting.least_squares import least_squares, unexplained
from jorsl.fitting.solver import NormalEquations, SolverSettings, Vector, descend
from jorsl.records.dead_times import independent_rows, orthonormal
from jorsl.records.filtering import through_poles
from jorsl.records.stored.prepared import PreparedRecord

SOLVER = SolverSettings(
    first_damping=0.01, tries=6, damping_rise=4.0, damping_fall=0.2, ridge=1e-13, tolerance=1e-4
)
"""A descent begins at the best of several starts, so its first step is damped only lightly."""
STEPS = 15
"""A descent has at most this many steps, which bounds the time that a bank takes."""
FAST_POLE = 0.3
"""A start that lacks several poles gets all but one of them here, where they change its response little."""
NEW_POLES = (FAST_POLE, 0.9, 0.99)
"""The remaining one is tried as a fast, a slow and a very slow lag, since the cost may have a minimum near each."""
LARGEST_THETA = 8.0
"""This gives a pole at 1 − 2e-7, which no record can tell from an integrator."""
LARGEST_REFLECTION = 0.99999
"""A start's reflection coefficients are clipped to this, since θ is infinite at 1."""
NUMERATOR_PRECISION = 0.01
"""The precision of the prior on a numerator. Without it, an input that has hardly moved could get any gain."""
SMALLEST_SPREAD = 1e-9
"""A feature with no larger standard deviation is constant but for rounding, and is left out."""
STRETCH_PARTS = 3
"""The wait for a dead time takes at most one of this many parts of a stretch, so that short stretches still count."""
ROWS_PER_UNKNOWN = 2
"""A fit needs more than this many rows for each linear unknown, or it would fit the noise."""
DENORMAL_GUARD = 1e-100
"""This constant input keeps a decaying response clear of denormal numbers, which are slow."""

Features = Float[np.ndarray, "rows inputs features"]
Polynomial = Float[np.ndarray, " order+1"]


class OutputError:
    """The fit of a given order to one output. A negative delay leaves that input out.

    What entered a dead time before a stretch began is not known. So each stretch is scored only after its longest
    delay, or after `skip` rows if that is more.
    """

    def __init__(
        self,
        record: PreparedRecord,
        features: Features,
        output: int,
        delays: Int[np.ndarray, " inputs"],
        order: int,
        skip: int = 0,
    ) -> None:
        self.order = order
        self.taps = order + 1
        """The number of coefficients in each numerator."""
        self.delays = delays
        self._bridged = record.bridged[:, output]

        t = np.arange(len(record))
        delayed = features[record.rows_before(t, np.maximum(delays, 0)), np.arange(len(delays))]
        self.is_used = (delayed.std(axis=0) > SMALLEST_SPREAD) & (delays >= 0)[:, None]
        self.signals = np.vstack([delayed[:, self.is_used].T, np.ones(len(t))])
        """The delayed features that are used, and last the constant that c multiplies."""

        scored = []
        for stretch in record.slices:
            wait = min(delays.max(initial=skip), (stretch.stop - stretch.start) // STRETCH_PARTS)
            rows = t[stretch][wait + order :]
            rows = rows[np.isfinite(record.y[rows, output])]
            if len(rows) > order:
                scored.append(rows)
        self.rows = np.concatenate([t[:0], *scored])
        """The rows that are scored."""
        self.ages = [rows - rows[0] for rows in scored]
        """For each stretch, its scored rows, counted from the first of them."""
        self.y = record.y[self.rows, output]
        unknowns = len(self.signals) * self.taps + order * len(self.ages)
        self.has_enough_rows = len(self.rows) > ROWS_PER_UNKNOWN * unknowns

    def fit(self, starts: Sequence[Vector] = (), steps: int = STEPS) -> "OutputErrorTrial":
        """Descends from the best of these `starts` and the ARX model's θ. A start of lower order gains poles."""
        if not any(len(start) <= self.order for start in starts):
            starts = [np.zeros(0)]
        candidates = [start for start in starts if len(start) == self.order]
        for start in starts:
            if len(start) < self.order:
                candidates += _with_more_poles(start, self.order)
        candidates.append(self._arx_start())
        trial_at = functools.partial(OutputErrorTrial, self)
        best = min(map(trial_at, candidates), key=lambda trial: trial.cost)
        return descend(trial_at, best, steps, SOLVER)

    def _arx_start(self) -> Vector:
        """Returns the θ of the model that predicts best one step ahead."""
        lagged_rows = self.rows[:, None] - np.arange(self.taps)
        lagged_outputs = self._bridged[lagged_rows[:, 1:]].T
        lagged_signals = self.signals[:, lagged_rows.T].reshape(-1, len(self.rows))
        weights = least_squares(np.vstack([lagged_outputs, lagged_signals]), self.y)
        return reflections(np.r_[1, -weights[: self.order]])


class OutputErrorTrial:
    """The best numerators and initial states for one denominator, as a `Trial` for the solver."""

    def __init__(self, problem: OutputError, theta: Vector) -> None:
        self.problem = problem
        self.theta = np.clip(theta, -LARGEST_THETA, LARGEST_THETA)
        self.denominator = denominator(self.theta)

        # The impulse response and its differences span the responses to every initial state.
        impulse = (np.arange(problem.signals.shape[1]) == 0) + DENORMAL_GUARD
        self._transients = _differences(through_poles(self.denominator, impulse)[None], problem.order)
        self._transient_bases = [orthonormal(self._transients[:, ages].T) for ages in problem.ages]

        filtered = through_poles(self.denominator, problem.signals)
        self._responses = np.vstack([_differences(filtered[:-1], problem.taps), filtered[-1:]])
        self.regressors = self.without_transients(self._responses[:, problem.rows])
        y = self.without_transients(problem.y)

        # A first fit with no prior gives the noise level, against which the prior is weighed.
        first_residual = y - least_squares(self.regressors, y) @ self.regressors
        evidence_rows = max(independent_rows(first_residual), 1)
        penalty = NUMERATOR_PRECISION * first_residual @ first_residual / evidence_rows
        self._weights = least_squares(self.regressors, y, penalty)
        self.residual = y - self._weights @ self.regressors
        self.cost = float(self.residual @ self.residual)

    @functools.cached_property
    def simulated(self) -> Float[np.ndarray, " rows"]:
        """ŷ on every row of the record. It is valid from each stretch's first scored row to its last."""
        problem = self.problem
        y_hat = self._weights @ self._responses
        of_states = problem.y - y_hat[problem.rows]
        done = 0
        for ages in problem.ages:
            state = least_squares(self._transients[:, ages], of_states[done : done + len(ages)])
            first = problem.rows[done]
            span = ages[-1] + 1
            y_hat[first : first + span] += state @ self._transients[:, :span]
            done += len(ages)
        return y_hat

    @functools.cached_property
    def slopes(self) -> Float[np.ndarray, "order rows"]:
        """dŷ/dθ = −(dA/dθ) ŷ / A(q) on the scored rows, for fixed numerators."""
        driving = [np.convolve(self.simulated, slope) for slope in _denominator_slopes(self.theta)]
        slopes = -through_poles(self.denominator, np.array(driving))
        return self.without_transients(slopes[:, self.problem.rows])

    def normal_equations(self) -> NormalEquations:
        """The Jacobian is the part of `slopes` that no change of the numerators could make up for."""
        jacobian = unexplained(self.slopes, self.regressors)
        return NormalEquations(jacobian @ jacobian.T, jacobian @ self.residual)

    def numerators(self) -> tuple[Float[np.ndarray, "inputs features taps"], float]:
        """Returns the coefficients of B(q), and c."""
        taps = self.problem.taps
        by_difference = self._weights[:-1].reshape(taps, -1).T
        numerators = np.zeros((*self.problem.is_used.shape, taps))
        numerators[self.problem.is_used] = by_difference @ _differences(np.eye(1, taps), taps)
        return numerators, self._weights[-1]

    def without_transients(
        self, signals: Float[np.ndarray, "*signals rows"]
    ) -> Float[np.ndarray, "*signals rows"]:
        """Removes from each stretch whatever an initial state could explain."""
        ends = np.cumsum([len(basis) for basis in self._transient_bases])
        stretches = zip(np.split(signals, ends[:-1], axis=-1), self._transient_bases, strict=False)
        return np.concatenate([part - part @ basis @ basis.T for part, basis in stretches], axis=-1)


def denominator(theta: Vector) -> Polynomial:
    """Returns the A(q) whose reflection coefficients are tanh θ."""
    return _levinson(np.tanh(theta))


def reflections(polynomial: Polynomial) -> Vector:
    """Returns the θ of a denominator, once any unstable poles are mirrored into the unit circle."""
    poles = np.roots(polynomial)
    a = np.real(np.poly(poles / np.maximum(np.abs(poles), 1) ** 2))
    # This is Levinson's recursion, run backwards.
    coefficients = []
    while len(a) > 1:
        k = np.clip(a[-1], -LARGEST_REFLECTION, LARGEST_REFLECTION)
        coefficients.append(k)
        a = (a - k * a[::-1])[:-1] / (1 - k**2)
    return np.arctanh(coefficients[::-1])


def _with_more_poles(theta: Vector, order: int) -> list[Vector]:
    """Returns starts of a higher order that keep the poles of `theta`."""
    poles = np.roots(denominator(theta))
    fast_poles = [FAST_POLE] * (order - len(theta) - 1)
    return [reflections(np.poly([*poles, pole, *fast_poles])) for pole in NEW_POLES]


def _levinson(coefficients: Vector) -> Polynomial:
    """Builds A(q) from reflection coefficients k, by Aₙ(q) = Aₙ₋₁(q) + kₙ q⁻ⁿ Aₙ₋₁(q⁻¹)."""
    a = np.eye(1, len(coefficients) + 1)[0]
    for order, k in enumerate(coefficients, 1):
        a[: order + 1] += k * a[order::-1].copy()
    return a


def _denominator_slopes(theta: Vector) -> list[Polynomial]:
    """Returns dA/dθ for each θ. A(q) is linear in each reflection coefficient, so a finite difference is exact."""
    k = np.tanh(theta)
    a = _levinson(k)
    return [(_levinson(k + step) - a) * (1 - k[n] ** 2) for n, step in enumerate(np.eye(len(k)))]


def _differences(
    signals: Float[np.ndarray, "signals rows"], count: int
) -> Float[np.ndarray, "count*signals rows"]:
    """Stacks the signals and their repeated differences, which span their lags and are far less collinear."""
    stack = np.empty((count, *signals.shape))
    stack[0] = signals
    for k in range(1, count):
        stack[k, :, 0] = stack[k - 1, :, 0]
        stack[k, :, 1:] = stack[k - 1, :, 1:] - stack[k - 1, :, :-1]
    return stack.reshape(-1, signals.shape[1])
