"""Average marginal effects and their covariance by the delta method, as statsmodels has them.

A column that is 0 or 1 in every row is switched from the one to the other, with the rest as they are. Any
other column's effect is the derivative of the mean. Offsets are left out, so counts are for a unit of
exposure.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.responses import parse_weights
from streamsub.errors import DataError, UsageError
from streamsub.evaluation.reading import open_reading
from streamsub.execution.passes import Collector
from streamsub.model_file.schema import FitRecord
from streamsub.prediction.predictor import Predictor
from streamsub.prediction.request import PredictionRequest
from streamsub.sources.base import Chunk

# A switch costs each row a product with every column, and its derivatives are columns squared in number.
MOST_COLUMNS = 1000
_ROUNDING = 1e-9  # that centring leaves in a column of 0 and 1


class Margins(NamedTuple):
    """The arrays are (means, columns)."""

    names: list[str]
    effects: ndarray
    errors: ndarray
    switched: ndarray  # by column
    rows: int
    warnings: list[str]


@dataclass
class _Sums:
    """Each effect's sum is followed by its derivatives in the user's coefficients."""

    weight: float
    slopes: ndarray  # (means, predictors, 1 + parameters): of the mean in each linear predictor
    switches: ndarray  # (means, columns, 1 + parameters)
    seen: ndarray  # (3, columns): whether it has had a 0, a 1, and another value
    counts: Counter[str] = field(default_factory=Counter)


class _Margins(Collector):
    def __init__(self, predictor: Predictor) -> None:
        self._predictor, model = predictor, predictor.model
        size, means = model.family.predictors, len(model.family.mean(np.ones((model.family.predictors, 1))))
        slopes, switches = (np.zeros((means, each, 1 + model.parameters)) for each in (size, model.width))
        self.sums = _Sums(0.0, slopes, switches, np.zeros((3, model.width), bool))

    def identity(self) -> Any:
        return "margins"

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._predictor)

    def add(self, frame: ModelFrame) -> None:
        predictor, model, sums = self._predictor, self._predictor.model, self.sums
        if not len(frame := predictor.known_rows(frame, sums.counts)):
            return
        rows, family = predictor.encode(frame), model.family
        weight = np.ones(len(frame)) if rows.weight is None else rows.weight
        x, eta = rows.matrix.times(model.to_internal.T.toarray()), rows.matrix.times(predictor.coefficients)
        coefficients, (first, second) = predictor.coefficients @ model.to_user.T, family.mean_derivatives(eta)
        sums.weight, sums.counts["rows"] = sums.weight + weight.sum(), sums.counts["rows"] + len(frame)
        if not family.needs_classes:  # a half is a response that every other family takes
            sums.counts["invalid"] += int(
                (~np.isfinite(family.losses(eta, np.full(len(frame), 0.5)).loss)).sum()
            )
        sums.slopes[..., 0] += first @ weight
        sums.slopes[..., 1:] += ((second * weight) @ x.T).reshape(*first.shape[:2], -1)
        zero, one = np.abs(x) < _ROUNDING, np.abs(x - 1) < _ROUNDING
        sums.seen |= [zero.any(axis=1), one.any(axis=1), ~(zero | one).all(axis=1)]
        for column in np.flatnonzero(~sums.seen[2]):
            off = eta - (step := coefficients[:, column, None]) * x[column]
            (at_one, _), (at_zero, _) = (family.mean_derivatives(each) for each in (off + step, off))
            change = ((at_one - at_zero) * weight) @ x.T
            change[..., column] = at_one @ weight
            sums.switches[:, column, 0] += (family.mean(off + step) - family.mean(off)) @ weight
            sums.switches[:, column, 1:] += change.reshape(len(change), -1)

    def summary(self) -> _Sums:
        return self.sums

    def merge(self, summary: _Sums, index: int) -> None:
        own = self.sums
        own.weight += summary.weight
        own.slopes += summary.slopes
        own.switches += summary.switches
        own.seen |= summary.seen
        own.counts.update(summary.counts)


def marginal_effects(record: FitRecord, data: Any, request: PredictionRequest, dummy: bool) -> Margins:
    if record.traits.has_margin:
        raise UsageError("An SVM has no mean, and so no marginal effects. Its coefficients are the slopes.")
    if record.absorbed:
        raise UsageError(
            "Marginal effects need the covariance of every coefficient, which absorbed effects lack."
        )
    if len(record.internal.coefficients) > MOST_COLUMNS:
        raise UsageError(f"Marginal effects are for models of up to {MOST_COLUMNS:,} parameters.")
    with open_reading(record, data, request, record.options.get("weights")) as reading:
        model, options, restored = reading.predictor.model, record.options, reading.restored
        counted = options.get("weights") and options.get("weight_type") == "frequency"
        weights = parse_weights(str(options["weights"]), reading.source.columns) if counted else None
        reading.choose_rows([], 3 * model.width + (model.family.predictors + 1) ** 3, weights=weights)
        reading.run(collector := _Margins(reading.predictor))
        if not (sums := collector.sums).weight:
            raise DataError(f"Every row of {reading.source.label} has a level that the fit never saw.")
        if invalid := sums.counts["invalid"]:
            raise DataError(
                f"The {record.link} link gives no valid mean in {invalid:,} row(s), without their offsets. "
                "Leave them out with --where."
            )
        coefficients = restored.coefficients @ model.to_user.T
        found = np.einsum("mkd,kj->mjd", sums.slopes, coefficients)
        for predictor in range(len(coefficients)):
            found[:, range(model.width), 1 + predictor * model.width + np.arange(model.width)] += sums.slopes[
                :, predictor, :1
            ]
        # A level that these rows lack is switched all the same, and so is a number that was 0 or 1 in the
        # fit.
        spans = {each.label: each.span for each in record.design.variables if each.span}
        flags = np.array([set(spans.get(name, ())) == {0, 1} for name in model.layout.names])
        switched = dummy & (model.layout.indicators | ((sums.seen[0] & sums.seen[1] | flags) & ~sums.seen[2]))
        found = np.where(switched[:, None], sums.switches, found) / sums.weight
        gradients = (found[..., 1:].reshape(-1, model.width) @ model.to_user).reshape(*found.shape[:2], -1)
        variances = ((gradients @ record.internal.covariance.matrix) * gradients).sum(axis=-1)
        unknown = (restored.dropped | restored.separated).any(axis=0)
        effects, errors = (
            np.where(unknown, np.nan, each) for each in (found[..., 0], np.sqrt(np.maximum(variances, 0)))
        )
        named = {row.term for row in record.coefficients}
        shown = [
            n
            for n, (name, term) in enumerate(zip(model.layout.names, model.layout.terms, strict=True))
            if name in named and model.formula.terms[term]
        ]
        return Margins(
            [model.layout.names[n] for n in shown],
            effects[:, shown],
            errors[:, shown],
            switched[shown],
            sums.counts["rows"],
            reading.warnings(sums.counts),
        )
