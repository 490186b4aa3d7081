"""The log-likelihood of a family whose density ties each response to the dispersion, which only the fit
gives."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.rereads import Fitting, Reread
from streamsub.execution.passes import Collector
from streamsub.sources.base import Chunk

_DIFFERENCE = 1e-3  # of the dispersion, for the likelihood's slope in it


class _Saturated(Collector):
    """The log-likelihood with each mean at its response. The fit's is that, less the loss over the
    dispersion."""

    def __init__(self, model: Model, dispersion: float, frequency: bool) -> None:
        self._given, self.total = (model, dispersion, frequency), 0.0

    def identity(self) -> Any:
        return "saturated", self._given[0].family, self._given[1:]

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(*self._given)

    def add(self, frame: ModelFrame, times: np.ndarray | float = 1.0) -> None:
        (model, dispersion, frequency), weight = self._given, np.ones(len(frame))
        weight = weight if frame.weight is None else frame.weight
        densities = model.family.saturated(
            model.response(frame), dispersion / (weight**0 if frequency else weight)
        )
        self.total += float(np.sum(densities * (weight * times if frequency else times)))

    def summary(self) -> float:
        return self.total

    def merge(self, summary: float, index: int) -> None:
        self.total += summary


def with_likelihood(outcome: Outcome, chunks: int, wanted: bool) -> Fitting[Outcome]:
    """It costs a read unless every row is at hand, and is then only worked out if it is `wanted`."""
    inputs, dispersion, loss = outcome.inputs, outcome.dispersion, outcome.loss
    lacking = outcome.log_likelihood is None and inputs.model.family.has_density and dispersion > 0
    if not lacking or loss is None or (inputs.expansions and not wanted):
        return outcome

    def of_sample(ratio: float) -> float:
        (own := _Saturated(inputs.model, ratio * dispersion, inputs.covariance.frequency)).add(
            inputs.frame, inputs.design.weight
        )
        return own.total - loss / (ratio * dispersion)

    if not inputs.expansions:
        return replace(outcome, log_likelihood=of_sample(1.0))
    sums = _Saturated(inputs.model, dispersion, inputs.covariance.frequency)
    yield Reread([sums], dict.fromkeys(range(chunks), 0), "work out the log-likelihood")
    slope = (of_sample(1 + _DIFFERENCE) - of_sample(1 - _DIFFERENCE)) / (2 * _DIFFERENCE * dispersion)
    error = 2 * math.hypot(outcome.loss_error / dispersion, slope * outcome.dispersion_error)
    return replace(outcome, log_likelihood=sums.total - loss / dispersion, aic_error=error)
