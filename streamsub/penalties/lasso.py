"""The lasso: strength times the sum of the user's absolute coefficients, the intercept's aside."""

from dataclasses import dataclass
from typing import Self

from numpy import ndarray

from streamsub.design.model import Model
from streamsub.objective.loss import Absolute
from streamsub.options import Options
from streamsub.penalties.base import Penalty


@dataclass(frozen=True)
class Lasso(Penalty):
    strength: float  # beside the mean loss

    selects = True

    @classmethod
    def of(cls, options: Options) -> Self | None:
        return cls(options.lasso) if options.lasso else None

    def on(self, model: Model, total_weight: float, units: ndarray) -> Absolute:
        return Absolute.of(model, self.strength * total_weight * units)
