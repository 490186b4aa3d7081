"""What can be predicted from a row's linear predictors. Arrays are (columns, rows)."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy import ndarray
from scipy import special

from streamsub.errors import UsageError
from streamsub.families.base import Family
from streamsub.sources.decimals import EXACT_BELOW
from streamsub.sources.objects import convert_objects, object_types


@dataclass(frozen=True)
class PredictionKind(abc.ABC):
    family: Family
    classes: Sequence[Any]
    level: float | None  # of the intervals

    @abc.abstractmethod
    def point(self, eta: ndarray) -> ndarray: ...

    @property
    @abc.abstractmethod
    def schema(self) -> pa.Schema: ...

    @property
    def has_limit(self) -> bool:
        """Whether it settles as the linear predictor grows without bound."""
        return True

    def interval(self, eta: ndarray, covariance: ndarray) -> tuple[ndarray, ndarray]:
        reach = self._quantile * np.sqrt(np.maximum(covariance.diagonal().T, 0))
        return self.point(eta - reach), self.point(eta + reach)

    def to_arrow(self, values: ndarray) -> list[pa.Array]:
        return [pa.array(column, from_pandas=True) for column in values]

    def to_numpy(self, table: pa.Table) -> ndarray:
        values, start = np.empty((len(table), table.num_columns)), 0
        for batch in table.to_batches():
            for number, column in enumerate(batch.columns):
                values[start : start + len(batch), number] = column.to_numpy(zero_copy_only=False)
            start += len(batch)
        return values if self.family.multinomial else values[:, 0]

    @property
    def _quantile(self) -> float:
        return -float(special.ndtri((1 - (self.level or 0)) / 2))

    def _numbers(self, stem: str, classes: Sequence[Any]) -> pa.Schema:
        """A multinomial model has columns for each of these classes, named after the stem."""
        first, ends = (
            (stem, [f"_{name}" for name in classes]) if self.family.multinomial else ("prediction", [""])
        )
        stems = [first] if self.level is None else [first, "lower", "upper"]
        return pa.schema([(start + end, pa.float64()) for start in stems for end in ends])


class Linear(PredictionKind):
    has_limit = False

    def point(self, eta: ndarray) -> ndarray:
        return eta

    @property
    def schema(self) -> pa.Schema:
        return self._numbers("linear", self.classes[1:])


class Mean(PredictionKind):
    def point(self, eta: ndarray) -> ndarray:
        return self.family.mean(eta)

    @property
    def schema(self) -> pa.Schema:
        return self._numbers("probability", self.classes)

    @property
    def has_limit(self) -> bool:
        return not self.family.has_margin

    def interval(self, eta: ndarray, covariance: ndarray) -> tuple[ndarray, ndarray]:
        if self.family.multinomial:
            return _probability_interval(eta, covariance, self._quantile)
        if self.family.link.even:
            low, high = Linear(self.family, self.classes, self.level).interval(np.abs(eta), covariance)
            return self.point(np.maximum(low, 0)), self.point(high)
        if not self.family.link.has_pole:
            return super().interval(eta, covariance)
        low, high = Linear(self.family, self.classes, self.level).interval(eta, covariance)
        return (
            np.where((eta < 0) & (high >= 0), -np.inf, self.point(high)),
            np.where((eta > 0) & (low <= 0), np.inf, self.point(low)),
        )


class Class(PredictionKind):
    def __init__(self, family: Family, classes: Sequence[Any], level: float | None) -> None:
        if level is not None:
            raise UsageError("A class has no interval. Ask for the mean or the linear predictor.")
        if not family.has_classes:
            raise UsageError(f"A {family.name} model has no classes. Ask for the mean.")
        super().__init__(family, classes or (0, 1), level)

    def point(self, eta: ndarray) -> ndarray:
        return self.family.predicted_class(eta)

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([("prediction", self._labels.type)])

    def to_arrow(self, values: ndarray) -> list[pa.Array]:
        return [self._labels.take(codes.cast(pa.int32())) for codes in super().to_arrow(values)]

    def to_numpy(self, table: pa.Table) -> ndarray:
        return np.array(table[0].to_pylist(), object) if table[0].null_count else table[0].to_numpy().copy()

    @cached_property
    def _labels(self) -> pa.Array:
        if all(isinstance(level, str) or abs(level) < EXACT_BELOW for level in self.classes):
            return pa.array(self.classes)
        values = np.array(self.classes, object)
        return convert_objects(values, object_types(values)[0][-1])


PREDICTION_KINDS: dict[str, type[PredictionKind]] = {"mean": Mean, "linear": Linear, "class": Class}


def _probability_interval(eta: ndarray, covariance: ndarray, quantile: float) -> tuple[ndarray, ndarray]:
    """The delta method on each class's log odds against all the others, which keeps it within 0 and 1."""
    every = np.concatenate([np.zeros((1, eta.shape[1])), eta])
    odds, reach = np.empty_like(every), np.empty_like(every)
    for own in range(len(every)):
        others = every.copy()
        others[own] = -np.inf
        top = others.max(axis=0)
        shares = np.exp(others - top)
        total = shares.sum(axis=0)
        slope = -shares / total
        slope[own] = 1.0
        variance = (np.einsum("jkn,kn->jn", covariance, slope[1:]) * slope[1:]).sum(axis=0)
        odds[own], reach[own] = every[own] - top - np.log(total), quantile * np.sqrt(np.maximum(variance, 0))
    return special.expit(odds - reach), special.expit(odds + reach)
