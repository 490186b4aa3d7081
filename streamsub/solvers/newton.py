"""Damped Newton with a backtracking line search."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.objective.linear_algebra import Cholesky
from streamsub.objective.loss import Objective, Point
from streamsub.objective.subspace import Subspace

# Squared Newton decrements, in squared standard errors.
_CONVERGED = 1e-7  # one more step is taken, which squares it
NEGLIGIBLE = 1e-3  # a thirtieth of a standard error
_LOOSE = 1.0
_ROUNDING = 1e-13  # of the objective's value, as a sum over many rows leaves it
_SUFFICIENT_DECREASE = 1e-4  # Armijo's condition, with its customary constant
_HALVINGS = 40  # a step shorter than 1e-12 of Newton's is lost in rounding
_ITERATIONS = 200  # separation gains a factor of e in each, and must reach _CONVERGED from any loss
# Along a direction of separation every Newton step multiplies the variance by about e.
_STILL_GROWING = 1.5
_DECADE = 10  # clearly more than a quantity that is known only in its order


@dataclass(frozen=True)
class Solution:
    coefficients: ndarray
    point: Point
    factor: Cholesky  # of the Hessian in the space
    diverging: ndarray  # the user's coefficients that have no finite or no unique value
    selected: ndarray | None = None  # with a lasso, the coefficients in its coordinates, with exact zeros


def minimise(
    objective: Objective,
    start: ndarray,
    space: Subspace,
    loss_scale: Callable[[float], float],
    *,
    iterations: int = _ITERATIONS,
    loose: bool = False,
    least_value: float = -np.inf,
) -> Solution | None:
    """The minimum reached from a start that lies in the space, or None if there is none to be found.

    `loss_scale` gives, for a value of the objective, the change in it that one standard error makes.
    A `loose` solution is good to a fraction of that, is not checked for separation, and may have the
    Hessian from before its last step.
    """
    coefficients, point = start, objective(start)
    if point is None:
        return None
    factor = Cholesky(space.restrict(point.hessian))
    for iteration in range(iterations):
        step = -space.embed(factor.solve(space.restrict(point.gradient)))
        decrement = -float(point.gradient @ step)
        scale, rounding = loss_scale(point.value), _ROUNDING * abs(point.value)
        last = decrement <= max((_LOOSE if loose else _CONVERGED) * scale, rounding) or (
            objective.model.family.quadratic and iteration > 0
        )
        # So close to the minimum, rounding in the value must not veto a step.
        leeway = max(NEGLIGIBLE * scale, _DECADE * rounding)
        allowed = leeway if decrement <= leeway or last else 0.0
        # A loose solution's last point serves only to check the step.
        curvature = not (loose and last) or factor.indefinite
        for halvings in range(_HALVINGS):
            length = 0.5**halvings
            ceiling = point.value + allowed - _SUFFICIENT_DECREASE * length * decrement
            if (reached := objective(coefficients + length * step, ceiling, curvature)) is not None:
                break
        else:
            if not allowed:
                return None
            length, reached, last = 0.0, point, True
        if reached.value < least_value:
            return None
        coefficients = coefficients + length * step
        if not curvature:
            return Solution(
                coefficients, reached._replace(hessian=point.hessian), factor, np.zeros(len(start), bool)
            )
        point = reached
        before, factor = factor, Cholesky(space.restrict(point.hessian))
        if last:
            if factor.indefinite:
                return None
            if loose:
                return Solution(coefficients, point, factor, np.zeros(len(start), bool))
            diverging = _diverging(space, point, before, factor)
            if (
                objective.model.family.needs_classes
                and point.value < NEGLIGIBLE * scale
                and not objective.penalties
            ):
                # Every row is classified with room to spare, and any larger coefficients do as well.
                diverging = np.tile(space.kept, objective.model.family.predictors)
            return Solution(coefficients, point, factor, diverging)
    return None


def _diverging(space: Subspace, point: Point, before: Cholesky, after: Cholesky) -> ndarray:
    """A variance that a negligible step still changes, or that only the damping keeps finite."""

    def variances(factor: Cholesky) -> ndarray:
        return space.variances(space.embed(factor.inverse))

    final = variances(after)
    diverging = final > _STILL_GROWING * variances(before)
    if after.damping:
        diverging |= final > _STILL_GROWING * variances(
            Cholesky(space.restrict(point.hessian), _DECADE * after.damping)
        )
    return diverging
