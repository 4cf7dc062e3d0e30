"""The model that `identify` starts from: all that is settled before the first row is learned."""

import dataclasses
import functools
import warnings
from typing import Any, Literal

import jax
import numpy as np

from jorsl import xla
from jorsl.fitting.bank.members import BankSettings, highest_order, suits_bank
from jorsl.identifiers import screen
from jorsl.identifiers.lags import Lags, Regressors, as_lags, regressors_of
from jorsl.identifiers.presets import WITH_BANK, check_learner, preset
from jorsl.identifiers.recipes import Recipe
from jorsl.model.engine import Engine, engine_for
from jorsl.model.model import Model, least_delays_of
from jorsl.model.packing import Packed
from jorsl.model.stored import StoredRecord
from jorsl.online.learner import Learner
from jorsl.records.choose_lags import choose_lags
from jorsl.records.columns import Names, Rows, check_not_traced
from jorsl.records.cycles import missed_periods
from jorsl.records.experiments import Records, check_length
from jorsl.records.faults import without_wild, wrapping_period
from jorsl.records.scaling import Scaling, check_scaling

CHOSEN = "the lags were chosen from the data"
"""A version 1 file tells by this note alone that its lags were not stated, so the words must stay."""
TO_START_EMPTY = "; to start from fewer, state both lags and scaling"
CLEAR_GAIN = 0.15
"""Feedthrough is advised if it would remove this share of the one-step error."""


@dataclasses.dataclass(frozen=True)
class Outline:
    """What is decided about a model before anything is compiled. The fields are those of `Model`."""

    records: Records
    scaled: list[Rows]
    """The experiments without their wild values, and with signals of one size."""
    lags: Lags
    scaling: Scaling
    learner: Recipe | Learner
    notes: list[str]
    stored: StoredRecord
    shortest_delay: int | None
    seed: int

    @functools.cached_property
    def engine(self) -> Engine:
        """The model's engine, whose first use may have to trace it."""
        regressors = regressors_of(self.lags, len(self.records.inputs), len(self.records.outputs))
        return engine_for(self.learner, regressors)


def outline_of(
    records: Records,
    lags: int | Lags | None = None,
    learner: str | Learner = "auto",
    scaling: Scaling | Literal[False] | None = None,
    seed: int = 0,
    feedthrough: bool = False,
) -> Outline:
    """Checks the arguments, which are those of `identify`, and chooses what they leave open."""
    inputs = len(records.inputs)
    outputs = len(records.outputs)
    _check_options(learner, seed, feedthrough)
    if lags is None:
        check_length(records, 2, "one lag", TO_START_EMPTY)
    else:
        lags = as_lags(lags)
        depth = regressors_of(lags, inputs, outputs).depth
        # With the scaling stated too, nothing is chosen from the rows, and a model can start from none.
        if scaling is None:
            check_length(records, depth + 1, str(lags), TO_START_EMPTY)
        if feedthrough and inputs and np.min(lags.nk) > 0:
            warnings.warn(f"feedthrough has no effect on stated lags; give nk = 0 in {lags}", stacklevel=3)
    is_unscaled = scaling is False
    as_they_are = Scaling((0.0,) * (inputs + outputs), (1.0,) * (inputs + outputs), inputs)
    if is_unscaled and not any(map(len, records.experiments)):
        scaling = as_they_are
    if scaling is None or scaling is False:
        scaling = Scaling.of_rows(np.concatenate(records.experiments), records.inputs, records.outputs)
    check_scaling(scaling, inputs, outputs)

    cleaned = without_wild(records.experiments)
    # The searches for lags and cycles need signals of one size, whatever the learner is to see.
    scaled = [scaling.scaled(rows) for rows in cleaned]
    if is_unscaled:
        scaling = as_they_are
    shortest_delay = None
    notes: list[str] = []
    if lags is None:
        lags, notes = _chosen_lags(scaled, inputs, feedthrough)
        shortest_delay = 0 if feedthrough else 1
    notes += _wrapped_angles(cleaned, records.inputs + records.outputs)

    regressors = regressors_of(lags, inputs, outputs)
    recipe = None
    bank_settings = None
    if isinstance(learner, str):
        recipe, note = preset(learner, regressors)
        if note:
            warnings.warn(note, stacklevel=3)
            notes.append(note)
        if learner in WITH_BANK and suits_bank(regressors):
            shortest = least_delays_of(regressors, shortest_delay)
            bank_settings = BankSettings(lags, shortest, is_linear=learner == "linear", seed=int(seed))
        elif learner in WITH_BANK:
            notes.append(
                "there are too many channels or lags for the simulators, so the one-step model runs free"
            )
    stored = StoredRecord.empty(bank_settings, inputs, outputs)
    source: Any = recipe or learner
    return Outline(records, scaled, lags, scaling, source, notes, stored, shortest_delay, int(seed))


def untrained(outline: Outline) -> Model:
    """Returns the model that has learned no row. Its loop may still be compiling, on another thread."""
    records = outline.records
    engine = outline.engine
    engine.prepare()
    has_bank = outline.stored.bank_settings is not None
    return Model(
        inputs=records.inputs,
        outputs=records.outputs,
        lags=outline.lags,
        scaling=outline.scaling,
        recipe=outline.learner if isinstance(outline.learner, Recipe) else None,
        samples=0,
        remarks=(*outline.notes, *_missed_cycles(outline.scaled, engine.regressors, records, has_bank)),
        engine=engine,
        packed=fresh_state(engine, outline.scaling, outline.seed),
        stored=outline.stored,
        shortest_delay=outline.shortest_delay,
        dt=records.dt,
        seed=outline.seed,
    )


def fresh_state(engine: Engine, scaling: Scaling, seed: int) -> Packed:
    """Returns the state before the first row, whose screen knows the usual error codes in this scaling."""
    state = engine.unpack(engine.start(seed))
    return engine.pack(state._replace(screen=state.screen and screen.with_codes(state.screen, scaling)))


def _chosen_lags(experiments: list[Rows], inputs: int, feedthrough: bool) -> tuple[Lags, list[str]]:
    """Returns the lags that suit these scaled experiments, and the notes that go with that choice."""
    lags, gain = choose_lags(experiments, inputs, feedthrough)
    notes = [CHOSEN]
    if gain > CLEAR_GAIN and not feedthrough:
        notes.append(
            f"u[t] would cut the one-step error by about {gain:.0%}; unless a controller computes u[t] from y[t], "
            "allow it with feedthrough=True, or --feedthrough"
        )
    return lags, notes


def _check_options(learner: object, seed: object, feedthrough: object) -> None:
    # Under jit even a constant is traced, as soon as it is an array.
    constant = jax.device_put(0, xla.calling_thread_device())
    for value in jax.tree.leaves((constant, seed, learner)):
        check_not_traced(value)
    check_learner(learner)
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0, got {seed!r}")
    if not isinstance(feedthrough, bool | np.bool_):
        raise ValueError(
            f"feedthrough must be True or False, got {feedthrough!r}; lags can state nk for each input"
        )


def _wrapped_angles(experiments: list[Rows], names: Names) -> list[str]:
    """Returns a note for each channel that looks like an angle which wraps."""
    periods = [wrapping_period([rows[:, k] for rows in experiments]) for k in range(len(names))]
    return [
        f"{name} looks like an angle that wraps; unwrap it first, with np.unwrap(…, period={period:.7g})"
        for name, period in zip(names, periods, strict=True)
        if period
    ]


def _missed_cycles(
    experiments: list[Rows], regressors: Regressors, records: Records, has_bank: bool
) -> list[str]:
    """Returns a note for each output of these scaled experiments that has a cycle beyond the reach of its lags."""
    periods = missed_periods(experiments, regressors, highest_order(regressors) if has_bank else 0)
    notes = []
    for name, period in zip(records.outputs, periods, strict=True):
        if period is None:
            continue
        duration = f" ({period * records.dt:g} s)" if records.dt else ""
        # The inputs' own effect must stay out of the mean, or it would be subtracted along with the cycle.
        averaged = "its error in simulate" if records.inputs else "it"
        notes.append(
            f"{name} has a cycle of {period:g} rows{duration}, which the lags do not reach, so forecasts miss it; "
            f"average {averaged} over the rows of each phase, int(row % {period:g}), "
            f"subtract that from {name} before identify, and add it to the forecasts"
        )
    return notes
