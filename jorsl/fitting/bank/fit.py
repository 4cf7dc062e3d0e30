"""From a prepared record to a weighted bank.

The members are fitted to ever more of the cleaned record, each time judged on the rows that follow, and weighted by
those errors. The process model then takes over each output that it describes.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from jorsl.fitting import blas
from jorsl.fitting.backtest import Fold
from jorsl.fitting.bank.cleaning import cleaned, fit_afresh
from jorsl.fitting.bank.members import BankSettings, MemberFitter
from jorsl.fitting.bank.paths import growth_of_process, paths_of
from jorsl.fitting.bank.takeover import process_candidates, process_fits, taken_over
from jorsl.fitting.bank.voting import (
    MemberErrors,
    Voting,
    errors_by_horizon,
    free_run_errors,
    weights_by_horizon,
)
from jorsl.fitting.growth import Growth, error_growth
from jorsl.records.stored.prepared import PreparedRecord
from jorsl.simulators import driver
from jorsl.simulators.bank import FittedBank

FOLD_SHARES = (0.4, 0.6, 0.8)
"""The members are fitted up to each of these shares of the record's activity, and judged up to the next."""
MIN_ROWS = 25
"""With fewer measured rows than this, a fold would hold almost none, and there is no bank."""


class BankFit(NamedTuple):
    bank: FittedBank
    growth: Growth | None
    """The growth of its errors on rows that it was not fitted to. A version 2 file has none."""


@dataclasses.dataclass(frozen=True, eq=False)
class JudgedBank:
    """A bank that is fitted but not yet weighted. It is judged on first use, which may wait for the compiler."""

    record: PreparedRecord
    """The rows that it was fitted to."""
    bank: FittedBank
    folds: list[tuple[int, int]]
    """Where each fold starts and stops."""
    earlier_banks: list[FittedBank]
    """For each fold, the bank that was fitted to the rows before it."""

    @functools.cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def errors(self) -> list[list[MemberErrors]]:
        """Those banks' errors, for each fold and each horizon."""
        pairs = zip(self.earlier_banks, self.folds, strict=True)
        return [errors_by_horizon(earlier, self.record, *fold) for earlier, fold in pairs]

    @functools.cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def refitted_errors(self) -> list[MemberErrors]:
        """The errors of `bank` in a free run over each fold, whose rows it has seen."""
        return [free_run_errors(self.bank, self.record, *fold) for fold in self.folds]

    def weighted(self, voting: Voting) -> list[FittedBank]:
        """Returns the earlier banks and then the last, under this rule. The process model has no weight in them."""
        place = self.bank.places_of("paths")
        errors = [[np.delete(one, place, axis=1) for one in by_horizon] for by_horizon in self.errors]
        refitted_errors = [np.delete(one, place, axis=1) for one in self.refitted_errors]
        weights = np.insert(weights_by_horizon(errors, refitted_errors, voting), place.start, 0, axis=1)
        banks = [*self.earlier_banks, self.bank]
        return [dataclasses.replace(bank, weights=weights, trim=voting.trim) for bank in banks]

    def folds_of(self, earlier_banks: list[FittedBank]) -> list[Fold]:
        """Pairs each of these banks with the rows that follow those it was fitted to."""
        return [Fold(bank.simulator, *rows) for bank, rows in zip(earlier_banks, self.folds, strict=True)]


# More threads gain nothing on these small products, and would spin on the core that the compiler or another fit needs.
@blas.at_most(1)
def fit_bank(record: PreparedRecord, settings: BankSettings) -> BankFit | None:
    """Returns the weighted bank, or None if the record has too few measured rows."""
    if np.isfinite(record.y).any(axis=1).sum() < MIN_ROWS:
        return None
    # Trimming would make a mean of linear members nonlinear.
    voting = Voting(trim=0.0) if settings.is_linear else Voting()
    judged = judged_bank(record, settings)
    first_judged_row, _ = judged.folds[0]
    candidates = process_candidates(judged.record, np.array(settings.shortest, int), first_judged_row)
    *earlier, bank = judged.weighted(voting)
    fits = process_fits(candidates, bank, judged.folds_of(earlier))
    paths = {output: paths_of(fit) for output, fit in fits.items()}
    *earlier, bank = (taken_over(one, paths) for one in (*earlier, bank))
    growth = error_growth(judged.record, judged.folds_of(earlier))
    for output, fit in fits.items():
        growth[:, output] = growth_of_process(fit, paths[output], growth[:, output])
    return BankFit(bank, growth)


@functools.lru_cache(maxsize=16)
def blank_bank(settings: BankSettings, inputs: int, outputs: int) -> FittedBank:
    """Returns a bank that always says 0, with the shapes that a fit will have."""
    zeros = PreparedRecord(
        np.zeros((MIN_ROWS, inputs)), np.zeros((MIN_ROWS, outputs)), np.zeros(MIN_ROWS, int)
    )
    delays = np.tile(np.array(settings.shortest, int), (outputs, 1))
    return fit_afresh(settings, delays, zeros)


# A trial that diverges overflows, and is refused like any other bad one.
@np.errstate(over="ignore", invalid="ignore")
def judged_bank(record: PreparedRecord, settings: BankSettings) -> JudgedBank:
    """Does all of a fit but the vote."""
    record, delays, _ = cleaned(record, settings)
    cuts = np.clip([*record.rows_at_shares(FOLD_SHARES), len(record)], MIN_ROWS // 2, len(record))
    folds = list(itertools.pairwise(cuts.tolist()))
    fitter = MemberFitter(record, settings, delays)
    earlier_banks = []
    for start, _ in folds:
        earlier_banks.append(fitter.fit(record.between(0, start)))
        # The program that will judge it compiles while the later banks are fitted.
        driver.prepare(earlier_banks[-1].simulator, record.u.shape[1], record.y.shape[1])
    return JudgedBank(record, fitter.fit(record), folds, earlier_banks)
