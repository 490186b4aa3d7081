"""The estimator of IBOSS and of local case-control: an ordinary fit of the chosen rows."""

from dataclasses import dataclass, replace

import numpy as np

from streamsub.errors import UsageError
from streamsub.estimators.base import Estimator
from streamsub.estimators.full import fit_in_memory
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.rereads import Fitting
from streamsub.families.base import Family
from streamsub.objective.linear_algebra import Cholesky
from streamsub.objective.variance import CERTAINTY, StratifiedVariance
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.options import Options


@dataclass(frozen=True)
class Unweighted(Estimator):
    name = "unweighted"
    usual_strata = 1
    usual_shrinkage = 0.0

    def check(self, family: Family, options: Options) -> None:
        super().check(family, options)
        sampler, others = self.sampler, "mV, mVc or uniform"
        if sampler.method.unweighted is None:
            raise UsageError(
                f"The unweighted estimator is biased with {sampler.method.name}. It belongs to iboss and "
                "lcc; otherwise choose anchored or weighted."
            )
        if family.link is not family.links[0]:
            raise self._refusal(f"is defined for the usual link only. Choose {others} for this link.")
        if sampler.strata > 1 or options.weights is not None:
            raise self._refusal(
                "takes neither strata nor case weights, which cbind's trials are. Leave them out, or choose "
                f"{others}."
            )
        if sampler.shrinkage and sampler.random:
            raise self._refusal(
                "takes no shrinkage. Leave it out, or choose the weighted or anchored estimator."
            )

    def check_shared(self) -> None:
        raise self._refusal("serves one model. For several, choose mV, mVc, mass or uniform.")

    def check_exported(self) -> None:
        if self.sampler.random:
            raise UsageError(
                "A sample carries weights, so it cannot be for the unweighted estimator. Leave the "
                "estimator out."
            )

    def _refusal(self, reason: str) -> UsageError:
        return UsageError(f"Unweighted {self.sampler.method.name} {reason}")

    def fit(self, inputs: FitInputs) -> Fitting[Outcome]:
        yield from ()  # it never reads again
        adjust, pilot, count = (
            self.sampler.method.unweighted,
            inputs.pilot_estimate,
            len(inputs.design.weight),
        )
        assert adjust is not None
        assert pilot is not None
        chosen = replace(
            inputs,
            design=WeightedDesign(inputs.model, adjust(inputs.design.rows, pilot), np.ones(count)),
            variance=StratifiedVariance(np.full(count, CERTAINTY)),
            count=count,
            exact=replace(inputs.exact, weight=count),
            counts=None,
        )
        outcome = Outcome.of(fit_in_memory(chosen, space := inputs.estimable(), pilot), self.name)
        # If the model is right the full-data fit is efficient, so the two variances differ by that of
        # sampling (Hausman's lemma).
        full = outcome.dispersion * space.embed(Cholesky(space.restrict(inputs.exact.hessian)).inverse)
        sampling = np.maximum(space.variances(outcome.covariance) - space.variances(full), 0.0)
        return replace(outcome, sampling_variance=sampling, loss=None, log_likelihood=None)
