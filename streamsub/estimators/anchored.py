"""The anchored estimator: exact sums at an anchor, and the sample for the remainder alone."""

from dataclasses import dataclass

from streamsub.estimators.base import Estimator
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.refinement import refine
from streamsub.estimators.rereads import Fitting
from streamsub.estimators.separation import refuse_complete_separation
from streamsub.estimators.stopping import aic_within
from streamsub.families.base import Family
from streamsub.objective.control_variate import ControlVariate
from streamsub.options import Options
from streamsub.sampling.certainty import LargeRemainders, Priority
from streamsub.sampling.pilot_fit import PilotFit


@dataclass(frozen=True)
class Anchored(Estimator):
    name = "anchored"
    corrects_any_sample = True

    @staticmethod
    def priority(shrinkage: float, pilot: PilotFit, size: int) -> Priority:
        return LargeRemainders.of(pilot)

    def check(self, family: Family, options: Options) -> None:
        """It can be exact, with any random sampler."""

    def control_variates(self, inputs: FitInputs) -> list[ControlVariate]:
        return list(map(inputs.control_variate, inputs.expansions))

    def fit(self, inputs: FitInputs) -> Fitting[Outcome]:
        space, figure = inputs.estimable(), aic_within(inputs.allowed_aic_error)
        estimate = yield from refine(inputs, self.control_variates(inputs)[0], space, self.tolerance, figure)
        refuse_complete_separation(space, estimate.diverging, estimate.aside)
        return Outcome.of(estimate, self.name)
