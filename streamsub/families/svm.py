"""The linear support vector machine with the squared hinge loss."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.families.base import FAR, Compiled, Family, Limit, Losses, Totals
from streamsub.families.links import IDENTITY
from streamsub.kernels import losses as kernels

# Rows that Newton is pushing out of the margin end this near to it when the objective has converged.
_NEAR_MARGIN = 1e-3
# The start keeps rows of a single class inside the margin, where they have curvature.
_WITHIN_MARGIN = 0.99


@dataclass(frozen=True)
class SquaredHinge(Family):
    name = "svm"
    links = (IDENTITY,)
    responses = "two classes"
    has_likelihood = False
    has_classes = True
    needs_classes = True
    has_margin = True
    curvature_jump = 2.0

    @property
    def limits(self) -> tuple[Limit, ...]:
        return Limit((1,), (-FAR,), "only class {0!r}"), Limit((0,), (FAR,), "only class {1!r}")

    @property
    def compiled(self) -> Compiled:
        return Compiled(kernels.squared_hinge)

    def losses(self, eta: ndarray, y: ndarray) -> Losses:
        return self.compiled(eta, y)

    def vanishing_curvature(self, losses: Losses) -> ndarray:
        return losses.curvature * (losses.loss < _NEAR_MARGIN**2)

    def observed(self, y: ndarray) -> ndarray:
        return (2 * y - 1)[None]

    def predicted_class(self, eta: ndarray) -> ndarray:
        return (eta > 0).astype(float)

    def null_predictor(self, y: ndarray, weight: ndarray) -> ndarray:
        return np.array([_WITHIN_MARGIN * np.average(2 * y - 1, weights=weight)])

    def log_likelihood(self, totals: Totals) -> None:
        return None
