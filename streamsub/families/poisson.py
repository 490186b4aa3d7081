"""The Poisson family."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray
from scipy import special

from streamsub.families.base import FAR, Compiled, Limit, Losses, weighted_sum
from streamsub.families.exponential import Exponential
from streamsub.families.links import IDENTITY, INVERSE, INVERSE_SQUARED, LOG, SQRT, Link
from streamsub.kernels import losses as kernels


@dataclass(frozen=True)
class Poisson(Exponential):
    name = "poisson"
    links = (LOG, IDENTITY, INVERSE, SQRT, INVERSE_SQUARED)
    canonical_link: ClassVar[Link | None] = LOG
    power_variance: ClassVar[bool] = True
    responses = "zero or more"

    @property
    def bounds(self) -> tuple[float, ...]:
        return (0.0,)

    @property
    def limits(self) -> tuple[Limit, ...]:
        return (Limit((1,), (-FAR,), "no events"),) if self.link.unitless else ()

    @property
    def absorbs(self) -> bool:
        return self.canonical

    def intercept_terms(self, eta: ndarray, y: ndarray) -> tuple[ndarray, ndarray | None]:
        return y, np.exp(eta)

    def invalid(self, y: ndarray) -> ndarray:
        return y < 0

    def variance(self, mean: ndarray) -> tuple[ndarray, ndarray]:
        return mean, np.ones_like(mean)

    def half_deviance(self, mean: ndarray, y: ndarray) -> ndarray:
        return special.kl_div(y, mean)

    @property
    def compiled(self) -> Compiled | None:
        return Compiled(kernels.poisson) if self.canonical else None

    def exponent(self, eta: ndarray, y: ndarray, losses: Losses) -> ndarray:
        mean = self.mean(eta[0])
        return special.xlogy(y, mean) - mean

    def likelihood_constant(self, y: ndarray, weight: ndarray | None, frequency: bool) -> float:
        # The terms are 0 at y = 0 and -y at y = 1, which most counts are.
        rest = np.flatnonzero((y != 0) & (y != 1))
        counts = y[rest]
        saturated = counts * np.log(counts) - special.gammaln(counts + 1)
        return weighted_sum(saturated, None if weight is None else weight[rest]) - weighted_sum(y, weight)
