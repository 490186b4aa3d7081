"""The weighted standard deviation of each of the user's columns, for a penalty that standardises."""

from collections.abc import Hashable, Iterator
from typing import Any, Self

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.layout import Block
from streamsub.design.model import Model, numeric_product
from streamsub.execution.passes import Collector
from streamsub.sources.base import Chunk


class SpreadSums(Collector):
    """For each cell of each block: its weight, and the sums of the centred numeric product and its square."""

    def __init__(self, model: Model) -> None:
        self.model, self.sums = model, [np.zeros((3, len(block.table))) for block in model.layout.blocks]

    def identity(self) -> Any:
        return "spreads", self.model.formula.text, self.model.levels, self.model.basis

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self.model)

    def add(self, frame: ModelFrame, times: ndarray | None = None) -> None:
        """Each row may stand for several."""
        weight = np.ones(len(frame)) if frame.weight is None else frame.weight
        weight = weight if times is None else weight * times
        for block, sums in zip(self.model.layout.blocks, self.sums, strict=True):
            terms = [weight]
            if block.numeric:
                values = np.subtract(numeric_product(block, frame), self.model.shift_of(block), dtype=float)
                terms += [first := weight * values, first * values]
            if block.categorical:
                codes, cells = self.model.cells(block.categorical, frame)
                by_code = (np.bincount(codes, each, len(cells)) for each in terms)
                sums[: len(terms)] += [np.bincount(cells, each, sums.shape[1]) for each in by_code]
            else:
                sums[: len(terms), 0] += [each.sum() for each in terms]

    def summary(self) -> list[ndarray]:
        return self.sums

    def merge(self, summary: list[ndarray], index: int) -> None:
        self.sums = [own + other for own, other in zip(self.sums, summary, strict=True)]


class Spreads:
    """By the levels of each cell, so that it serves any coding of the same terms."""

    def __init__(self) -> None:
        self._cells: dict[Hashable, tuple[float, float, float]] = {}  # weight, mean, and squares about it
        self._rows = 1.0

    def absorb(self, found: SpreadSums, rows: float) -> Self:
        """Chan, Golub and LeVeque's update for the squares."""
        self._rows, own = self._rows + rows, {}
        for block, sums in zip(found.model.layout.blocks, found.sums, strict=True):
            shift = found.model.shift_of(block) if block.numeric else 1.0
            for key, (weight, first, second) in zip(_keys(found.model, block), sums.T.tolist(), strict=True):
                if weight:
                    own[key] = weight, shift + first / weight, max(second - first * first / weight, 0.0)
        for key, (weight, mean, squares) in own.items():
            before, centre, known = self._cells.get(key, (0.0, mean, 0.0))
            share, gap = weight / (before + weight), mean - centre
            self._cells[key] = (
                before + weight,
                centre + share * gap,
                known + squares + share * before * gap**2,
            )
        return self

    def of(self, model: Model) -> ndarray:
        """A column that is constant here counts as the indicator of one row."""
        variances = np.zeros(model.layout.padded)
        for block in model.layout.blocks:
            weight, mean, squares = np.array([self._cells.get(x, (0.0,) * 3) for x in _keys(model, block)]).T
            if total := weight.sum():
                variances[block.table] = (squares + mean**2 * weight * (total - weight) / total) / total
        return np.sqrt(np.where(variances > 0, variances, 1 / self._rows))[: model.width]


def _keys(model: Model, block: Block) -> Iterator[Hashable]:
    """In the order of the block's table."""
    numeric, levels = (
        tuple(each.key for each in block.numeric),
        [model.levels[x.key] for x in block.categorical],
    )
    for codes in np.ndindex(*map(len, levels[::-1])):
        cell = zip(block.categorical, levels, codes[::-1], strict=True)
        yield numeric, tuple((factor.key, own[code]) for factor, own, code in cell)
