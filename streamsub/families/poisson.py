"""The Poisson family."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray
from scipy import special

from streamsub.families.base import Terms, weighted_sum
from streamsub.families.exponential import Exponential, compiled_terms
from streamsub.kernels import losses


@dataclass(frozen=True)
class Poisson(Exponential):
    name = "poisson"
    links: ClassVar[tuple[str, ...]] = ("log", "identity", "inverse")
    canonical_link: ClassVar[str | None] = "log"
    responses = "zero or more"

    @property
    def bounds(self) -> tuple[float, ...]:
        return (0.0,)

    def invalid(self, y: ndarray) -> ndarray:
        return y < 0

    def variance(self, mean: ndarray) -> tuple[ndarray, ndarray]:
        return mean, np.ones_like(mean)

    def half_deviance(self, mean: ndarray, y: ndarray) -> ndarray:
        return special.kl_div(y, mean)

    def terms(self, eta: ndarray, y: ndarray) -> Terms:
        return compiled_terms(losses.poisson, eta, y) if self.canonical else super().terms(eta, y)

    def natural(self, eta: ndarray, y: ndarray, terms: Terms) -> ndarray:
        mean = self.mean(eta[0])
        return special.xlogy(y, mean) - mean

    def constant(self, y: ndarray, weight: ndarray | None, frequency: bool) -> float:
        # The terms are 0 at y = 0 and -y at y = 1, which most counts are.
        rest = np.flatnonzero((y != 0) & (y != 1))
        counts = y[rest]
        saturated = counts * np.log(counts) - special.gammaln(counts + 1)
        return weighted_sum(saturated, None if weight is None else weight[rest]) - weighted_sum(y, weight)
