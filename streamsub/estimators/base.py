"""What an estimator is: what it asks of the sample, and the fit that it makes of it."""

import abc
from dataclasses import dataclass
from typing import ClassVar

from numpy import ndarray

from streamsub.design.model import Model
from streamsub.errors import UsageError
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.rereads import Fitting
from streamsub.families.base import Family
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.variance import StratifiedVariance
from streamsub.options import Options
from streamsub.sampling.certainty import Priority, RareLevels
from streamsub.sampling.pilot_fit import PilotFit
from streamsub.sampling.sampler import Sampler


@dataclass(frozen=True)
class Estimator(abc.ABC):
    sampler: Sampler
    tolerance: float

    name: ClassVar[str]
    # Wang, Wang and Hu find that ten strata give nearly all of the gain.
    usual_strata: ClassVar[int] = 10
    # Bounds every weight at five times that of a uniform sample, for at most a quarter more variance.
    usual_shrinkage: ClassVar[float] = 0.2
    corrects_any_sample: ClassVar[bool] = False  # so its pilot need not be random, nor its scores precise
    can_pool_pilot: ClassVar[bool] = False

    @staticmethod
    def priority(shrinkage: float, pilot: PilotFit, size: int) -> Priority | None:
        """Which rows to take as certainty units. Without shrinkage, the papers' sample has nothing added."""
        return RareLevels.of(pilot, size) if shrinkage else None

    def check(self, family: Family, options: Options) -> None:
        """Refuse what it cannot be combined with."""
        if options.exact:
            raise UsageError(
                "exact needs the anchored estimator: the others fit the sample alone. Leave one of the two "
                "out."
            )

    def check_shared(self) -> None:
        """Refuse to let several models share the sample, if they cannot."""
        return

    def check_exported(self) -> None:
        """Refuse to hand over the sample with weights, if they would mislead."""
        return

    def variance(self, stratum: ndarray, model: Model) -> StratifiedVariance:
        return StratifiedVariance(stratum)

    def control_variates(self, inputs: FitInputs) -> list[ControlVariate]:
        return []

    @abc.abstractmethod
    def fit(self, inputs: FitInputs) -> Fitting[Outcome]:
        """Raises FitError where there is no trustworthy fit."""
