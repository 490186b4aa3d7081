"""Average contrasts: the mean with every row at one level of a variable, less that at the reference.

All of the variable's columns move together, those of its interactions too. This is the average treatment
effect by standardisation. Errors are by the delta method, with the rows' other values taken as fixed.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy import ndarray

from streamsub import limits
from streamsub.design.frame import ModelFrame
from streamsub.design.layout import reference_code
from streamsub.design.nodes import Lookup
from streamsub.design.values import Coded, Level
from streamsub.design.variables import Transformed, Variable
from streamsub.errors import UsageError, listing, suggest
from streamsub.evaluation.margins import (
    Margins,
    check_averaged,
    delta_errors,
    invalid_means,
    open_averaging,
)
from streamsub.execution.passes import Collector
from streamsub.model_file.schema import FitRecord
from streamsub.prediction.predictor import Predictor
from streamsub.prediction.request import PredictionRequest
from streamsub.prediction.restore import Restored
from streamsub.sources.base import Chunk


@dataclass
class _Sums:
    weight: float
    means: ndarray  # (means, levels, 1 + parameters): each, then its derivatives in the internal coefficients
    counts: Counter[str] = field(default_factory=Counter)


class _Standardised(Collector):
    def __init__(self, predictor: Predictor, variable: Variable, levels: Sequence[Level]) -> None:
        self._predictor, self._variable, self._levels = predictor, variable, levels
        family = predictor.model.family
        means = len(family.mean(np.ones((family.predictors, 1))))
        self.sums = _Sums(0.0, np.zeros((means, len(levels), 1 + predictor.model.parameters)))

    def identity(self) -> Any:
        return "contrasts"

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._predictor, self._variable, self._levels)

    def add(self, frame: ModelFrame) -> None:
        predictor, variable, sums = self._predictor, self._variable, self.sums
        if not len(frame := predictor.known_rows(frame, sums.counts)):
            return
        if not (variable.categorical or np.isin(frame.values[variable.key], (0, 1)).all()):
            raise _not_a_factor(variable)
        family, weight = predictor.model.family, np.ones(len(frame)) if frame.weight is None else frame.weight
        sums.weight, sums.counts["rows"] = sums.weight + weight.sum(), sums.counts["rows"] + len(frame)
        invalid = np.zeros(len(frame), bool)
        for number, level in enumerate(self._levels):
            values = (
                Coded(np.zeros(len(frame), np.int32), [level])
                if variable.categorical
                else np.full(len(frame), level, float)
            )
            matrix = predictor.encode(frame.having(variable.key, values)).matrix
            eta = matrix.times(predictor.coefficients)
            invalid |= invalid_means(family, eta)
            slopes = (family.mean_derivatives(eta)[0] * weight).reshape(-1, len(frame))
            sums.means[:, number, 0] += family.mean(eta) @ weight
            sums.means[:, number, 1:] += matrix.sums(slopes)[0].reshape(len(sums.means), -1)
        sums.counts["invalid"] += int(invalid.sum())

    def summary(self) -> _Sums:
        return self.sums

    def merge(self, summary: _Sums, index: int) -> None:
        self.sums.weight += summary.weight
        self.sums.means += summary.means
        self.sums.counts.update(summary.counts)


def average_contrasts(record: FitRecord, data: Any, request: PredictionRequest, name: str) -> Margins:
    with open_averaging(record, data, request, lambda model: 2 * model.family.predictors**2) as reading:
        variable = _named(reading.restored, name)
        levels = _levels(record, reading.restored, variable)
        reading.run(collector := _Standardised(reading.predictor, variable, levels))
        check_averaged(reading, record, (sums := collector.sums).weight, sums.counts)
        means = sums.means / sums.weight
        found = means[:, 1:] - means[:, :1]
        base = f", which is {means[0, 0, 0]:.6g}" * (len(means) == 1)
        remark = (
            f"Each is the mean with every row at that level, less the mean with {variable.label} at "
            f"{levels[0]!r}{base}. Interactions move too."
        )
        return Margins(
            [
                f"{variable.label}[T.{each}]" if variable.categorical else variable.label
                for each in levels[1:]
            ],
            found[..., 0],
            delta_errors(record, found[..., 1:]),
            [remark],
            sums.counts["rows"],
            reading.warnings(sums.counts),
            "difference",
        )


def _named(restored: Restored, name: str) -> Variable:
    """The covariate with this label, or the factor that is made from this column alone."""
    covariates = [each for each in restored.inputs if not each.is_offset]
    found = [each for each in covariates if name == each.label or _is_factor_of(each, name)]
    if not found:
        labels = [each.label for each in covariates]
        using = [each.label for each in covariates if name in each.node.columns]
        raise UsageError(f"The model has no variable {name!r}. {suggest(name, using or labels)}")
    sharing = [each.label for each in restored.inputs if set(each.node.columns) & set(found[0].node.columns)]
    if len(sharing) > 1:
        raise UsageError(
            f"A contrast moves one variable, but {listing(sharing)} share a column. Write products as "
            "interactions, as in a * b."
        )
    return found[0]


def _is_factor_of(variable: Variable, column: str) -> bool:
    """Not of a condition or a sum, whose levels could be taken for the column's own."""
    plain = isinstance(variable.node, Lookup) or (variable.categorical and isinstance(variable, Transformed))
    return plain and set(variable.node.columns) == {column}


def _levels(record: FitRecord, restored: Restored, variable: Variable) -> list[Level]:
    """The reference comes first."""
    model = restored.model
    if restored.dropped.any():
        raise UsageError(
            f"The fit dropped {restored.names(restored.dropped)} as constant or collinear, so a contrast may "
            "depend on which column was dropped. Fit without the redundant terms."
        )
    own = np.array([variable in model.formula.terms[each] for each in model.layout.terms])
    if (unknown := restored.separated & own).any():
        raise UsageError(f"There is no estimate for {restored.names(unknown)}, which this contrast needs.")
    if not variable.categorical:
        (span,) = (each.span for each in record.design.variables if each.label == variable.label)
        if isinstance(variable, Transformed) or not set(span or ()) <= {0, 1}:
            raise _not_a_factor(variable)
        return [0, 1]
    if not 1 < len(levels := list(model.levels[variable.key])) <= limits.CONTRAST_LEVELS:
        raise UsageError(
            f"{variable.label} has {len(levels):,} level(s). A contrast takes 2 to {limits.CONTRAST_LEVELS}."
        )
    return [levels.pop(reference_code(variable, model.levels)), *levels]


def _not_a_factor(variable: Variable) -> UsageError:
    return UsageError(f"A contrast needs a factor, or a column of 0 and 1. {variable.label} is neither.")
