"""Moving the anchor and reading again, until the anchored fit can stand for the full-data fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import linalg

from streamsub.design.compact import Compact, Square
from streamsub.errors import FitError
from streamsub.estimators import separation
from streamsub.estimators.estimate import Estimate
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.rereads import Fitting, Reread
from streamsub.estimators.stopping import Figure, Unmet, unmet_criterion, unmet_sampling_error
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.linear_algebra import SINGULAR, TINY, Cholesky
from streamsub.objective.loss import Quadratic, split_absolute
from streamsub.objective.moments import MomentSums
from streamsub.objective.set_aside import SetAside
from streamsub.objective.subspace import Subspace
from streamsub.sampling.boundary import BoundaryRows
from streamsub.solvers.newton import NEGLIGIBLE, Solution
from streamsub.solvers.proximal import Curvature, minimise_quadratic

_MOST_READS = 30  # IRLS is given 25 in R
# Nearly every fit needs under three, and only a whole read gives a loss to check a step by.
_PARTIAL_READS = 5
# A whole read that leaves no linear predictor a longer move is the last. Two head starts, each of this share
# of the groups, cost a quarter of the read that they may save.
_SHORT_MOVE, _HEAD_STARTS, _FEW_GROUPS = 1e-4, 2, 1 / 8
_FINE, _COARSE = 1e-3, 0.1  # tolerances: one that no group meets at its first anchor, and the usual one
_FAR = 0.3  # in units of the linear predictor: a remainder is then a sixth of the gradient's change
_ITERATIONS = 60  # an anchored loss that needs more has no minimum near the anchor
_BELOW_ZERO = 1e-6  # of the exact loss: how far rounding can take an estimate of it below zero
_ROUNDING = 1e-11  # of the loss, between two reads
# In squared standard errors: a hundredth of one, and a step short enough that only separation is left.
_SAME_POINT, _LITTLE_LEFT = 1e-4, 5.0
# Under separation each Newton step multiplies a variance by about e, so several are taken at once.
_GROWING, _LEAP = 1.8, 12.0
_NEWTON_REACH = 25  # squared standard errors, within which the exact sums alone give the better step
_NOISY_STEP = 0.1  # of a step's squared length: with more sampling variance, it is not to be trusted
_PROXIMITY = 0.05  # of the mean of both Hessians, added so that the upper model is strictly convex
# The customary safeguards of a line search by interpolation, and the step where there is no parabola.
_SHORTER, _BLIND_STEP = (0.1, 0.5), 0.3


def refine(
    inputs: FitInputs,
    control: ControlVariate,
    space: Subspace,
    tolerance: float,
    figure: Figure | None = None,
    by_group: bool = True,
    calibrate: bool = True,
) -> Fitting[Estimate]:
    """Read the stale groups again or, where that does not settle it, everything, with a line search."""
    design, aside = inputs.design, inputs.set_aside(space)
    growing, reads, at_edge = np.zeros(inputs.model.parameters, bool), 0, False

    def read(target: ndarray, stale: ndarray, purpose: str) -> Fitting[ControlVariate]:
        nonlocal reads, inputs, control, at_edge
        if (reads := reads + 1) > _MOST_READS:
            raise _no_convergence(space, growing, purpose)
        expansion, pushed = control.expansion, design.anchor(target + aside.push)
        again = np.isin(expansion.group_of, np.array(list(expansion.groups))[stale])
        group_of = {
            index: int(expansion.group_of[index]) * by_group for index in np.flatnonzero(again).tolist()
        }
        sums = MomentSums(inputs.model, pushed, inputs.covariance.wanted, group_of)
        at_edge |= bool(control.unaccounted.any()) and not inputs.model.family.link.unitless
        boundary = [BoundaryRows(inputs.model, pushed)] if at_edge and inputs.joined else []
        yield Reread([sums, *boundary], group_of, purpose)
        if boundary and inputs.joined and (rows := boundary[0].sample()):
            # Only those of the chunks that this fit asked for have a known point of expansion.
            inputs = inputs.joined(rows.take(np.flatnonzero(again[rows.chunk])))
            control = inputs.control_variate(expansion := expansion.with_rows(inputs.design))
        moved = inputs.control_variate(
            expansion.revised(sums, replace(pushed, coefficients=target), inputs.design, inputs.chunk)
        )
        at_edge |= bool(moved.unaccounted.any()) and not inputs.model.family.link.unitless
        return moved

    while True:
        if calibrate:
            inputs = inputs.calibrated(control.expansion)
            control = (
                inputs.control_variate(control.expansion) if inputs.design is not control.design else control
            )
        solution = solve_anchored(inputs, control, space)
        estimate = None if solution is None else Estimate(inputs, space, solution, control)
        unmet = None if estimate is None else _first_unmet(estimate, tolerance, figure, by_group)
        if estimate is not None and unmet is None:
            return estimate
        partial = by_group and reads < _PARTIAL_READS
        target = _next_anchor(
            inputs, control, space, estimate, partial and unmet is not None and not unmet.stale.all()
        )
        purpose, stale = unmet or ("carry on from a better estimate", _far_from(control, target))
        del estimate  # whose arrays would be held beside the readers'
        if partial and stale.any() and not stale.all():
            control = yield from read(target, stale, purpose)
            continue
        centre, scale = design.project(control.centre, space), design.loss_scale(control.exact.loss)
        if growing.any() and control.newton_step(space, *aside.pinned_at(centre))[1] < _LITTLE_LEFT * scale:
            leap = (_LEAP - 1) * (space.to_user(target - centre) * growing).reshape(-1, inputs.model.width)
            target = target + (inputs.model.to_internal @ leap.T).T.ravel()
        # An anchor outside the subspace, which a candidate model may start from, is no standard for its loss.
        shift = centre - control.centre
        within = (
            control.expansion.uniform and abs(shift @ control.exact.hessian @ shift) <= _SAME_POINT * scale
        )
        while True:
            moved = yield from read(target, np.ones(len(stale), bool), purpose)
            if not within or _no_worse(moved, control, scale):
                break
            purpose = "try a shorter step"
            target = centre + _shorter(control, moved, target - centre) * (target - centre)
        growing = (~aside.diverging & (not inputs.penalty.selects)) & (
            _variances(moved, space, aside) > _GROWING * _variances(control, space, aside)
        )
        control = moved


def _first_unmet(estimate: Estimate, tolerance: float, figure: Figure | None, by_group: bool) -> Unmet | None:
    """A fine tolerance needs every group read at a good estimate. Where the stalest few hold most of the
    error, reading those first can save a whole read."""
    control = estimate.control
    if (
        by_group
        and tolerance < _FINE
        and control is not None
        and len(control.expansion.rereads) < _HEAD_STARTS
    ):
        moves = np.sqrt(estimate.sampling_covariance.diagonal()) * np.resize(
            control.design.scale, len(estimate.judged)
        )
        if moves[estimate.judged].max(initial=0.0) > _SHORT_MOVE * estimate.unit:
            unmet = unmet_sampling_error(estimate, control, min(_COARSE, estimate.relative_errors.max() / 2))
            if unmet is not None and unmet.stale.mean() <= _FEW_GROUPS:
                return unmet
    return unmet_criterion(estimate, tolerance, figure)


def _far_from(control: ControlVariate, target: ndarray) -> ndarray:
    """The groups whose rows move so far, in the root mean square, that their quadratic fails."""
    design, groups = control.design, control.expansion.groups.values()
    curvature = np.abs(control.expanded.curvature[0]) @ design.weight / len(groups)
    moved = np.array([abs(each.moments.about(target).moved[0]) for each in groups])
    return (control.unaccounted > 0) | ~(moved < curvature * (_FAR * design.unit(control.expansion.eta)) ** 2)


def solve_anchored(
    inputs: FitInputs, control: ControlVariate, space: Subspace, start: ndarray | None = None
) -> Solution | None:
    """None where the anchored loss has no minimum near the anchor."""
    start = inputs.design.project(control.centre, space) if start is None else start
    # A loss is never negative, so an estimate of it that falls far below zero is running away.
    least = -_BELOW_ZERO * abs(control.exact.loss) - NEGLIGIBLE * inputs.design.loss_scale(control.exact.loss)
    objective = inputs.objective(space, control.centre, control.correction)
    rules: dict[str, Any] = {"iterations": _ITERATIONS, "least_value": least}
    solution = inputs.checked(inputs.solve(objective, start, space, **rules), space)
    if inputs.is_stalled(solution):
        return inputs.better(solution, objective, inputs.central_fit(space, start), space, **rules)
    return solution


def majorization_step(inputs: FitInputs, control: ControlVariate, space: Subspace) -> ndarray | None:
    """A step that is safe from any anchor: the minimum of a convex upper model of the anchored loss.

    The correction's Hessian is the exact one less the sample's. Its positive part lies above it.
    """
    gap = control.correction.at_centre.hessian
    metric = space.restrict(control.exact.hessian + control.sampled.hessian)
    if isinstance(metric, Compact):
        # Eigenvectors would be dense. The sample's Hessian is the negative part, so the exact one lies above.
        return _minimum(inputs, control, space, control.exact.hessian)
    scale = np.sqrt(np.maximum(np.abs(metric.diagonal()), TINY))
    values, vectors = linalg.eigh(metric / scale / scale[:, None])
    # The positive part is taken in coordinates where the two Hessians add up to the identity.
    root = np.sqrt(np.maximum(np.abs(values), SINGULAR))
    forward, backward = vectors / root / scale[:, None], vectors * root * scale[:, None]
    excess, directions = linalg.eigh(forward.T @ space.restrict(gap) @ forward)
    half = backward @ directions * np.sqrt(np.maximum(excess, 0) + 0.5 * _PROXIMITY)
    return _minimum(inputs, control, space, space.lift(half @ half.T))


def _minimum(inputs: FitInputs, control: ControlVariate, space: Subspace, hessian: Square) -> ndarray | None:
    """Of the anchored loss, with another Hessian in the correction."""
    design, inside = inputs.design, inputs.design.project(control.centre, space)
    upper = Quadratic(inside, control.correction.at_centre._replace(hessian=hessian))
    objective = inputs.objective(space, control.centre, upper)
    starts = [inside, design.project(design.null, space)]
    values = np.array([point.value if (point := objective(start)) else np.inf for start in starts])
    solution = inputs.solve(objective, starts[int(values.argmin())], space)
    return None if solution is None else solution.coefficients


def _next_anchor(
    inputs: FitInputs, control: ControlVariate, space: Subspace, estimate: Estimate | None, partial: bool
) -> ndarray:
    if estimate is not None:
        step = estimate.coefficients - control.centre
        length = max(step @ estimate.solution.point.hessian @ step, inputs.design.loss_scale(estimate.loss))
        if partial or estimate.optimism <= _NOISY_STEP * length:
            return estimate.coefficients
    rough = inputs.calibrated(control.expansion, rough=True)
    if rough.calibration is not None:
        solution = solve_anchored(rough, rough.control_variate(control.expansion), space)
        if solution is not None and not solution.diverging.any():
            return solution.coefficients
    newton, distance = _newton_step(inputs, control, space)
    if control.expansion.uniform and distance < _NEWTON_REACH * inputs.design.loss_scale(control.exact.loss):
        return newton
    return newton if (safe := majorization_step(inputs, control, space)) is None else safe


def _newton_step(inputs: FitInputs, control: ControlVariate, space: Subspace) -> tuple[ndarray, float]:
    """From the exact sums alone, with its squared length."""
    if (absolute := split_absolute(inputs.penalties)[1]) is None:
        return control.newton_step(space, *inputs.set_aside(space).pinned_at(control.centre))
    (hessian,), own = Curvature.of(control.local, absolute), absolute.to_own @ control.centre
    step = (
        minimise_quadratic(hessian, absolute.to_internal_t @ control.local.gradient, own, absolute.weights)
        - own
    )
    return control.centre + absolute.to_internal @ step, float(step @ hessian @ step)


def _no_worse(moved: ControlVariate, before: ControlVariate, scale: float) -> bool:
    if not np.isfinite(before.local.value):
        return bool(moved.unaccounted.sum() <= before.unaccounted.sum())
    return moved.local.value <= before.local.value + NEGLIGIBLE * scale + _ROUNDING * abs(before.local.value)


def _shorter(before: ControlVariate, moved: ControlVariate, step: ndarray) -> float:
    """Where the parabola through the two exact losses is lowest, as a share of the step."""
    slope, rise = float(before.local.gradient @ step), moved.local.value - before.local.value
    if not np.isfinite(rise) or slope >= 0:
        return _BLIND_STEP
    return float(np.clip(-slope / (2 * (rise - slope)), *_SHORTER))


def _variances(control: ControlVariate, space: Subspace, aside: SetAside) -> ndarray:
    hessian = sum(
        (pin(control.centre).hessian for pin in aside.pinned_at(control.centre)), control.local.hessian
    )
    return space.variances(space.embed(Cholesky(space.restrict(hessian)).inverse))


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
