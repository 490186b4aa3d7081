"""The difference estimator of the full data's loss.

Write each row's loss as its second-order expansion at an anchor, plus a remainder. The expansions add up
to a quadratic that the scan gives exactly, so the sample has only the remainders to estimate:

    loss(b) = weighted loss(b) + [exact quadratic(b) - the sample's weighted quadratic(b)]
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from streamsub.families.base import apply
from streamsub.objective.linear_algebra import Cholesky
from streamsub.objective.loss import Point, Quadratic, Smooth
from streamsub.objective.moments import (
    HESSIAN,
    Anchor,
    Contributions,
    Moments,
    WantedSums,
    assemble,
    contributions,
)
from streamsub.objective.subspace import Subspace
from streamsub.objective.weighted_design import WeightedDesign


@dataclass(frozen=True, eq=False)
class ControlVariate:
    """The exact moments at an anchor, beside the sample's own."""

    design: WeightedDesign
    certain: ndarray  # which of the sample's rows are certainty units
    wanted: WantedSums
    penalties: Sequence[Smooth]
    anchor: Anchor
    exact: Moments

    @cached_property
    def at_anchor(self) -> Contributions:
        return contributions(self.design.model, self.design.rows, self.anchor, self.wanted)

    @cached_property
    def hessian(self) -> ndarray:
        return assemble(self.exact.grams[HESSIAN], self.design.model.family.predictors)

    @cached_property
    def sampled(self) -> Point:
        """The sample's estimate of the exact moments."""
        shares, weight = self.at_anchor, self.design.weight
        gradients, grams = self.design.rows.matrix.sums(shares.gradient * weight, shares.curvature * weight)
        return Point(shares.loss @ weight, gradients.ravel(), assemble(grams, len(gradients)))

    @cached_property
    def correction(self) -> Quadratic:
        """What turns the weighted loss into the anchored one."""
        value, gradient, hessian = self.sampled
        gap = Point(self.exact.loss - value, self.exact.gradient - gradient, self.hessian - hessian)
        return Quadratic(self.anchor.coefficients, gap)

    def remainders(self, at_fit: Contributions) -> tuple[ndarray, ndarray]:
        """Of each row's loss and of its gradient."""
        known = self.at_anchor
        if self.design.model.family.quadratic:
            return np.zeros_like(known.loss), np.zeros_like(known.gradient)
        move = at_fit.eta - known.eta
        bend = apply(known.curvature, move)
        loss = at_fit.loss - known.loss - ((known.gradient + 0.5 * bend) * move).sum(axis=0)
        return loss, at_fit.gradient - known.gradient - bend

    @cached_property
    def unaccounted(self) -> int:
        """Rows that the exact sums exclude and that are no certainty units. Their loss is unknown."""
        excluded = self.at_anchor.excluded
        return self.exact.excluded - (0 if excluded is None else int((excluded & self.certain).sum()))

    @cached_property
    def local(self) -> Point:
        """The full-data objective's expansion. Its value is infinite if any row's loss is unknown."""
        design, centre = self.design, self.anchor.coefficients
        points = [penalty(centre) for penalty in self.penalties]
        value, gradient, hessian = self.exact.loss, self.exact.gradient, self.hessian
        for point in points:
            value, gradient, hessian = value + point.value, gradient + point.gradient, hessian + point.hessian
        if self.at_anchor.excluded is not None:
            rows = self.at_anchor.excluded & self.certain
            value += design.losses(centre).loss[rows] @ design.total_weight[rows]
        known = np.isfinite(value) and self.unaccounted <= 0
        return Point(float(value) if known else np.inf, gradient, hessian)

    def newton_step(self, space: Subspace) -> tuple[ndarray, float]:
        """The expansion's minimum in a subspace, and its squared distance from the anchor."""
        _, gradient, hessian = self.local
        centre = self.anchor.coefficients
        inside = self.design.project(centre, space)
        pull = space.restrict(gradient + hessian @ (inside - centre))
        target = inside - space.embed(Cholesky(space.restrict(hessian)).solve(pull))
        return target, abs(float((target - centre) @ hessian @ (target - centre)))
