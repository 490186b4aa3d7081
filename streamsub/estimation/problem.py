"""One model on one sample: the weighted fit, and the anchored fit around exact moments."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import linalg

from streamsub.estimation.linear_algebra import Factor, dependent_columns, sandwich_diagonal
from streamsub.estimation.newton import Solution, minimise
from streamsub.estimation.objective import Objective, Point, Quadratic
from streamsub.estimation.space import Space
from streamsub.estimation.start import Held
from streamsub.estimation.variance import Variance
from streamsub.sampling.moments import Anchor, Moments, Needs, RowTerms, assemble, row_terms

_ANCHORED_ITERATIONS = 60
_PROXIMITY = 0.05
# A variance this many times that which one ordinary row would give: the data says nothing there.
_UNINFORMED = 1e3
_LOST_IN_ROUNDING = 1e10  # the same, against the variance that all rows together would give


@dataclass(frozen=True)
class Problem:
    held: Held
    variance: Variance
    needs: Needs
    count: float  # observations in the data: its rows, or the sum of their frequencies
    penalties: tuple[Quadratic, ...] = ()

    def objective(self, *quadratics: Quadratic) -> Objective:
        held = self.held
        return Objective(
            held.model, held.rows, held.total_weight, (*quadratics, *self.penalties), bool(self.penalties)
        )

    def penalty(self, coefficients: ndarray) -> float:
        return sum(penalty(coefficients).value for penalty in self.penalties)

    def usable_space(self, exact: Moments | None, kept: ndarray | None = None) -> Space:
        """The space of the kept columns, less those that earlier ones explain in the data."""
        space = self.held.space(kept)
        if self.penalties:
            return space
        single = slice(int(space.kept.sum()))
        classes = self.held.model.family.width

        def dependent(gram: ndarray) -> ndarray:
            return dependent_columns(space.restrict(np.kron(np.eye(classes), gram))[single, single])

        found = dependent(self.held.shape)
        if found.any() and exact is not None:
            # Columns may differ only in rows that the sample lacks. The last sums are never indefinite.
            gram = exact.grams[len(exact.grams) // 2 if self.needs.information else 0]
            size = np.median(np.abs(gram.diagonal()) / self.held.scale**2) or 1.0
            found &= dependent(self.held.shape + gram / max(size, abs(gram[0, 0]) / self.held.scale[0] ** 2))
        if not found.any():
            return space
        usable = space.kept.copy()
        usable[np.flatnonzero(usable)[found]] = False
        return self.held.space(usable)

    def weighted(self, space: Space, guess: ndarray | None = None) -> Solution | None:
        """Minimise the weighted loss of the sample."""
        held, objective = self.held, self.objective()
        starts = [held.project(start, space) for start in ([] if guess is None else [guess]) + [held.null]]
        losses = [held.terms(start).loss @ held.total_weight for start in starts]
        start = starts[int(np.argmin(np.nan_to_num(losses, nan=np.inf)))]
        found = [minimise(objective, start, space, held.unit)]
        if guess is None and not held.model.family.canonical:
            # The loss need not be convex, and a few far rows can make a second minimum near the start.
            central = replace(objective, weight=objective.weight * held.nearness**4)
            if (other := minimise(central, start, space, held.unit, rough=True)) is not None:
                found.append(minimise(objective, other.coefficients, space, held.unit))
        return self.vetted(min(filter(None, found), key=lambda each: each.point.value, default=None), space)

    def vetted(self, solution: Solution | None, space: Space) -> Solution | None:
        """Also mark the coefficients whose curvature is mere rounding, or is about to vanish."""
        held, family = self.held, self.held.model.family
        if solution is None or self.penalties or not (family.bounds or family.has_classes):
            return solution
        inverse = space.embed(solution.factor.inverse)
        variances, squares = space.variances(inverse), np.tile(held.scale**2, family.width)
        if not family.link.unitless:
            if (fleeting := family.fleeting(held.terms(solution.coefficients))) is None:
                return solution
            gram = held.rows.matrix.grams(fleeting * held.total_weight)[0]
            lost = sandwich_diagonal(space.to_user(inverse), gram) > 0.5 * variances
            return replace(solution, diverging=solution.diverging | lost)
        curvature = (solution.point.hessian.diagonal() / squares).max()
        least = max(_UNINFORMED / held.unit(solution.point.value), _LOST_IN_ROUNDING / curvature)
        if (variances * squares).max() < least:
            return solution
        shape = np.kron(np.eye(family.width), held.shape)
        from_one_row = space.variances(space.embed(Factor(space.restrict(shape)).inverse))
        return replace(solution, diverging=solution.diverging | (variances > least * from_one_row))


class Expansion:
    """The exact moments at an anchor, beside the sample's own."""

    def __init__(self, problem: Problem, anchor: Anchor, exact: Moments) -> None:
        held = problem.held
        self.problem, self.anchor, self.exact = problem, anchor, exact
        self.terms: RowTerms = row_terms(held.model, held.rows, anchor, problem.needs)
        self.hessian = assemble(exact.grams, held.model.family.width)

    @cached_property
    def sampled(self) -> Point:
        held, terms = self.problem.held, self.terms
        gradients, grams = held.rows.matrix.sums(terms.slope * held.weight, terms.curvature * held.weight)
        return Point(terms.loss @ held.weight, gradients.ravel(), assemble(grams, len(gradients)))

    @cached_property
    def correction(self) -> Quadratic:
        """What turns the weighted loss into the anchored one."""
        value, gradient, hessian = self.sampled
        gap = Point(self.exact.loss - value, self.exact.gradient - gradient, self.hessian - hessian)
        return Quadratic(self.anchor.coefficients, gap)

    @cached_property
    def stray(self) -> int:
        """Wild rows that the sample does not hold whole. Nothing is known of their loss."""
        wild = self.terms.wild
        return self.exact.wild - (0 if wild is None else int((wild & ~self.problem.variance.random).sum()))

    @cached_property
    def value(self) -> float:
        """The full-data objective at the anchor; infinite if any row's loss is unknown or undefined."""
        held, wild = self.problem.held, self.terms.wild
        value = self.exact.loss + self.problem.penalty(self.anchor.coefficients)
        if wild is not None:
            rows = wild & ~self.problem.variance.random
            value += held.terms(self.anchor.coefficients).loss[rows] @ held.total_weight[rows]
        return float(value) if np.isfinite(value) and self.stray <= 0 else np.inf

    @cached_property
    def local(self) -> Point:
        """The full-data objective's quadratic model at the anchor."""
        gradient, hessian = self.exact.gradient, self.hessian
        for penalty in self.problem.penalties:
            point = penalty(self.anchor.coefficients)
            gradient, hessian = gradient + point.gradient, hessian + point.hessian
        return Point(self.value, gradient, hessian)

    def newton_step(self, space: Space) -> tuple[ndarray, float]:
        """The quadratic model's minimum in a space, and its squared distance from the anchor."""
        _, gradient, hessian = self.local
        centre = self.anchor.coefficients
        inside = self.problem.held.project(centre, space)
        pull = space.restrict(gradient + hessian @ (inside - centre))
        target = inside - space.embed(Factor(space.restrict(hessian)).solve(pull))
        return target, abs(float((target - centre) @ hessian @ (target - centre)))

    def anchored(self, space: Space, start: ndarray | None = None, rough: bool = False) -> Solution | None:
        """None where the anchored loss has no minimum near the anchor."""
        held = self.problem.held
        start = held.project(self.anchor.coefficients, space) if start is None else start
        # A loss is never negative, so an estimate of it that falls far below zero is running away.
        least = -1e-6 * abs(self.exact.loss) - 1e-3 * held.unit(self.exact.loss)
        objective = self.problem.objective(self.correction)
        rules: dict[str, Any] = {"iterations": _ANCHORED_ITERATIONS, "least_value": least, "rough": rough}
        return self.problem.vetted(minimise(objective, start, space, held.unit, **rules), space)

    def cautious(self, space: Space, *extra: Quadratic) -> ndarray | None:
        """A step that is safe from any anchor: the minimum of a convex upper model of the anchored loss."""
        held = self.problem.held
        value, gradient, gap = self.correction.at_centre
        metric = space.restrict(self.hessian + self.sampled.hessian)
        scale = np.sqrt(np.maximum(np.abs(metric.diagonal()), 1e-300))
        values, vectors = linalg.eigh(metric / scale / scale[:, None])
        # In coordinates where the two Hessians add up to the identity, keep the gap's positive part.
        root = np.sqrt(np.maximum(np.abs(values), 1e-14))
        forward, backward = vectors / root / scale[:, None], vectors * root * scale[:, None]
        excess, directions = linalg.eigh(forward.T @ space.restrict(gap) @ forward)
        half = backward @ directions * np.sqrt(np.maximum(excess, 0) + 0.5 * _PROXIMITY)
        inside = held.project(self.anchor.coefficients, space)
        convex = Quadratic(inside, Point(value, gradient, space.lift(half @ half.T)))
        objective = self.problem.objective(convex, *extra)
        starts = [inside, held.project(held.null, space)]
        values = np.array([point.value if (point := objective(start)) else np.inf for start in starts])
        solution = minimise(objective, starts[int(values.argmin())], space, held.unit)
        return None if solution is None else solution.coefficients
