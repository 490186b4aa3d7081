"""Proximal Newton, for an objective with a sum of absolute values in it (Lee, Sun and Saunders, "Proximal
Newton-Type Methods for Minimizing Composite Functions", 2014).

Each step is to the minimum of the smooth part's quadratic model plus that sum. A Hessian is kept for as long
as the steps shrink quickly, since a gradient costs far less.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.kernels.descent import cycle
from streamsub.objective.linear_algebra import TINY, Cholesky
from streamsub.objective.loss import Absolute, Point

_CYCLES, _ROUNDS = 10, 200  # of coordinate descent, which need only find the signs
_SLACK = 1e-9  # of a weight, by which a zero's gradient may pass it through rounding
_QUICK = 0.01  # a squared step over the one before, for a Hessian that still serves
_SUFFICIENT_DECREASE, _HALVINGS, _ROUNDING = 1e-4, 40, 1e-13  # as in `newton`

# The smooth part at internal coefficients, with its Hessian if that is wanted. None where it is not finite.
Evaluate = Callable[[ndarray, bool], Point | None]


def minimise_quadratic(hessian: ndarray, gradient: ndarray, at: ndarray, weights: ndarray) -> ndarray:
    """Of the quadratic with these derivatives at a point, plus the weighted absolute values. Zeros are exact.

    Coordinate descent proposes signs, and a linear solve follows them as far as they hold.
    """
    point, slope, free = at.copy(), gradient.copy(), weights == 0
    for _ in range(_ROUNDS):
        cycle(hessian, weights, _CYCLES, point, slope)
        while len(active := np.flatnonzero((point != 0) | free)):
            own, signs = point[active], np.sign(point[active])
            step = -Cholesky(hessian[np.ix_(active, active)]).solve(slope[active] + weights[active] * signs)
            crossing = ~free[active] & (np.sign(own + step) != signs)
            lengths = np.where(crossing, -own / np.where(crossing, step, 1.0), 1.0)
            point[active] = np.where(crossing & (lengths == lengths.min()), 0.0, own + lengths.min() * step)
            slope = gradient + hessian @ (point - at)
            if not crossing.any():
                break
        rounding = _ROUNDING * (np.abs(gradient) + np.abs(hessian) @ np.abs(point - at))
        if (np.abs(slope) <= weights * (1 + _SLACK) + rounding)[(point == 0) & ~free].all():
            break
    return point


class Curvature(NamedTuple):
    hessian: ndarray  # in the sum's coordinates, and made convex

    @classmethod
    def of(cls, point: Point, absolute: Absolute) -> "Curvature":
        hessian = absolute.hessian_in_own(point.hessian)
        if (factor := Cholesky(hessian)).indefinite:
            hessian[np.diag_indices(len(hessian))] += (
                2 * factor.damping * np.maximum(np.abs(hessian.diagonal()), TINY)
            )
        return cls(hessian)


@dataclass
class Descent:
    """A minimisation that can go on with other weights, or with another smooth part."""

    own: ndarray  # the coefficients, in the sum's coordinates
    curvature: Curvature | None = None

    def run(
        self,
        evaluate: Evaluate,
        absolute: Absolute,
        settled: Callable[[float], float],
        iterations: int,
        least_value: float = -np.inf,
    ) -> bool:
        """Whether it reached a minimum. `settled` gives, for a value, the squared step that is the last."""
        fresh, before = self.curvature is None, np.inf
        if (point := evaluate(absolute.to_internal @ self.own, fresh)) is None:
            return False
        for _ in range(iterations):
            if fresh or self.curvature is None:
                self.curvature = Curvature.of(point, absolute)
            gradient, hessian = absolute.to_internal_t @ point.gradient, self.curvature.hessian
            step = (target := minimise_quadratic(hessian, gradient, self.own, absolute.weights)) - self.own
            size, value = float(step @ hessian @ step), point.value + absolute.of_own(self.own)
            slow = size > _QUICK * before and not fresh
            if size <= settled(value) and not slow:
                self.own = target
                return True
            moved = (
                None if slow else self._search(evaluate, absolute, target, value, size, 1 + _HALVINGS * fresh)
            )
            if moved is None and fresh:
                return False
            fresh, before = moved is None, size
            if (point := moved or evaluate(absolute.to_internal @ self.own, True)) is None:
                return False
            if point.value < least_value:
                return False
        return False

    def _search(
        self, evaluate: Evaluate, absolute: Absolute, target: ndarray, value: float, size: float, tries: int
    ) -> Point | None:
        """Move towards the target, as far as lowers the objective. Rounding must not veto a step."""
        for length in 0.5 ** np.arange(tries):
            tried = target if length == 1 else self.own + length * (target - self.own)
            point = evaluate(absolute.to_internal @ tried, False)
            ceiling = value + _ROUNDING * abs(value) - _SUFFICIENT_DECREASE * length * size
            if point is not None and point.value + absolute.of_own(tried) <= ceiling:
                self.own = tried
                return point
        return None


def inverse_within(hessian: ndarray, chosen: ndarray) -> ndarray:
    """Of the chosen rows and columns, and 0 elsewhere."""
    found, places = np.zeros_like(hessian), np.ix_(chosen, chosen)
    if chosen.any():
        found[places] = Cholesky(hessian[places]).inverse
    return found


def may_be_selected(own: ndarray, gradient: ndarray, errors: ndarray, weights: ndarray) -> ndarray:
    """Those that are not zero, or that three sampling errors of their gradient would set free."""
    return (own != 0) | (np.abs(gradient) + 3 * errors >= weights)
