"""Links: the mean as a function of the linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import special

# A log-probability and its two derivatives in the linear predictor.
_LogProbability = tuple[ndarray, ndarray, ndarray]
# exp overflows near 709. A hazard must also survive being squared, so its derivatives stop at half this.
_LARGEST_LOG_HAZARD = 600


@dataclass(frozen=True)
class Link:
    name: str
    mean: Callable[[ndarray], ndarray] = field(compare=False)
    predictor: Callable[[ndarray], ndarray] = field(compare=False)
    # The first two derivatives of the mean, given the linear predictor and the mean.
    derivatives: Callable[[ndarray, ndarray], tuple[ndarray, ndarray]] = field(compare=False)
    unitless: bool = True  # a change of 1 in the predictor is large whatever the response's units
    multiplicative: bool = False  # a sum of predictors is a product of means
    has_pole: bool = False  # the mean falls, and is unbounded where the predictor is zero
    even: bool = False  # a predictor and its negative give the same mean, and the positive one is meant
    # Of a success and of a failure, in forms that keep their precision where the mean rounds to 0 or 1.
    log_probabilities: Callable[[ndarray], tuple[_LogProbability, ...]] | None = field(
        default=None, compare=False
    )

    def __reduce__(self) -> Any:
        """Lambdas do not pickle, so a link travels as the name of its constant in this module."""
        return self.name.upper().replace("-", "_")


def _logit_derivatives(eta: ndarray, mean: ndarray) -> tuple[ndarray, ndarray]:
    first = mean * special.expit(-eta)
    return first, first * (1 - 2 * mean)


def _probit_derivatives(eta: ndarray, mean: ndarray) -> tuple[ndarray, ndarray]:
    density = np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)
    return density, -eta * density


def _probit_logs(eta: ndarray) -> tuple[_LogProbability, ...]:
    def side(z: ndarray, sign: int) -> _LogProbability:
        mills = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        return special.log_ndtr(z), sign * mills, -np.clip(mills * (z + mills), 0, 1)

    return side(eta, 1), side(-eta, -1)


def _cloglog_derivatives(eta: ndarray, mean: ndarray) -> tuple[ndarray, ndarray]:
    hazard = np.exp(np.minimum(eta, _LARGEST_LOG_HAZARD / 2))
    first = hazard * np.exp(-hazard)
    return first, first * (1 - hazard)


def _cloglog_logs(eta: ndarray) -> tuple[_LogProbability, ...]:
    clipped = np.clip(eta, -_LARGEST_LOG_HAZARD, _LARGEST_LOG_HAZARD)
    hazard = np.exp(clipped)
    first = hazard / np.expm1(hazard)
    success = np.log(-np.expm1(-hazard)) + np.minimum(eta - clipped, 0)
    return (success, first, first * (1 - hazard - first)), (-hazard, -hazard, -hazard)


IDENTITY = Link(
    "identity", np.asarray, np.asarray, lambda eta, _: (np.ones_like(eta), np.zeros_like(eta)), unitless=False
)
LOG = Link("log", np.exp, np.log, lambda _, mean: (mean, mean), multiplicative=True)
INVERSE = Link(
    "inverse", np.reciprocal, np.reciprocal, lambda _, mean: (-mean * mean, 2 * mean**3), False, has_pole=True
)
INVERSE_SQUARED = Link(
    "inverse-squared",
    lambda eta: eta**-0.5,
    lambda mean: mean**-2.0,
    lambda _, mean: (-0.5 * mean**3, 0.75 * mean**5),
    unitless=False,
    has_pole=True,
)
SQRT = Link(
    "sqrt", np.square, np.sqrt, lambda eta, _: (2 * eta, np.full_like(eta, 2.0)), unitless=False, even=True
)
LOGIT = Link("logit", special.expit, special.logit, _logit_derivatives)
PROBIT = Link("probit", special.ndtr, special.ndtri, _probit_derivatives, log_probabilities=_probit_logs)
CLOGLOG = Link(
    "cloglog",
    lambda eta: -np.expm1(-np.exp(eta)),
    lambda mean: np.log(-np.log1p(-mean)),
    _cloglog_derivatives,
    log_probabilities=_cloglog_logs,
)
