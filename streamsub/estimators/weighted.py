"""The papers' estimator: the minimum of the sample's loss, with inverse-probability weights."""

from dataclasses import dataclass, replace

from numpy import ndarray

from streamsub.design.model import Model
from streamsub.estimators.anchored import Anchored
from streamsub.estimators.base import Estimator
from streamsub.estimators.estimate import Estimate
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.rereads import Fitting
from streamsub.objective.variance import StratifiedVariance

_SAMPLE_FAILED = (
    "The sample alone has no finite, unique fit, so this is the anchored estimate, not the weighted one. "
    "A larger size would avoid that, unless the full data is separated too."
)
_BEYOND_THE_MARGIN = (
    "Without shrinkage, rows beyond the pilot's margin are all but never drawn, so this SVM may be much "
    "further from the full-data fit than its sampling errors say. The default shrinkage avoids that."
)


@dataclass(frozen=True)
class Weighted(Estimator):
    name = "weighted"
    can_pool_pilot = True

    def variance(self, stratum: ndarray, model: Model) -> StratifiedVariance:
        """Each paper's own: that for strata is centred, and corrected for the parameters."""
        stratified = self.sampler.strata > 1
        return StratifiedVariance(stratum, stratified, model.parameters * stratified)

    def fit(self, inputs: FitInputs) -> Fitting[Outcome]:
        blind = (
            inputs.model.family.has_margin and self.sampler.method.by_residual and not self.sampler.shrinkage
        )
        warnings = (_BEYOND_THE_MARGIN,) * blind
        space = inputs.estimable()
        solution = inputs.fit_sample(space, inputs.pilot_estimate)
        if solution is None or solution.diverging.any() or inputs.set_aside(space).cells:
            outcome = yield from Anchored(self.sampler, self.tolerance).fit(inputs)
            return replace(outcome, warnings=(*warnings, _SAMPLE_FAILED, *outcome.warnings))
        return replace(Outcome.of(Estimate(inputs, space, solution), self.name), warnings=warnings)
