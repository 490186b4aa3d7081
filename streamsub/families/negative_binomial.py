"""The negative binomial family with variance mean + alpha mean^2."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import special

from streamsub.errors import UsageError
from streamsub.families.base import Compiled, Losses, weighted_sum
from streamsub.families.poisson import Poisson
from streamsub.kernels import losses as kernels


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    alpha: float = 1.0

    name = "negative-binomial"
    canonical_link = None
    power_variance = False
    parameter = "alpha"

    def __post_init__(self) -> None:
        if not self.alpha > 0:
            raise UsageError(f"alpha must be above 0, not {self.alpha:g}. For 0, use the poisson family.")

    @property
    def compiled(self) -> Compiled | None:
        return Compiled(kernels.negative_binomial, self.alpha) if self.link.multiplicative else None

    def variance(self, mean: ndarray) -> tuple[ndarray, ndarray]:
        return mean * (1 + self.alpha * mean), 1 + 2 * self.alpha * mean

    def _exponent(self, mean: ndarray, y: ndarray) -> ndarray:
        return special.xlogy(y, self.alpha * mean) - (y + 1 / self.alpha) * np.log1p(self.alpha * mean)

    def half_deviance(self, mean: ndarray, y: ndarray) -> ndarray:
        return self._exponent(y, y) - self._exponent(mean, y)

    def exponent(self, eta: ndarray, y: ndarray, losses: Losses) -> ndarray:
        return self._exponent(self.mean(eta[0]), y)

    def likelihood_constant(self, y: ndarray, weight: ndarray | None, frequency: bool) -> float:
        size = 1 / self.alpha
        orders = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        return weighted_sum(orders + self._exponent(y, y), weight)

    def shape_derivatives(self, eta: ndarray, y: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        size, mean = 1 / self.alpha, self.mean(eta)
        whole = y.max() < len(y) and not (y % 1).any()  # so the slow functions need few values
        counts, places = (np.arange(y.max() + 1), y.astype(np.intp)) if whole else (y, slice(None))
        first, second = (
            (special.polygamma(n, counts + size) - special.polygamma(n, size))[places] for n in (0, 1)
        )
        gap = (mean - y) / (size + mean)
        slope = size * (first - np.log1p(mean / size) + gap)
        bend = -slope - size**2 * (second + (mean / size - gap) / (size + mean))
        return slope, bend, -size * gap / (size + mean) * self.link.derivatives(eta, mean)[0]
