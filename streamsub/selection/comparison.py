"""Fitting candidate models on one sample, and their AICs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from streamsub.design.formula import Formula
from streamsub.design.layout import lay_out
from streamsub.design.matrix import helpers
from streamsub.errors import FitError, StreamsubError
from streamsub.estimators.estimate import Estimate
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.refinement import solve_anchored
from streamsub.estimators.separation import refuse_complete_separation
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.linear_algebra import TINY
from streamsub.objective.subspace import Subspace
from streamsub.selection.candidates import Candidate

# The mean square of the change in linear predictors, up to which an anchor helps more than it harms.
_NEAR = 0.5
_NO_LOSS = 0.1  # well below the log 2 of a single row that is not separated


@dataclass(frozen=True)
class Fitted:
    """A candidate's fit without its per-row arrays, so that thousands can be held."""

    estimate: Estimate
    aic: float
    anchors: int  # how many were known when it was fitted

    def fresh(self) -> Estimate:
        """A copy, whose cached arrays go when it does."""
        return replace(self.estimate)


class Comparison:
    """With control variates, AICs estimate those of the full data. Without, they are the sample's."""

    def __init__(self, inputs: FitInputs, controls: list[ControlVariate]) -> None:
        self.inputs, self.controls = inputs, controls
        self.fitted: dict[Candidate, Fitted] = {}
        self.failed: dict[Candidate, str] = {}
        self._family, self._guess = inputs.model.family, inputs.pilot_estimate
        # The full model's, once it is fitted.
        self._dispersion = (
            (inputs.exact.pearson or 2 * inputs.exact.loss) / inputs.count
            if self._family.has_dispersion
            else 1.0
        )
        self._draws = int(inputs.variance.random.sum())
        self._collinear = not inputs.estimable().kept.all()

    @property
    def of_full_data(self) -> bool:
        return bool(self.controls) or not self._draws

    def formula(self, candidate: Candidate) -> Formula:
        full = self.inputs.model.formula
        return full.with_terms(full.terms[number] for number in sorted(candidate))

    def subspace(self, candidate: Candidate) -> Subspace:
        model = self.inputs.model
        kept = np.array([term in candidate for term in model.layout.terms])
        if model.layout.coded and len(lay_out(self.formula(candidate), model.levels).names) != kept.sum():
            raise FitError(
                "its categories are coded otherwise than in the full formula; add its lower-order terms"
            )
        if not kept.any():
            raise FitError("it has no columns")
        return self.inputs.estimable(kept) if self._collinear else self.inputs.design.subspace(kept)

    def aics(self, candidates: Sequence[Candidate]) -> list[float]:
        """Infinite for a candidate that cannot be fitted."""
        stale = [
            candidate
            for candidate in candidates
            if candidate not in self.failed
            and (candidate not in self.fitted or self.fitted[candidate].anchors < len(self.controls))
        ]
        list(helpers.get()(self._fit, stale))
        return [self.fitted[each].aic if each in self.fitted else np.inf for each in candidates]

    def start_from(self, full: Candidate) -> None:
        """Fit the full model first: the others start from it, and share its dispersion."""
        self.aics([full])
        if full in self.fitted:
            estimate = self.fitted[full].fresh()
            self._guess = estimate.coefficients
            if self._family.has_dispersion:
                self._dispersion = estimate.dispersion or 1.0
            self.record(full, estimate)

    def nearest(self, space: Subspace) -> tuple[ControlVariate, ndarray, float]:
        """The anchor closest to a subspace's fit, a start from it, and the squared distance to that start."""
        return min(((each, *each.newton_step(space)) for each in self.controls), key=lambda step: step[2])

    def record(self, candidate: Candidate, result: Estimate | StreamsubError) -> None:
        if isinstance(result, Estimate):
            self.fitted[candidate] = Fitted(replace(result), self._aic(result), len(self.controls))
        else:
            self.fitted.pop(candidate, None)
            self.failed[candidate] = str(result).rstrip(".")

    def gap_error(self, first: Estimate, second: Estimate) -> float:
        """The sampling error of the difference between two candidates' AICs, by the delta method."""
        variance = self.inputs.variance
        if not self.controls:
            scale = 2 * self._draws / self.inputs.count / self._dispersion
            return scale * float(np.sqrt(variance.of_total(first.remainders[0] - second.remainders[0])))
        return float(np.sqrt(variance.of_total(self.aic_remainders(first) - self.aic_remainders(second))))

    def aic_remainders(self, estimate: Estimate) -> ndarray:
        """Each row's share of the sampling error in the estimate of the full-data AIC."""
        profiled = self._family.pearson_is_deviance
        return estimate.remainders[0] * (
            self.inputs.count / max(estimate.loss, TINY) if profiled else 2 / self._dispersion
        )

    def _fit(self, candidate: Candidate) -> None:
        try:
            self.record(candidate, self._estimate(candidate))
        except StreamsubError as error:
            self.record(candidate, error)

    def _estimate(self, candidate: Candidate) -> Estimate:
        inputs, space, guess = self.inputs, self.subspace(candidate), self._guess
        if self.controls:
            control, guess, distance = self.nearest(space)
            known = self.fitted.get(candidate)
            if known is not None and known.estimate.control is control:
                return known.fresh()
            # What counts is how much further off than the full model it is.
            further = distance - control.newton_step(inputs.design.subspace())[1]
            near = further < _NEAR * abs(float(control.expanded.curvature[0] @ inputs.design.weight))
            if (near or self._family.quadratic) and (
                solution := solve_anchored(inputs, control, space, guess)
            ):
                return with_an_aic(Estimate(inputs, space, solution, control))
        solution = inputs.fit_sample(space, guess)
        if solution is None:
            raise FitError("it did not converge")
        estimate = Estimate(inputs, space, solution)
        # With anchors, a candidate that matters gets a read of its own, which decides on separation.
        return estimate if self.controls else with_an_aic(estimate)

    def _aic(self, estimate: Estimate) -> float:
        inputs = self.inputs
        optimism = estimate.optimism if self._draws and estimate.control is None else 0.0
        if self.of_full_data:
            # A fit to the sample alone flatters itself by half the optimism.
            loss = estimate.loss + 0.5 * optimism
            if self._family.pearson_is_deviance:
                # The likelihood with the dispersion profiled out, up to a constant. For other families the
                # mean deviance is no safe estimate of it.
                return inputs.count * float(np.log(max(loss, TINY) / inputs.count)) + 2 * estimate.rank
            return 2 * (loss / self._dispersion - inputs.exact.constant + estimate.rank)
        # Yu, Wang and Ai, (10), with the loss in units of the full model's dispersion.
        exponent = self._family.exponent(
            estimate.shares.eta, inputs.design.rows.y, estimate.shares.unweighted
        )
        fit = (optimism - float(exponent @ inputs.design.total_weight)) / self._dispersion
        return 2 * self._draws / inputs.count * (fit + estimate.rank)


def with_an_aic(estimate: Estimate) -> Estimate:
    """An AIC needs only that some rows are not separated."""
    if not estimate.loss > _NO_LOSS * estimate.inputs.design.loss_scale(estimate.loss):
        refuse_complete_separation(estimate.space, estimate.diverging, estimate.aside)
    return estimate
