"""Puts in words what one output's process model rests on, and where it falls short."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jorsl.analysis.flaws import listed
from jorsl.analysis.process.paths import explained_share
from jorsl.analysis.process.report import Path, percentage
from jorsl.fitting.process.explain import LARGE_MISFIT, MIN_ROWS, Explained
from jorsl.fitting.process.fit import Fit
from jorsl.fitting.process.search import inflation_of
from jorsl.model.model import Model
from jorsl.records.stored.prepared import PreparedRecord

SETTLING_TIME_CONSTANTS = 4
"""A step response is within 2 % of its end after this many time constants."""
UNSETTLING_MISFIT = 0.15
"""A misfit of this share of the response is enough to leave a gain unsettled, and is then named as the cause."""
LEAST_EXPLAINED = 0.5
"""Paths that explain less of an output's variance than this get a note."""
LEAST_DRIFT = 0.05
"""A trend gets a note if it covers this share of the output's range."""
ROWS_THAT_SHOW_REST = 20
"""With fewer rows than this before the first move, a rest is more an assumption than an observation."""
CONTRADICTION = 16.0
"""The record contradicts a bound if lifting it adds this to twice the log-likelihood: four standard deviations."""


def notes_on(model: Model, explained: Explained, paths: dict[int, Path]) -> Iterator[str]:
    """Yields the notes on one output. The `paths` are those that no flaw has unsettled, by their inputs' places."""
    fit = explained.reported
    name = model.outputs[fit.problem.output]
    # A wrong bound would be blamed on the plant or the experiment by all other notes.
    if contradictions := list(_on_bounds(model, explained, name)):
        yield from contradictions
        return
    if fit.explanation.runaway and paths:
        yield f"{name} is unstable: it runs away unless a controller holds it, as one did in this record"
    yield from _on_open_gains(model, explained, paths, name)
    if integrating := [path.input for path in paths.values() if path.integrates]:
        yield (
            f"{name} integrates {listed(integrating)}, or has a lag too long for this record to show; "
            "the gain is the slope of the step response"
        )
    if paths:
        yield from _on_misfit(explained, name)
        yield from _on_start_and_drift(model, explained, name)


def notes_on_changes(
    model: Model, stored: PreparedRecord, used: int, drifts: Float[np.ndarray, "outputs inputs"]
) -> Iterator[str]:
    """Yields the notes on a plant that has changed, if the last `used` of the `stored` rows were fitted."""
    if used < len(stored):
        yield f"the plant has changed, so only the {used:,} rows since then are used"
    rows_since = len(stored) - max(stored.changes, default=0)
    if rows_since < used and not drifts.any():
        yield (
            f"a change was found {rows_since:,} rows before the end, and the paths are averages over both sides of "
            f"it; process_model(model, recent={max(rows_since, MIN_ROWS)}) describes the later side alone"
        )
    for output, source in np.argwhere(drifts):
        yield (
            f"the gain from {model.inputs[source]} to {model.outputs[output]} has drifted in these rows, "
            "and is given as it is at the last of them; recent= describes fewer rows as they are"
        )


def _on_open_gains(model: Model, explained: Explained, paths: dict[int, Path], name: str) -> Iterator[str]:
    """Tells why the gains with wide intervals are not settled: a short test, small moves, or a misfit."""
    problem = explained.reported.problem
    dt = model.dt or 1.0
    cut_short: list[Path] = []
    hidden: list[Path] = []
    for source, path in paths.items():
        if path.is_settled:
            continue
        gain = path.gain
        u = problem.record.u[:, source]
        watched = min(len(u) - np.argmax(u != u[0]), problem.span) * dt
        is_slow = (
            bool(path.time_constants) and SETTLING_TIME_CONSTANTS * path.time_constants[0].high > watched
        )
        has_sign = gain.low > 0 or gain.high < 0
        (cut_short if is_slow and has_sign else hidden).append(path)
    if cut_short:
        hold = SETTLING_TIME_CONSTANTS * max(path.time_constants[0].value for path in cut_short)
        hold += max(path.dead_time.value for path in cut_short)
        yield (
            f"the test is too short to show where {name} settles after {listed([path.input for path in cut_short])}, "
            f"so the gain is not settled; hold a step until the output is steady, which may take {_rough(hold)} "
            f"{cut_short[0].time_unit} or more"
        )
    if hidden:
        remedy = "beside what else moves it; make larger steps in one input at a time, and hold them longer"
        if max(explained.misfit) > UNSETTLING_MISFIT:
            remedy = "as the paths fit it poorly; step one input at a time about one level, and let the output settle"
        yield f"the effect of {listed([path.input for path in hidden])} on {name} is not settled, {remedy}"


def _on_misfit(explained: Explained, name: str) -> Iterator[str]:
    # Either kind of misfit leaks a little into the other's test.
    least = max(LARGE_MISFIT, max(explained.misfit) / 2)
    if explained.misfit.of_nonlinearity > least:
        yield (
            f"{name} is nonlinear, by about {_rough(100 * explained.misfit.of_nonlinearity)} % of its response, so its "
            "gains are averages over this record; linearize gives them at one operating point"
        )
    if explained.misfit.of_order > least:
        yield (
            f"{name} is of higher order than its paths, which miss about {_rough(100 * explained.misfit.of_order)} % "
            "of its response; linearize has the further modes"
        )
    share = explained_share(explained.reported, explained.reported.sources)
    if explained.reported.sources and share < LEAST_EXPLAINED:
        yield f"the paths explain only {percentage(share)} of {name}; the rest is a disturbance, noise or misfit"


def _on_start_and_drift(model: Model, explained: Explained, name: str) -> Iterator[str]:
    fit = explained.reported
    problem = fit.problem
    likeliest = explained.likeliest.explanation
    if (fit.explanation.is_at_rest, fit.explanation.has_trend) != (likeliest.is_at_rest, likeliest.has_trend):
        yield (
            f"the gains of {name} take the plant to have been at rest before the record, with no drift; a fit that "
            "allows for those differs, and the intervals span both; more steps would decide"
        )
    elif fit.explanation.is_at_rest and fit.gains_hinge_on(fit.explanation._replace(is_at_rest=False)):
        u = problem.record.u
        steady_rows = int(np.argmax((u != u[0]).any(axis=1)))
        if steady_rows < ROWS_THAT_SHOW_REST:
            yield (
                f"the gains of {name} take the plant to have been at rest before the record, which has only "
                f"{steady_rows} {'row' if steady_rows == 1 else 'rows'} before the first move; start the log earlier "
                "to confirm that"
            )
    drift = fit.trend[-1] - fit.trend[0]
    if abs(drift) > LEAST_DRIFT * np.ptp(problem.y):
        spread = model.scaling.spread[len(model.inputs) + problem.output]
        yield f"{name} drifts by about {_rough(drift * spread)} over the record, which is kept apart from the plant"


def _on_bounds(model: Model, explained: Explained, name: str) -> Iterator[str]:
    """Tells of each stated bound without which the record would be explained clearly better."""
    fit = explained.reported
    problem = fit.problem
    search = explained.search
    for source, (low, high) in enumerate(problem.gain_bounds):
        is_bounded = np.isfinite([low, high]).any()
        if not (is_bounded and problem.shortest[source] >= 0 and np.ptp(problem.record.u[:, source])):
            continue
        # A wrong bound may have bent the path into another shape, so a new one is looked for too.
        unbounded = Fit(problem.with_bounds(source, -math.inf, math.inf), fit.explanation)
        shapes = filter(None, [fit.explanation.shapes[source], search.scanned(unbounded, source)])
        better = search.best(
            search.refitted(unbounded.problem, fit.explanation.with_shape(source, shape)) for shape in shapes
        )
        is_clearly_better = fit.deviance - better.deviance > CONTRADICTION * inflation_of(better)
        if is_clearly_better and not low <= better.gain(source) <= high:
            yield f"the record contradicts the stated gain from {model.inputs[source]} to {name}; check that bound"


def _rough(number: float) -> str:
    """Returns a number to two significant digits, with no exponent unless it is very large or small."""
    return f"{float(f'{number:.2g}'):g}"
