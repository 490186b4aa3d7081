"""The stopping rule: when an anchored estimate can stand for the full-data fit."""

import numpy as np

from streamsub.estimators.estimate import Estimate
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.linear_algebra import sandwich_diagonal
from streamsub.objective.moments import assemble

# The relative sampling error of a standard error is held to this share of the tolerance. At the usual
# tolerance, standard errors are then within 2% by three of their own standard deviations.
_ERROR_OF_ERRORS = 0.07
_SIGN_PATTERNS = 4  # each costs a Gram sum over the sample, and four give that error to about a third
# Tolerances below these cannot be told from rounding, and from where Newton stops.
_ROUNDING, _NEWTON_PRECISION = 1e-9, 1e-6
_NO_DISPERSION = 1e-20  # a perfect fit, whose dispersion is rounding and has no relative error
# Of the information on a coefficient: a sample that shows less cannot judge its own error there.
_LEAST_SEEN = 0.25
# A sum keeps 16 digits, and a difference must keep seven more than the tolerance asks for.
_CANCELLATION = 1e9
_ROUNDED_SQUARES = 1e-24  # residuals of 1e-12 of the fitted values are rounding, wherever the anchor is


def unmet_criterion(estimate: Estimate, tolerance: float) -> str | None:
    """What another read must do first, if anything."""
    control = estimate.control
    if control is None or control.unaccounted > 0:
        return "take in the rows that lie far from the last estimate"
    if not estimate.relative_error <= max(tolerance, _ROUNDING):
        return f"lower the sampling error, now {estimate.relative_error:.2g} standard errors"
    tolerance, quadratic = max(tolerance, _NEWTON_PRECISION), estimate.inputs.model.family.quadratic
    if quadratic and tolerance < 1 and _lost_digits(estimate, control, tolerance):
        return "reach full precision"
    # A standard error is the root of a variance, so its relative error is half as large.
    if (
        not max(_variance_error(estimate), _dispersion_error(estimate, control)) / 2
        <= _ERROR_OF_ERRORS * tolerance
    ):
        return "make the standard errors more precise"
    if not quadratic and not _unseen_step(estimate, control) <= tolerance:
        return "confirm the coefficients that rest on few rows"
    return None


def _lost_digits(estimate: Estimate, control: ControlVariate, tolerance: float) -> bool:
    """Whether the loss is a small difference of large numbers, and could be less so."""
    floor = _ROUNDED_SQUARES * float(estimate.shares.eta[0] ** 2 @ control.design.total_weight)
    return control.exact.loss > max(_CANCELLATION * tolerance * estimate.loss, floor)


def _variance_error(estimate: Estimate) -> float:
    """The largest relative sampling error of a coefficient's variance.

    An error dS in a Gram sum changes variance j by (H⁻¹ dS R)_jj. That is a sum over the drawn rows of
    independent terms t_ij, with a variance of at most sum_i t_ij². Those sums of squares would cost p² a row.
    With random signs s_i, (sum_i s_i t_ij)² has the same mean, and one Gram sum gives it for every j
    (Hutchinson's estimator).
    """
    inputs, space = estimate.inputs, estimate.space
    matrix, bread = inputs.design.rows.matrix, space.to_user(estimate.inverse)
    covariance, rights = inputs.covariance.differential(estimate)
    parts = [
        (estimate.gram_change(name) * inputs.variance.random, space.to_user(rights[name])) for name in rights
    ]
    signs = 2.0 * np.random.default_rng(0).integers(0, 2, (_SIGN_PATTERNS, matrix.rows)) - 1
    noise = np.zeros((_SIGN_PATTERNS, len(bread)))
    for pattern, own in zip(noise, signs, strict=True):
        for change, right in (part for part in parts if part[0].any()):
            gram = assemble(matrix.grams(change * own), inputs.model.family.predictors)
            pattern += np.einsum("ij,ij->i", bread @ gram, right)
    return estimate.largest_ratio(np.sqrt(np.mean(noise**2, axis=0)), space.variances(covariance))


def _dispersion_error(estimate: Estimate, control: ControlVariate) -> float:
    """The relative sampling error of the Pearson sum."""
    inputs, before, after = estimate.inputs, control.at_anchor.pearson, estimate.shares.pearson
    if before is None or after is None or inputs.model.family.pearson_is_deviance:
        return 0.0
    noise = np.sqrt(inputs.variance.of_total((after - before) * inputs.design.weight))
    return (
        float(noise / (estimate.dispersion * inputs.count)) if estimate.dispersion > _NO_DISPERSION else 0.0
    )


def _unseen_step(estimate: Estimate, control: ControlVariate) -> float:
    """The longest move from the anchor, in standard errors, that the sample could not vouch for."""
    space, model = estimate.space, estimate.inputs.model
    shortfall = control.sampled.hessian - _LEAST_SEEN * control.hessian
    unseen = sandwich_diagonal(space.to_user(estimate.inverse), shortfall) < 0
    step = np.abs(space.to_user(estimate.coefficients - control.anchor.coefficients))
    error = np.sqrt(space.variances(estimate.data_covariance))
    if model.family.link.unitless:
        # Under separation a level's standard error grows without bound, and would excuse any step.
        levels = [column for block in model.layout.coded if not block.numeric for column in block.columns]
        by_class = error.reshape(-1, model.width)
        by_class[:, levels] = np.minimum(by_class[:, levels], 1.0)
    return estimate.largest_ratio(step * unseen, error)
