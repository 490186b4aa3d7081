"""What is minimised: a weighted loss over rows in memory, plus smooth functions of the coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.compact import Square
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
class Objective:
    model: Model
    rows: Rows
    weight: ndarray  # sampling weights times case weights
    corrections: Sequence[Smooth] = ()
    penalties: Sequence[Smooth] = ()
    push: ndarray | float = 0.0  # added to the coefficients for the rows alone

    def __call__(self, coefficients: ndarray, ceiling: float = np.inf) -> Point | None:
        """None where the value is above the ceiling or anything is not finite."""
        family, matrix = self.model.family, self.rows.matrix
        losses = family.losses(self.rows.predictor(coefficients + self.push), self.rows.y)
        parts = [part(coefficients) for part in (*self.corrections, *self.penalties)]
        value = float(losses.loss @ self.weight) + sum(part.value for part in parts)
        if not (np.isfinite(value) and value <= ceiling):
            return None
        gradients, grams = matrix.sums(losses.gradient * self.weight, losses.curvature * self.weight)
        gradient, hessian = gradients.ravel(), assemble(grams, family.predictors)
        for part in parts:
            gradient += part.gradient
            hessian = hessian + part.hessian
        return Point(value, gradient, hessian) if np.isfinite(hessian.sum() + gradient.sum()) else None
