"""Families whose variance is a power of the mean: Tweedie, gamma and inverse Gaussian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy import ndarray
from scipy import special

from streamsub.errors import UsageError
from streamsub.families.base import FAR, Compiled, Limit, Losses, Totals, weighted_sum
from streamsub.families.exponential import Exponential
from streamsub.families.links import IDENTITY, INVERSE, INVERSE_SQUARED, LOG, SQRT
from streamsub.kernels import losses as kernels

# A mean of exp(+-100) to any higher power would leave the range of a double too little room.
_HIGHEST_POWER = 5
_SPACING = (
    0.01  # of knots, which leaves ten digits. Near power 1 the density has ripples, and they are closer.
)


@dataclass(frozen=True)
class Tweedie(Exponential):
    power: float = 1.5

    name = "tweedie"
    links = (LOG, IDENTITY, INVERSE, SQRT, INVERSE_SQUARED)
    parameter: ClassVar[str | None] = "power"
    responses = "zero or more, and above zero from power 2"
    has_dispersion = power_variance = True

    def __post_init__(self) -> None:
        if not 1 <= self.power <= _HIGHEST_POWER:
            raise UsageError(
                f"power must be from 1 to {_HIGHEST_POWER}, not {self.power:g}. For 0, use the gaussian "
                "family."
            )

    @property
    def canonical(self) -> bool:
        return (self.power, self.link) in ((1, LOG), (2, INVERSE), (3, INVERSE_SQUARED))

    @property
    def curvature_rate(self) -> float:
        """With the log link it is (power - 1)² - (2 - power)²."""
        return max(1.0, 2 * self.power - 3)

    @property
    def bounds(self) -> tuple[float, ...]:
        return (0.0,)

    @property
    def limits(self) -> tuple[Limit, ...]:
        """The loss of a zero goes as the mean to the power 2 - power."""
        zeros = self.power < 2 and self.link.unitless
        return (Limit((1,), (-FAR / (2 - self.power),), "only zeros"),) if zeros else ()

    def log_variance_gradient(self, eta: ndarray) -> ndarray | float:
        return self.power if self.link.multiplicative else super().log_variance_gradient(eta)

    def invalid(self, y: ndarray) -> ndarray:
        return y < 0 if self.power < 2 else y <= 0

    def variance(self, mean: ndarray) -> tuple[ndarray, ndarray]:
        lower = mean ** (self.power - 1)
        return lower * mean, self.power * lower

    def _exponent(self, mean: ndarray, y: ndarray) -> ndarray:
        if self.power == 1:
            return special.xlogy(y, mean) - mean
        if self.power == 2:
            return -y / mean - np.log(mean)
        return mean ** (1 - self.power) * (y / (1 - self.power) - mean / (2 - self.power))

    def half_deviance(self, mean: ndarray, y: ndarray) -> ndarray:
        if self.power == 1:
            return special.kl_div(y, mean)
        if self.power == 2:
            ratio = y / mean
            return ratio - 1 - np.log(ratio)
        return y ** (2 - self.power) / ((1 - self.power) * (2 - self.power)) - self._exponent(mean, y)

    @property
    def compiled(self) -> Compiled | None:
        kernel = {1.0: kernels.poisson, 2.0: kernels.gamma}.get(self.power, kernels.tweedie)
        return Compiled(kernel, self.power) if self.link.multiplicative else None

    def information(self, eta: ndarray, losses: Any) -> ndarray:
        if not self.link.multiplicative:
            return super().information(eta, losses)
        return np.ones_like(eta) if self.power == 2 else np.exp((2 - self.power) * eta)

    def exponent(self, eta: ndarray, y: ndarray, losses: Losses) -> ndarray:
        return self._exponent(self.mean(eta[0]), y)

    def log_likelihood(self, totals: Totals) -> float | None:
        # The density is a series in both y and the dispersion, which is unknown until the rows are gone.
        return None

    @property
    def has_density(self) -> bool:
        return 1 < self.power <= 2 or self.power == 3

    def saturated(self, y: ndarray, dispersion: ndarray) -> ndarray:
        if self.power == 2:
            return (-np.log(dispersion) - 1) / dispersion - special.gammaln(1 / dispersion) - np.log(y)
        if self.power == 3:
            return -0.5 * np.log(2 * np.pi * dispersion * y**3)
        found, positive = np.zeros(len(y)), y > 0
        events = np.log(y[positive] ** (2 - self.power) / (2 - self.power) / dispersion[positive])
        found[positive] = _interpolated(self._series, events, _SPACING * (self.power - 1) ** 0.5) - np.log(
            y[positive]
        )
        return found

    def _series(self, log_events: ndarray) -> ndarray:
        """The log of y times the density, for the log of the Poisson mean of the compound distribution. Dunn
        and Smyth's series ("Series Evaluation of Tweedie Exponential Dispersion Model Densities", 2005) is
        Wright's Bessel function."""
        shape = (2 - self.power) / (self.power - 1)
        argument = np.exp((1 + shape) * log_events + shape * np.log(shape))
        return np.asarray(special.log_wright_bessel(shape, 0, argument) - (1 + shape) * np.exp(log_events))


def _interpolated(function: Callable[[ndarray], ndarray], x: ndarray, spacing: float) -> ndarray:
    """A slow, smooth function from a cubic spline, where that takes far fewer values of it."""
    count = int(np.ptp(x) / spacing) + 4 if len(x) else 0
    if 4 * count >= len(x):
        return function(x)
    from scipy.interpolate import CubicSpline  # slow to import

    knots = x.min() + spacing * (np.arange(count) - 1)
    return np.asarray(CubicSpline(knots, function(knots))(x))


@dataclass(frozen=True)
class Gamma(Tweedie):
    power: float = 2.0

    name = "gamma"
    parameter = None
    responses = "above zero"

    def likelihood_constant(self, y: ndarray, weight: ndarray | None, frequency: bool) -> float:
        return -weighted_sum(np.log(y), weight if frequency else None)

    def log_likelihood(self, totals: Totals) -> float | None:
        if totals.unequal_precision or not totals.dispersion > 0:
            return None
        shape = 1 / totals.dispersion
        each = shape * (np.log(shape) - 1) - special.gammaln(shape)
        return float(totals.constant + totals.rows * each - shape * totals.loss)


@dataclass(frozen=True)
class InverseGaussian(Tweedie):
    power: float = 3.0

    name = "inverse-gaussian"
    parameter = None
    responses = "above zero"

    def likelihood_constant(self, y: ndarray, weight: ndarray | None, frequency: bool) -> float:
        if weight is None or frequency:
            return -1.5 * weighted_sum(np.log(y), weight)
        return 0.5 * weighted_sum(np.log(weight) - 3 * np.log(y), None)

    def log_likelihood(self, totals: Totals) -> float | None:
        if not totals.dispersion > 0:
            return None
        spread = 0.5 * totals.rows * np.log(2 * np.pi * totals.dispersion)
        return float(totals.constant - totals.loss / totals.dispersion - spread)
