"""Exponential dispersion families: everything follows from the variance function and the link."""

import abc
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray

from streamsub.families.base import Family, Losses
from streamsub.families.links import Link

# Powers of a mean beyond exp(+-100) would underflow or overflow. From there on a loss is either linear in
# the predictor or far too large to matter, so it is continued along its tangent.
_LOG_MEAN_REACH = 100.0


@dataclass(frozen=True)
class Exponential(Family):
    canonical_link: ClassVar[Link | None] = None
    positive_mean: ClassVar[bool] = True

    @property
    def canonical(self) -> bool:
        return self.link is self.canonical_link

    @abc.abstractmethod
    def variance(self, mean: ndarray) -> tuple[ndarray, ndarray]:
        """The variance function and its derivative."""

    @abc.abstractmethod
    def half_deviance(self, mean: ndarray, y: ndarray) -> ndarray: ...

    def _within_reach(self, eta: ndarray) -> ndarray:
        return np.clip(eta, -_LOG_MEAN_REACH, _LOG_MEAN_REACH) if self.link.multiplicative else eta

    def losses(self, eta: ndarray, y: ndarray) -> Losses:
        return self.uncompiled_losses(eta, y) if self.compiled is None else self.compiled(eta, y)

    def uncompiled_losses(self, eta: ndarray, y: ndarray) -> Losses:
        reached = self._within_reach(eta[0])
        mean = self.mean(reached)
        first, second = self.link.derivatives(eta[0], mean)
        variance, variance_derivative = self.variance(mean)
        gain, gap = first / variance, mean - y
        loss = self.half_deviance(mean, y)
        if self.positive_mean and not self.link.unitless:
            loss[(mean <= 0) | (self.link.even & (eta[0] < 0) & (y > 0))] = np.inf
        curvature = gain * first + gap * (second / variance - gain * gain * variance_derivative)
        gradient = gap * gain
        return Losses(loss + gradient * (eta[0] - reached), gradient[None], curvature[None])

    def information(self, eta: ndarray, losses: Losses) -> ndarray:
        if self.canonical:
            return losses.curvature
        mean = self.mean(self._within_reach(eta))
        return _ratio(self.link.derivatives(eta, mean)[0] ** 2, self.variance(mean)[0])

    def pearson(self, eta: ndarray, y: ndarray, losses: Losses) -> ndarray:
        return _ratio(losses.gradient[0] ** 2, self.information(eta, losses)[0])

    def pearson_gradient(self, eta: ndarray, losses: Losses, pearson: ndarray) -> ndarray:
        """The derivative of (y - mean)² / V is twice the loss's, less itself times that of log V."""
        return 2 * losses.gradient - pearson * self.log_variance_gradient(eta)

    def log_variance_gradient(self, eta: ndarray) -> ndarray | float:
        mean = self.mean(self._within_reach(eta))
        variance, derivative = self.variance(mean)
        return _ratio(derivative * self.link.derivatives(eta, mean)[0], variance)

    def null_predictor(self, y: ndarray, weight: ndarray) -> ndarray:
        mean = np.average(y, weights=weight)
        if mean <= 0 and (self.positive_mean or self.link.multiplicative):
            mean = np.average(np.abs(y), weights=weight) or 0.5 / len(y)  # half an event
        return self.link.predictor(np.array([mean]))


def _ratio(top: ndarray, bottom: ndarray) -> ndarray:
    return top / np.maximum(bottom, np.finfo(float).tiny)
