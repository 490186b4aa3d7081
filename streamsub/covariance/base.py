"""What a covariance is: the columns and sums that it needs from the data, and the matrix that they give."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Protocol

from numpy import ndarray

from streamsub.families.base import Family
from streamsub.objective.contributions import HESSIAN, Gram, WantedSums
from streamsub.objective.subspace import Subspace
from streamsub.options import Options


class FitSums(Protocol):
    """The full data's sums at the fit, in internal coefficients."""

    @property
    def space(self) -> Subspace: ...

    @property
    def inverse(self) -> ndarray:
        """Of the objective's Hessian."""

    @property
    def penalty_hessian(self) -> ndarray | float: ...

    @property
    def dispersion(self) -> float: ...

    def gram(self, name: str) -> ndarray:
        """One of the sums that the covariance asked for."""


@dataclass(frozen=True)
class Covariance(abc.ABC):
    family: Family
    frequency: bool  # case weights count identical rows
    clusters: tuple[str, ...] = ()  # as the user wrote them

    name: ClassVar[str]
    sandwich: ClassVar[bool] = False  # so it does not grow along a direction of separation

    @classmethod
    def of(cls, family: Family, options: Options) -> "Covariance":
        """Raises UsageError where the family or the other options rule it out."""
        return cls(family, options.frequency_weights)

    @property
    def columns(self) -> tuple[str, ...]:
        """To read besides the model's. A Gram sum finds their values in `Rows.extra`. No built-in one has
        any."""
        return ()

    @property
    def grams(self) -> tuple[Gram, ...]:
        return ()

    @property
    def estimates_dispersion(self) -> bool:
        return self.family.has_dispersion

    @property
    def wanted(self) -> WantedSums:
        return WantedSums(self.grams, self.estimates_dispersion, self.frequency)

    def correction(self, count: float, parameters: float) -> float:
        """What the matrix is multiplied by, for so many observations."""
        return 1.0

    @abc.abstractmethod
    def matrix(self, fit: FitSums) -> ndarray: ...

    def differential(self, fit: FitSums) -> tuple[ndarray, Mapping[str, ndarray]]:
        """A matrix V in proportion to the covariance, and for each Gram sum S that V depends on, an R such
        that the diagonal of V changes by that of H⁻¹ dS R, up to sign. By default V = H⁻¹, so R = H⁻¹."""
        return fit.inverse, {HESSIAN: fit.inverse}
