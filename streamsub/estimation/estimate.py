"""A solution with its uncertainty: about the population, and about the full-data fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from streamsub.estimation.linear_algebra import Factor, sandwich_diagonal
from streamsub.estimation.newton import Solution
from streamsub.estimation.problem import Expansion, Problem
from streamsub.estimation.space import Space
from streamsub.families.base import apply
from streamsub.sampling.moments import Anchor, RowTerms, assemble, row_terms

# The relative sampling error of a standard error is held to this share of the tolerance.
_ERROR_OF_ERRORS = 0.07
_SIGN_PATTERNS = 4
# Tolerances below these cannot be told from rounding, and from where Newton stops.
_ROUNDING, _NEWTON_PRECISION = 1e-9, 1e-6
_NO_DISPERSION = 1e-20
# Of the information on a coefficient: a sample that shows less cannot judge its own error there.
_LEAST_SEEN = 0.25


@dataclass(frozen=True)
class Estimate:
    """Everything is in internal coefficients unless it says otherwise."""

    problem: Problem
    space: Space
    solution: Solution
    expansion: Expansion | None = None  # None for the weighted estimator

    @property
    def coefficients(self) -> ndarray:
        return self.solution.coefficients

    @property
    def diverging(self) -> ndarray:
        return self.solution.diverging

    @property
    def loss(self) -> float:
        return max(self.solution.point.value - self.problem.penalty(self.coefficients), 0.0)

    @cached_property
    def terms(self) -> RowTerms:
        held = self.problem.held
        return row_terms(held.model, held.rows, Anchor(self.coefficients), self.problem.needs)

    @cached_property
    def inverse(self) -> ndarray:
        return self.space.embed(self.solution.factor.inverse)

    @cached_property
    def rank(self) -> float:
        """The number of parameters, or with a ridge its effective number."""
        lost = sum(np.vdot(self.inverse, penalty.at_centre.hessian) for penalty in self.problem.penalties)
        return self.space.size - float(lost)

    @cached_property
    def remainders(self) -> tuple[ndarray, ndarray]:
        """Each row's weighted share of what only the sample knows: of the loss, and of its gradient."""
        loss, slope = self.terms.loss, self.terms.slope
        if self.expansion is not None:
            known = self.expansion.terms
            move = self.terms.eta - known.eta
            bend = apply(known.curvature, move)
            loss = loss - known.loss - ((known.slope + 0.5 * bend) * move).sum(axis=0)
            slope = slope - known.slope - bend
            if self.problem.held.model.family.quadratic:
                return np.zeros_like(loss), np.zeros_like(slope)
        return loss * self.problem.held.weight, slope * self.problem.held.weight

    @cached_property
    def loss_error(self) -> float:
        return float(np.sqrt(self.problem.variance.of_total(self.remainders[0])))

    @cached_property
    def gradient_variance(self) -> ndarray:
        return self.problem.variance.of_gradient(self.problem.held.rows.matrix, self.remainders[1])

    @cached_property
    def sampling_covariance(self) -> ndarray:
        return self.inverse @ self.gradient_variance @ self.inverse

    @cached_property
    def dispersion(self) -> float:
        if self.terms.pearson is None:
            return 1.0
        weight = self.problem.held.weight
        pearson = float(self.terms.pearson @ weight)
        if self.problem.held.model.family.name == "gaussian":
            pearson = 2 * self.loss
        elif self.expansion is not None and self.expansion.terms.pearson is not None:
            pearson += self.expansion.exact.pearson - float(self.expansion.terms.pearson @ weight)
        spare = self.problem.count - self.rank
        return max(pearson, 0.0) / spare if spare > 0 else np.nan

    @cached_property
    def _gram_changes(self) -> ndarray:
        """Weighted: what the sample adds to the exact sums, or the sums themselves."""
        grams = self.terms.grams if self.expansion is None else self.terms.grams - self.expansion.terms.grams
        return grams * self.problem.held.weight

    @cached_property
    def _extra(self) -> ndarray:
        """The full data's information or meat, whichever is needed."""
        pairs = len(self.terms.curvature)
        grams = self.problem.held.rows.matrix.grams(self._gram_changes[pairs:])
        if self.expansion is not None:
            grams += self.expansion.exact.grams[pairs:]
        return assemble(grams, len(self.terms.slope))

    @cached_property
    def data_covariance(self) -> ndarray:
        """That of the full-data fit."""
        needs = self.problem.needs
        if needs.meat:
            return self.inverse @ self._extra @ self.inverse
        if not needs.information:
            return self.dispersion * self.inverse
        information = self._extra + sum(penalty.at_centre.hessian for penalty in self.problem.penalties)
        return self.dispersion * self.space.embed(Factor(self.space.restrict(information)).inverse)

    @cached_property
    def _judged(self) -> ndarray:
        return np.tile(self.space.kept, len(self.terms.slope)) & ~self.diverging

    @cached_property
    def relative_error(self) -> float:
        """The largest sampling error, as a share of the coefficient's full-data standard error."""
        sampling, data = (
            self.space.variances(each) for each in (self.sampling_covariance, self.data_covariance)
        )
        return _largest_ratio(np.sqrt(sampling), np.sqrt(data), self._judged)

    def shortcoming(self, tolerance: float) -> str | None:
        """What another read must do before this estimate can stand for the full-data fit, if anything."""
        expansion = self.expansion
        if expansion is None or expansion.stray > 0:
            return "take in the rows that lie far from the last estimate"
        if not self.relative_error <= max(tolerance, _ROUNDING):
            return f"lower the sampling error, now {self.relative_error:.2g} standard errors"
        tolerance = max(tolerance, _NEWTON_PRECISION)
        if (
            self.problem.held.model.family.quadratic
            and tolerance < 1
            and self._lost_digits(expansion, tolerance)
        ):
            return "reach full precision"
        if not self._error_of_errors() <= _ERROR_OF_ERRORS * tolerance:
            return "make the standard errors more precise"
        if not self.problem.held.model.family.quadratic and not self._unseen_step(expansion) <= tolerance:
            return "confirm the coefficients that rest on few rows"
        return None

    def _lost_digits(self, expansion: Expansion, tolerance: float) -> bool:
        """Whether the loss is a small difference of large numbers, and could be less so."""
        floor = 1e-24 * float(self.terms.eta[0] ** 2 @ self.problem.held.total_weight)
        return expansion.exact.loss > max(1e9 * tolerance * self.loss, floor)

    def _error_of_errors(self) -> float:
        """The largest relative sampling error of a standard error, from sums with random signs."""
        problem, matrix = self.problem, self.problem.held.rows.matrix
        pairs, classes = len(self.terms.curvature), len(self.terms.slope)
        bread = self.space.to_user(self.inverse)
        changes, variances = self._gram_changes * problem.variance.random, self.space.variances(self.inverse)
        # Each: the changed sums, and what stands on their right in the change of a variance.
        parts = [(changes[pairs:] if problem.needs.information else changes[:pairs], bread)]
        if problem.needs.meat:
            variances = self.space.variances(self.data_covariance)
            parts = [
                (changes[:pairs], -2 * self.space.to_user(self.data_covariance)),
                (changes[pairs:], bread),
            ]
        noise = np.zeros((_SIGN_PATTERNS, len(variances)))
        for pattern, signs in zip(
            noise, np.random.default_rng(0).integers(0, 2, (len(noise), matrix.rows)), strict=True
        ):
            for change, right in (part for part in parts if part[0].any()):
                gram = assemble(matrix.grams(change * (2.0 * signs - 1)), classes)
                pattern += np.einsum("ij,ij->i", bread @ gram, right)
        worst = _largest_ratio(np.sqrt(np.mean(noise**2, axis=0)), variances, self._judged)
        return max(worst, self._dispersion_error()) / 2

    def _dispersion_error(self) -> float:
        known = self.expansion and self.expansion.terms.pearson
        if known is None or self.terms.pearson is None or self.problem.held.model.family.name == "gaussian":
            return 0.0
        noise = self.problem.variance.of_total((self.terms.pearson - known) * self.problem.held.weight)
        return (
            float(np.sqrt(noise) / (self.dispersion * self.problem.count))
            if self.dispersion > _NO_DISPERSION
            else 0.0
        )

    def _unseen_step(self, expansion: Expansion) -> float:
        """The longest move from the anchor, in standard errors, that the sample could not vouch for."""
        bread = self.space.to_user(self.inverse)
        unseen = sandwich_diagonal(bread, expansion.sampled.hessian - _LEAST_SEEN * expansion.hessian) < 0
        step = np.abs(self.space.to_user(self.coefficients - expansion.anchor.coefficients))
        error = np.sqrt(self.space.variances(self.data_covariance))
        model = self.problem.held.model
        if model.family.link.unitless:
            # Under separation a level's standard error grows without bound, and would excuse any step.
            levels = [column for part in model.layout.coded if not part.numeric for column in part.columns]
            by_class = error.reshape(-1, model.width)
            by_class[:, levels] = np.minimum(by_class[:, levels], 1.0)
        return _largest_ratio(step, error, self._judged & unseen)


def _largest_ratio(top: ndarray, bottom: ndarray, among: ndarray) -> float:
    chosen = among & (top > 0)
    return float(np.max(top[chosen] / bottom[chosen], initial=0.0))
