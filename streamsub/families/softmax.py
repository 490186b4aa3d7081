"""Softmax regression. The first class is the baseline, with a linear predictor of zero."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from streamsub import limits
from streamsub.families.base import Family, Terms, pairs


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
        return _normalise(eta)[0]

    def terms(self, eta: ndarray, y: ndarray) -> Terms:
        every, log_total = _normalise(eta)
        probability = every[1:]
        observed = y == np.arange(1, self.classes)[:, None]
        curvature = np.empty((len(pairs(self.width)), len(y)))
        for entry, (first, second) in zip(curvature, pairs(self.width), strict=True):
            np.multiply(probability[first], (first == second) - probability[second], out=entry)
        return Terms(log_total - (eta * observed).sum(axis=0), probability - observed, curvature)

    def level(self, y: ndarray, weight: ndarray) -> ndarray:
        totals = np.bincount(y.astype(np.intp), weight, self.classes) + 0.5 * weight.min()
        return np.log(totals[1:] / totals[0])


def _normalise(eta: ndarray) -> tuple[ndarray, ndarray]:
    top = eta.max(axis=0, initial=0.0)
    scaled = np.empty((len(eta) + 1, eta.shape[1]))
    scaled[0] = -top
    np.subtract(eta, top, out=scaled[1:])
    np.exp(scaled, out=scaled)
    total = scaled.sum(axis=0)
    scaled /= total
    return scaled, top + np.log(total)
