"""Exponential dispersion families: everything follows from the variance function and the link."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray

from streamsub.families.base import Family, Terms

# Powers of a mean beyond exp(+-100) would underflow or overflow. From there on a loss is either linear in
# the predictor or far too large to matter, so it is continued along its tangent.
_LOG_MEAN_REACH = 100.0


@dataclass(frozen=True)
class Exponential(Family):
    canonical_link: ClassVar[str | None] = None
    positive_mean: ClassVar[bool] = True

    @property
    def canonical(self) -> bool:
        return self.link_name == self.canonical_link

    @abc.abstractmethod
    def variance(self, mean: ndarray) -> tuple[ndarray, ndarray]:
        """The variance function and its derivative."""

    @abc.abstractmethod
    def half_deviance(self, mean: ndarray, y: ndarray) -> ndarray: ...

    def _within_reach(self, eta: ndarray) -> ndarray:
        return np.clip(eta, -_LOG_MEAN_REACH, _LOG_MEAN_REACH) if self.link_name == "log" else eta

    def terms(self, eta: ndarray, y: ndarray) -> Terms:
        reached = self._within_reach(eta[0])
        mean = self.mean(reached)
        first, second = self.link.derivatives(eta[0], mean)
        variance, variance_slope = self.variance(mean)
        gain, gap = first / variance, mean - y
        loss = self.half_deviance(mean, y)
        if self.positive_mean and not self.link.unitless:
            loss[mean <= 0] = np.inf
        curvature = gain * first + gap * (second / variance - gain * gain * variance_slope)
        slope = gap * gain
        return Terms(loss + slope * (eta[0] - reached), slope[None], curvature[None])

    def information(self, eta: ndarray, terms: Terms) -> ndarray:
        if self.canonical:
            return terms.curvature
        mean = self.mean(self._within_reach(eta))
        return _ratio(self.link.derivatives(eta, mean)[0] ** 2, self.variance(mean)[0])

    def pearson(self, eta: ndarray, y: ndarray, terms: Terms) -> ndarray:
        return _ratio(terms.slope[0] ** 2, self.information(eta, terms)[0])

    def level(self, y: ndarray, weight: ndarray) -> ndarray:
        mean = np.average(y, weights=weight)
        if mean <= 0 and (self.positive_mean or self.link_name == "log"):
            mean = np.average(np.abs(y), weights=weight) or 0.5 / len(y)
        return self.link.predictor(np.array([mean]))


def _ratio(top: ndarray, bottom: ndarray) -> ndarray:
    return top / np.maximum(bottom, np.finfo(float).tiny)


def compiled_terms(loss_kernel: Callable[..., None], eta: ndarray, y: ndarray) -> Terms:
    out = np.empty((3, len(y)))
    loss_kernel(eta[0], y, out[0], out[1], out[2])
    return Terms(out[0], out[1:2], out[2:3])
