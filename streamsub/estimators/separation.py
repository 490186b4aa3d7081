"""Separation: directions in which the loss falls for ever, so that coefficients have no estimate."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from streamsub.errors import FitError
from streamsub.objective.linear_algebra import Cholesky, sandwich_diagonal
from streamsub.objective.set_aside import SetAside
from streamsub.objective.subspace import Subspace
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.solvers.newton import Solution

# A variance this many times that which one ordinary row would give: the data says nothing there.
_UNINFORMED = 1e3
_LOST_IN_ROUNDING = 1e10  # the same, against the variance that all rows together would give
ADVICE = "Add a penalty with --ridge, or drop the separating term."


def flag_separation(design: WeightedDesign, solution: Solution, space: Subspace) -> Solution:
    """Also mark as diverging the coefficients whose curvature is mere rounding, or is about to vanish."""
    family = design.model.family
    if not (family.bounds or family.has_classes):
        return solution
    inverse = space.embed(solution.factor.inverse)
    variances, squares = space.variances(inverse), np.tile(design.scale**2, family.predictors)
    if not family.link.unitless:
        if (vanishing := family.vanishing_curvature(design.losses(solution.coefficients))) is None:
            return solution
        # Those that owe most of their precision to it.
        gram = design.rows.matrix.grams(vanishing * design.total_weight)[0]
        lost = sandwich_diagonal(space.to_user(inverse), gram) > variances / 2
        return replace(solution, diverging=solution.diverging | lost)
    curvature = (solution.point.hessian.diagonal() / squares).max()
    least = max(_UNINFORMED / design.loss_scale(solution.point.value), _LOST_IN_ROUNDING / curvature)
    if (variances * squares).max() < least:
        return solution
    one_row = Cholesky(space.restrict(design.for_each_predictor(design.robust_gram))).inverse
    uninformed = variances > least * space.variances(space.embed(one_row))
    return replace(solution, diverging=solution.diverging | uninformed)


def refuse_complete_separation(space: Subspace, diverging: ndarray, aside: SetAside) -> None:
    """A fit is of use if any effect has a finite value."""
    model = space.model
    effects = np.array([bool(model.formula.terms[term]) for term in model.layout.terms]) & space.kept
    if diverging.any() and not (np.tile(effects, model.family.predictors) & ~diverging).any():
        raise FitError(
            f"Separation: the data is fitted ever better as {space.names(diverging)} grow without bound, so "
            f"they have no estimate. {' '.join([*aside.warnings, ADVICE])}"
        )
