"""Damped Newton with a backtracking line search."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.estimation.linear_algebra import Factor
from streamsub.estimation.objective import Objective, Point
from streamsub.estimation.space import Space

# Squared Newton decrements, in squared standard errors.
_CONVERGED = 1e-7
_NEGLIGIBLE = 1e-3
_ROUGH = 1.0
_ROUNDING = 1e-13  # of the objective's value
_SUFFICIENT_DECREASE = 1e-4
_HALVINGS = 40
# Along a direction of separation every Newton step multiplies the variance by about e.
_STILL_GROWING = 1.5


@dataclass(frozen=True)
class Solution:
    coefficients: ndarray
    point: Point
    factor: Factor  # of the Hessian in the space
    diverging: ndarray  # the user's coefficients that have no finite or no unique value


def minimise(
    objective: Objective,
    start: ndarray,
    space: Space,
    unit: Callable[[float], float],
    *,
    iterations: int = 200,
    rough: bool = False,
    least_value: float = -np.inf,
) -> Solution | None:
    """The minimum reached from a start that lies in the space, or None if there is none to be found.

    `unit` gives, for a value of the objective, the change in it that one standard error makes.
    A `rough` solution is good to a fraction of that, and is not checked for separation.
    """
    coefficients, point = start, objective(start)
    if point is None:
        return None
    factor = Factor(space.restrict(point.hessian))
    for iteration in range(iterations):
        step = -space.embed(factor.solve(space.restrict(point.gradient)))
        decrement = -float(point.gradient @ step)
        scale, rounding = unit(point.value), _ROUNDING * abs(point.value)
        last = decrement <= max((_ROUGH if rough else _CONVERGED) * scale, rounding) or (
            objective.model.family.quadratic and iteration > 0
        )
        # So close to the minimum, rounding in the value must not veto a step.
        leeway = max(_NEGLIGIBLE * scale, 10 * rounding)
        allowed = leeway if decrement <= leeway or last else 0.0
        for halvings in range(_HALVINGS):
            length = 0.5**halvings
            ceiling = point.value + allowed - _SUFFICIENT_DECREASE * length * decrement
            if (reached := objective(coefficients + length * step, ceiling)) is not None:
                break
        else:
            if not allowed:
                return None
            length, reached, last = 0.0, point, True
        if reached.value < least_value:
            return None
        coefficients, point = coefficients + length * step, reached
        before, factor = factor, Factor(space.restrict(point.hessian))
        if last:
            if factor.indefinite:
                return None
            if rough:
                return Solution(coefficients, point, factor, np.zeros(len(start), bool))
            diverging = _diverging(space, point, before, factor)
            if (
                objective.model.family.needs_classes
                and point.value < _NEGLIGIBLE * scale
                and not objective.penalised
            ):
                # Every row is classified with room to spare, and any larger coefficients do as well.
                diverging = np.tile(space.kept, objective.model.family.width)
            return Solution(coefficients, point, factor, diverging)
    return None


def _diverging(space: Space, point: Point, before: Factor, after: Factor) -> ndarray:
    """A variance that a negligible step still changes, or that only the damping keeps finite."""

    def variances(factor: Factor) -> ndarray:
        return space.variances(space.embed(factor.inverse))

    final = variances(after)
    diverging = final > _STILL_GROWING * variances(before)
    if after.damping:
        diverging |= final > _STILL_GROWING * variances(
            Factor(space.restrict(point.hessian), 10 * after.damping)
        )
    return diverging
