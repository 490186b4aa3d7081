"""Local case-control (Fithian and Hastie): a row is as likely as its response is surprising."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import NO_FORMS, Forms
from streamsub.design.model import Model, Rows
from streamsub.sampling.moments import RowTerms


@dataclass(frozen=True)
class CaseControl:
    forms: ClassVar[Forms] = NO_FORMS

    def __call__(self, model: Model, rows: Rows, terms: RowTerms, forms: ndarray) -> ndarray:
        return np.abs(rows.y - model.family.mean(terms.eta[0]))
