"""`process_model`: its checks, and the way from a model's stored rows to its paths and notes."""

import dataclasses
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jorsl.analysis.flaws import note_on
from jorsl.analysis.pairs import resolve_name
from jorsl.analysis.process.notes import notes_on, notes_on_changes
from jorsl.analysis.process.paths import Pair, explained_share, path_of, unfitted, unsettled, with_drift
from jorsl.analysis.process.report import Path, ProcessModel
from jorsl.fitting.bank.cleaning import cleaned
from jorsl.fitting.bank.members import MAX_CHANNELS, BankSettings
from jorsl.fitting.excitation import Flaw, flaws_of
from jorsl.fitting.process.explain import MIN_ROWS, explain
from jorsl.fitting.process.fit import Problem
from jorsl.fitting.process.intervals.ranges import ranges_of
from jorsl.fitting.process.intervals.rivals import plausible_paths
from jorsl.fitting.process.shapes import MAX_POLES
from jorsl.identifiers.lags import Lags
from jorsl.limits import check_limit
from jorsl.model.identify import check_model
from jorsl.model.model import Model
from jorsl.records.stored.prepared import PreparedRecord


class _Output(NamedTuple):
    """What is said of one output."""

    paths: list[Path]
    explained: float
    flaws: list[Flaw]
    """Those that leave one of its gains unsettled."""
    notes: list[str]


def process_model(
    model: Model,
    *,
    order: int | None = None,
    gains: Mapping[tuple[str, str], Any] | None = None,
    recent: int | None = None,
) -> ProcessModel:
    """Returns the simplest transfer function from each input to each output that the model's stored rows support.

    Each has up to two poles, of which one may be an integrator, an optional zero, and a dead time. Its numbers come
    with 95 % intervals, and the result's `notes` say what the record does not settle. An unmeasured disturbance is kept
    apart from the plant, in open and in closed loop.

    Args:
        model: From `identify`, `update`, `refine` or `load`.
        order: The number of poles of every path that has an effect, from 0 to 2. By default the record decides.
        gains: What is known of some gains, by the names of the input and the output. `(low, high)` bounds a gain, with
            None for no bound. A number fixes it, and 0 removes the path.
        recent: Describes the last so many rows, and no others. By default the rows from before a change in the plant
            are left out, if those since are enough.

    >>> import jorsl, scipy.signal
    >>> u = np.repeat([0.0, 1.0, 0.0], 100)
    >>> noise = 0.02 * np.random.default_rng(0).normal(size=300)
    >>> model, _ = jorsl.identify(u, scipy.signal.lfilter([0, 0.2], [1, -0.9], u) + noise, learner="linear")
    >>> gain = process_model(model)["u1", "y1"].gain
    >>> print(f"{gain.value:.1f}", gain.low < 2 < gain.high)
    2.0 True
    """
    check_rows(model)
    _check_order(order)
    bounds = _gain_bounds(model, {} if gains is None else gains)
    store = model.stored.store
    if recent is None:
        return process_of_rows(model, store.prepared(), order, bounds)
    check_window("recent", recent)
    return process_of_rows(model, store.prepared(start=store.seen - recent), order, bounds, keeps_all=True)


def process_of_rows(
    model: Model,
    stored: PreparedRecord,
    order: int | None = None,
    bounds: Float[np.ndarray, "outputs inputs 2"] | None = None,
    keeps_all: bool = False,
) -> ProcessModel:
    """Returns the process model of some of a model's stored rows. If it `keeps_all`, no change leaves any out."""
    bounds = _gain_bounds(model, {}) if bounds is None else bounds
    shortest = np.array(model.least_delays)
    record = stored
    drifts = np.zeros(bounds.shape[:2])
    if len(stored) >= MIN_ROWS:
        # A model with no bank may have lags that are too long for one, and those play no part here.
        settings = model.stored.bank_settings or BankSettings(
            Lags(1, 1, 1), model.least_delays, False, model.seed
        )
        record, _, drifts = cleaned(
            dataclasses.replace(stored, changes=()) if keeps_all else stored, settings
        )
    flaws = flaws_of(record, has_feedthrough=0 in shortest)
    outputs = [
        _output(model, Problem(record, output, shortest, bounds[output]), order, flaws, drifts[output])
        for output in range(len(model.outputs))
    ]

    notes = [note_on(flaw, model) for flaw in flaws if any(flaw in output.flaws for output in outputs)]
    notes += notes_on_changes(model, stored, len(record), drifts)
    notes += [note for output in outputs for note in output.notes]
    paths = [output.paths[source] for source in range(len(model.inputs)) for output in outputs]
    explained = {name: output.explained for name, output in zip(model.outputs, outputs, strict=True)}
    return ProcessModel(paths, explained, tuple(notes), len(record))


def _output(
    model: Model, problem: Problem, order: int | None, flaws: list[Flaw], drifts: Float[np.ndarray, " inputs"]
) -> _Output:
    name = model.outputs[problem.output]
    bounds = np.where(problem.shortest[:, None] < 0, 0.0, problem.gain_bounds)
    pairs = [Pair(model, source, problem.output) for source in range(len(model.inputs))]
    explained = explain(problem, order)
    if explained is None:
        if len(problem.rows) < MIN_ROWS:
            note = f"{name} has fewer than the {MIN_ROWS} measured rows that a fit needs; update the model with more"
        else:
            note = f"{name} never moved, so nothing is known of what moves it; check its sensor, or make larger steps"
        return _Output(
            [path_of(pair, unfitted(bounds[pair.source]), None) for pair in pairs], 0.0, [], [note]
        )

    fit = explained.reported
    points = plausible_paths(explained)
    unsettled_by = {flaw: flaw.unsettled(problem.unknown_gains, problem.output) for flaw in flaws}
    paths = []
    informed = {}
    for pair in pairs:
        source = pair.source
        ranges = ranges_of(fit, source, points[source]) if source in points else unfitted(bounds[source])
        ranges = with_drift(ranges, drifts[source], bounds[source])
        is_unsettled = any(source in sources for sources in unsettled_by.values())
        paths.append(path_of(pair, unsettled(ranges, bounds[source]) if is_unsettled else ranges, fit))
        if source in points and not is_unsettled:
            informed[source] = paths[-1]
    own_flaws = [flaw for flaw, sources in unsettled_by.items() if sources]
    return _Output(
        paths, explained_share(fit, fit.sources), own_flaws, list(notes_on(model, explained, informed))
    )


def check_window(name: str, rows: Any) -> None:
    """Refuses a number of rows that is too small for a fit, or is no whole number."""
    if not isinstance(rows, int | np.integer) or rows < MIN_ROWS:
        raise ValueError(f"{name} must be a whole number of rows from {MIN_ROWS}, got {rows!r}")


def check_rows(model: Model) -> None:
    """Refuses a model that can have no process model."""
    check_model(model)
    if not model.inputs:
        raise ValueError("a time series has no input, and so no process model; use forecast")
    if not model.stored.store.size:
        raise ValueError(
            "the model has no stored rows to fit a process model to, as is so if it is new or from an early file; "
            "update it with a record, or identify it again"
        )
    channels = len(model.inputs) + len(model.outputs)
    check_limit("channels in a process model", channels, MAX_CHANNELS, "identify a part of the plant")


def _check_order(order: Any) -> None:
    is_whole = isinstance(order, int | np.integer) and not isinstance(order, bool)
    if order is not None and not (is_whole and 0 <= order <= MAX_POLES):
        raise ValueError(
            f"order must be 0, 1 or 2, got {order!r}; leave it out to let the record decide, "
            "or use linearize for more poles"
        )


def _gain_bounds(model: Model, gains: Any) -> Float[np.ndarray, "outputs inputs 2"]:
    """Returns the lowest and the highest gain of each path, in scaled units."""
    example = f"{{({model.inputs[0]!r}, {model.outputs[0]!r}): (0, None)}}"
    if not isinstance(gains, Mapping):
        raise TypeError(f"gains must be a dict, got {type(gains).__name__}; give it as in {example}")
    bounds = np.tile([-math.inf, math.inf], (len(model.outputs), len(model.inputs), 1))
    stated = set()
    for key, bound in gains.items():
        if not isinstance(key, tuple) or len(key) != 2:
            raise ValueError(
                f"a key of gains must name an input and an output, got {key!r}; give it as in {example}"
            )
        source = model.inputs.index(resolve_name(key[0], model.inputs, "input"))
        output = model.outputs.index(resolve_name(key[1], model.outputs, "output"))
        path = f"the gain from {model.inputs[source]} to {model.outputs[output]}"
        if (source, output) in stated:
            raise ValueError(f"{path} is stated twice; give one (low, high) for it")
        stated.add((source, output))
        low, high = _checked_bound(bound, path)
        if model.least_delays[source] < 0 and not low <= 0 <= high:
            raise ValueError(
                f"{path} cannot be {bound!r}, as the model's lags leave that input out; give it nb > 0"
            )
        bounds[output, source] = np.array([low, high]) / Pair(model, source, output).gain_unit
    return bounds


def _checked_bound(bound: Any, path: str) -> tuple[float, float]:
    ends = (
        list(bound)
        if isinstance(bound, tuple | list | np.ndarray) and np.ndim(bound) == 1
        else [bound, bound]
    )
    are_numbers = all(end is None or (isinstance(end, Real) and not math.isnan(end)) for end in ends)
    if len(ends) != 2 or not are_numbers:
        raise ValueError(
            f"{path} must be a number or (low, high), got {bound!r}; give None for an end with no bound"
        )
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if low > high or low == math.inf or high == -math.inf:
        raise ValueError(
            f"no value of {path} lies within {bound!r}; give (low, high), with the lower end first"
        )
    return low, high
