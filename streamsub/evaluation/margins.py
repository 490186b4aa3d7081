"""Average marginal effects and their covariance by the delta method, as statsmodels has them.

A column that is 0 or 1 in every row is switched from the one to the other, with the rest as they are. Any
other column's effect is the derivative of the mean. Offsets are left out, so counts are for a unit of
exposure.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model
from streamsub.design.responses import parse_weights
from streamsub.errors import DataError, UsageError, listing
from streamsub.evaluation.reading import Reading, open_reading
from streamsub.execution.passes import Collector
from streamsub.families.base import Family
from streamsub.model_file.schema import FitRecord
from streamsub.prediction.predictor import Predictor
from streamsub.prediction.request import PredictionRequest
from streamsub.sources.base import Chunk

# A switch costs each row a product with every column, and its derivatives are columns squared in number.
MOST_COLUMNS = 1000
_ROUNDING = 1e-9  # that centring leaves in a column of 0 and 1
_SWITCHED = (
    "A column of 0 and 1 has the change from the one to the other. Each column moves alone, as in "
    "statsmodels: a row keeps the level that it has. For the difference between a factor's levels, use "
    "--contrast (contrast= in Python)."
)


class Margins(NamedTuple):
    """The arrays are (means, columns)."""

    names: list[str]
    effects: ndarray
    errors: ndarray
    remarks: list[str]
    rows: int
    warnings: list[str]
    heading: str = "dy/dx"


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
        sums.counts["invalid"] += int(invalid_means(family, eta).sum())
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


def invalid_means(family: Family, eta: ndarray) -> ndarray:
    if family.needs_classes:
        return np.zeros(eta.shape[1], bool)
    # A half is a response that every other family takes.
    return ~np.isfinite(family.losses(eta, np.full(eta.shape[1], 0.5)).loss)


@contextlib.contextmanager
def open_averaging(
    record: FitRecord, data: Any, request: PredictionRequest, derived: Callable[[Model], int]
) -> Iterator[Reading]:
    """A reading in which only frequency weights count. `derived` values are computed for each row."""
    if record.traits.has_margin:
        raise UsageError("An SVM has no mean, and so no marginal effects. Its coefficients are the slopes.")
    if record.absorbed:
        raise UsageError(
            "Marginal effects need the covariance of every coefficient, which absorbed effects lack."
        )
    with open_reading(record, data, request, record.options.get("weights")) as reading:
        options = record.options
        counted = options.get("weights") and options.get("weight_type") == "frequency"
        weights = parse_weights(str(options["weights"]), reading.source.columns) if counted else None
        reading.choose_rows([], derived(reading.predictor.model), weights=weights)
        yield reading


def check_averaged(reading: Reading, record: FitRecord, weight: float, counts: Counter[str]) -> None:
    if not weight:
        raise DataError(f"Every row of {reading.source.label} has a level that the fit never saw.")
    if invalid := counts["invalid"]:
        raise DataError(
            f"The {record.link} link gives no valid mean in {invalid:,} row(s), without their offsets. "
            "Leave them out with --where."
        )


def delta_errors(record: FitRecord, gradients: ndarray) -> ndarray:
    """The last axis has the derivatives in the internal coefficients."""
    variances = ((gradients @ record.internal.covariance.matrix) * gradients).sum(axis=-1)
    return np.sqrt(np.maximum(variances, 0))


def marginal_effects(record: FitRecord, data: Any, request: PredictionRequest, dummy: bool) -> Margins:
    if len(record.internal.coefficients) > MOST_COLUMNS:
        raise UsageError(f"Marginal effects are for models of up to {MOST_COLUMNS:,} parameters.")
    with open_averaging(
        record, data, request, lambda model: 3 * model.width + (model.family.predictors + 1) ** 3
    ) as reading:
        model, restored = reading.predictor.model, reading.restored
        reading.run(collector := _Margins(reading.predictor))
        check_averaged(reading, record, (sums := collector.sums).weight, sums.counts)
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
        unknown = (restored.dropped | restored.separated).any(axis=0)
        effects, errors = (
            np.where(unknown, np.nan, each) for each in (found[..., 0], delta_errors(record, gradients))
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
            [*[_SWITCHED] * bool(switched[shown].any()), *_entangled(model, shown)],
            sums.counts["rows"],
            reading.warnings(sums.counts),
        )


def _entangled(model: Model, columns: list[int]) -> list[str]:
    """A remark on the data's columns that are in several terms, since no one figure is their effect."""
    terms = (model.formula.terms[each] for each in dict.fromkeys(model.layout.terms[n] for n in columns))
    uses = Counter(name for term in terms for name in dict.fromkeys(x for v in term for x in v.node.columns))
    shared = listing(name for name, count in uses.items() if count > 1)
    return [
        f"Warning: no row here is the whole effect of {shared}, whose other terms stay as they are. For a "
        "factor or a column of 0 and 1, --contrast moves them all."
    ] * bool(shared)
