"""The Gaussian family."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.families.base import Compiled, Losses, Totals, weighted_sum
from streamsub.families.exponential import Exponential
from streamsub.families.links import IDENTITY, INVERSE, LOG, SQRT
from streamsub.kernels import losses as kernels


@dataclass(frozen=True)
class Gaussian(Exponential):
    name = "gaussian"
    links = (IDENTITY, LOG, INVERSE, SQRT)
    canonical_link = IDENTITY
    has_dispersion = power_variance = True
    pearson_is_deviance = True
    positive_mean = False

    @property
    def quadratic(self) -> bool:
        return self.canonical

    @property
    def absorbs(self) -> bool:
        return self.canonical

    def intercept_terms(self, eta: ndarray, y: ndarray) -> tuple[ndarray, ndarray | None]:
        return y - eta, None

    def variance(self, mean: ndarray) -> tuple[ndarray, ndarray]:
        return np.ones_like(mean), np.zeros_like(mean)

    def half_deviance(self, mean: ndarray, y: ndarray) -> ndarray:
        return 0.5 * (y - mean) ** 2

    @property
    def compiled(self) -> Compiled | None:
        return Compiled(kernels.gaussian) if self.quadratic else None

    def pearson(self, eta: ndarray, y: ndarray, losses: Losses) -> ndarray:
        return 2 * losses.loss

    def exponent(self, eta: ndarray, y: ndarray, losses: Losses) -> ndarray:
        mean = self.mean(eta[0])
        return mean * (y - 0.5 * mean)

    def likelihood_constant(self, y: ndarray, weight: ndarray | None, frequency: bool) -> float:
        return 0.0 if weight is None or frequency else 0.5 * weighted_sum(np.log(weight), None)

    def log_likelihood(self, totals: Totals) -> float | None:
        # As statsmodels has it: the maximum-likelihood variance for least squares, Pearson's otherwise.
        variance = 2 * totals.loss / totals.rows if self.quadratic else totals.dispersion
        if not variance > 0:
            return None
        return totals.constant - totals.loss / variance - 0.5 * totals.rows * np.log(2 * np.pi * variance)
