"""The sums behind every score, from one pass."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy import ndarray

from streamsub import limits
from streamsub.design.frame import ModelFrame
from streamsub.design.levels import LevelFinder
from streamsub.design.nodes import Lookup
from streamsub.design.values import Level
from streamsub.design.variables import Variable
from streamsub.errors import DataError, listing
from streamsub.evaluation import ranking
from streamsub.execution.passes import Collector
from streamsub.kernels.groups import sums_by_group
from streamsub.objective.null_model import ROWS_A_BATCH, NullRows, bounded_null
from streamsub.prediction.predictor import Predictor
from streamsub.sources.base import Chunk

_AT_ITS_LIMIT = 10.0  # a separated row's loss is next to nothing, or else about as large as its push


@dataclass(frozen=True)
class Judge:
    """What all tasks share."""

    predictor: Predictor
    response: Variable
    classes: Sequence[Level] | None
    by: Variable | None

    @cached_property
    def _finder(self) -> LevelFinder:
        return LevelFinder(self.classes or ())

    def responses(self, frame: ModelFrame) -> ndarray:
        values, node = frame.values[self.response.key], self.response.node
        if self.classes is None:
            return np.asarray(values, np.float64)
        found = (
            self._finder.stored(each, node.column if isinstance(node, Lookup) else None)
            for each in values.labels
        )
        y = np.array([np.nan if each is None else self.classes.index(each) for each in found], float)
        y = y[values.codes]
        if np.isnan(y).any():
            row = int(np.isnan(y).argmax())
            raise DataError(
                f"The response {self.response.label!r} has the class {values.labels[values.codes[row]]!r} in "
                f"{frame.locate(row)}. The model's classes are {listing(map(repr, self.classes))}."
            )
        return y


@dataclass
class ScoreSums:
    counts: Counter[str] = field(default_factory=Counter)
    totals: ndarray = field(default_factory=lambda: np.zeros(3))  # of the weights, losses and squared errors
    lowest: float = np.inf  # response
    null: list[NullRows] = field(default_factory=list)
    points: list[list[ndarray]] = field(default_factory=list)  # for each of the family's means
    by: dict[Level | None, ndarray] = field(default_factory=dict)  # as (means, `ranking.SUMS`)


class Scores(Collector):
    def __init__(self, judge: Judge) -> None:
        self._judge, self._family, self.sums = judge, judge.predictor.model.family, ScoreSums()

    def identity(self) -> Any:
        return "scores"

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._judge)

    def add(self, frame: ModelFrame) -> None:
        judge, family, counts = self._judge, self._family, Counter[str]()
        if len(frame := judge.predictor.known_rows(frame, counts)):
            rows, y = judge.predictor.encode(frame), judge.responses(frame)
            rate = judge.predictor.rate(frame, rows)
            eta = rate if rows.offset is None else rate + rows.offset
            loss, mean, actual = family.losses(eta, y).loss, family.mean(eta), family.observed(y)
            if (touched := judge.predictor.separated(rows.matrix)) is not None:
                loss[touched & (loss > _AT_ITS_LIMIT) & judge.predictor.at_a_bound(eta)] = np.inf
            if not np.isfinite(mean.sum()):
                row = int((~np.isfinite(mean).all(axis=0)).argmax())
                raise DataError(
                    f"The model has no finite prediction in {frame.locate(row)}. Leave it out with --where."
                )
            null = NullRows.of(y, rows.offset, rows.weight)
            errors = actual - mean
            squares = np.vdot(errors, rows.weighted(errors))
            totals = [null.weight.sum(), loss @ null.weight, squares]
            counts["rows"] += len(y)
            counts["impossible"] += 0 if np.isfinite(totals[1]) else int(np.count_nonzero(~np.isfinite(loss)))
            exposed = rows.offset is not None and family.link.multiplicative
            exposure = np.exp(rows.offset) if exposed and rows.offset is not None else None
            # Classes are ranked by their probability, and anything else by its mean for a unit of exposure.
            scores = rate if exposed and not family.has_classes else mean
            points = [
                [ranking.points_of(each, rows.weight, exposure, *pair)]
                for each, *pair in zip(scores, actual, mean, strict=True)
            ]
            by = self._by_level(frame, rows.weight, exposure, actual, mean)
            thinned = [null.thinned(family, ROWS_A_BATCH)]
            self.merge(ScoreSums(Counter(), np.array(totals), float(y.min()), thinned, points, by), 0)
        self.sums.counts.update(counts)

    def _by_level(
        self,
        frame: ModelFrame,
        weight: ndarray | None,
        exposure: ndarray | None,
        actual: ndarray,
        mean: ndarray,
    ) -> dict[Level | None, ndarray]:
        if self._judge.by is None:
            return {}
        codes, labels = frame.values[self._judge.by.key]
        each_class = (
            sums_by_group(codes, len(labels), weight, exposure, *x) for x in zip(actual, mean, strict=True)
        )
        sums = np.stack(list(each_class), axis=1)
        found: dict[Level | None, ndarray] = {}
        self._add_levels(found, [(labels[n], sums[n]) for n in np.flatnonzero(sums[:, 0, 0])])
        return found

    def _add_levels(self, known: dict[Level | None, ndarray], more: Any) -> None:
        for level, sums in more:
            known[level] = known[level] + sums if level in known else sums
        if len(known) > limits.LEVELS and (by := self._judge.by):
            raise DataError(
                f"{by.label} has over {limits.LEVELS:,} values, the limit for a table. Put a number in "
                f"bands, as in qcut({by.label}, 10), or join rare levels, as in lump({by.label}, 1000)."
            )

    def summary(self) -> ScoreSums:
        return self.sums

    def merge(self, summary: ScoreSums, index: int) -> None:
        own = self.sums
        own.counts.update(summary.counts)
        own.totals, own.lowest = own.totals + summary.totals, min(own.lowest, summary.lowest)
        own.null = bounded_null(own.null + summary.null, self._family)
        if summary.points:
            held = own.points or [[] for _ in summary.points]
            own.points = [
                ranking.bounded(first + second) for first, second in zip(held, summary.points, strict=True)
            ]
        self._add_levels(own.by, summary.by.items())
