"""The ridge penalty: strength / 2 times the sum of the user's squared coefficients, the intercept's aside."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from streamsub.design.compact import for_each
from streamsub.design.model import Model
from streamsub.objective.loss import Quadratic
from streamsub.options import Options
from streamsub.penalties.base import Penalty


@dataclass(frozen=True)
class Ridge(Penalty):
    strength: float  # beside the mean loss

    @classmethod
    def of(cls, options: Options) -> Self | None:
        return cls(options.ridge) if options.ridge else None

    def on(self, model: Model, total_weight: float, units: np.ndarray) -> Quadratic:
        effects = sparse.diags_array(units) @ model.to_user
        single = model.gram_shape.square(effects.T @ effects * (self.strength * total_weight))
        hessian = for_each(model.family.predictors, single)
        return Quadratic.with_minimum_at(np.zeros(model.parameters), hessian)
