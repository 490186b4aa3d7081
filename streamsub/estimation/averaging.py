"""Smoothed-AIC model averaging (Yu, Wang and Ai, (12))."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.estimation.candidates import Candidate
from streamsub.estimation.comparison import Comparison
from streamsub.estimation.estimate import Estimate
from streamsub.estimation.outcome import Outcome, conclude

_NEGLIGIBLE_WEIGHT = 1e-12
_SURE = 4.0  # sampling errors by which an AIC must lose
# At the default tolerance an AIC gap is then known to 0.25, so a gap of 1 picks the right model.
_GAP_TOLERANCE = 2.5


def smoothed_weights(aics: ndarray) -> ndarray:
    weights = np.exp(-0.5 * (aics - aics.min()))
    return weights / weights.sum()


@dataclass(frozen=True)
class Average:
    outcome: Outcome
    best: Outcome
    candidates: list[Candidate]  # those that could be fitted
    aics: ndarray
    aic_errors: ndarray  # of the gap to the best
    weights: ndarray


def doubtful(
    comparison: Comparison,
    candidates: Sequence[Candidate],
    steps: Sequence[Sequence[Candidate]],
    tolerance: float,
) -> dict[Candidate, float]:
    """The candidates that could matter and are not yet known well enough, with the tolerance each needs."""
    fitted = comparison.fitted
    ranked = sorted((each for each in candidates if each in fitted), key=lambda each: fitted[each].aic)
    if not ranked:
        return {}
    best = fitted[ranked[0]].fresh()
    needed: dict[Candidate, float] = {}

    def sharpen(*rivals: tuple[Candidate, Estimate]) -> None:
        """The gap's error is mostly that of whichever is further from its anchor."""
        worst = max(estimate.loss_error for _, estimate in rivals)
        for candidate, estimate in rivals:
            if estimate.expansion is None:
                needed[candidate] = tolerance
            elif estimate.loss_error >= 0.3 * worst:
                needed[candidate] = min(tolerance, 0.5 * estimate.relative_error)

    for candidate in ranked:
        estimate = fitted[candidate].fresh()
        error = comparison.gap_error(estimate, best)
        weight = np.exp(-0.5 * max(fitted[candidate].aic - fitted[ranked[0]].aic - _SURE * error, 0.0))
        if error * min(1.0, 4 * weight) > _GAP_TOLERANCE * tolerance:
            sharpen((ranked[0], best), (candidate, estimate))
        elif weight > 0.1 * tolerance and estimate.shortcoming(tolerance / weight) is not None:
            needed.setdefault(candidate, tolerance)
    # A close call in forward selection matters only if the loser's term never joins the best model.
    for winner, *losers in steps:
        if winner in fitted and winner <= ranked[0]:
            leader = fitted[winner].fresh()
            for loser in (each for each in losers if each in fitted and not each <= ranked[0]):
                error = comparison.gap_error(rival := fitted[loser].fresh(), leader)
                if (
                    fitted[loser].aic - fitted[winner].aic < _SURE * error
                    and error > _GAP_TOLERANCE * tolerance
                ):
                    sharpen((winner, leader), (loser, rival))
    return needed


def average(comparison: Comparison, candidates: Sequence[Candidate], estimator: str) -> Average:
    """The variance is Burnham and Anderson's: each model's own, plus the spread between the models."""
    kept = [candidate for candidate in candidates if candidate in comparison.fitted]
    fits = [comparison.fitted[candidate] for candidate in kept]
    aics = np.array([fit.aic for fit in fits])
    weights = smoothed_weights(aics)
    leader = fits[int(aics.argmin())].fresh()
    errors = np.array([comparison.gap_error(fit.fresh(), leader) for fit in fits])
    mean = weights @ np.array([fit.estimate.coefficients for fit in fits])

    problem, size = comparison.problem, len(leader.coefficients)
    covariance, sampling_error = np.zeros((size, size)), np.zeros(size)
    diverging, estimable = np.zeros(size, bool), np.zeros_like(leader.space.kept)
    everything = problem.held.space()
    for weight, error, fit in zip(weights, errors, fits, strict=True):
        estimable |= fit.estimate.space.kept
        if weight > _NEGLIGIBLE_WEIGHT:
            own, gap = conclude(fit.fresh(), estimator), fit.estimate.coefficients - mean
            covariance += weight * (own.covariance + np.outer(gap, gap))
            # The weights vary from sample to sample too, by half the error of the AIC gap.
            wobble = min(1.0, error / 2) * everything.to_user(gap)
            sampling_error += weight * np.sqrt(own.sampling_variance + wobble**2)
            diverging |= own.diverging
    # A column that no candidate has is exactly zero; one that candidates have and cannot estimate is unknown.
    offered = np.isin(problem.held.model.layout.terms, list(frozenset().union(*kept)))
    space = problem.held.space(estimable | ~offered)
    best = conclude(leader, estimator)
    rank = float(weights @ [fit.estimate.space.size for fit in fits])
    outcome = Outcome(
        estimator, problem, space, mean, covariance, sampling_error**2, diverging, best.dispersion, rank
    )
    return Average(outcome, best, kept, aics, errors, weights)
