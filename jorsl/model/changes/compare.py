"""What changed, from the process models of the rows before a change and after it.

A number is said to have changed only if both of its intervals are narrow, and they do not overlap.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jorsl.display.numbers import exponent, rounded_text
from jorsl.fitting import blas
from jorsl.fitting.bank.members import MAX_CHANNELS
from jorsl.fitting.excitation import flaws_of
from jorsl.fitting.process.explain import MIN_ROWS, explain
from jorsl.fitting.process.fit import Fit, Problem
from jorsl.fitting.process.intervals.ranges import PathRanges, Range, is_sharp, ranges_of
from jorsl.fitting.process.intervals.rivals import plausible_paths
from jorsl.fitting.process.shapes import SampledPath
from jorsl.records.columns import Names, Rows
from jorsl.records.dead_times import independent_rows
from jorsl.records.scaling import Scaling
from jorsl.records.stored.prepared import PreparedRecord, prepared_record
from jorsl.records.stored.store import Starts

UNSETTLED = "the rows about it do not settle how"
LEAST_SHARE = 0.03
"""A gain or a time constant must differ by this share, since two fits to one real plant often differ by less."""
LEAST_DELAY = 0.5
"""A dead time must differ by this many rows, since less can be traded against a short lag."""
SHIFT_ERRORS = 5.0
"""A level has shifted if it differs by this many standard errors, which are themselves rough."""
SAME_SCATTER = 1.5
"""The old paths must also leave at most this many times the scatter that they did, or more than the level is new."""
SIZE_RATIO = 3.0
"""The smaller of two numbers gets two digits, unless it is below this fraction of the larger, and may well be 0."""
ROUNDING_UP = 1.03
"""A number this near to a power of ten has the digits of that power, so that 0.999 prints as 1.0."""


class Plant(NamedTuple):
    """What a sentence needs of a model."""

    inputs: Names
    outputs: Names
    scaling: Scaling
    dt: float | None
    least_delays: tuple[int, ...]


class Sides(NamedTuple):
    """The scaled rows about a change. Those between its start and its alarm belong to neither side."""

    plant: Plant
    rows: Rows
    starts: Starts
    before: int
    """How many of the first rows are of the old plant."""
    after: int
    """How many of the last rows are of the new one."""


class _Side(NamedTuple):
    """The process model of one output on one side."""

    fit: Fit | None
    paths: dict[int, PathRanges]
    """The paths whose gains the side settles, by their inputs' places."""


@blas.at_most(1)
@np.errstate(all="ignore")
def what_changed(sides: Sides, name: str) -> str:
    """Returns a clause on how the output of this name changed."""
    plant = sides.plant
    if sides.rows.shape[1] > MAX_CHANNELS:
        return UNSETTLED
    output = plant.outputs.index(name)
    first_after = len(sides.rows) - sides.after
    record = prepared_record(sides.rows, sides.starts, len(plant.inputs), (sides.before, first_after))
    old_stop, new_start = record.changes
    old = _side(plant, record.between(0, old_stop), output)
    new = _side(plant, record.between(new_start, len(record)), output)

    compared = [source for source in old.paths if source in new.paths]
    clauses = [clause for source in compared for clause in _on_path(plant, output, source, old, new)]
    if clauses:
        return ", and ".join(clauses)
    shift = _shift(old.fit, record, output) * plant.scaling.spread[len(plant.inputs) + output]
    if not shift:
        return UNSETTLED
    clause = f"its level {'rose' if shift > 0 else 'fell'} by {rounded_text(abs(shift), exponent(shift) - 1)}"
    if not plant.inputs:
        return clause
    if old.fit and compared and set(old.fit.sources) <= set(compared):
        return f"{clause}, while its response to the inputs seems as it was"
    return f"{clause}, but the inputs have not moved enough to tell a disturbance from a change of gain"


def _side(plant: Plant, record: PreparedRecord, output: int) -> _Side:
    if len(record) < MIN_ROWS or not plant.inputs:
        return _Side(None, {})
    problem = Problem(record, output, np.array(plant.least_delays))
    explained = explain(problem)
    if explained is None:
        return _Side(None, {})
    fit = explained.reported
    points = plausible_paths(explained)
    flaws = flaws_of(record, has_feedthrough=0 in plant.least_delays)
    unsettled = {source for flaw in flaws for source in flaw.unsettled(problem.unknown_gains, output)}
    paths = {
        source: ranges_of(fit, source, points[source]) for source in fit.sources if source not in unsettled
    }
    return _Side(fit, {source: path for source, path in paths.items() if is_sharp(path.gain)})


def _on_path(plant: Plant, output: int, source: int, old: _Side, new: _Side) -> Iterator[str]:
    """Yields a clause for each number of one path that has changed."""
    old_path = old.paths[source]
    new_path = new.paths[source]
    integrates = _integrates(old, source)
    if integrates != _integrates(new, source):
        return
    path = f"from {plant.inputs[source]} to {plant.outputs[output]}"
    dt = plant.dt or 1.0
    time_unit = "s" if plant.dt else "samples"
    if _differ(old_path.gain, new_path.gain, LEAST_SHARE * abs(old_path.gain.value)):
        spread = plant.scaling.spread
        unit = spread[len(plant.inputs) + output] / spread[source] / (dt if integrates else 1)
        yield f"the {'slope' if integrates else 'gain'} {path} {_moved(old_path.gain, new_path.gain, unit)}"
    if old_path.time_constants and new_path.time_constants:
        old_lag = old_path.time_constants[0]
        new_lag = new_path.time_constants[0]
        if is_sharp(old_lag) and is_sharp(new_lag) and _differ(old_lag, new_lag, LEAST_SHARE * old_lag.value):
            yield f"the time constant {path} {_moved(old_lag, new_lag, dt)} {time_unit}"
    if _differ(old_path.dead_time, new_path.dead_time, LEAST_DELAY):
        yield f"the dead time {path} {_moved(old_path.dead_time, new_path.dead_time, dt)} {time_unit}"


def _integrates(side: _Side, source: int) -> bool:
    shape = side.fit and side.fit.explanation.shapes[source]
    return bool(shape and shape.integrates)


def _differ(old: Range, new: Range, least: float) -> bool:
    are_apart = old.high < new.low or new.high < old.low
    return are_apart and abs(new.value - old.value) > least


def _moved(old: Range, new: Range, unit: float) -> str:
    """Returns words such as "fell from 2.0 to 1.0", with two digits, or with enough to show the difference."""
    before = old.value * unit
    after = new.value * unit
    smaller, larger = sorted([abs(before), abs(after)])
    size = max(smaller, larger / SIZE_RATIO) * ROUNDING_UP
    place = min(exponent(size) - 1, exponent((after - before) / 2))
    verb = "rose" if after > before else "fell"
    # Of a negative gain, either word could be read both ways.
    if min(before, after) < 0:
        verb = "went"
    return f"{verb} from {rounded_text(before, place)} to {rounded_text(after, place)}"


def _shift(old: Fit | None, record: PreparedRecord, output: int) -> float:
    """Returns the step in what the old paths leave of the output, or 0 unless that is all that has happened to it."""
    old_stop, new_start = record.changes
    left = record.y[:, output].copy()
    for source in old.sources if old else ():
        assert old
        shape = old.explanation.shapes[source]
        if shape is None or shape.integrates or old.explanation.runaway:
            return 0.0
        for stretch in record.slices:
            left[stretch] -= old.numerator(source) @ SampledPath(shape, ()).responses(
                record.u[stretch, source]
            )
    # The first half of the old rows lets the paths forget that they started from a rest.
    before, after = (part[np.isfinite(part)] for part in (left[old_stop // 2 : old_stop], left[new_start:]))
    if min(len(before), len(after)) < MIN_ROWS or after.std() > SAME_SCATTER * before.std():
        return 0.0
    error = math.hypot(
        *(part.std() / independent_rows(part - part.mean()) ** 0.5 for part in (before, after))
    )
    shift = float(after.mean() - before.mean())
    return shift if abs(shift) > SHIFT_ERRORS * error else 0.0
