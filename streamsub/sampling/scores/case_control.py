"""Local case-control (Fithian and Hastie): a row is as likely as its response is surprising."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import NO_FORMS, Forms
from streamsub.design.model import Model, Rows
from streamsub.objective.contributions import Contributions


@dataclass(frozen=True)
class CaseControl:
    forms: ClassVar[Forms] = NO_FORMS

    def __call__(self, model: Model, rows: Rows, shares: Contributions, forms: ndarray) -> ndarray:
        return np.abs(rows.y - model.family.mean(shares.eta[0]))


def shifted_odds(rows: Rows, pilot: ndarray) -> Rows:
    """Among the drawn rows, the log odds are the model's less the pilot's."""
    return rows._replace(offset=-rows.matrix.times(pilot[None])[0])
