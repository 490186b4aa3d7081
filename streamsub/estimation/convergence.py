"""The check: move the anchor and read again until the anchored fit can stand for the full-data fit."""

from collections.abc import Generator

import numpy as np
from numpy import ndarray

from streamsub.errors import FitError, listing
from streamsub.estimation.estimate import Estimate
from streamsub.estimation.linear_algebra import Factor
from streamsub.estimation.problem import Expansion
from streamsub.estimation.space import Space
from streamsub.sampling.moments import Anchor, Moments

MOST_READS = 30
_LEAP = 4.0
_LITTLE_LEFT = 5.0  # squared standard errors

# Yields each anchor that it needs exact moments for, and why; returns the estimate.
Refinement = Generator[tuple[Anchor, str], Moments, Estimate]


def refine(expansion: Expansion, space: Space, tolerance: float, for_aic: bool = False) -> Refinement:
    problem = expansion.problem
    growing = np.zeros(problem.held.model.parameters, bool)
    reads = 0
    while True:
        solution = expansion.anchored(space)
        estimate = None if solution is None else Estimate(problem, space, solution, expansion)
        reason = "carry on from a better estimate" if estimate is None else estimate.shortcoming(tolerance)
        if estimate is not None and reason is None:
            return check_separation(estimate, for_aic)
        centre = problem.held.project(expansion.anchor.coefficients, space)
        target = _next_anchor(expansion, space, estimate)
        unit = problem.held.unit(expansion.exact.loss)
        if growing.any() and expansion.newton_step(space)[1] < _LITTLE_LEFT * unit:
            # Little is left to gain and variances keep growing: that is separation, where Newton crawls.
            target = centre + _LEAP * (target - centre)
        # An anchor outside the space, which a candidate model may start from, is no standard for its loss.
        shift = centre - expansion.anchor.coefficients
        within = abs(shift @ expansion.hessian @ shift) <= 1e-4 * unit
        while True:
            if (reads := reads + 1) > MOST_READS:
                raise _no_convergence(space, growing, str(reason))
            anchor = problem.held.anchor(target)
            moved = Expansion(problem, anchor, (yield anchor, str(reason)))
            if not within or _no_worse(moved, expansion, unit):
                break
            reason = "try a shorter step"
            target = centre + _shorter(expansion, moved, target - centre) * (target - centre)
        growing = _variances(moved, space) > 1.8 * _variances(expansion, space)
        expansion = moved


def check_separation(estimate: Estimate, for_aic: bool = False) -> Estimate:
    """The estimate, if any effect has a finite value. An AIC needs only that some rows are not separated."""
    if for_aic and estimate.loss > 0.1 * estimate.problem.held.unit(estimate.loss):
        return estimate
    model, diverging = estimate.space.model, estimate.diverging
    effects = np.array([bool(model.formula.terms[term]) for term in model.layout.terms]) & estimate.space.kept
    if diverging.any() and not (np.tile(effects, model.family.width) & ~diverging).any():
        raise FitError(
            f"Separation: the data is fitted ever better as {names_of(estimate.space, diverging)} grow "
            "without bound, so they have no estimate. Add a penalty with --ridge, or drop the separating "
            "term."
        )
    return estimate


def names_of(space: Space, chosen: ndarray) -> str:
    """The user's names of the columns that are chosen for any class."""
    model = space.model
    return listing(np.array(model.layout.names)[chosen.reshape(-1, model.width).any(axis=0)], 12)


def _next_anchor(expansion: Expansion, space: Space, estimate: Estimate | None) -> ndarray:
    if estimate is not None:
        step = estimate.coefficients - expansion.anchor.coefficients
        noise = np.vdot(estimate.inverse, estimate.gradient_variance)
        unit = expansion.problem.held.unit(estimate.loss)
        if noise <= max(0.1 * step @ estimate.solution.point.hessian @ step, 0.1 * unit):
            return estimate.coefficients
    cautious = expansion.cautious(space)
    return expansion.newton_step(space)[0] if cautious is None else cautious


def _no_worse(moved: Expansion, before: Expansion, unit: float) -> bool:
    if not np.isfinite(before.value):
        return moved.stray <= before.stray or moved.stray <= 0
    return moved.value <= before.value + 1e-3 * unit + 1e-11 * abs(before.value)


def _shorter(before: Expansion, moved: Expansion, step: ndarray) -> float:
    """Where the parabola through the two exact losses is lowest, as a share of the step."""
    slope = float(before.local.gradient @ step)
    if not np.isfinite(moved.value - before.value) or slope >= 0:
        return 0.3
    return float(np.clip(-slope / (2 * (moved.value - before.value - slope)), 0.1, 0.5))


def _variances(expansion: Expansion, space: Space) -> ndarray:
    return space.variances(space.embed(Factor(space.restrict(expansion.local.hessian)).inverse))


def _no_convergence(space: Space, growing: ndarray, reason: str) -> FitError:
    if growing.any():
        return FitError(
            f"No convergence in {MOST_READS} reads: {names_of(space, growing)} keep growing, which points to "
            "separation. Add a penalty with --ridge, or drop the separating term."
        )
    return FitError(
        f"The tolerance was not met in {MOST_READS} reads: more were needed to {reason}. Try a larger "
        "--size, the family's usual link, or --ridge."
    )
