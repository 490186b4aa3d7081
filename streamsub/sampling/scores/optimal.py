"""The A-optimal (mV) and L-optimal (mVc) scores: norms of each row's influence and of its gradient.

Ai, Yu, Zhang and Wang, (15) and (16); Mahendran, Thompson and McGree, (2) and (3), for any link; Yao and
Wang, (5) and (6), for softmax. Norms are those of the user's own coefficients.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import Forms
from streamsub.design.model import Model, Rows
from streamsub.families.base import pairs
from streamsub.kernels.scores import residual_norms
from streamsub.objective.contributions import Contributions
from streamsub.sampling.pilot_fit import PilotFit
from streamsub.sampling.scores.base import ScoreInputs

RESIDUAL_FLOOR = 1e-6  # the first paper's delta, which keeps every probability above zero


@dataclass(frozen=True)
class ResidualNorm:
    forms: Forms
    floor: float

    def __call__(self, model: Model, rows: Rows, shares: Contributions, forms: ndarray) -> ndarray:
        scores = np.empty(rows.matrix.rows)
        residual_norms(shares.unweighted.gradient, forms, self.floor, scores)
        return scores


def influence(pilot: PilotFit) -> ndarray:
    """Turns a gradient in internal columns into the change that it makes in the user's coefficients."""
    return pilot.design.subspace().to_user(np.asarray(pilot.inverse))


def a_optimal(given: ScoreInputs) -> ResidualNorm:
    classes, width = given.pilot.model.family.predictors, given.pilot.model.width
    change = influence(given.pilot)
    change /= np.abs(change).max()
    blocks = (change.T @ change).reshape(classes, width, classes, width)
    return _norm(given, np.array([blocks[first, :, second, :] for first, second in pairs(classes)]))


def l_optimal(given: ScoreInputs) -> ResidualNorm:
    to_internal = given.pilot.model.to_internal
    return _norm(given, (to_internal @ to_internal.T).toarray()[None])


def _norm(given: ScoreInputs, matrices: ndarray) -> ResidualNorm:
    pilot = given.pilot
    usual = matrices[0].diagonal() @ pilot.mean_squares[: pilot.model.width]
    # Where the response has units, so has the floor.
    scale = (
        np.sqrt(np.mean(pilot.shares.unweighted.gradient**2)) if pilot.model.family.has_dispersion else 1.0
    )
    forms = pilot.model.forms(matrices / (usual or 1.0), given.single_precision)
    return ResidualNorm(forms, RESIDUAL_FLOOR * float(scale or 1.0))
