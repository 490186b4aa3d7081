"""Huber and White's sandwich H⁻¹ M H⁻¹, as it is (HC0) or corrected for small samples (HC1)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray

from streamsub.covariance.base import Covariance, FitSums
from streamsub.design.model import Rows
from streamsub.families.base import Family, Losses, outer
from streamsub.objective.contributions import HESSIAN, Gram


@dataclass(frozen=True)
class Meat:
    """M, the sum of the outer products of the observations' gradients."""

    frequency: bool

    name: ClassVar[str] = "meat"

    @property
    def weight_power(self) -> int:
        """A variance weight scales one observation's gradient; a frequency counts so many observations."""
        return 1 if self.frequency else 2

    def weights(self, family: Family, rows: Rows, eta: ndarray, losses: Losses) -> ndarray:
        squares = outer(losses.gradient)
        return squares if rows.weight is None else squares * rows.weight**self.weight_power


@dataclass(frozen=True)
class Robust(Covariance):
    name = "robust"
    sandwich = True

    @property
    def grams(self) -> tuple[Gram, ...]:
        return (Meat(self.frequency),)

    def matrix(self, fit: FitSums) -> ndarray:
        return fit.inverse @ fit.gram(Meat.name) @ fit.inverse

    def differential(self, fit: FitSums) -> tuple[ndarray, Mapping[str, ndarray]]:
        """dV = H⁻¹ dM H⁻¹ - H⁻¹ dH V - V dH H⁻¹, and the last two have the same diagonal."""
        matrix = self.matrix(fit)
        return matrix, {HESSIAN: -2 * matrix, Meat.name: fit.inverse}


@dataclass(frozen=True)
class HC1(Robust):
    name = "HC1"

    def correction(self, count: float, parameters: float) -> float:
        return count / (count - parameters) if count > parameters else np.nan
