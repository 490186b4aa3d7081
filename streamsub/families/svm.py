"""The linear support vector machine with the squared hinge loss."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.families.base import Family, Terms, Totals

# A Newton step leaves a separable row on the margin up to rounding; it must not count as curvature.
_ON_MARGIN = 1e-9
_NEAR_MARGIN = 1e-3


@dataclass(frozen=True)
class SquaredHinge(Family):
    name = "svm"
    links = ("identity",)
    responses = "two classes"
    has_likelihood = False
    has_classes = True
    needs_classes = True

    def terms(self, eta: ndarray, y: ndarray) -> Terms:
        sign = 2 * y - 1
        shortfall = np.maximum(1 - sign * eta, 0)
        return Terms(shortfall[0] ** 2, -2 * sign * shortfall, 2.0 * (shortfall > _ON_MARGIN))

    def fleeting(self, terms: Terms) -> ndarray:
        return terms.curvature * (terms.loss < _NEAR_MARGIN**2)

    def level(self, y: ndarray, weight: ndarray) -> ndarray:
        return np.array([0.99 * np.average(2 * y - 1, weights=weight)])

    def log_likelihood(self, totals: Totals) -> None:
        return None
