"""Local case-control (Fithian and Hastie): a row is as likely as its response is surprising."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.design.model import Model, Rows
from streamsub.sampling.moments import RowTerms


@dataclass(frozen=True)
class CaseControl:
    def __call__(self, model: Model, rows: Rows, terms: RowTerms) -> ndarray:
        scores = np.abs(rows.y - model.family.mean(terms.eta[0]))
        return scores if rows.weight is None else scores * rows.weight
