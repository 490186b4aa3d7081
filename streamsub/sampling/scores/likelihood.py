"""MASS (Yu, Wang and Ai, (13)): a row is as likely as its log-likelihood is large."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import NO_FORMS, Forms
from streamsub.design.model import Model, Rows
from streamsub.objective.contributions import Contributions


@dataclass(frozen=True)
class Likelihood:
    forms: ClassVar[Forms] = NO_FORMS

    def __call__(self, model: Model, rows: Rows, shares: Contributions, forms: ndarray) -> ndarray:
        scores = np.abs(model.family.exponent(shares.eta, rows.y, shares.unweighted))
        if shares.excluded is not None:
            scores[shares.excluded] = 0.0
        return scores
