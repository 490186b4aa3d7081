"""The dispersion times the inverse of the expected information, as in statsmodels' and R's GLMs."""

from collections.abc import Mapping
from dataclasses import dataclass

from numpy import ndarray

from streamsub.covariance.base import Covariance, FitSums
from streamsub.covariance.robust import Robust
from streamsub.errors import UsageError
from streamsub.families.base import Family
from streamsub.objective.contributions import Gram, Information
from streamsub.objective.linear_algebra import Cholesky
from streamsub.options import Options


@dataclass(frozen=True)
class ModelBased(Covariance):
    name = "model"

    @classmethod
    def of(cls, family: Family, options: Options) -> Covariance:
        """Without a likelihood, the Hessian says nothing of the gradient's variance."""
        if family.quasi and cls is ModelBased:
            return Quasi.of(family, options)
        return super().of(family, options) if family.has_likelihood else Robust.of(family, options)

    @property
    def grams(self) -> tuple[Gram, ...]:
        return () if self.family.canonical else (Information(),)

    def matrix(self, fit: FitSums) -> ndarray:
        if self.family.canonical:
            return fit.dispersion * fit.inverse
        information = fit.gram(Information.name) + fit.penalty_hessian
        return fit.dispersion * fit.space.embed(Cholesky(fit.space.restrict(information)).inverse)

    def differential(self, fit: FitSums) -> tuple[ndarray, Mapping[str, ndarray]]:
        """The Hessian estimates the information, closely enough to judge a small error."""
        return (
            super().differential(fit)
            if self.family.canonical
            else (fit.inverse, {Information.name: fit.inverse})
        )


@dataclass(frozen=True)
class Quasi(ModelBased):
    """With Pearson's dispersion, also for a family that fixes it at 1."""

    name = "quasi"

    @classmethod
    def of(cls, family: Family, options: Options) -> Covariance:
        if family.needs_classes:
            raise UsageError(
                f"The {family.name} family has no dispersion, so cov cannot be quasi. Choose model or robust."
            )
        return super().of(family, options)

    @property
    def estimates_dispersion(self) -> bool:
        return True
