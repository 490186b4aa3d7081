"""The folds of a cross-validation, and a read that keeps a model's sums by fold at several anchors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy import ndarray

from streamsub import limits
from streamsub.design.frame import ModelFrame
from streamsub.design.identifiers import frame_keys, level_keys
from streamsub.design.model import Model
from streamsub.design.values import mixed
from streamsub.design.variables import Variable
from streamsub.errors import DataError
from streamsub.execution.passes import Collector, Runner
from streamsub.objective.contributions import Anchor, WantedSums
from streamsub.objective.moments import Moments, MomentSums
from streamsub.sampling.survey import TooManyLevelsError, survey
from streamsub.sources.base import Chunk


@dataclass(frozen=True)
class Folds:
    """By the levels of a variable; or else by `fold` of each row's number, which follows no period."""

    count: int
    starts: ndarray  # the number of each chunk's first row
    variable: Variable | None = None
    keys: ndarray | None = None  # of its levels, sorted

    @classmethod
    def of(cls, runner: Runner, count: int, variable: Variable | None) -> Self:
        starts = np.cumsum([0, *(each.rows for each in runner.source.chunks)])
        if variable is None:
            return cls(count, starts)
        try:
            levels = variable.node.possible or survey(runner, factors=[variable])[variable.key]
        except TooManyLevelsError:
            levels = range(limits.LEVELS)
        if len(levels) > limits.FOLDS:
            raise DataError(
                f"{variable.label} has over {limits.FOLDS} values, the limit for folds. To keep the rows of "
                f'each value together, use "fold({variable.label}, 5)".'
            )
        return cls(len(levels), starts, variable, np.sort(level_keys(variable, list(levels))))

    def split(self, frame: ModelFrame, numbers: ndarray) -> list[ndarray]:
        """Each fold's rows among the frame's used ones, which have these numbers."""
        if self.variable is None or self.keys is None:
            fold = mixed(numbers.astype(np.uint64)) % np.uint64(self.count)
        else:
            fold = np.searchsorted(self.keys, frame_keys(self.variable, frame))
        return [np.flatnonzero(fold == number) for number in range(self.count)]


class FoldSums(Collector):
    """`sums` has a row for each anchor, and a column for each fold."""

    def __init__(
        self, model: Model, anchors: Sequence[Anchor], wanted: WantedSums, folds: Folds, start: int = 0
    ) -> None:
        self._given, self._start = (model, anchors, wanted, folds), start
        self.sums = [[MomentSums(model, anchor, wanted) for _ in range(folds.count)] for anchor in anchors]

    def identity(self) -> Any:
        return "folds", self._given[3], [row[0].identity() for row in self.sums]

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(*self._given, int(self._given[3].starts[index]))

    def add(self, frame: ModelFrame) -> None:
        numbers = self._start + frame.origin.start + frame.positions(np.arange(len(frame)))
        parts = [frame.subset(rows) for rows in self._given[3].split(frame, numbers)]
        for row in self.sums:
            for sums, part in zip(row, parts, strict=True):
                if len(part):
                    sums.add(part)

    def summary(self) -> list[list[Moments | None]]:
        return [[each.summary() for each in row] for row in self.sums]

    def merge(self, summary: list[list[Moments | None]], index: int) -> None:
        for row, found in zip(self.sums, summary, strict=True):
            for sums, moments in zip(row, found, strict=True):
                sums.merge(moments, index)
