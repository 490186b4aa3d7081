"""What the rows that the sample lacks could do to the fit, from exact sums and bounds alone.

Each function gives errors in standard errors, as (figures, groups). For the usual losses the third derivative
is at most the second, so a row of curvature c whose linear predictor moves by m has a remainder whose
gradient is at most c (e^|m| - 1 - |m|) (Bach, "Self-Concordant Analysis for Logistic Regression", 2010).
"""

import numpy as np
from numpy import ndarray

from streamsub.design.layout import Block
from streamsub.estimators.estimate import Estimate
from streamsub.families.base import apply, own_pairs
from streamsub.objective.calibration import by_level
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.expansion import Reach
from streamsub.objective.linear_algebra import TINY, sandwich_diagonal

# Of an exact sum: a sample that shows less has too few of those rows to judge its own error there.
_LEAST_SEEN = 0.25
_BEYOND_THE_DRAWS = 2  # how much further than any drawn row a missed one is taken to move
_ROUNDING = 1e-9  # of the largest sum: a difference below this is no curvature


def _bend(estimate: Estimate, move: ndarray) -> ndarray:
    """The bound on a remainder's gradient, for each unit of curvature."""
    unit = estimate.unit / estimate.inputs.model.family.curvature_rate
    return unit * (np.expm1(units := np.abs(move) / unit) - units)


def _unseen(exact: ndarray, certain: ndarray, drawn: ndarray) -> ndarray:
    """The part of an exact sum that is left to the draws, where they show too little of it."""
    left = np.abs(exact - certain)
    return np.where(np.abs(drawn) < _LEAST_SEEN * left, left, 0.0)


def unseen_level_errors(estimate: Estimate, control: ControlVariate) -> ndarray:
    """Of each level, from its rows in a group that has drawn too few. Their mean move is known exactly."""
    model, design = estimate.inputs.model, control.design
    groups, predictors = len(control.expansion.groups), model.family.predictors
    errors = [np.zeros((0, groups))]
    if not model.layout.coded:
        return errors[0]
    moments = estimate.by_group
    diagonals = np.array([each.hessian.diagonal() for each in moments]).reshape(groups, predictors, -1)
    moves = np.array([each.moved[1] for each in moments]).reshape(groups, predictors, -1)
    own = own_pairs(predictors)
    matrix, padded = design.rows.matrix, model.layout.padded
    starts = (control.certain * groups + control.group) * padded
    for slot, block in enumerate(model.layout.coded):
        cell = starts + matrix.columns_of(slot)
        for k, curvature in enumerate(control.expanded.curvature[own] * design.weight):
            exact, move = (by_level(model, block, each[:, k]) for each in (diagonals, moves))
            drawn, certain = np.bincount(cell, curvature, 2 * groups * padded).reshape(2, groups, padded)
            unseen = _unseen(exact, certain, drawn) * (exact > _ROUNDING * diagonals[:, k].max())
            mean_move = np.divide(move, exact, out=np.zeros_like(move), where=unseen > 0)
            information = np.maximum(np.abs(exact).sum(axis=0), TINY) * estimate.loss_scale
            found = unseen * _bend(estimate, mean_move) / np.sqrt(information)
            errors.append(found.T[_judged_levels(estimate, block, k)])
    return np.vstack(errors)


def _judged_levels(estimate: Estimate, block: Block, predictor: int) -> ndarray:
    """The padded columns of a block of indicators whose rows have a finite fit."""
    model = estimate.inputs.model
    aside = [cell.number for cell in estimate.aside.cells if cell.factors == block.categorical]
    diverging = np.flatnonzero(estimate.solution.diverging.reshape(-1, model.width)[predictor])
    return np.setdiff1d(block.table[:0] if block.numeric else block.table, [*block.table[aside], *diverging])


def unseen_move_errors(estimate: Estimate, control: ControlVariate) -> ndarray:
    """From a group whose sum of curvature times squared move, known exactly, the sample does not show."""
    move = estimate.move
    shares = (apply(control.expanded.curvature, move) * move).sum(axis=0) * control.design.weight
    exact = np.array([each.moved[0] for each in estimate.by_group])
    unseen = _unseen(
        exact, control.by_group(shares * control.certain), control.by_group(shares * ~control.certain)
    )
    return (0.5 * unseen / estimate.unit * _leverage(estimate, control))[None]


def far_row_errors(estimate: Estimate, control: ControlVariate) -> ndarray:
    """From one row as far out as any that is no certainty unit, were its curvature the usual one.

    The exact sums cannot see a row that has no curvature where it was expanded. But by Cauchy and Schwarz its
    move is at most its distance times that of the coefficients.
    """
    reach, groups = control.expansion.reach, control.expansion.groups.values()
    if reach is None:
        return np.zeros((0, len(groups)))
    widths = _widths(estimate, reach)
    moves = reach.aside + np.array(
        [
            max(np.linalg.norm((estimate.coefficients - anchor) * widths) for anchor in each.anchors)
            for each in groups
        ]
    )
    # That is loose where columns are collinear. The draws favour far rows, and show how they really move.
    drawn = np.abs(estimate.move).max(axis=0) * ~control.certain
    if drawn.any():
        moves = np.minimum(moves, _BEYOND_THE_DRAWS * drawn.max())
    usual = estimate.total_curvature / control.design.weight.sum()
    # The row is in one group, not in each.
    return (usual * _bend(estimate, moves) * _leverage(estimate, control))[None] / np.sqrt(len(groups))


def _widths(estimate: Estimate, reach: Reach) -> ndarray:
    """For each coefficient, the half-axis of an ellipsoid that holds all rows but the certainty units."""
    model = estimate.inputs.model
    widths = reach.widths(model)
    # A separating number moves without bound, by rights. Whitening spreads that over the columns.
    lost = estimate.diverging & np.tile(widths > 0, model.family.predictors)
    return np.tile(widths, model.family.predictors) * ~(lost if model.basis.whitening is None else lost.any())


def _leverage(estimate: Estimate, control: ControlVariate) -> float:
    """The standard errors by which a unit of gradient on the furthest such row moves the fit."""
    reach = control.expansion.reach
    far = 0.0 if reach is None else np.max(_widths(estimate, reach) ** 2 * estimate.inverse.diagonal())
    return float(np.sqrt((1 / estimate.total_curvature + far) / estimate.loss_scale))


def unseen_steps(estimate: Estimate, control: ControlVariate) -> ndarray:
    """The moves from each group's anchors, of the coefficients whose information the sample does not show."""
    space, model = estimate.space, estimate.inputs.model
    shortfall = control.sampled.hessian - _LEAST_SEEN * control.exact.hessian
    unseen = estimate.judged & (sandwich_diagonal(estimate.bread, shortfall) < 0)
    if not unseen.any():
        return np.zeros((0, len(control.expansion.groups)))
    error = np.sqrt(space.variances(estimate.data_covariance))
    if model.family.link.unitless:
        # Under separation a level's standard error grows without bound, and would excuse any step.
        error = np.where(
            np.tile(model.layout.indicators, model.family.predictors), np.minimum(error, 1.0), error
        )
    steps = [
        np.max(
            [np.abs(space.to_user(estimate.coefficients - anchor))[unseen] for anchor in each.anchors], axis=0
        )
        for each in control.expansion.groups.values()
    ]
    # The groups' moves do not add up: the coefficient's is about their mean.
    return (np.array(steps) / error[unseen]).T / np.sqrt(len(steps))
