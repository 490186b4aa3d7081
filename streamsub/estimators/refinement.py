"""Moving the anchor and reading again, until the anchored fit can stand for the full-data fit."""

import numpy as np
from numpy import ndarray
from scipy import linalg

from streamsub.errors import FitError
from streamsub.estimators import separation
from streamsub.estimators.estimate import Estimate
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.rereads import Fitting, Reread
from streamsub.estimators.stopping import unmet_criterion
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.linear_algebra import SINGULAR, TINY, Cholesky
from streamsub.objective.loss import Point, Quadratic
from streamsub.objective.moments import MomentSums
from streamsub.objective.subspace import Subspace
from streamsub.solvers.newton import NEGLIGIBLE, Solution

_MOST_READS = 30  # IRLS is given 25 in R
_ITERATIONS = 60  # an anchored loss that needs more has no minimum near the anchor
_BELOW_ZERO = 1e-6  # of the exact loss: how far rounding can take an estimate of it below zero
_ROUNDING = 1e-11  # of the loss, between two reads
# In squared standard errors: a hundredth of one, and a step short enough that only separation is left.
_SAME_POINT, _LITTLE_LEFT = 1e-4, 5.0
# Under separation each Newton step multiplies a variance by about e, so several are taken at once.
_GROWING, _LEAP = 1.8, 4.0
_NOISY_STEP = 0.1  # of a step's squared length: with more sampling variance, it is not to be trusted
_PROXIMITY = 0.05  # of the mean of both Hessians, added so that the upper model is strictly convex
# The customary safeguards of a line search by interpolation, and the step where there is no parabola.
_SHORTER, _BLIND_STEP = (0.1, 0.5), 0.3


def refine(
    inputs: FitInputs, control: ControlVariate, space: Subspace, tolerance: float
) -> Fitting[Estimate]:
    design, growing, reads = inputs.design, np.zeros(inputs.model.parameters, bool), 0
    while True:
        solution = solve_anchored(inputs, control, space)
        estimate = None if solution is None else Estimate(inputs, space, solution, control)
        purpose = (
            "carry on from a better estimate" if estimate is None else unmet_criterion(estimate, tolerance)
        )
        if estimate is not None and purpose is None:
            return estimate
        centre = design.project(control.anchor.coefficients, space)
        target, scale = _next_anchor(inputs, control, space, estimate), design.loss_scale(control.exact.loss)
        if growing.any() and control.newton_step(space)[1] < _LITTLE_LEFT * scale:
            target = centre + _LEAP * (target - centre)
        # An anchor outside the subspace, which a candidate model may start from, is no standard for its loss.
        shift = centre - control.anchor.coefficients
        within = abs(shift @ control.hessian @ shift) <= _SAME_POINT * scale
        while True:
            if (reads := reads + 1) > _MOST_READS:
                raise _no_convergence(space, growing, str(purpose))
            sums = MomentSums(inputs.model, design.anchor(target), inputs.covariance.wanted)
            yield Reread(sums, str(purpose))
            moved = inputs.control_variate(sums.anchor, sums.total)
            if not within or _no_worse(moved, control, scale):
                break
            purpose = "try a shorter step"
            target = centre + _shorter(control, moved, target - centre) * (target - centre)
        growing = _variances(moved, space) > _GROWING * _variances(control, space)
        control = moved


def solve_anchored(
    inputs: FitInputs,
    control: ControlVariate,
    space: Subspace,
    start: ndarray | None = None,
    loose: bool = False,
) -> Solution | None:
    """None where the anchored loss has no minimum near the anchor."""
    start = inputs.design.project(control.anchor.coefficients, space) if start is None else start
    # A loss is never negative, so an estimate of it that falls far below zero is running away.
    least = -_BELOW_ZERO * abs(control.exact.loss) - NEGLIGIBLE * inputs.design.loss_scale(control.exact.loss)
    objective = inputs.objective(control.correction)
    return inputs.checked(
        inputs.solve(objective, start, space, iterations=_ITERATIONS, least_value=least, loose=loose), space
    )


def majorization_step(inputs: FitInputs, control: ControlVariate, space: Subspace) -> ndarray | None:
    """A step that is safe from any anchor: the minimum of a convex upper model of the anchored loss.

    The correction's Hessian is the exact one less the sample's. Its positive part lies above it.
    """
    design, (value, gradient, gap) = inputs.design, control.correction.at_centre
    metric = space.restrict(control.hessian + control.sampled.hessian)
    scale = np.sqrt(np.maximum(np.abs(metric.diagonal()), TINY))
    values, vectors = linalg.eigh(metric / scale / scale[:, None])
    # The positive part is taken in coordinates where the two Hessians add up to the identity.
    root = np.sqrt(np.maximum(np.abs(values), SINGULAR))
    forward, backward = vectors / root / scale[:, None], vectors * root * scale[:, None]
    excess, directions = linalg.eigh(forward.T @ space.restrict(gap) @ forward)
    half = backward @ directions * np.sqrt(np.maximum(excess, 0) + 0.5 * _PROXIMITY)
    inside = design.project(control.anchor.coefficients, space)
    objective = inputs.objective(Quadratic(inside, Point(value, gradient, space.lift(half @ half.T))))
    starts = [inside, design.project(design.null, space)]
    values = np.array([point.value if (point := objective(start)) else np.inf for start in starts])
    solution = inputs.solve(objective, starts[int(values.argmin())], space)
    return None if solution is None else solution.coefficients


def _next_anchor(
    inputs: FitInputs, control: ControlVariate, space: Subspace, estimate: Estimate | None
) -> ndarray:
    if estimate is not None:
        step = estimate.coefficients - control.anchor.coefficients
        length = max(step @ estimate.solution.point.hessian @ step, inputs.design.loss_scale(estimate.loss))
        if estimate.optimism <= _NOISY_STEP * length:
            return estimate.coefficients
    safe = majorization_step(inputs, control, space)
    return control.newton_step(space)[0] if safe is None else safe


def _no_worse(moved: ControlVariate, before: ControlVariate, scale: float) -> bool:
    if not np.isfinite(before.local.value):
        return moved.unaccounted <= max(before.unaccounted, 0)
    return moved.local.value <= before.local.value + NEGLIGIBLE * scale + _ROUNDING * abs(before.local.value)


def _shorter(before: ControlVariate, moved: ControlVariate, step: ndarray) -> float:
    """Where the parabola through the two exact losses is lowest, as a share of the step."""
    slope, rise = float(before.local.gradient @ step), moved.local.value - before.local.value
    if not np.isfinite(rise) or slope >= 0:
        return _BLIND_STEP
    return float(np.clip(-slope / (2 * (rise - slope)), *_SHORTER))


def _variances(control: ControlVariate, space: Subspace) -> ndarray:
    return space.variances(space.embed(Cholesky(space.restrict(control.local.hessian)).inverse))


def _no_convergence(space: Subspace, growing: ndarray, purpose: str) -> FitError:
    if growing.any():
        return FitError(
            f"No convergence in {_MOST_READS} reads: {space.names(growing)} keep growing, which points to "
            f"separation. {separation.ADVICE}"
        )
    return FitError(
        f"The tolerance was not met in {_MOST_READS} reads: more were needed to {purpose}. Try a larger "
        "--size, the family's usual link, or --ridge."
    )
