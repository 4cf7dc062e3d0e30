"""Correcting a record for gains that drift, so that a fit to it gives the plant as it is now.

With rᵢ for the simple model's response to input i, and τ for a ramp that rises from −1 to 0 in some part of the
record, and is level before and after:

    y = c + Σᵢ (1 + βᵢ τ) rᵢ + β₀ τ

The terms in τ are fitted beside the model's own weights, and then subtracted. β₀ is there because a gain that drifts
moves the level too, unless its input is centred on 0.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorsl.fitting.bank.output_error import OutputErrorTrial
from jorsl.fitting.least_squares import least_squares, unexplained
from jorsl.records.dead_times import evidence, independent_rows
from jorsl.records.filtering import through_poles
from jorsl.records.stored.prepared import PreparedRecord

RAMP_ENDS = (0.0, 0.25, 0.5, 0.75, 1.0)
"""A ramp may begin and end at these shares of the record, so that a drift which has stopped is not carried on."""
SPARE_POLE = 1.05
"""A higher order must divide the squared error by this, since a spare pole would turn slow and imitate the drift."""
MIN_EVIDENCE = 30.0
"""A drift in one gain must give this much `evidence`, which is over five standard deviations."""
LEAST_INDEPENDENT = 1 / 3
"""What a drift leaves must be worth this share of independent rows, as it is if half of it is white noise. A slow
misfit of any kind can look like a drift."""
MIN_IMPROVEMENT = 1.5
"""The drift must also divide the squared error by this, or it is only a part of some other misfit."""


class _Ramp(NamedTuple):
    """One shape of drift, for one output."""

    fit: OutputErrorTrial
    tau: Float[np.ndarray, " rows"]
    terms: Float[np.ndarray, "1+inputs rows"]
    """What β₀ and each βᵢ multiply."""
    new_parts: Float[np.ndarray, "1+inputs scored"]
    """What the model's own weights cannot explain of those. A regression on this gives the β of the joint fit."""

    @property
    def residual(self) -> Float[np.ndarray, " scored"]:
        """What the joint fit leaves."""
        return unexplained(self.fit.residual, self.new_parts)

    @property
    def cost(self) -> float:
        return float(np.mean(self.residual**2))

    @property
    def is_the_misfit(self) -> bool:
        """Whether the drift explains much of the model's error, and leaves little but noise."""
        is_much = np.mean(self.fit.residual**2) > MIN_IMPROVEMENT * self.cost
        return bool(is_much and independent_rows(self.residual) > LEAST_INDEPENDENT * len(self.residual))


def without_drift(
    record: PreparedRecord, fits_by_order: list[dict[int, OutputErrorTrial]]
) -> tuple[PreparedRecord, Float[np.ndarray, "outputs inputs"]]:
    """Returns the corrected record, and how far each gain is now from its mean, as a share of that mean.

    It takes simple fits of rising orders, each by its output's place.
    """
    y = record.y.copy()
    drifts = np.zeros((y.shape[1], record.u.shape[1]))
    for output in fits_by_order[-1]:
        ramps = [_best_ramp(record, fits[output]) for fits in fits_by_order]
        ramp = next(ramp for ramp in ramps if ramp.cost <= SPARE_POLE * min(other.cost for other in ramps))
        fit = ramp.fit
        drifting = [
            term for term in range(1, len(ramp.terms)) if _is_evident(ramp.new_parts, term, fit.residual)
        ]
        kept = [0, *drifting]
        betas = least_squares(ramp.new_parts[kept], fit.residual)
        shares = -betas[1:] * ramp.tau[fit.problem.rows].mean()
        if drifting and ramp.is_the_misfit:
            y[:, output] -= betas @ ramp.terms[kept]
            drifts[output, np.subtract(drifting, 1)] = shares
    return dataclasses.replace(record, y=y), drifts


def _best_ramp(record: PreparedRecord, fit: OutputErrorTrial) -> _Ramp:
    """Returns the ramp that explains most of the residual."""
    signals = np.vstack([np.ones(len(record)), _responses(record, fit)])
    explained_already = np.vstack([fit.regressors, fit.slopes])
    ramps = []
    for ends in itertools.combinations(RAMP_ENDS, 2):
        tau = np.interp(np.linspace(0, 1, len(record)), ends, (-1, 0))
        terms = tau * signals
        scored = fit.without_transients(terms[:, fit.problem.rows])
        ramps.append(_Ramp(fit, tau, terms, unexplained(scored, explained_already)))
    return min(ramps, key=lambda ramp: ramp.cost)


def _responses(record: PreparedRecord, fit: OutputErrorTrial) -> Float[np.ndarray, "inputs rows"]:
    """Returns the response to each input, from a rest at its first value."""
    numerators, _ = fit.numerators()
    t = np.arange(len(record))
    driving = [
        np.convolve(u[record.rows_before(t, np.array([max(delay, 0)]))[:, 0]] - u[0], taps[0])[: len(t)]
        for u, delay, taps in zip(record.u.T, fit.problem.delays, numerators, strict=True)
    ]
    return through_poles(fit.denominator, np.reshape(driving, (len(driving), len(t))))


def _is_evident(
    terms: Float[np.ndarray, "terms rows"], term: int, residual: Float[np.ndarray, " rows"]
) -> bool:
    """Tells whether one term explains clearly more of the residual than the others do without it."""
    with_it = unexplained(residual, terms)
    without_it = unexplained(residual, np.delete(terms, term, axis=0))
    return evidence(without_it @ without_it, with_it @ with_it, with_it) > MIN_EVIDENCE
