"""Exact counts of rows and of events, by level and by cell of an interaction."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.layout import Levels
from streamsub.design.model import Factors, Model
from streamsub.design.values import Level
from streamsub.design.variables import Variable
from streamsub.execution.passes import Collector
from streamsub.kernels.packing import count_codes
from streamsub.sources.base import Chunk


class CellCounts(Collector):
    """For each factor and each interaction of factors, a table of rows as (cells, the family's outcomes).

    Cells are in the order of `Block.table`.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        outcomes = len(model.family.outcome_cuts) + 1
        self.tables = {
            factors: np.zeros((math.prod(self._shape(factors)), outcomes), np.int64)
            for factors in model.cell_tables
        }

    def _shape(self, factors: Factors) -> list[int]:
        return [len(self.model.levels[each.key]) for each in reversed(factors)]

    def identity(self) -> Any:
        return "cells", self.model.formula.text, self.model.levels

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self.model)

    def add(self, frame: ModelFrame) -> None:
        if (known := frame.counts.get(id(self.model))) is not None or not self.tables:
            self.merge([known[factors] for factors in self.tables] if known else [], 0)
            return
        outcome = np.searchsorted(self.model.family.outcome_cuts, self.model.response(frame)).astype(np.uint8)
        for factors, table in self.tables.items():
            codes, cells = self.model.cells(factors, frame)
            count_codes(codes, cells, outcome, table)

    @property
    def row_bytes(self) -> float:
        """A sweep leaves the counts with the frame."""
        return 0

    def summary(self) -> list[ndarray]:
        return list(self.tables.values())

    def merge(self, summary: Sequence[ndarray], index: int) -> None:
        for table, more in zip(self.tables.values(), summary, strict=True):
            table += more

    def absorb(self, other: "CellCounts") -> None:
        """Add the counts of the same formula with other levels. Those that it alone has must have no rows."""
        for factors in self.tables.keys() & other.tables.keys():
            own, theirs = [], []
            for each in reversed(factors):
                codes = {level: code for code, level in enumerate(other.model.levels[each.key])}
                shared = [
                    (n, codes[level]) for n, level in enumerate(self.model.levels[each.key]) if level in codes
                ]
                own.append([pair[0] for pair in shared])
                theirs.append([pair[1] for pair in shared])
            found = other.tables[factors].reshape(*other._shape(factors), -1)[np.ix_(*theirs)]
            self.tables[factors].reshape(*self._shape(factors), -1)[np.ix_(*own)] += found

    def of(self, model: Model) -> "CellCounts":
        """The same counts for a model with other levels, or fewer terms."""
        (found := CellCounts(model)).absorb(self)
        return found

    @property
    def levels(self) -> Levels:
        """Those that have rows."""
        return {
            factor.key: [
                self.model.levels[factor.key][code] for code in np.flatnonzero(table.any(axis=1)).tolist()
            ]
            for (factor, *others), table in self.tables.items()
            if not others
        }

    def _one_sided(self, factors: Factors) -> ndarray:
        """The cells with rows but no finite effect, such as those with no events. An axis for each factor."""
        table = self.tables[factors]
        lacking = [~table[:, limit.absent].any(axis=1) for limit in self.model.family.limits]
        return (table.any(axis=1) & np.any(lacking, axis=0)).reshape(self._shape(factors)).T

    def finite_levels(self, factor: Variable) -> list[Level]:
        """Those that have rows and are not one-sided. Where the first cell of an interaction is, which would
        leave no coefficient finite, those that are in no such cell."""
        finite = self.tables[factor,].any(axis=1) & ~self._one_sided((factor,))
        for factors in (each for each in self.tables if factor in each and len(each) > 1):
            first = tuple(np.argmax(self.tables[each,].any(axis=1)) for each in factors)
            if (cells := self._one_sided(factors))[first]:
                clear = finite & ~np.moveaxis(cells, factors.index(factor), 0).reshape(len(finite), -1).any(
                    axis=1
                )
                finite = clear if clear.any() else finite
        return [self.model.levels[factor.key][code] for code in np.flatnonzero(finite).tolist()]

    @property
    def by_column(self) -> ndarray:
        """The rows that set each padded column of a coded block."""
        rows = np.zeros(self.model.layout.padded)
        for block in self.model.layout.coded:
            rows += np.bincount(block.table, self.tables[block.categorical].sum(axis=1), len(rows))
        return rows
