"""The difference estimator of the full data's loss.

Write each row's loss as its second-order expansion at some linear predictor, plus a remainder. Wherever
those points are, the expansions add up to a quadratic in the coefficients, which the scan gives exactly. So
the sample has only the remainders to estimate:

    loss(b) = weighted loss(b) + [exact quadratic(b) - the sample's weighted quadratic(b)]
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.lazy import cached_property
from streamsub.objective.contributions import Anchor, Contributions, WantedSums, contributions
from streamsub.objective.expansion import Expansion
from streamsub.objective.linear_algebra import Cholesky
from streamsub.objective.loss import Point, Quadratic, Smooth
from streamsub.objective.moments import Moments, assemble
from streamsub.objective.subspace import Subspace
from streamsub.objective.weighted_design import WeightedDesign


@dataclass(frozen=True, eq=False)
class ControlVariate:
    """The exact moments, beside the sample's own."""

    design: WeightedDesign
    certain: ndarray  # which of the sample's rows are certainty units
    chunk: ndarray  # of each of them
    wanted: WantedSums
    penalties: Sequence[Smooth]
    expansion: Expansion

    @property
    def centre(self) -> ndarray:
        return self.expansion.anchor.coefficients

    @property
    def exact(self) -> Moments:
        return self.expansion.total

    @cached_property
    def group(self) -> ndarray:
        """For each row of the sample, its group's position among the expansion's."""
        return np.searchsorted(list(self.expansion.groups), self.expansion.group_of)[self.chunk]

    def by_group(self, values: ndarray) -> ndarray:
        return np.bincount(self.group, values, len(self.expansion.groups))

    @cached_property
    def expanded(self) -> Contributions:
        """The sample's rows as the exact sums have them."""
        design = self.design
        return contributions(design.model, design.rows, Anchor(self.centre), self.wanted, self.expansion.eta)

    def move(self, coefficients: ndarray) -> ndarray:
        """Of each row's linear predictors, from where it was expanded."""
        return self.expanded.move_to(self.design.rows.predictor(coefficients))

    @cached_property
    def sampled(self) -> Point:
        """The sample's estimate of the exact quadratic, at the centre."""
        shares, weight = self.expanded.extrapolated(self.move(self.centre)), self.design.weight
        gradients, grams = self.design.rows.matrix.sums(shares.gradient * weight, shares.curvature * weight)
        return Point(shares.loss @ weight, gradients.ravel(), assemble(grams, len(gradients)))

    @cached_property
    def correction(self) -> Quadratic:
        """What turns the weighted loss into the anchored one."""
        exact, (value, gradient, hessian) = self.exact, self.sampled
        return Quadratic(
            self.centre, Point(exact.loss - value, exact.gradient - gradient, exact.hessian - hessian)
        )

    @cached_property
    def unaccounted(self) -> ndarray:
        """Each group's rows that the exact sums exclude and that are no certainty units. Their loss is
        unknown."""
        excluded, exact = (
            self.expanded.excluded,
            [each.moments.excluded for each in self.expansion.groups.values()],
        )
        return np.maximum(exact - self.by_group(self.certain & (False if excluded is None else excluded)), 0)

    @cached_property
    def local(self) -> Point:
        """The full-data objective's quadratic model. Its value is infinite if any row's loss is unknown."""
        value, gradient, hessian = self.exact.loss, self.exact.gradient, self.exact.hessian
        for point in (penalty(self.centre) for penalty in self.penalties):
            value, gradient, hessian = value + point.value, gradient + point.gradient, hessian + point.hessian
        if self.expanded.excluded is not None:
            rows = self.expanded.excluded & self.certain
            value += self.design.losses(self.centre).loss[rows] @ self.design.total_weight[rows]
        known = np.isfinite(value) and not self.unaccounted.any()
        return Point(float(value) if known else np.inf, gradient, hessian)

    def newton_step(self, space: Subspace, *pins: Smooth) -> tuple[ndarray, float]:
        """That model's minimum in a subspace, and its squared distance from the centre."""
        _, gradient, hessian = self.local
        inside = self.design.project(self.centre, space)
        pull = space.restrict(gradient + hessian @ (inside - self.centre))
        held = sum((pin(inside).hessian for pin in pins), hessian)
        target = inside - space.embed(Cholesky(space.restrict(held)).solve(pull))
        return target, abs(float((target - self.centre) @ hessian @ (target - self.centre)))
