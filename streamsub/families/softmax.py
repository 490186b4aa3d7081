"""Softmax regression. The first class is the baseline, with a linear predictor of zero."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy import special

from streamsub import limits
from streamsub.families.base import FAR, Compiled, Family, Limit, Losses
from streamsub.families.links import LOGIT
from streamsub.kernels import losses as kernels


@dataclass(frozen=True)
class Softmax(Family):
    classes: int = 2

    name = "softmax"
    links = (LOGIT,)
    responses = f"2 to {limits.CLASSES} classes"
    has_classes = True
    needs_classes = True
    multinomial = True

    @property
    def predictors(self) -> int:
        return self.classes - 1

    @property
    def limits(self) -> tuple[Limit, ...]:
        pushes = np.vstack([np.full(self.predictors, FAR), -FAR * np.eye(self.predictors)])
        return tuple(Limit((k,), tuple(push), f"no row of class {{{k}!r}}") for k, push in enumerate(pushes))

    @property
    def outcome_cuts(self) -> tuple[float, ...]:
        return tuple(map(float, range(self.predictors)))

    @property
    def compiled(self) -> Compiled:
        return Compiled(kernels.softmax)

    def with_classes(self, classes: int) -> Family | None:
        return replace(self, classes=classes) if 2 <= classes <= limits.CLASSES else None

    def mean(self, eta: ndarray) -> ndarray:
        """Every class's probability, the baseline's first."""
        return special.softmax(np.vstack([np.zeros(eta.shape[1]), eta]), axis=0)

    def mean_derivatives(self, eta: ndarray) -> tuple[ndarray, ndarray]:
        shares = self.mean(eta)
        gaps = np.eye(len(shares))[:, 1:, None] - shares[1:]
        first = shares[:, None] * gaps
        return first, first[:, :, None] * gaps[:, None] - shares[:, None, None] * first[1:]

    def observed(self, y: ndarray) -> ndarray:
        return (y == np.arange(self.classes)[:, None]).astype(np.float64)

    def predicted_class(self, eta: ndarray) -> ndarray:
        return self.mean(eta).argmax(axis=0)[None].astype(float)

    def losses(self, eta: ndarray, y: ndarray) -> Losses:
        return self.compiled(eta, y)

    def null_predictor(self, y: ndarray, weight: ndarray) -> ndarray:
        # Half a row more in each class keeps an absent one finite.
        totals = np.bincount(y.astype(np.intp), weight, self.classes) + 0.5 * weight.min()
        return np.log(totals[1:] / totals[0])
