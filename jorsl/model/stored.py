"""The rows that a model keeps, and its bank of simulators, which is fitted to them when it is first needed.

The bank is a function of the stored rows alone, so when it is fitted changes no result, and `update` never waits.
Only `without_waiting` depends on timing, and what it finds is kept apart.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jorsl.fitting.bank.fit import MIN_ROWS, BankFit, blank_bank, fit_bank
from jorsl.fitting.bank.members import MAX_CHANNELS, BankSettings
from jorsl.fitting.novelty import Experience, experience_of
from jorsl.fitting.worker import WORKER, Job
from jorsl.records.columns import Rows
from jorsl.records.stored.store import Store
from jorsl.simulators.bank import Bank, FittedBank

BLOCKS_WITH_BANK = 64
"""The capacity of the store, which bounds the time of a fit and the size of a model file."""
BLOCKS_WITHOUT_BANK = 8
"""With no bank, the rows serve only to measure the errors behind the bands, and this many will do."""


class EarlyFit(NamedTuple):
    """A fit that was begun before its rows were learned, on the guess that they hold no fault and no change."""

    store: Store
    result: Callable[[], BankFit | None]


def _at_once(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Does a job now. If it fails, it is done again when its result is asked for, which is where the error belongs."""
    with contextlib.suppress(Exception):
        result = function(*arguments)
        return lambda: result
    return lambda: function(*arguments)


@dataclasses.dataclass(frozen=True, eq=False)
class StoredRecord:
    """A model's stored rows, and the bank that belongs to them."""

    bank_settings: BankSettings | None
    """None if the model never has a bank, so that its one-step predictor runs free."""
    store: Store
    optimism: float = 1.0
    """The predictor's free runs err this many times more on new rows than on the stored ones, in squares."""
    fitted: list[BankFit | None] = dataclasses.field(default_factory=list)
    """Empty, or the fit. Successive records share this list until another fit falls due."""
    experienced: list[Experience | None] = dataclasses.field(default_factory=list)
    """Empty, or what those same rows have shown."""
    early: tuple[EarlyFit, ...] = ()
    """Each serves only if the store comes to hold the very rows that it was given."""
    job: list[Job] = dataclasses.field(default_factory=list)
    """Empty, or the background job for the same fit. Its result is a pair like `fitted` and `experienced`."""
    earlier_jobs: tuple[Job, ...] = ()
    """The latest earlier fit that was ready, and those after it that were under way, oldest first."""
    is_padded: bool = False
    """Whether the bank runs in arrays that suit every fit, so that a new one is never compiled for."""

    @staticmethod
    def empty(bank_settings: BankSettings | None, inputs: int, outputs: int) -> "StoredRecord":
        """Returns the record that holds no rows."""
        capacity = BLOCKS_WITH_BANK if bank_settings else BLOCKS_WITHOUT_BANK
        return StoredRecord(bank_settings, Store.empty(inputs, outputs, capacity))

    def extended(self, rows: Rows, afresh: bool) -> "StoredRecord":
        """Returns the record with these scaled rows added, which begin an experiment if `afresh`."""
        store = self.store.extended(rows, afresh)
        if store.due == self.store.due:
            return self._with_same_fit(store)
        still_to_come = tuple(fit for fit in self.early if fit.store.due >= store.due)
        return StoredRecord(
            self.bank_settings, store, self.optimism, early=still_to_come, earlier_jobs=self._useful_jobs()
        )

    def with_change(self) -> "StoredRecord":
        """Returns the record with a change found at its last row, which the next fit will know of."""
        return self._with_same_fit(self.store.with_change())

    def foreseen(self, experiments: Iterable[Rows], afresh: bool) -> Store:
        """Returns the store as it will be after these scaled experiments, if they hold no fault and no change."""
        store = self.store
        for rows in experiments:
            store = store.extended(np.where(np.isfinite(rows), rows, np.nan), afresh)
        return store

    def with_early_fit(
        self, store: Store, begin: Callable[..., Callable[[], BankFit | None]] = _at_once
    ) -> "StoredRecord":
        """Returns the record with a fit to a `foreseen` store, which `begin(function, *arguments)` sets going."""
        if not self.bank_settings:
            return self
        fit = EarlyFit(store, begin(_fit_to, store, self.bank_settings))
        return dataclasses.replace(self, early=(*self.early, fit))

    def fit(self) -> BankFit | None:
        """Returns the fit, after making it if need be. It is None with no settings, and while the rows are too few."""
        if self.bank_settings and not self.fitted:
            early = self._early_fit()
            self.fitted.append(early.result() if early else _fit_to(self.store, self.bank_settings))
        return self.fitted[0] if self.fitted else None

    def without_waiting(self, has_feedthrough: bool) -> tuple["StoredRecord", list[str]]:
        """Returns the record with the latest fit that is ready, or with none, and has the one that is due begun.

        With it comes the reason for each failure of a background fit that has not been reported yet.
        """
        assert self.bank_settings
        if self.fitted or self._early_fit():
            return dataclasses.replace(self, is_padded=True), []
        # Just after a change, a fit would be of the old plant, and would hold up the first one of the new.
        if (not self.job or self.job[0].is_replaced) and not self.store.awaits_new_plant:
            call = functools.partial(_all_that_is_fitted, self.bank_settings, self.store, has_feedthrough)
            self.job[:] = [WORKER.submit(call, outdated=self.earlier_jobs)]
        jobs = (*self.earlier_jobs, *self.job)
        failures = []
        for job in jobs:
            if job.failure:
                failures.append(job.failure)
                job.failure = None
        none_yet: Any = [None], [None]
        fitted, experienced = next((job.result for job in reversed(jobs) if job.result), none_yet)
        return dataclasses.replace(self, fitted=fitted, experienced=experienced, is_padded=True), failures

    def experience(self, has_feedthrough: bool) -> Experience | None:
        """Returns which moves the rows of the latest fit have shown, unless they are too few or have no inputs."""
        if not self.experienced:
            self.experienced.append(self._new_experience(has_feedthrough))
        return self.experienced[0]

    def bank(self) -> Bank | None:
        """Returns the fitted bank as a simulator, if there is one."""
        fit = self.fit()
        return fit and self._simulator(fit.bank)

    def blank_bank(self) -> Bank | None:
        """Returns a bank that always says 0, to stand in for a fit, unless the model never has one."""
        if not self.bank_settings:
            return None
        return self._simulator(blank_bank(self.bank_settings, self.store.inputs, self.store.outputs))

    def _with_same_fit(self, store: Store) -> "StoredRecord":
        """Returns what `dataclasses.replace` would give, in a fraction of its time."""
        record = object.__new__(StoredRecord)
        vars(record).update(vars(self), store=store)
        return record

    def _early_fit(self) -> EarlyFit | None:
        return next((fit for fit in self.early if _have_same_rows(fit.store, self.store)), None)

    def _useful_jobs(self) -> tuple[Job, ...]:
        """Returns the `earlier_jobs` of the record at which the next fit falls due."""
        if self.fitted:
            return (Job(None, result=(self.fitted, self.experienced)),)
        jobs = [job for job in (*self.earlier_jobs, *self.job) if job.call or job.result or job.failure]
        latest_ready = max((place for place, job in enumerate(jobs) if job.result), default=0)
        return tuple(jobs[latest_ready:])

    def _new_experience(self, has_feedthrough: bool) -> Experience | None:
        if not 0 < self.store.inputs <= MAX_CHANNELS or self.store.size < MIN_ROWS:
            return None
        record = self.store.to_fit()
        fit = self.fit()
        errors = np.full(self.store.outputs, np.inf)
        if fit and fit.growth is not None:
            errors = np.fmax.reduce(fit.growth)
        return experience_of(record, has_feedthrough, errors) if len(record) >= MIN_ROWS else None

    def _simulator(self, bank: FittedBank) -> Bank:
        """Returns the bank as it runs, with room for as many rows of inputs as any later fit could read."""
        assert self.bank_settings
        simulator = bank.simulator.keeping_inputs(self.bank_settings.longest_input_lag() + 1)
        return simulator.padded() if self.is_padded else simulator


def _fit_to(store: Store, settings: BankSettings) -> BankFit | None:
    return fit_bank(store.to_fit(), settings)


def _all_that_is_fitted(
    settings: BankSettings, store: Store, has_feedthrough: bool
) -> tuple[list[BankFit | None], list[Experience | None]]:
    """Returns the `fitted` and the `experienced` of a record with this store."""
    record = StoredRecord(settings, store)
    record.fit()
    record.experience(has_feedthrough)
    return record.fitted, record.experienced


def _have_same_rows(first: Store, second: Store) -> bool:
    """Tells whether two stores give a fit the same rows, and the same changes."""

    def given_by(store: Store) -> tuple[Any, ...]:
        return *store.between(0, store.due), [row for row in store.changes if row < store.due]

    return all(
        np.array_equal(*pair, equal_nan=True) for pair in zip(given_by(first), given_by(second), strict=True)
    )
