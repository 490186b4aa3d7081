"""The binomial family, for binary responses and for proportions with their trials as weights."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import special

from streamsub.families.base import Terms
from streamsub.families.exponential import Exponential, compiled_terms
from streamsub.kernels import losses

# A log-probability and its two derivatives in the linear predictor.
_LogProbability = tuple[ndarray, ndarray, ndarray]


def _probit(eta: ndarray) -> tuple[_LogProbability, _LogProbability]:
    def side(z: ndarray, sign: int) -> _LogProbability:
        mills = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        return special.log_ndtr(z), sign * mills, -np.clip(mills * (z + mills), 0, 1)

    return side(eta, 1), side(-eta, -1)


def _cloglog(eta: ndarray) -> tuple[_LogProbability, _LogProbability]:
    clipped = np.clip(eta, -600, 600)
    hazard = np.exp(clipped)
    first = hazard / np.expm1(hazard)
    success = np.log(-np.expm1(-hazard)) + np.minimum(eta - clipped, 0)
    return (success, first, first * (1 - hazard - first)), (-hazard, -hazard, -hazard)


# Forms that keep their precision where the mean rounds to 0 or 1.
_TAIL_SAFE = {"probit": _probit, "cloglog": _cloglog}


@dataclass(frozen=True)
class Binomial(Exponential):
    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    canonical_link = "logit"
    responses = "between 0 and 1; for other labels use a comparison such as I(y == 2)"
    has_classes = True

    @property
    def bounds(self) -> tuple[float, ...]:
        return (0.0, 1.0)

    def invalid(self, y: ndarray) -> ndarray:
        return (y < 0) | (y > 1)

    def variance(self, mean: ndarray) -> tuple[ndarray, ndarray]:
        return mean * (1 - mean), 1 - 2 * mean

    def half_deviance(self, mean: ndarray, y: ndarray) -> ndarray:
        return np.where(mean < 1, special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean), np.inf)

    def terms(self, eta: ndarray, y: ndarray) -> Terms:
        if self.canonical:
            terms = compiled_terms(losses.logistic, eta, y)
        elif self.link_name in _TAIL_SAFE:
            success, failure = _TAIL_SAFE[self.link_name](eta[0])
            loss, slope, curvature = (-y * s - (1 - y) * f for s, f in zip(success, failure, strict=True))
            terms = Terms(loss, slope[None], curvature[None])
        else:
            return super().terms(eta, y)
        return terms if _binary(y) else terms._replace(loss=terms.loss - _entropy(y))

    def information(self, eta: ndarray, terms: Terms) -> ndarray:
        if self.link_name not in _TAIL_SAFE:
            return super().information(eta, terms)
        success, failure = _TAIL_SAFE[self.link_name](eta)
        return -success[1] * failure[1]

    def level(self, y: ndarray, weight: ndarray) -> ndarray:
        least = 0.5 / (len(y) + 1)
        mean = np.average(y, weights=weight)
        return self.link.predictor(np.array([mean if 0 < mean < 1 else abs(mean - least)]))

    def natural(self, eta: ndarray, y: ndarray, terms: Terms) -> ndarray:
        return -terms.loss if _binary(y) else -terms.loss - _entropy(y)

    def constant(self, y: ndarray, weight: ndarray | None, frequency: bool) -> float:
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
