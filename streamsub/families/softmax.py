"""Softmax regression. The first class is the baseline, with a linear predictor of zero."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy import special

from streamsub import limits
from streamsub.families.base import Family, Terms, pairs
from streamsub.kernels import losses


@dataclass(frozen=True)
class Softmax(Family):
    classes: int = 2

    name = "softmax"
    links = ("logit",)
    responses = f"2 to {limits.CLASSES} classes"
    has_classes = True
    needs_classes = True

    @property
    def width(self) -> int:
        return self.classes - 1

    def with_classes(self, classes: int) -> Family | None:
        return replace(self, classes=classes) if 2 <= classes <= limits.CLASSES else None

    def mean(self, eta: ndarray) -> ndarray:
        """Every class's probability, the baseline's first."""
        return special.softmax(np.vstack([np.zeros(eta.shape[1]), eta]), axis=0)

    def terms(self, eta: ndarray, y: ndarray) -> Terms:
        terms = Terms(np.empty(len(y)), np.empty_like(eta), np.empty((len(pairs(self.width)), len(y))))
        losses.softmax(eta, y, *terms)
        return terms

    def level(self, y: ndarray, weight: ndarray) -> ndarray:
        totals = np.bincount(y.astype(np.intp), weight, self.classes) + 0.5 * weight.min()
        return np.log(totals[1:] / totals[0])
