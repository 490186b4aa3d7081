"""Leverage and adjusted leverage, as in section 5.1 of Ai, Yu, Zhang and Wang."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import linalg

from streamsub.design.matrix import Forms
from streamsub.design.model import Model, Rows
from streamsub.objective.contributions import Contributions
from streamsub.objective.linear_algebra import COLLINEAR
from streamsub.sampling.pilot_fit import PilotFit
from streamsub.sampling.scores.base import ScoreInputs


@dataclass(frozen=True)
class Leverage:
    forms: Forms
    adjusted: bool

    def __call__(self, model: Model, rows: Rows, shares: Contributions, forms: ndarray) -> ndarray:
        scores = np.abs(forms[0])
        if self.adjusted:
            scores *= model.family.information(shares.eta, shares.unweighted)[0]
        return scores


def plain(given: ScoreInputs) -> Leverage:
    return _leverage(given.pilot, given.exact_gram(False), False)


def adjusted(given: ScoreInputs) -> Leverage:
    return _leverage(given.pilot, given.exact_gram(True), True)


def _leverage(pilot: PilotFit, gram: ndarray, adjusted: bool) -> Leverage:
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    both = np.outer(scale, scale)
    inverse = linalg.pinvh(gram / both, rtol=COLLINEAR) / both
    return Leverage(pilot.model.forms(inverse[None]), adjusted)
