"""MASS (Yu, Wang and Ai, (13)): a row is as likely as its log-likelihood is large."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import NO_FORMS, Forms
from streamsub.design.model import Model, Rows
from streamsub.sampling.moments import RowTerms


@dataclass(frozen=True)
class Likelihood:
    forms: ClassVar[Forms] = NO_FORMS

    def __call__(self, model: Model, rows: Rows, terms: RowTerms, forms: ndarray) -> ndarray:
        scores = np.abs(model.family.natural(terms.eta, rows.y, terms.plain))
        if terms.wild is not None:
            scores[terms.wild] = 0.0
        return scores
