"""What any estimator hands to the results."""

from dataclasses import dataclass
from typing import Self

from numpy import ndarray

from streamsub.estimators.estimate import Estimate
from streamsub.estimators.inputs import FitInputs
from streamsub.families.base import Totals
from streamsub.objective.moments import Anchor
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
    anchor: Anchor | None = None  # the last that it read at
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, estimate: Estimate, estimator: str) -> Self:
        return cls(
            estimator,
            estimate.inputs,
            estimate.space,
            estimate.coefficients,
            estimate.data_covariance + estimate.sampling_covariance,
            estimate.space.variances(estimate.sampling_covariance),
            estimate.solution.diverging,
            estimate.dispersion,
            estimate.rank,
            estimate.loss,
            estimate.loss_error,
            None if estimate.control is None else estimate.control.anchor,
        )

    @property
    def log_likelihood(self) -> float | None:
        if self.loss is None:
            return None
        inputs, family = self.inputs, self.inputs.model.family
        unequal = inputs.design.rows.weight is not None and not inputs.covariance.frequency
        dispersion = self.dispersion if family.has_dispersion else 1.0
        return family.log_likelihood(
            Totals(inputs.count, inputs.exact.weight, self.loss, inputs.exact.constant, dispersion, unequal)
        )
