"""An identified plant."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jorsl.display import tables
from jorsl.identifiers import screen
from jorsl.identifiers.lags import Lags, Regressors
from jorsl.identifiers.recipes import Recipe
from jorsl.identifiers.stream import StreamState
from jorsl.model.changes.change import Change
from jorsl.model.changes.compare import Plant
from jorsl.model.changes.log import History
from jorsl.model.engine import Engine
from jorsl.model.packing import Packed
from jorsl.model.stored import StoredRecord
from jorsl.online.learner import Learner
from jorsl.precision import for_any_precision
from jorsl.records.columns import Names
from jorsl.records.scaling import Scaling

ASSUMED_RANGE = 2.0
"""A model from a version 1 file knows no range of its inputs, and is taken to have seen ± this many spreads."""
NOTED_CHANGES = 3
"""The notes have the sentences of the last so many changes alone, since each may cost two fits."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `identify` has learned, and where its stream stands. It never changes; `update` gives a new one."""

    inputs: Names
    outputs: Names
    lags: Lags
    scaling: Scaling
    recipe: Recipe | None
    """How to build the learner again, or None for a custom one."""
    samples: int
    """The number of rows seen."""
    remarks: tuple[str, ...]
    """The notes that do not follow from the state."""
    engine: Engine
    """The compiled loop that learns."""
    packed: Packed
    """The `state`, in the few arrays that the loop takes."""
    stored: StoredRecord
    shortest_delay: int | None
    """The least nk that jorsl may choose, or None if the user stated the lags."""
    dt: float | None
    """The sample time in seconds, if it is known."""
    seed: int
    """The seed from which the learner's first weights were drawn."""
    refined_rows: int = 0
    """The length of the record to which `refine` last fitted the weights, or 0 if it never has."""
    changes: tuple[Change, ...] = ()
    """The changes that were found in the plant, oldest first, up to the latest 100."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What was decided on the user's behalf, and what was found in the data."""
        notes = list(self.remarks)
        if self.refined_rows:
            notes.append(f"refined for free run on {self.refined_rows:,} rows")
        if self.state.screen is not None:
            notes += screen.notes(self.state.screen, self.inputs + self.outputs)
        if earlier := self.changes[:-NOTED_CHANGES]:
            notes.append(f"earlier changes of the plant, which model.changes lists: {len(earlier)}")
        notes += [change.sentence for change in self.changes[-NOTED_CHANGES:]]
        return tuple(notes)

    @property
    def learner(self) -> Learner:
        """What learns from each row's scaled regressors. It works in float32 and in float64."""
        return for_any_precision(self.engine.learner)

    @functools.cached_property
    def state(self) -> StreamState:
        """Read-only NumPy arrays in scaled units; `state.learner` is the learner's own state."""
        return self.engine.unpack(self.packed)

    @property
    def warm_up(self) -> int:
        """How many rows must pass before the first prediction."""
        return self.engine.regressors.depth

    @property
    def least_delays(self) -> tuple[int, ...]:
        """The least delay that a batch fit may give each input: the stated nk, or −1 for an input whose nb is 0."""
        return least_delays_of(self.engine.regressors, self.shortest_delay)

    @property
    def scaled_input_range(self) -> Float[np.ndarray, "2 inputs"]:
        """Each input's lowest and highest good value so far, in scaled units. It is 0 for one that has had none."""
        inputs = len(self.inputs)
        if self.state.screen is None:
            return np.outer([-ASSUMED_RANGE, ASSUMED_RANGE], np.ones(inputs))
        ends = np.array([self.state.screen.low[:inputs], self.state.screen.high[:inputs]])
        return np.where(np.isfinite(ends), ends, 0)

    @property
    def input_range(self) -> Float[np.ndarray, "2 inputs"]:
        """The same in physical units."""
        inputs = len(self.inputs)
        return self.scaled_input_range * self.scaling.spread[:inputs] + self.scaling.centre[:inputs]

    @functools.cached_property
    def _plant(self) -> Plant:
        return Plant(self.inputs, self.outputs, self.scaling, self.dt, self.least_delays)

    def _moved_on(self, packed: Packed, history: History) -> "Model":
        """Returns what `dataclasses.replace` would give, in a fraction of its time."""
        model = object.__new__(Model)
        vars(model).update(vars(self), packed=packed, **history._asdict())
        vars(model).pop("state", None)
        return model

    def __copy__(self) -> "Model":
        return self

    def __deepcopy__(self, memo: object) -> "Model":
        return self

    def _facts(self) -> list[tuple[str, str]]:
        """Returns the labelled lines that the model prints."""
        facts = [("inputs", ", ".join(self.inputs) or "none"), ("outputs", ", ".join(self.outputs))]
        if self.dt:
            facts.append(("sample time", f"{self.dt:g} s"))
        facts.append(("lags", str(self.lags)))
        facts.append(("learner", _describe(self.recipe)))
        if self.stored.bank_settings and self.stored.store.size:
            facts.append(("free runs", f"a bank of simulators, from {self.stored.store.size:,} stored rows"))
        facts.append(("samples", f"{self.samples:,}"))
        errors = np.sqrt(self.state.variance) * self.scaling.spread[len(self.inputs) :]
        errors = np.where(self.state.errors > 0, errors, np.nan)
        facts.append(("recent one-step RMSE", ", ".join(f"{error:.3g}" for error in errors)))
        return facts + [("note", note) for note in self.notes]

    def __repr__(self) -> str:
        return "jorsl.Model\n" + tables.as_text(
            [("  " + key, value) for key, value in self._facts()], labels=2
        )

    def _repr_html_(self) -> str:
        return "<b>jorsl.Model</b>" + tables.as_html(self._facts(), header=False)


def least_delays_of(regressors: Regressors, shortest: int | None) -> tuple[int, ...]:
    """Returns a model's `least_delays`, from its regressors and its `shortest_delay`."""
    if shortest is not None:
        return (shortest,) * regressors.inputs
    pairs = list(zip(regressors.channel, regressors.lag, strict=True))
    return tuple(
        min((lag for channel, lag in pairs if channel == k), default=-1) for k in range(regressors.inputs)
    )


def _describe(recipe: Recipe | None) -> str:
    """Counts the learner's members by kind, as in "4 × 10-unit network (gauss-newton)"."""
    if recipe is None:
        return "custom"
    kinds = []
    for member in recipe.members:
        shape = f"{'+'.join(map(str, member.widths))}-unit network" if member.widths else "linear"
        kinds.append(f"{shape} ({member.rule})")
    return ", ".join(f"{kinds.count(kind)} × {kind}" for kind in dict.fromkeys(kinds))
