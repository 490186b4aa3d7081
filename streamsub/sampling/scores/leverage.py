"""Leverage and adjusted leverage, as in section 5.1 of Ai, Yu, Zhang and Wang."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import linalg

from streamsub.design.matrix import Forms
from streamsub.design.model import Model, Rows
from streamsub.sampling.moments import RowTerms
from streamsub.sampling.pilot import PilotFit
from streamsub.sampling.scores.base import Ingredients


@dataclass(frozen=True)
class Leverage:
    forms: Forms
    adjusted: bool

    def __call__(self, model: Model, rows: Rows, terms: RowTerms, forms: ndarray) -> ndarray:
        scores = np.abs(forms[0])
        if self.adjusted:
            scores *= model.family.information(terms.eta, terms.plain)[0]
        return scores


def plain(given: Ingredients) -> Leverage:
    return _leverage(given.pilot, given.exact_gram(False), False)


def adjusted(given: Ingredients) -> Leverage:
    return _leverage(given.pilot, given.exact_gram(True), True)


def _leverage(pilot: PilotFit, gram: ndarray, adjusted: bool) -> Leverage:
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    both = np.outer(scale, scale)
    inverse = linalg.pinvh(gram / both, rtol=1e-12) / both
    return Leverage(pilot.model.forms(inverse[None]), adjusted)
