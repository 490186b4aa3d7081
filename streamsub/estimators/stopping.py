"""The stopping rule: whether an anchored estimate can stand for the full-data fit, and if not, which
groups of chunks are to blame.

The first criteria are sampling errors, which the sample estimates. A sample that missed the rows that matter
would also miss their variance, so the others rest on exact sums and exact bounds.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.compact import Square, row_products
from streamsub.estimators.estimate import Estimate
from streamsub.estimators.unseen import far_row_errors, unseen_level_errors, unseen_move_errors, unseen_steps
from streamsub.estimators.variance_errors import VarianceErrors
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.linear_algebra import TINY

EXACT_TOLERANCE = 1e-6  # about where Newton stops
# The relative sampling error of a standard error is held to this share of the tolerance. At the usual
# tolerance, standard errors are then within 2% by four of their own standard deviations.
_ERROR_OF_ERRORS = 0.05
# Tolerances below these cannot be told from rounding, and from where Newton stops.
_ROUNDING, _NEWTON_PRECISION = 1e-9, 1e-6
# Five digits of a standard error are more than its own uncertainty, and further ones cost a whole read. That
# of so few rows takes a tenth of a second.
_FIVE_DIGITS, _SEVEN_DIGITS, _FEW_ROWS = 5e-6, 1e-7, 500_000
_NO_DISPERSION = 1e-20  # a perfect fit, whose dispersion is rounding and has no relative error
# A sum keeps 16 digits, and a difference must keep seven more than the tolerance asks for.
_CANCELLATION = 1e9
_ROUNDED_SQUARES = 1e-24  # residuals of 1e-12 of the fitted values are rounding, wherever the anchor is
# The worst coefficients are traced to the groups one by one. Any others are traced together, in a few sums
# with random signs.
_TRACED, _TRACED_SUMS = 32, 4
_AIM = 0.5  # of the allowed variance, for what is not read again, so that one more read is enough

# Each row's weighted share of the error in some further figure, over the error that is allowed.
Figure = Callable[[Estimate], ndarray]
_Loads = tuple[str, ndarray]  # after the purpose of a read that would lower them


def aic_within(allowed: float) -> Figure | None:
    return (lambda estimate: estimate.aic_remainders / allowed) if allowed < np.inf else None


class Unmet(NamedTuple):
    purpose: str  # of the next read
    stale: ndarray  # for each group, whether to read it


def unmet_criterion(estimate: Estimate, tolerance: float, figure: Figure | None = None) -> Unmet | None:
    control = estimate.control
    if control is None:
        return Unmet("carry on from a better estimate", np.ones(1, bool))
    unmet, failed = None, []
    for purpose, loads in _criteria(estimate, control, tolerance, figure):
        if (failing := ~(loads.sum(axis=1) <= 1)).any():
            failed.append(loads[failing])
            unmet = Unmet(unmet.purpose if unmet else purpose, _heaviest(np.vstack(failed)))
            if unmet.stale.all():  # the other criteria can ask for no more
                break
    return unmet


def unmet_sampling_error(estimate: Estimate, control: ControlVariate, tolerance: float) -> Unmet | None:
    """By the first criterion alone."""
    purpose, loads = _sampling_loads(estimate, control, tolerance)
    return Unmet(purpose, _heaviest(loads)) if len(loads) else None


def _sampling_loads(estimate: Estimate, control: ControlVariate, tolerance: float) -> _Loads:
    worst = estimate.relative_errors.max()
    purpose = "lower the sampling error" + (f", now {worst:.2g} standard errors" if worst < np.inf else "")
    ratios = estimate.relative_errors / max(tolerance, _ROUNDING)
    return purpose, _traced(control, ratios, estimate.bread, estimate.gradient_errors)


def _heaviest(loads: ndarray) -> ndarray:
    """Few groups without which every row of the loads is well within its bound of 1."""
    stale, loads = np.array(~(loads <= 1).all(axis=0)), np.nan_to_num(loads, nan=0.0, posinf=0.0)
    while (over := loads @ ~stale > _AIM).any():
        stale[np.argmax(loads[over].sum(axis=0) * ~stale)] = True
    return stale


def _criteria(
    estimate: Estimate, control: ControlVariate, tolerance: float, figure: Figure | None
) -> Iterator[_Loads]:
    """Each with loads as (figures, groups): the groups' shares of a squared error over the allowed one."""
    yield (
        "take in the rows that lie far from the last estimate",
        np.where(control.unaccounted, np.inf, 0.0)[None],
    )
    if tolerance == np.inf:
        return
    quadratic, allowed = estimate.inputs.model.family.quadratic, max(tolerance, _NEWTON_PRECISION)
    # A standard error is the root of a variance, so its relative error is half as large.
    finest = _SEVEN_DIGITS if control.design.weight.sum() < _FEW_ROWS else _FIVE_DIGITS
    relative = 2 * max(_ERROR_OF_ERRORS * allowed, finest)
    unseen = () if quadratic else (unseen_level_errors, unseen_move_errors, far_row_errors, unseen_steps)
    _ = estimate.shares, estimate.bread  # all need them, and two threads would each work them out
    costly = control.design.side_by_side(
        lambda: _sampling_loads(estimate, control, tolerance),
        lambda: ("make the standard errors more precise", _variance_loads(estimate, control, relative)),
        *(partial(_unseen_loads, errors, estimate, control, allowed) for errors in unseen),
    )
    yield next(costly)
    if quadratic and allowed < 1 and _lost_digits(estimate, control, allowed):
        yield "reach full precision", np.full((1, len(control.expansion.groups)), np.inf)
    yield next(costly)
    if estimate.pearson_remainders is not None and estimate.dispersion > _NO_DISPERSION:
        shares = estimate.pearson_remainders / (estimate.dispersion * estimate.inputs.count * relative)
        yield (
            "make the dispersion more precise",
            _total_loads(estimate, control, estimate.inputs.residuals(shares)),
        )
    yield from costly
    if figure is not None:
        yield "tell the models' AICs apart", _total_loads(estimate, control, figure(estimate))


def _unseen_loads(
    errors: Callable[[Estimate, ControlVariate], ndarray],
    estimate: Estimate,
    control: ControlVariate,
    allowed: float,
) -> _Loads:
    return "confirm what rests on rows that the sample lacks", (errors(estimate, control) / allowed) ** 2


def _shared_out(control: ControlVariate, load: float, squares: ndarray) -> ndarray:
    """A load, among the groups as these squares of their drawn rows are."""
    shares = control.by_group(squares * ~control.certain) + TINY
    return load * shares / shares.sum()


def _total_loads(estimate: Estimate, control: ControlVariate, shares: ndarray) -> ndarray:
    return _shared_out(control, estimate.inputs.variance.of_total(shares), shares**2)[None]


def _traced(
    control: ControlVariate, ratios: ndarray, bread: Square, squares: Callable[[ndarray], ndarray]
) -> ndarray:
    """Loads for the coefficients whose errors are these multiples of the allowed ones.

    `squares` gives each row's share of such an error's variance, from x times the coefficient's row of H⁻¹.
    """
    failing = np.flatnonzero(~(ratios <= 1))
    if len(failing):
        # Those that are close would fail next.
        failing = np.flatnonzero(~(ratios**2 <= _AIM))
    failing = failing[np.argsort(-ratios[failing], kind="stable")]
    worst, others = failing[:_TRACED], failing[_TRACED:]
    vectors, loads = list(bread[worst]), list(ratios[worst] ** 2)
    if len(others):
        signs = np.zeros((_TRACED_SUMS, len(ratios)))
        signs[:, others] = np.random.default_rng(0).choice([-1.0, 1.0], (_TRACED_SUMS, len(others)))
        signs[:, others] *= ratios[others] / np.sqrt(row_products(bread, bread)[others])
        vectors += list(signs @ bread)
        loads += [ratios[others[0]] ** 2] * _TRACED_SUMS
    matrix = control.design.rows.matrix
    found = [
        _shared_out(control, load, squares(matrix.times(vector.reshape(-1, matrix.width))))
        for vector, load in zip(vectors, loads, strict=True)
    ]
    return np.array(found).reshape(len(found), len(control.expansion.groups))


def _lost_digits(estimate: Estimate, control: ControlVariate, tolerance: float) -> bool:
    """Whether the loss is a small difference of large numbers, and could be less so."""
    floor = _ROUNDED_SQUARES * float(estimate.shares.eta[0] ** 2 @ control.design.total_weight)
    summed = sum(each.moments.about(each.anchors[0]).loss for each in control.expansion.groups.values())
    return summed > max(_CANCELLATION * tolerance * estimate.loss, floor)


def _variance_loads(estimate: Estimate, control: ControlVariate, allowed: float) -> ndarray:
    """For the relative sampling errors of the coefficients' variances."""
    errors = VarianceErrors(estimate, control)
    rough, doubtful = errors.rough(allowed)
    # The largest of many rough errors is too high, and a read costs more than a few exact ones.
    if len(doubtful) <= _TRACED and np.isfinite(rough).all():
        exact = control.design.rows.matrix.share(errors.by_group, doubtful.tolist())
        return np.reshape(exact, (len(doubtful), len(control.expansion.groups))) / allowed**2
    sizes = errors.row_sizes
    return _traced(
        control, rough / allowed, estimate.bread, lambda along: sizes * (along**2).sum(axis=0) ** 2
    )
