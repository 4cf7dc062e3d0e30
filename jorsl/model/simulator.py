"""A model's bank of simulators, which is fitted when it is first needed.

The bank is a function of the stored rows alone, so when it is fitted changes no result, and `update` never waits.
"""

import dataclasses

from jorsl.fitting.fit import fit_bank
from jorsl.fitting.members import Structure
from jorsl.records.columns import Rows
from jorsl.simulators.bank import Bank
from jorsl.simulators.store import Store
from jorsl.simulators.stretches import as_stretches


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    structure: Structure
    store: Store
    fitted: list[Bank | None] = dataclasses.field(default_factory=list)
    """Empty, or the bank. Successive simulators share it until another fit falls due."""

    def extended(self, rows: Rows, afresh: bool) -> "Simulator":
        store = self.store.extended(rows, afresh)
        return Simulator(self.structure, store, self.fitted if store.due == self.store.due else [])

    def bank(self) -> Bank | None:
        """None while there are too few rows."""
        if not self.fitted:
            self.fitted.append(
                fit_bank(as_stretches(*self.store.rows_to_fit(), self.store.inputs), self.structure)
            )
        return self.fitted[0]
