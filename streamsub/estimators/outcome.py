"""What any estimator hands to the results."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray

from streamsub.estimators.estimate import Estimate
from streamsub.estimators.inputs import FitInputs
from streamsub.objective.subspace import Subspace


@dataclass(frozen=True)
class Outcome:
    estimator: str
    inputs: FitInputs
    space: Subspace
    coefficients: ndarray  # internal
    covariance: ndarray  # internal: of the full-data fit plus that of sampling
    sampling_variance: ndarray  # of the user's coefficients
    diverging: ndarray
    dispersion: float
    rank: float
    loss: float | None = None  # over all rows
    loss_error: float = 0.0
    log_likelihood: float | None = None
    aic_error: float = 0.0
    dispersion_error: float = 0.0
    warnings: tuple[str, ...] = ()
    estimate: Estimate | None = None  # unless it is an average
    clusters: dict[str, int] | None = None  # their number, by column
    shape_error: float | None = None  # the standard error of the family's shape, if that was estimated
    shape_gap: float = 0.0  # from its maximum, in those errors

    @classmethod
    def of(cls, estimate: Estimate, estimator: str) -> Self:
        inputs, pearson = estimate.inputs, estimate.pearson_remainders
        if pearson is None and inputs.covariance.estimates_dispersion:
            pearson = 2 * estimate.remainders[0]
        return cls(
            estimator,
            estimate.inputs,
            estimate.space,
            estimate.coefficients + estimate.aside.push,
            estimate.data_covariance + estimate.sampling_covariance,
            estimate.sampling_variances,
            estimate.diverging,
            estimate.dispersion,
            estimate.rank,
            estimate.loss,
            estimate.loss_error,
            estimate.log_likelihood(),
            math.sqrt(inputs.variance.of_total(estimate.aic_remainders)),
            0.0
            if pearson is None
            else math.sqrt(inputs.variance.of_total(inputs.residuals(pearson))) / inputs.count,
            tuple(estimate.aside.warnings),
            estimate,
        )

    def after(self, estimate: Estimate) -> Self:
        """With a more precise estimate of the same thing."""
        return replace(
            self.of(estimate, self.estimator),
            warnings=self.warnings,
            shape_error=self.shape_error,
            shape_gap=self.shape_gap,
        )

    @property
    def zeros(self) -> ndarray | None:
        """The user's coefficients that a lasso has set to zero. None without one."""
        own = None if self.estimate is None else self.estimate.solution.selected
        return None if own is None else (own == 0) & self._penalised

    @property
    def _penalised(self) -> ndarray:
        model = self.space.model
        return np.tile([bool(model.formula.terms[x]) for x in model.layout.terms], model.family.predictors)
