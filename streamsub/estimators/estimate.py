"""A solution with its uncertainty: about the population, and about the full-data fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from streamsub.estimators.inputs import FitInputs
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.moments import Anchor, Contributions, assemble, contributions
from streamsub.objective.subspace import Subspace
from streamsub.solvers.newton import Solution


@dataclass(frozen=True)
class Estimate:
    """In internal coefficients. With a control variate, each of the full data's sums is a difference
    estimate: its exact value at the anchor, plus the sample's estimate of the change from there."""

    inputs: FitInputs
    space: Subspace
    solution: Solution
    control: ControlVariate | None = None

    @property
    def coefficients(self) -> ndarray:
        return self.solution.coefficients

    @property
    def loss(self) -> float:
        penalty = sum(each(self.coefficients).value for each in self.inputs.penalties)
        return max(self.solution.point.value - penalty, 0.0)

    @cached_property
    def shares(self) -> Contributions:
        inputs = self.inputs
        return contributions(
            inputs.model, inputs.design.rows, Anchor(self.coefficients), inputs.covariance.wanted
        )

    @cached_property
    def inverse(self) -> ndarray:
        return self.space.embed(self.solution.factor.inverse)

    @property
    def penalty_hessian(self) -> ndarray | float:
        return sum(penalty(self.coefficients).hessian for penalty in self.inputs.penalties)

    @cached_property
    def rank(self) -> float:
        """The number of parameters. With a penalty's Hessian P, the effective number tr((H + P)⁻¹ H)."""
        return self.space.size - (
            float(np.vdot(self.inverse, self.penalty_hessian)) if self.inputs.penalties else 0.0
        )

    @cached_property
    def remainders(self) -> tuple[ndarray, ndarray]:
        """Each row's weighted share of what only the sample knows: of the loss, and of its gradient."""
        own, weight = self.shares, self.inputs.design.weight
        loss, gradient = (own.loss, own.gradient) if self.control is None else self.control.remainders(own)
        return loss * weight, gradient * weight

    @cached_property
    def loss_error(self) -> float:
        return float(np.sqrt(self.inputs.variance.of_total(self.remainders[0])))

    @cached_property
    def gradient_variance(self) -> ndarray:
        return self.inputs.variance.of_gradient(self.inputs.design.rows.matrix, self.remainders[1])

    @property
    def optimism(self) -> float:
        """tr(H⁻¹ V): the expected squared distance from the full-data fit, in the Hessian's metric."""
        return float(np.vdot(self.inverse, self.gradient_variance))

    @cached_property
    def sampling_covariance(self) -> ndarray:
        """An error e in the gradient moves the minimum by -H⁻¹ e."""
        return self.inverse @ self.gradient_variance @ self.inverse

    @cached_property
    def dispersion(self) -> float:
        """Pearson's statistic over the residual degrees of freedom."""
        if self.shares.pearson is None:
            return 1.0
        weight = self.inputs.design.weight
        pearson = float(self.shares.pearson @ weight)
        if self.inputs.model.family.pearson_is_deviance:
            pearson = 2 * self.loss
        elif self.control is not None and self.control.at_anchor.pearson is not None:
            pearson += self.control.exact.pearson - float(self.control.at_anchor.pearson @ weight)
        spare = self.inputs.count - self.rank
        return max(pearson, 0.0) / spare if spare > 0 else np.nan

    def gram_change(self, name: str) -> ndarray:
        """Each row's weighted share of what only the sample knows of a Gram sum."""
        own = self.shares.grams[name]
        return (
            own if self.control is None else own - self.control.at_anchor.grams[name]
        ) * self.inputs.design.weight

    def gram(self, name: str) -> ndarray:
        blocks = self.inputs.design.rows.matrix.grams(self.gram_change(name))
        if self.control is not None:
            blocks += self.control.exact.grams[name]
        return assemble(blocks, self.inputs.model.family.predictors)

    @cached_property
    def data_covariance(self) -> ndarray:
        """That of the full-data fit."""
        return self.inputs.covariance.matrix(self)

    def largest_ratio(self, top: ndarray, bottom: ndarray) -> float:
        """Over the user's coefficients that have an estimate."""
        chosen = np.tile(self.space.kept, len(self.shares.eta)) & ~self.solution.diverging & (top > 0)
        return float(np.max(top[chosen] / bottom[chosen], initial=0.0))

    @cached_property
    def relative_error(self) -> float:
        """The largest sampling error, as a share of the coefficient's full-data standard error."""
        both = (self.sampling_covariance, self.data_covariance)
        return self.largest_ratio(*(np.sqrt(self.space.variances(each)) for each in both))
