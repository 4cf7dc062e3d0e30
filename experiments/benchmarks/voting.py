"""Compares ways to weigh and combine the bank's members, with each record left out in turn.

A setting is chosen by the model score of the other records' first 60 %, taken as whole records, so that no row on
which the real model score is measured has a say. It is then scored on the record that was left out.
"""

import dataclasses
import itertools

import numpy as np
import records
from model_score import CAP, Split
from records import ALL_NAMES, geometric_mean, print_header, print_row

import jorsl
from jorsl.fitting.bank.fit import BankFit, judged_bank
from jorsl.fitting.bank.voting import Voting

SETTINGS = [
    Voting(*each) for each in itertools.product((0.5, 1.0, 3.0), (0.0, 0.02), (0.0, 0.25, 0.35, 0.45))
]


def scores(split):
    """The model score of the vote alone, under each setting."""
    model, _ = jorsl.identify(*split.learned)
    store = model.stored.store
    judged = judged_bank(store.to_fit(), model.stored.bank_settings)
    banks = [judged.weighted(voting)[-1] for voting in SETTINGS]
    voted = [dataclasses.replace(model.stored, fitted=[BankFit(bank, None)]) for bank in banks]
    return np.minimum([split.score(dataclasses.replace(model, stored=stored)) for stored in voted], CAP)


if __name__ == "__main__":
    folder = records.parser(__doc__).parse_args().records
    splits = [Split(*records.load(folder, name)) for name in ALL_NAMES]
    early, real = np.array([(scores(Split(*split.learned)), scores(split)) for split in splits]).swapaxes(
        0, 1
    )
    print_header(*Voting._fields, "first 60 %", "model score", "worst")
    for voting, own, later in zip(SETTINGS, early.T, real.T, strict=True):
        print_row(*map(str, voting), geometric_mean(own), geometric_mean(later), later.max())
    chosen = [geometric_mean(np.delete(early, k, axis=0)).argmin() for k in range(len(splits))]
    print(f"\nleft out: {geometric_mean(real[np.arange(len(splits)), chosen]):.3f}, by choosing")
    for setting, count in zip(*np.unique(chosen, return_counts=True), strict=True):
        print(f"  {SETTINGS[setting]} for {count} records")
