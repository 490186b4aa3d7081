"""The ordinary fit, for data that is held in memory whole."""

from dataclasses import dataclass

from numpy import ndarray

from streamsub.errors import FitError
from streamsub.estimators.base import Estimator
from streamsub.estimators.estimate import Estimate
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.rereads import Fitting
from streamsub.estimators.separation import refuse_complete_separation
from streamsub.objective.subspace import Subspace


@dataclass(frozen=True)
class Full(Estimator):
    name = "full"

    def fit(self, inputs: FitInputs) -> Fitting[Outcome]:
        yield from ()  # it never reads again
        return Outcome.of(fit_in_memory(inputs, inputs.estimable()), self.name)


def fit_in_memory(inputs: FitInputs, space: Subspace, guess: ndarray | None = None) -> Estimate:
    solution = inputs.fit_sample(space, guess)
    if solution is None:
        raise FitError(
            "The fit did not converge. The best fit may lie where the link gives no valid mean: try the "
            "family's usual link, or --ridge."
        )
    estimate = Estimate(inputs, space, solution)
    refuse_complete_separation(space, estimate.diverging, estimate.aside)
    return estimate
