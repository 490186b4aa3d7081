"""What is minimised: a weighted loss over rows in memory, plus smooth functions of the coefficients."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from streamsub.design.compact import Square, congruent
from streamsub.design.matrix import Matrix
from streamsub.design.model import Model, Rows
from streamsub.objective.moments import assemble


class Point(NamedTuple):
    value: float
    gradient: ndarray
    hessian: Square


# A twice differentiable function of the internal coefficients.
Smooth = Callable[[ndarray], Point]


@dataclass(frozen=True)
class Quadratic:
    centre: ndarray
    at_centre: Point

    def __call__(self, coefficients: ndarray) -> Point:
        value, gradient, hessian = self.at_centre
        step = coefficients - self.centre
        bend = hessian @ step
        return Point(value + float(step @ (gradient + 0.5 * bend)), gradient + bend, hessian)

    @classmethod
    def with_minimum_at(cls, centre: ndarray, hessian: Square) -> "Quadratic":
        return cls(centre, Point(0.0, np.zeros(len(centre)), hessian))


@dataclass(frozen=True)
class Absolute:
    """A weighted sum of the absolute values of the user's coefficients. As a `Smooth` it has only its value.

    Its own coordinates are the user's, but for the internal intercept, which keeps the columns centred.
    """

    weights: ndarray
    to_own: Any
    to_internal: Any
    to_internal_t: Any
    flat: Square

    @classmethod
    def of(cls, model: Model, weights: ndarray) -> "Absolute":
        """The weights are for one class."""
        intercept = 1.0 * (np.arange(model.width) == 0) * (() in model.formula.terms)
        classes = sparse.eye_array(model.family.predictors)
        to_own, back = (
            sparse.kron(
                classes, sparse.diags_array(1 - intercept) @ each + sparse.diags_array(intercept), "csr"
            )
            for each in (model.to_user, model.to_internal)
        )
        flat = model.gram_shape.square(sparse.csr_array((model.parameters, model.parameters)))
        return cls(np.tile(weights, model.family.predictors), to_own, back, back.T.tocsr(), flat)

    def __call__(self, coefficients: ndarray) -> Point:
        return Point(self.of_own(self.to_own @ coefficients), np.zeros(len(coefficients)), self.flat)

    def of_own(self, own: ndarray) -> float:
        return float(self.weights @ np.abs(own))

    def hessian_in_own(self, hessian: Square) -> ndarray:
        return np.ascontiguousarray(congruent(self.to_internal_t, np.asarray(hessian)))


def split_absolute(penalties: Sequence[Smooth]) -> tuple[list[Smooth], Absolute | None]:
    smooth = [each for each in penalties if not isinstance(each, Absolute)]
    return smooth, next((each for each in penalties if isinstance(each, Absolute)), None)


@dataclass(frozen=True)
class Objective:
    model: Model
    rows: Rows
    weight: ndarray  # sampling weights times case weights
    corrections: Sequence[Smooth] = ()
    penalties: Sequence[Smooth] = ()
    push: ndarray | float = 0.0  # added to the coefficients for the rows alone

    def __call__(
        self, coefficients: ndarray, ceiling: float = np.inf, curvature: bool = True
    ) -> Point | None:
        """None where the value is above the ceiling or anything is not finite. Without `curvature`, the
        Hessian is 0."""
        family, (matrix, y, _, offset, _) = self.model.family, self.rows
        vectors = (coefficients + self.push).reshape(-1, matrix.width)
        parts = [part(coefficients) for part in (*self.corrections, *self.penalties)]
        others = sum(part.value for part in parts)

        def summed(rows: slice, own: Matrix) -> tuple[float, Any]:
            eta, weight = own.times(vectors), self.weight[rows]
            losses = family.losses(eta if offset is None else eta + offset[rows], y[rows])
            loss = float(losses.loss @ weight)
            if own is matrix and not loss + others <= ceiling:
                return np.inf, None
            return loss, own.half_sums(
                losses.gradient * weight, losses.curvature[: None if curvature else 0] * weight
            )

        values, sums = zip(*matrix.by_part(summed), strict=True)
        if not (math.isfinite(value := sum(values) + others) and value <= ceiling):
            return None
        gradients, grams = matrix.joined(sums)
        if not curvature:
            slope = gradients.ravel() + sum(part.gradient for part in parts)
            return Point(value, slope, 0.0) if np.isfinite(slope.sum()) else None
        gradient, hessian = gradients.ravel(), assemble(grams, family.predictors)
        for part in parts:
            gradient += part.gradient
            hessian = hessian + part.hessian
        return Point(value, gradient, hessian) if np.isfinite(hessian.sum() + gradient.sum()) else None
