"""Links: the mean as a function of the linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import special


@dataclass(frozen=True)
class Link:
    mean: Callable[[ndarray], ndarray]
    predictor: Callable[[ndarray], ndarray]
    # The first two derivatives of the mean, given the linear predictor and the mean.
    derivatives: Callable[[ndarray, ndarray], tuple[ndarray, ndarray]]
    unitless: bool  # a change of 1 in the predictor is large whatever the response's units


def _logit_derivatives(eta: ndarray, mean: ndarray) -> tuple[ndarray, ndarray]:
    first = mean * special.expit(-eta)
    return first, first * (1 - 2 * mean)


def _probit_derivatives(eta: ndarray, mean: ndarray) -> tuple[ndarray, ndarray]:
    density = np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)
    return density, -eta * density


def _cloglog_derivatives(eta: ndarray, mean: ndarray) -> tuple[ndarray, ndarray]:
    hazard = np.exp(np.minimum(eta, 300))
    first = hazard * np.exp(-hazard)
    return first, first * (1 - hazard)


LINKS = {
    "identity": Link(np.asarray, np.asarray, lambda eta, _: (np.ones_like(eta), np.zeros_like(eta)), False),
    "log": Link(np.exp, np.log, lambda _, mean: (mean, mean), True),
    "inverse": Link(np.reciprocal, np.reciprocal, lambda _, mean: (-mean * mean, 2 * mean**3), False),
    "logit": Link(special.expit, special.logit, _logit_derivatives, True),
    "probit": Link(special.ndtr, special.ndtri, _probit_derivatives, True),
    "cloglog": Link(
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda mean: np.log(-np.log1p(-mean)),
        _cloglog_derivatives,
        True,
    ),
}
