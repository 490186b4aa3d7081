"""Leverage and adjusted leverage, as in section 5.1 of Ai, Yu, Zhang and Wang."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import linalg

from streamsub.design.matrix import pad_forms
from streamsub.design.model import Model, Rows
from streamsub.sampling.moments import RowTerms
from streamsub.sampling.pilot import PilotFit
from streamsub.sampling.scores.base import ExactGram


@dataclass(frozen=True)
class Leverage:
    form: ndarray
    adjusted: bool

    def __call__(self, model: Model, rows: Rows, terms: RowTerms) -> ndarray:
        scores = np.abs(rows.matrix.quadratic(self.form)[0])
        if self.adjusted:
            scores *= model.family.information(terms.eta, terms.plain)[0]
        return scores if rows.weight is None else scores * rows.weight


def plain(pilot: PilotFit, exact_gram: ExactGram) -> Leverage:
    return _leverage(pilot, exact_gram(False), False)


def adjusted(pilot: PilotFit, exact_gram: ExactGram) -> Leverage:
    return _leverage(pilot, exact_gram(True), True)


def _leverage(pilot: PilotFit, gram: ndarray, adjusted: bool) -> Leverage:
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    both = np.outer(scale, scale)
    inverse = linalg.pinvh(gram / both, rtol=1e-12) / both
    return Leverage(pad_forms(inverse[None], pilot.model.layout.padded), adjusted)
