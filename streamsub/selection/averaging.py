"""Smoothed-AIC model averaging (Yu, Wang and Ai, (12))."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import special

from streamsub.estimators.outcome import Outcome
from streamsub.selection.candidates import Candidate
from streamsub.selection.comparison import Comparison

_NEGLIGIBLE_WEIGHT = 1e-12  # its covariance would not show in the sum, and is costly


@dataclass(frozen=True)
class Average:
    outcome: Outcome
    best: Outcome
    candidates: list[Candidate]  # those that could be fitted
    aics: ndarray
    aic_errors: ndarray  # of the gap to the best
    weights: ndarray


def average(comparison: Comparison, candidates: Sequence[Candidate], estimator: str) -> Average:
    """The variance is Burnham and Anderson's: each model's own, plus the spread between the models."""
    kept = [candidate for candidate in candidates if candidate in comparison.fitted]
    fits = [comparison.fitted[candidate] for candidate in kept]
    aics = np.array([fit.aic for fit in fits])
    weights = special.softmax(-0.5 * (aics - aics.min()))
    leader = fits[int(aics.argmin())].fresh()
    errors = np.array([comparison.gap_error(fit.fresh(), leader) for fit in fits])
    mean = weights @ np.array([fit.estimate.coefficients + fit.estimate.aside.push for fit in fits])

    inputs, size = comparison.inputs, len(leader.coefficients)
    covariance, sampling_error = np.zeros((size, size)), np.zeros(size)
    diverging, estimable = np.zeros(size, bool), np.zeros_like(leader.space.kept)
    warnings: dict[str, None] = {}
    everything = inputs.design.subspace()
    for weight, error, fit in zip(weights, errors, fits, strict=True):
        estimable |= fit.estimate.space.kept
        if weight > _NEGLIGIBLE_WEIGHT:
            own = Outcome.of(fit.fresh(), estimator)
            gap = own.coefficients - mean
            warnings |= dict.fromkeys(own.warnings)
            covariance += weight * (np.asarray(own.covariance) + np.outer(gap, gap))
            # A weight is in proportion to exp(-AIC / 2), so its relative error is half that of the AIC gap.
            # The candidates share one sample, so their errors are added as if perfectly correlated.
            from_weight = min(1.0, error / 2) * everything.to_user(gap)
            sampling_error += weight * np.sqrt(own.sampling_variance + from_weight**2)
            diverging |= own.diverging
    # A column that no candidate has is exactly zero; one that candidates have and cannot estimate is unknown.
    offered = np.isin(inputs.model.layout.terms, list(frozenset().union(*kept)))
    space = inputs.design.subspace(estimable | ~offered)
    best = Outcome.of(leader, estimator)
    rank = float(weights @ [fit.estimate.space.size for fit in fits])
    outcome = Outcome(
        estimator,
        inputs,
        space,
        mean,
        covariance,
        sampling_error**2,
        diverging,
        best.dispersion,
        rank,
        dispersion_error=best.dispersion_error,
        warnings=tuple(warnings),
    )
    return Average(outcome, best, kept, aics, errors, weights)
