"""Levels and cells whose exact counts show that they have no finite effect, such as those with no events.

If a cell's indicator is a combination v of the model's columns, the loss falls for ever along v, and in the
limit the cell's rows drop out. So the rows are pushed that way until their loss is nothing, and the
direction, on which no other row has a say, is pinned. Correia, Guimarães and Zylkin, "Verifying the
Existence of Maximum Likelihood Estimates for Generalized Linear Models" (2019), show that the other
estimates are unaffected.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray
from scipy import sparse

from streamsub.design.frame import ModelFrame
from streamsub.design.indicators import Combination, Indicators
from streamsub.design.layout import Cell, reference_code
from streamsub.design.model import Factors, Model
from streamsub.errors import listing
from streamsub.families.base import Limit
from streamsub.lazy import cached_property
from streamsub.objective.cells import CellCounts
from streamsub.objective.loss import Quadratic
from streamsub.objective.weighted_design import WeightedDesign

_CELLS_NAMED = 100  # a warning longer than a screen is not read


class OneSidedCell(NamedTuple):
    factors: Factors
    number: int  # in their table
    members: Cell
    limit: Limit
    rows: int
    indicator: Combination
    slopes: Sequence[Combination]  # the cell's own numeric effects, which lose their rows too


@dataclass(frozen=True)
class Counts:
    """The data's counts, beside the cell that each row of the sample is in."""

    cells: CellCounts
    of_rows: Mapping[Factors, ndarray]

    @classmethod
    def of(cls, cells: CellCounts, sample: ModelFrame) -> Self:
        coded = {factors: cells.model.cells(factors, sample) for factors in cells.tables}
        return cls(cells, {factors: table[codes] for factors, (codes, table) in coded.items()})

    @cached_property
    def empty(self) -> ndarray:
        """The user's columns that no row sets."""
        layout = self.cells.model.layout
        empty = self.cells.by_column[: len(layout.names)] == 0
        empty[[block.columns[0] for block in layout.dense]] = False
        return empty

    @cached_property
    def one_sided(self) -> list[OneSidedCell]:
        return list(self._one_sided()) if self.cells.model.family.limits else []

    def _one_sided(self) -> Iterator[OneSidedCell]:
        model = self.cells.model
        indicators = cache(partial(Indicators, model.layout, model.levels))
        products = dict.fromkeys(block.numeric for block in model.layout.coded if block.numeric)
        for factors, table in self.cells.tables.items():
            sizes, rows = [len(model.levels[each.key]) for each in factors], table.sum(axis=1)
            for limit in model.family.limits if model.formula.response not in factors else ():
                for number in np.flatnonzero((rows > 0) & ~table[:, limit.absent].any(axis=1)).tolist():
                    members = frozenset(
                        zip(factors, map(int, np.unravel_index(number, sizes, "F")), strict=True)
                    )
                    if indicator := indicators().of(members):
                        slopes = filter(None, (indicators(each).of(members) for each in products))
                        yield OneSidedCell(
                            factors, number, members, limit, int(rows[number]), indicator, list(slopes)
                        )


@dataclass(frozen=True)
class SetAside:
    model: Model
    cells: Sequence[OneSidedCell]
    push: ndarray  # internal coefficients that take the cells' rows to their limit, and move no other row
    diverging: ndarray  # the user's coefficients that this changes, or that lose their rows
    pins: Any = None  # a Hessian that holds each free direction
    directions: int = 0  # how many those are

    @classmethod
    def of(cls, design: WeightedDesign, counts: Counts | None, kept: ndarray) -> Self:
        """For a fit of the kept columns. A cell that needs any other is left to the solver."""
        model, predictors = design.model, design.model.family.predictors
        push, diverging = np.zeros((predictors, model.width)), np.zeros((predictors, model.width), bool)
        cells, pins, echelon, means = [], [], _Echelon(), _CellMeans(design, counts)
        usable = kept if counts is None else kept | counts.empty
        for cell in counts.one_sided if counts is not None else ():
            if not usable[list(cell.indicator)].all():
                continue
            cells.append(cell)
            way = np.sign(cell.limit.push)
            for combination in (cell.indicator, *(each for each in cell.slopes if usable[list(each)].all())):
                columns = [column for column in combination if kept[column]]
                own = np.outer(way, [combination[column] for column in columns])
                diverging[:, columns] |= own != 0
                places = np.add.outer(np.arange(predictors) * model.width, np.array(columns, int))
                pivot = echelon.add(dict(zip(places[own != 0].tolist(), own[own != 0], strict=True)))
                mean = means.of(cell) if combination is cell.indicator else None
                if combination is cell.indicator:
                    push[:, columns] += own * np.abs(cell.limit.push)[:, None]
                if pivot is not None:
                    # The sample errs on these rows' gradient mostly along their mean, which this pin absorbs.
                    pins.append(
                        _Row(np.array([pivot]), design.scale[[pivot % model.width]])
                        if mean is None
                        else mean.times(way, model.width)
                    )
        held = _Row.stacked(pins, push.size) if pins else None
        # As firmly as all the rows together hold the intercept.
        firmness = 0.0 if held is None else np.abs(design.null_losses.curvature[0]) @ design.total_weight
        internal = (model.to_internal @ push.T).T.ravel()
        return cls(
            model,
            cells,
            internal,
            diverging.ravel(),
            None if held is None else model.gram_shape.square(held.T @ held * firmness),
            len(pins),
        )

    def count(self, design: WeightedDesign, counts: Counts, frequency: bool) -> float:
        """The observations set aside. Counts give those of one table exactly, and the sample the others."""
        by_table: dict[Factors, list[OneSidedCell]] = defaultdict(list)
        for cell in self.cells:
            by_table[cell.factors].append(cell)
        rows = {
            key: sum({cell.number: cell.rows for cell in cells}.values()) for key, cells in by_table.items()
        }
        inside = {
            key: np.isin(counts.of_rows[key], [cell.number for cell in cells])
            for key, cells in by_table.items()
        }
        anywhere, largest = np.any(list(inside.values()), axis=0), max(rows, key=rows.__getitem__)
        if frequency:
            return float(design.total_weight @ anywhere)
        return rows[largest] + float(design.weight @ (anywhere & ~inside[largest]))

    def pinned_at(self, coefficients: ndarray) -> list[Quadratic]:
        return [] if self.pins is None else [Quadratic.with_minimum_at(coefficients, self.pins)]

    @property
    def warnings(self) -> list[str]:
        model, found = self.model, []
        named: dict[Limit, list[OneSidedCell]] = defaultdict(list)
        whole = {(cell.members, cell.limit) for cell in self.cells}
        for cell in self.cells:
            if not any((cell.members - {member}, cell.limit) in whole for member in cell.members):
                named[cell.limit].append(cell)
        for limit, cells in named.items():
            words = limit.words.format(*model.classes or ())
            names = listing((f"{self._name(cell)} ({cell.rows:,} rows)" for cell in cells), _CELLS_NAMED)
            found.append(f"Set aside, having {words}: {names}.")
        for (factor, code), *others in (cell.members for cells in named.values() for cell in cells):
            if not others and code == reference_code(factor, model.levels) and () in model.formula.terms:
                found.append(
                    f"{model.levels[factor.key][code]!r} is the reference level of {factor.label}, so no "
                    "contrast with it is finite. Choose another with C(..., Treatment(level))."
                )
        return found

    def _name(self, cell: OneSidedCell) -> str:
        codes = dict(cell.members)
        return " and ".join(
            f"{each.label} = {self.model.levels[each.key][codes[each]]!r}" for each in cell.factors
        )


class _Row(NamedTuple):
    """Of a sparse matrix. SciPy takes a millisecond to make one, and there may be thousands."""

    columns: ndarray
    entries: ndarray

    def times(self, factors: ndarray, width: int) -> "_Row":
        """The Kronecker product."""
        starts = np.arange(len(factors))[:, None] * width
        return _Row((starts + self.columns).ravel(), np.outer(factors, self.entries).ravel())

    @staticmethod
    def stacked(rows: Sequence["_Row"], width: int) -> Any:
        columns, entries = map(np.concatenate, zip(*rows, strict=True))
        ends = np.cumsum([0, *(len(each.columns) for each in rows)])
        return sparse.csr_array((entries, columns, ends), (len(rows), width))


class _CellMeans:
    """The mean row of each cell in the sample, in internal columns. None if it has no row there."""

    def __init__(self, design: WeightedDesign, counts: Counts | None) -> None:
        self._design, self._counts = design, counts
        self._found: dict[Factors, dict[int, _Row]] = {}

    def of(self, cell: OneSidedCell) -> _Row | None:
        if cell.factors not in self._found and self._counts is not None:
            numbers = np.unique(
                [each.number for each in self._counts.one_sided if each.factors == cell.factors]
            )
            places = np.full(len(self._counts.cells.tables[cell.factors]), -1)
            places[numbers] = np.arange(len(numbers))
            position = places.take(self._counts.of_rows[cell.factors])
            weight = self._design.total_weight * self._design.outlier_weight * (position >= 0)
            position = position.clip(0)
            totals, sizes = (
                self._design.rows.matrix.sparse_totals(weight, position, len(numbers)),
                np.bincount(position, weight, len(numbers)),
            )
            rows = itertools.starmap(slice, itertools.pairwise(totals.indptr))
            self._found[cell.factors] = {
                number: _Row(totals.indices[own], totals.data[own] / size)
                for number, own, size in zip(numbers.tolist(), rows, sizes, strict=True)
                if size > 0
            }
        return self._found[cell.factors].get(cell.number)


class _Echelon:
    """Gaussian elimination on sparse vectors of small whole numbers."""

    def __init__(self) -> None:
        self._by_pivot: dict[int, dict[int, float]] = {}

    def add(self, vector: dict[int, float]) -> int | None:
        """The vector's pivot, or None if the earlier ones span it."""
        while vector:
            if (other := self._by_pivot.get(pivot := max(vector))) is None:
                self._by_pivot[pivot] = vector
                return pivot
            ratio = vector[pivot] / other[pivot]
            vector = {
                k: left for k in {*vector, *other} if (left := vector.get(k, 0.0) - ratio * other.get(k, 0.0))
            }
        return None
