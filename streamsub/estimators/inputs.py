"""One model on one sample, with what the scan found of it exactly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

from streamsub.covariance.base import Covariance
from streamsub.design.model import Model
from streamsub.estimators.separation import flag_separation
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.linear_algebra import dependent_columns
from streamsub.objective.loss import Objective, Smooth
from streamsub.objective.moments import Anchor, Moments
from streamsub.objective.subspace import Subspace
from streamsub.objective.variance import StratifiedVariance
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.penalties.base import Penalties
from streamsub.solvers.newton import Solution

_REDESCENDING = 4  # this power of Cauchy's weights removes a far row whose loss grows as a polynomial


@dataclass(frozen=True)
class FitInputs:
    design: WeightedDesign
    variance: StratifiedVariance
    covariance: Covariance
    penalty: Penalties
    count: float  # observations in the data: its rows, or the sum of their frequencies
    exact: Moments  # at the first anchor, or at any point where there is none
    anchors: Sequence[tuple[Anchor, Moments]] = ()  # none where the sample is the whole data
    priors: tuple[Smooth, ...] = ()

    @property
    def model(self) -> Model:
        return self.design.model

    @property
    def pilot_estimate(self) -> ndarray | None:
        return self.anchors[0][0].coefficients if self.anchors else None

    @cached_property
    def penalties(self) -> tuple[Smooth, ...]:
        return (*self.priors, *self.penalty.on(self.model, self.exact.weight))

    def control_variate(self, anchor: Anchor, exact: Moments) -> ControlVariate:
        certain = ~self.variance.random
        return ControlVariate(self.design, certain, self.covariance.wanted, self.penalties, anchor, exact)

    def objective(self, *corrections: Smooth) -> Objective:
        return Objective(self.model, self.design.rows, self.design.total_weight, corrections, self.penalties)

    def solve(self, objective: Objective, start: ndarray, space: Subspace, **rules: Any) -> Solution | None:
        return self.penalty.solver(objective, start, space, self.design.loss_scale, **rules)

    def checked(self, solution: Solution | None, space: Subspace) -> Solution | None:
        """With separation flagged. A penalty rules it out."""
        return (
            solution if solution is None or self.penalties else flag_separation(self.design, solution, space)
        )

    def estimable(self, kept: ndarray | None = None) -> Subspace:
        """The subspace of the kept columns, less those that earlier ones explain in the data."""
        design, space = self.design, self.design.subspace(kept)
        if self.penalties:
            return space
        first = slice(int(space.kept.sum()))

        def dependent(gram: ndarray) -> ndarray:
            return dependent_columns(space.restrict(design.for_each_predictor(gram))[first, first])

        found = dependent(design.robust_gram)
        if found.any() and self.anchors:
            # Columns may differ only in rows that the sample lacks. The information is never indefinite.
            gram = self.exact.information[0]
            sizes = np.abs(gram.diagonal()) / design.scale**2
            found &= dependent(design.robust_gram + gram / max(np.median(sizes) or 1.0, sizes[0]))
        if not found.any():
            return space
        usable = space.kept.copy()
        usable[np.flatnonzero(usable)[found]] = False
        return design.subspace(usable)

    def fit_sample(self, space: Subspace, guess: ndarray | None = None) -> Solution | None:
        """Minimise the weighted loss of the sample."""
        design, objective = self.design, self.objective()
        starts = [design.null] if guess is None else [guess, design.null]
        start = design.best_of(*(design.project(each, space) for each in starts))
        found = [self.solve(objective, start, space)]
        if guess is None and not self.model.family.canonical:
            # The loss need not be convex, and a few far rows can make a second minimum near the start.
            central = replace(objective, weight=objective.weight * design.outlier_weight**_REDESCENDING)
            if (other := self.solve(central, start, space, loose=True)) is not None:
                found.append(self.solve(objective, other.coefficients, space))
        return self.checked(min(filter(None, found), key=lambda each: each.point.value, default=None), space)
