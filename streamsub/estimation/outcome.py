"""What any estimator hands to the results."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.estimation.estimate import Estimate
from streamsub.estimation.linear_algebra import Factor
from streamsub.estimation.problem import Problem
from streamsub.estimation.space import Space
from streamsub.families.base import Totals
from streamsub.sampling.moments import Moments


@dataclass(frozen=True)
class Outcome:
    estimator: str
    problem: Problem
    space: Space
    coefficients: ndarray  # internal
    covariance: ndarray  # internal: of the full-data fit plus that of sampling
    sampling_variance: ndarray  # of the user's coefficients
    diverging: ndarray
    dispersion: float
    rank: float
    loss: float | None = None  # over all rows
    loss_error: float = 0.0

    def log_likelihood(self, exact: Moments) -> float | None:
        if self.loss is None:
            return None
        problem, family = self.problem, self.space.model.family
        unequal = problem.held.rows.weight is not None and not problem.needs.frequency
        dispersion = self.dispersion if family.has_dispersion else 1.0
        return family.log_likelihood(
            Totals(problem.count, exact.weight, self.loss, exact.constant, dispersion, unequal)
        )


def conclude(estimate: Estimate, estimator: str) -> Outcome:
    sampling = estimate.sampling_covariance
    return Outcome(
        estimator,
        estimate.problem,
        estimate.space,
        estimate.coefficients,
        estimate.data_covariance + sampling,
        estimate.space.variances(sampling),
        estimate.diverging,
        estimate.dispersion,
        estimate.rank,
        estimate.loss,
        estimate.loss_error,
    )


def conclude_unweighted(estimate: Estimate, exact: Moments) -> Outcome:
    """If the model is right the full-data fit is efficient, so the two variances differ by sampling."""
    space, covariance = estimate.space, estimate.data_covariance
    full = estimate.dispersion * space.embed(Factor(space.restrict(exact.grams[0])).inverse)
    sampling = np.maximum(space.variances(covariance) - space.variances(full), 0.0)
    return Outcome(
        "unweighted",
        estimate.problem,
        space,
        estimate.coefficients,
        covariance,
        sampling,
        estimate.diverging,
        estimate.dispersion,
        estimate.rank,
    )
