"""What is minimised: a weighted loss over rows in memory, plus quadratic terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.model import Model, Rows
from streamsub.sampling.moments import assemble


class Point(NamedTuple):
    value: float
    gradient: ndarray
    hessian: ndarray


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
    def bowl(cls, centre: ndarray, hessian: ndarray) -> "Quadratic":
        return cls(centre, Point(0.0, np.zeros(len(centre)), hessian))


@dataclass(frozen=True)
class Objective:
    model: Model
    rows: Rows
    weight: ndarray  # sampling weights times case weights
    quadratics: Sequence[Quadratic] = ()
    penalised: bool = False

    def __call__(self, coefficients: ndarray, ceiling: float = np.inf) -> Point | None:
        """None where the value is above the ceiling or anything is not finite."""
        family, matrix = self.model.family, self.rows.matrix
        terms = family.terms(self.rows.predictor(coefficients), self.rows.y)
        parts = [quadratic(coefficients) for quadratic in self.quadratics]
        value = float(terms.loss @ self.weight) + sum(part.value for part in parts)
        if not (np.isfinite(value) and value <= ceiling):
            return None
        gradients, grams = matrix.sums(terms.slope * self.weight, terms.curvature * self.weight)
        gradient, hessian = gradients.ravel(), assemble(grams, family.width)
        for part in parts:
            gradient += part.gradient
            hessian += part.hessian
        return Point(value, gradient, hessian) if np.isfinite(hessian.sum() + gradient.sum()) else None


def ridge_penalty(model: Model, strength: float) -> Quadratic:
    """strength / 2 times the sum of the user's squared coefficients, the intercept's aside."""
    penalised = model.to_user[[bool(model.formula.terms[term]) for term in model.layout.terms]]
    hessian = np.kron(np.eye(model.family.width), strength * penalised.T @ penalised)
    return Quadratic.bowl(np.zeros(model.parameters), hessian)
