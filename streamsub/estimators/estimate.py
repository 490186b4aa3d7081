"""A solution with its uncertainty: about the population, and about the full-data fit."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.design.compact import Square, congruent
from streamsub.estimators.inputs import FitInputs
from streamsub.families.base import Totals
from streamsub.lazy import cached_property
from streamsub.objective.calibration import largest_factor
from streamsub.objective.contributions import Anchor, Contributions, contributions
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.linear_algebra import TINY, trace_of_product
from streamsub.objective.loss import Absolute, Smooth, split_absolute
from streamsub.objective.moments import Moments, assemble
from streamsub.objective.set_aside import SetAside
from streamsub.objective.subspace import Subspace
from streamsub.solvers.newton import Solution
from streamsub.solvers.proximal import inverse_within, may_be_selected

_NEAR = 4  # moves from a jump: eight times the rows that cross it, at much the same density
_DIFFERENCE = 1e-5  # the relative step of a central difference, near the cube root of the rounding error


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
    def aside(self) -> SetAside:
        return self.inputs.set_aside(self.space)

    @property
    def diverging(self) -> ndarray:
        return self.solution.diverging | self.aside.diverging

    @property
    def judged(self) -> ndarray:
        """The user's coefficients that have an estimate."""
        return np.tile(self.space.kept, self.inputs.model.family.predictors) & ~self.diverging

    @property
    def loss(self) -> float:
        penalty = sum(each(self.coefficients).value for each in self.inputs.penalties)
        return max(self.solution.point.value - penalty, 0.0)

    @property
    def loss_scale(self) -> float:
        return self.inputs.design.loss_scale(self.loss)

    @cached_property
    def unit(self) -> float:
        return self.inputs.design.unit(self.shares.eta)

    @cached_property
    def total_curvature(self) -> float:
        return max(float(np.abs(self.shares.curvature[0]) @ self.inputs.design.weight), TINY)

    @cached_property
    def shares(self) -> Contributions:
        inputs, pushed = self.inputs, Anchor(self.coefficients + self.aside.push)
        return contributions(inputs.model, inputs.design.rows, pushed, inputs.covariance.wanted)

    @cached_property
    def move(self) -> ndarray:
        """Of each row's linear predictors, from where the exact sums have it."""
        return (
            np.zeros_like(self.shares.eta) if self.control is None else self.control.move(self.coefficients)
        )

    @cached_property
    def _known(self) -> Contributions | None:
        """What the exact sums have for each row at the fit."""
        return None if self.control is None else self.control.expanded.extrapolated(self.move)

    @cached_property
    def by_group(self) -> list[Moments]:
        """Each group's exact sums, about the fit."""
        groups = () if self.control is None else self.control.expansion.groups.values()
        return [each.moments.about(self.coefficients) for each in groups]

    @cached_property
    def bread(self) -> Square:
        """Turns a change in the gradient into one in the user's coefficients."""
        return self.space.to_user(self.inverse)

    @cached_property
    def inverse(self) -> Square:
        return self.space.embed(self.solution.factor.inverse)

    @property
    def penalty_hessian(self) -> Square:
        held: list[Smooth] = [*self.inputs.penalties, *self.aside.pinned_at(self.coefficients)]
        return sum(each(self.coefficients).hessian for each in held)

    @cached_property
    def rank(self) -> float:
        """The number of parameters. With a penalty's Hessian P, the effective number tr((H + P)⁻¹ H).

        With a lasso it is over the coefficients that are not zero (Zou, Hastie and Tibshirani, "On the
        'Degrees of Freedom' of the Lasso", 2007).
        """
        if (own := self.solution.selected) is not None and (absolute := self._absolute) is not None:
            chosen = (own != 0) | (absolute.weights == 0)
            inverse = inverse_within(absolute.hessian_in_own(self.solution.point.hessian), chosen)
            return float(chosen.sum() - np.vdot(inverse, absolute.hessian_in_own(self.penalty_hessian)))
        return self.space.size - (
            trace_of_product(self.inverse, self.penalty_hessian) if self.inputs.penalties else 0.0
        )

    @property
    def _absolute(self) -> Absolute | None:
        return split_absolute(self.inputs.penalties)[1]

    @property
    def sampling_variances(self) -> ndarray:
        """Of the user's coefficients. A lasso holds some at zero whatever the sample, so the others move less
        than `sampling_covariance` has it."""
        if (own := self.solution.selected) is None or (absolute := self._absolute) is None:
            return self.space.variances(self.sampling_covariance)
        point, variance = self.solution.point, absolute.hessian_in_own(self.gradient_variance)
        errors = np.sqrt(np.maximum(variance.diagonal(), 0))
        chosen = may_be_selected(own, absolute.to_internal_t @ point.gradient, errors, absolute.weights)
        inverse = inverse_within(absolute.hessian_in_own(point.hessian), chosen)
        return self.space.variances(congruent(absolute.to_internal, inverse @ variance @ inverse)) * chosen

    @cached_property
    def remainders(self) -> tuple[ndarray, ndarray]:
        """Each row's weighted share of what only the sample knows: of the loss, and of its gradient."""
        loss, gradient, weight = self.shares.loss, self.shares.gradient, self.inputs.design.weight
        if self._known is not None:
            if self.inputs.model.family.quadratic:
                return np.zeros_like(loss), np.zeros_like(gradient)
            loss, gradient = loss - self._known.loss, gradient - self._known.gradient
        return loss * weight, gradient * weight

    @cached_property
    def pearson_remainders(self) -> ndarray | None:
        if self.shares.pearson is None:
            return None
        known = None if self._known is None else self._known.pearson
        return (self.shares.pearson - (0.0 if known is None else known)) * self.inputs.design.weight

    @cached_property
    def _missed_crossings(self) -> ndarray | None:
        """Where the curvature jumps, only the few rows that cross the jump have a remainder, and chunks whose
        draws have none would show no variance. So rows near the jump count by their chance of crossing, and
        one of each level's draws as if it had crossed by its whole move."""
        design, family = self.inputs.design, self.inputs.model.family
        if self._known is None or not family.curvature_jump:
            return None
        random, matrix, move = self.inputs.variance.random, design.rows.matrix, self.move
        peers = np.full(matrix.rows, float(random.sum()))
        for column in map(matrix.columns_of, range(matrix.index.shape[1])):
            peers = np.minimum(peers, np.bincount(column, random)[column])
        ends = [
            family.losses(self.shares.eta + way * _NEAR * move, design.rows.y).curvature for way in (-1, 1)
        ]
        # Of the rows in that stretch one in 2 _NEAR crosses, by a uniform share of its move.
        chance = (ends[0] != ends[1]) / (2 * _NEAR) / 3 + 1 / np.maximum(peers, 1)
        return random * chance * (family.curvature_jump * move * design.total_weight) ** 2

    @cached_property
    def _uncertain_gradient(self) -> ndarray:
        """The gradient's remainders, widened for how little a level's draws say of their own variance.

        Remainders are skewed, so draws that miss the large ones understate the total and its variance alike.
        A total over its estimated error then has a mean square near 1 + (2 + 2 skewness²) / n, which is at
        most 1 + 2 kurtosis / n.
        """
        gradient, inputs = self.remainders[1], self.inputs
        if self.control is None or self._missed_crossings is not None:
            return gradient
        matrix, slot = inputs.design.rows.matrix, largest_factor(inputs.model)
        level = np.zeros(matrix.rows, np.intp) if slot is None else matrix.columns_of(slot)
        squares = sum(inputs.residuals(each * inputs.variance.random) ** 2 for each in gradient)
        shares = squares / np.maximum(np.bincount(level, squares), TINY).take(level)
        return gradient * np.sqrt(1 + 2 * np.bincount(level, shares**2)).take(level)

    def gradient_errors(self, along: ndarray) -> ndarray:
        """Each row's share of the variance of a combination of the gradient, given x times that
        combination."""
        squares = self.inputs.residuals((self._uncertain_gradient * along).sum(axis=0)) ** 2
        return (
            squares if self._missed_crossings is None else squares + self._missed_crossings[0] * along[0] ** 2
        )

    @cached_property
    def loss_error(self) -> float:
        return float(np.sqrt(self.inputs.variance.of_total(self.inputs.residuals(self.remainders[0]))))

    @cached_property
    def gradient_variance(self) -> Square:
        matrix = self.inputs.design.rows.matrix
        variance = self.inputs.gradient_variance(self._uncertain_gradient)
        return (
            variance if self._missed_crossings is None else variance + matrix.grams(self._missed_crossings)[0]
        )

    @property
    def optimism(self) -> float:
        """tr(H⁻¹ V): the expected squared distance from the full-data fit, in the Hessian's metric."""
        return trace_of_product(self.inverse, self.gradient_variance)

    @cached_property
    def sampling_covariance(self) -> Square:
        """An error e in the gradient moves the minimum by -H⁻¹ e."""
        return self.inverse @ self.gradient_variance @ self.inverse

    @cached_property
    def dispersion(self) -> float:
        """Pearson's statistic over the residual degrees of freedom."""
        if not self.inputs.covariance.estimates_dispersion:
            return 1.0
        pearson = 2 * self.loss
        if self.pearson_remainders is not None:
            exact = 0.0 if self.control is None else self.control.exact.about(self.coefficients).pearson
            pearson = exact + float(self.pearson_remainders.sum())
        inputs, aside, spare = self.inputs, self.aside, self.inputs.count - self.rank
        if aside.cells and inputs.counts is not None:
            # Rows that are set aside fit perfectly by construction, and say nothing of the dispersion.
            spare -= aside.count(inputs.design, inputs.counts, inputs.covariance.frequency) - aside.directions
        return max(pearson, 0.0) / spare if spare > 0 else np.nan

    def gram_change(self, name: str) -> ndarray:
        """Each row's weighted share of what only the sample knows of a Gram sum."""
        own = self.shares.grams[name]
        return (
            own if self.control is None else own - self.control.expanded.grams[name]
        ) * self.inputs.design.weight

    def gram(self, name: str) -> Square:
        change = assemble(
            self.inputs.design.rows.matrix.grams(self.gram_change(name)), self.inputs.model.family.predictors
        )
        return change if self.control is None else change + self.control.exact.grams[name]

    @cached_property
    def data_covariance(self) -> Square:
        """That of the full-data fit."""
        covariance = self.inputs.covariance
        return covariance.matrix(self) * covariance.correction(self.inputs.count, self.rank)

    def log_likelihood(self, more_loss: float = 0.0, more_dispersion: float = 0.0) -> float | None:
        inputs, family = self.inputs, self.inputs.model.family
        unequal = inputs.design.rows.weight is not None and not inputs.covariance.frequency
        loss, dispersion = (
            self.loss + more_loss,
            self.dispersion + more_dispersion if family.has_dispersion else 1.0,
        )
        return family.log_likelihood(
            Totals(inputs.count, inputs.exact.weight, loss, inputs.exact.constant, dispersion, unequal)
        )

    @cached_property
    def aic_remainders(self) -> ndarray:
        """Each row's share of the AIC's sampling error, by the delta method: through the loss, and through
        the dispersion, on which all rows' likelihoods depend."""

        def slope(loss: float, dispersion: float) -> float:
            up, down = self.log_likelihood(loss, dispersion), self.log_likelihood(-loss, -dispersion)
            return (
                0.0
                if up is None or down is None or not loss + dispersion
                else (down - up) / (loss + dispersion)
            )

        pearson = 2 * self.remainders[0] if self.pearson_remainders is None else self.pearson_remainders
        by_dispersion = slope(0.0, _DIFFERENCE * self.dispersion) / max(self.inputs.count - self.rank, 1.0)
        return self.inputs.residuals(
            slope(_DIFFERENCE * self.loss, 0.0) * self.remainders[0] + by_dispersion * pearson
        )

    def ratios(self, top: ndarray, bottom: ndarray) -> ndarray:
        """Zero for the user's coefficients that have no estimate."""
        return np.divide(top, bottom, out=np.zeros_like(top), where=self.judged & ~(top <= 0))

    @cached_property
    def relative_errors(self) -> ndarray:
        """The sampling errors, as shares of the coefficients' full-data standard errors."""
        both = (self.sampling_covariance, self.data_covariance)
        return self.ratios(*(np.sqrt(self.space.variances(each)) for each in both))
