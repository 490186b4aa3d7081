"""Elastic-net fits of a loss that is in parts, each from where the last one ended."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray
from scipy import sparse

from streamsub.design.compact import row_products
from streamsub.estimators.inputs import FitInputs
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.linear_algebra import TINY
from streamsub.objective.loss import Absolute, Objective, Point, Quadratic, Smooth
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.penalties.base import Penalties
from streamsub.penalties.lasso import Lasso
from streamsub.penalties.ridge import Ridge
from streamsub.solvers import ITERATIONS
from streamsub.solvers.proximal import Descent, inverse_within, may_be_selected

_GROUPS = 64  # random ones, whose totals give a sampling error to a tenth without a Gram sum


class LossPart(NamedTuple):
    """Some rows' loss: in memory, or estimated from their sample and their exact sums."""

    design: WeightedDesign
    weight: float  # of all those rows
    control: ControlVariate | None = None
    damping: Quadratic | None = None

    def __call__(self, coefficients: ndarray, curvature: bool = False) -> Point | None:
        design, corrections = (
            self.design,
            [] if self.control is None else [self.damping or self.control.correction],
        )
        if not design.rows.matrix.rows:  # a small fold that no draw came from
            return corrections[0](coefficients)
        return Objective(design.model, design.rows, design.total_weight, corrections)(
            coefficients, curvature=curvature
        )

    def damped(self) -> "LossPart":
        """Where the sample overstates a rare level, the correction is concave, and the estimate may fall
        without end. This one is the same near the anchor, and rises as much as that one falls."""
        if self.control is None:
            return self
        value, gradient, hessian = self.control.correction(self.control.centre)
        scale = np.sqrt(np.abs(self.control.exact.hessian.diagonal()) + np.abs(hessian.diagonal()) + TINY)
        values, vectors = np.linalg.eigh(np.asarray(hessian) / scale / scale[:, None])
        vectors *= scale[:, None]
        convex = self.design.model.gram_shape.square(sparse.csr_array((vectors * np.abs(values)) @ vectors.T))
        return self._replace(damping=Quadratic(self.control.centre, Point(value, gradient, convex)))

    def remainder_totals(self, coefficients: ndarray) -> ndarray | float:
        """Of the gradient's remainders, over random groups of the draws."""
        design, control = self.design, self.control
        if control is None or design.model.family.quadratic or not design.rows.matrix.rows:
            return 0.0
        eta = design.rows.predictor(coefficients)
        gradient = design.rows.weighted(design.model.family.losses(eta, design.rows.y).gradient)
        gradient -= control.expanded.extrapolated(control.expanded.move_to(eta)).gradient
        group = np.random.default_rng(0).permutation(len(design.weight)) % _GROUPS
        weight = design.weight * ~control.certain
        return np.hstack(
            [design.rows.matrix.group_totals(each * weight, group, _GROUPS) for each in gradient]
        )


class SamplingErrors(NamedTuple):
    each: ndarray  # of the user's coefficients
    share: float  # the largest, in the standard errors of a fit of the selected terms


@dataclass(frozen=True)
class Net:
    """The penalties for a strength and a weight of 1."""

    inputs: FitInputs
    l1_ratio: float
    squares: Smooth
    absolute: Absolute

    @classmethod
    def of(cls, inputs: FitInputs, l1_ratio: float) -> Self:
        squares, absolute = replace(inputs.penalty, members=(Ridge(1.0), Lasso(1.0))).on(inputs.model, 1.0)
        assert isinstance(absolute, Absolute)
        return cls(inputs, l1_ratio, squares, absolute)

    def penalties(self, strength: float) -> Penalties:
        members = Ridge(strength * (1 - self.l1_ratio)), Lasso(strength * self.l1_ratio)
        return replace(self.inputs.penalty, members=tuple(each for each in members if each.strength))

    def _scaled(self, strength: float, parts: Sequence[LossPart]) -> tuple[float, Absolute]:
        total = strength * sum(each.weight for each in parts)
        return total * (1 - self.l1_ratio), replace(
            self.absolute, weights=total * self.l1_ratio * self.absolute.weights
        )

    def _smooth(self, ridge: float, parts: Sequence[LossPart], at: ndarray, curvature: bool) -> Point | None:
        points = [each(at, curvature) for each in parts]
        if ridge:
            value, gradient, hessian = self.squares(at)
            points.append(Point(ridge * value, ridge * gradient, hessian * ridge if curvature else 0.0))
        if None in points:
            return None
        values, gradients, hessians = zip(*filter(None, points), strict=True)
        return Point(sum(values), np.sum(gradients, axis=0), sum(hessians) if curvature else 0.0)

    def solve(self, descent: Descent, strength: float, parts: Sequence[LossPart], settled: float) -> bool:
        """`settled` is the squared step that is the last, in standard errors."""
        ridge, absolute = self._scaled(strength, parts)
        scale = self.inputs.design.loss_scale
        # A loss is never negative, so an estimate of it that falls far below zero is running away.
        return descent.run(
            lambda at, curvature: self._smooth(ridge, parts, at, curvature),
            absolute,
            lambda value: settled * scale(value),
            ITERATIONS,
            -abs(self.inputs.exact.loss),
        )

    def to_user(self, own: ndarray) -> ndarray:
        """Or each row of them. Only the intercepts differ, so zeros stay exact."""
        free = self.absolute.weights == 0
        return np.where(free, self.inputs.design.subspace().to_user(self.absolute.to_internal @ own.T).T, own)

    def errors(self, descent: Descent, strength: float, parts: Sequence[LossPart]) -> SamplingErrors:
        """Of the solution that the descent has reached."""
        at, (ridge, absolute) = self.absolute.to_internal @ descent.own, self._scaled(strength, parts)
        totals = sum(each.remainder_totals(at) for each in parts)
        if not np.any(totals):
            return SamplingErrors(np.zeros(len(at)), 0.0)
        if (point := self._smooth(ridge, parts, at, False)) is None or descent.curvature is None:
            return SamplingErrors(np.full(len(at), np.inf), np.inf)
        totals = (totals - np.mean(totals, axis=0)) @ absolute.to_internal * np.sqrt(_GROUPS / (_GROUPS - 1))
        gradient, spread = absolute.to_internal_t @ point.gradient, np.linalg.norm(totals, axis=0)
        chosen = may_be_selected(descent.own, gradient, spread, absolute.weights)
        inverse = inverse_within(descent.curvature.hessian, chosen)
        squares = self.to_user(totals @ inverse) ** 2
        # Widened by the kurtosis, as `Estimate` widens its own.
        each = np.sqrt((own := squares.sum(axis=0)) + 2 * (squares**2).sum(axis=0) / np.maximum(own, TINY))
        change = sparse.kron(sparse.eye_array(self.inputs.model.family.predictors), self.inputs.model.to_user)
        change = (change @ absolute.to_internal).toarray()
        variances = row_products(change @ inverse, change) * self.inputs.design.loss_scale(point.value)
        return SamplingErrors(each, float(np.sqrt(np.max(each[chosen] ** 2 / variances[chosen], initial=0))))
