"""The binomial family, for binary responses and for proportions with their trials as weights."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import special

from streamsub.families.base import FAR, Compiled, Limit, Losses
from streamsub.families.exponential import Exponential
from streamsub.families.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT
from streamsub.kernels import losses as kernels


@dataclass(frozen=True)
class Binomial(Exponential):
    name = "binomial"
    links = (LOGIT, PROBIT, CLOGLOG, LOG, IDENTITY)
    canonical_link = LOGIT
    responses = "between 0 and 1; for other labels use a comparison such as I(y == 2)"
    has_classes = takes_counts = True

    @property
    def bounds(self) -> tuple[float, ...]:
        return (0.0, 1.0)

    @property
    def limits(self) -> tuple[Limit, ...]:
        both = Limit((1, 2), (-FAR,), "no events"), Limit((0, 1), (FAR,), "only events")
        return () if not self.link.unitless else both[:1] if self.link.multiplicative else both

    @property
    def outcome_cuts(self) -> tuple[float, ...]:
        """0 for none, 2 for all, and 1 for a proportion between."""
        return (0.0, float(np.nextafter(1, 0))) if self.limits else ()

    @property
    def compiled(self) -> Compiled | None:
        return Compiled(kernels.logistic) if self.canonical else None

    def invalid(self, y: ndarray) -> ndarray:
        return (y < 0) | (y > 1)

    def variance(self, mean: ndarray) -> tuple[ndarray, ndarray]:
        return mean * (1 - mean), 1 - 2 * mean

    def half_deviance(self, mean: ndarray, y: ndarray) -> ndarray:
        return np.where(mean < 1, special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean), np.inf)

    def uncompiled_losses(self, eta: ndarray, y: ndarray) -> Losses:
        if self.link.log_probabilities is None:
            return super().uncompiled_losses(eta, y)
        success, failure = self.link.log_probabilities(eta[0])
        loss, gradient, curvature = (-y * s - (1 - y) * f for s, f in zip(success, failure, strict=True))
        return Losses(loss if _binary(y) else loss - _entropy(y), gradient[None], curvature[None])

    def information(self, eta: ndarray, losses: Losses) -> ndarray:
        if self.link.log_probabilities is None:
            return super().information(eta, losses)
        success, failure = self.link.log_probabilities(eta)
        return -success[1] * failure[1]

    def null_predictor(self, y: ndarray, weight: ndarray) -> ndarray:
        least = 0.5 / (len(y) + 1)  # half an event, where there is none
        mean = np.average(y, weights=weight)
        return self.link.predictor(np.array([mean if 0 < mean < 1 else abs(mean - least)]))

    def exponent(self, eta: ndarray, y: ndarray, losses: Losses) -> ndarray:
        return -losses.loss if _binary(y) else -losses.loss - _entropy(y)

    def likelihood_constant(self, y: ndarray, weight: ndarray | None, frequency: bool) -> float:
        if _binary(y):
            return 0.0
        weight = np.ones(len(y)) if weight is None else weight
        trials, copies = (np.ones(len(y)), weight) if frequency else (weight, 1.0)
        orders = special.gammaln(trials + 1) - special.gammaln(trials * y + 1)
        orders -= special.gammaln(trials * (1 - y) + 1)
        return float(np.sum(copies * (orders - trials * _entropy(y))))


def _binary(y: ndarray) -> bool:
    return bool(y @ y == y.sum())


def _entropy(y: ndarray) -> ndarray:
    return special.entr(y) + special.entr(1 - y)
