"""The A-optimal (mV) and L-optimal (mVc) scores: norms of each row's influence and of its gradient.

Ai, Yu, Zhang and Wang, (15) and (16); Mahendran, Thompson and McGree, (2) and (3), for any link; Yao and
Wang, (5) and (6), for softmax. Norms are those of the user's own coefficients.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import pad_forms
from streamsub.design.model import Model, Rows
from streamsub.families.base import pairs
from streamsub.kernels.scores import residual_norms
from streamsub.sampling.moments import RowTerms
from streamsub.sampling.pilot import PilotFit
from streamsub.sampling.scores.base import ExactGram

RESIDUAL_FLOOR = 1e-6


@dataclass(frozen=True)
class ResidualNorm:
    forms: ndarray
    floor: float

    def __call__(self, model: Model, rows: Rows, terms: RowTerms) -> ndarray:
        scores = np.empty(rows.matrix.rows)
        residual_norms(terms.plain.slope, rows.matrix.quadratic(self.forms), self.floor, scores)
        return scores if rows.weight is None else scores * rows.weight


def influence(pilot: PilotFit) -> ndarray:
    """Turns a gradient in internal columns into the change that it makes in the user's coefficients."""
    model = pilot.model
    return (model.to_user @ pilot.inverse.reshape(model.family.width, model.width, -1)).reshape(
        pilot.inverse.shape
    )


def a_optimal(pilot: PilotFit, exact_gram: ExactGram) -> ResidualNorm:
    classes, width = pilot.model.family.width, pilot.model.width
    change = influence(pilot)
    change /= np.abs(change).max()
    blocks = (change.T @ change).reshape(classes, width, classes, width)
    return _norm(pilot, np.array([blocks[first, :, second, :] for first, second in pairs(classes)]))


def l_optimal(pilot: PilotFit, exact_gram: ExactGram) -> ResidualNorm:
    to_internal = pilot.model.to_internal
    return _norm(pilot, (to_internal @ to_internal.T)[None])


def _norm(pilot: PilotFit, forms: ndarray) -> ResidualNorm:
    # Where the response has units, so has the floor.
    scale = np.sqrt(np.mean(pilot.terms.plain.slope**2)) if pilot.model.family.has_dispersion else 1.0
    return ResidualNorm(pad_forms(forms, pilot.model.layout.padded), RESIDUAL_FLOOR * float(scale or 1.0))
