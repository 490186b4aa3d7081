"""One model's sums over a batch, and its rows' scores, from the compiled sweep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.frame import Gathered, InPlace, ModelFrame
from streamsub.design.matrix import aligned
from streamsub.design.model import UNSEEN, Model
from streamsub.design.values import address
from streamsub.design.variables import Variable
from streamsub.families.base import own_pairs
from streamsub.kernels import sweep as kernel
from streamsub.kernels.losses import address_of
from streamsub.kernels.products import GROUP, LANES, TILE
from streamsub.objective.contributions import LARGEST_LOSS, Anchor, WantedSums, contributions
from streamsub.objective.sweep_plan import Factors, SweepPlan

_NONE, _ALL_ROWS = np.zeros((0, 0)), np.zeros(0, bool)


class Scoring(NamedTuple):
    """A priority is a weighted sum of the sizes of a row's terms, times its first distance to the power 1.5."""

    precision: ndarray  # of the two squared distances, by padded column
    factors: Sequence[float]  # of each Gram sum's own curvatures, of any Pearson term, and of the case weight
    cap: float  # of a score
    # A row is excluded if its second distance is past the first of these, and either that is past the second
    # or its loss is past the third.
    swamping: tuple[float, float, float] = (np.inf, np.inf, np.inf)


@dataclass(frozen=True)
class Swept:
    """The sums are about the anchor, in the padded columns."""

    plan: SweepPlan
    totals: ndarray
    sums: ndarray
    scores: ndarray  # for every row of the batch: its score, its two priorities, and its points of expansion

    def total(self, term: int | None = None) -> float:
        """Of the loss, or of one of the terms that `kernels.sweep` names."""
        row = 0 if term is None else self.plan.terms.places[term]
        return float(self.totals[row]) if row >= 0 else 0.0

    @property
    def gradients(self) -> ndarray:
        return self.sums[: len(self.plan.vectors) * self.plan.padded].reshape(-1, self.plan.padded)

    @property
    def column_counts(self) -> ndarray:
        """The rows that set each column of a coded block."""
        return self.sums[self.gradients.size :][: self.plan.padded]

    @property
    def halves(self) -> ndarray:
        return self.sums[self.plan.halves :].reshape(len(self.plan.grams), self.plan.padded, -1)

    def along(self, model: Model, columns: ndarray) -> tuple[ndarray, ndarray]:
        """Each predictor's gradient and curvature for some columns, at the points of expansion."""
        size, gradients = model.family.predictors, self.gradients[:, columns]
        moved = gradients[-size:] if self.plan.vectors[-1] >= self.plan.terms.places[kernel.BEND] else 0.0
        diagonal = self.halves[:, columns, model.gram_shape.place[columns]]
        return gradients[:size] - moved, diagonal[own_pairs(size)]

    @property
    def counts(self) -> dict[Factors, ndarray]:
        """As `CellCounts` has them. The kernel counts the rows above each cut."""
        outcomes = len(self.plan.cuts) + 1
        return {
            factors: -np.diff(
                self.sums[own.start : own.stop].reshape(-1, outcomes).astype(np.int64), append=0
            )
            for factors, own in self.plan.tables.items()
        }


class Sweep:
    """Of one frame, at one anchor."""

    def __init__(
        self, model: Model, frame: ModelFrame, anchor: Anchor, wanted: WantedSums, limits: ndarray
    ) -> None:
        self._model, self._frame, self._anchor, self._wanted, self._limits = (
            model,
            frame,
            anchor,
            wanted,
            limits,
        )
        self._owners: list[ndarray] = []  # of the memory that the tables point to

    def _plan(self, shifted: bool) -> SweepPlan:
        return self._model.remembered(
            (self._wanted, shifted), lambda: SweepPlan(self._model, self._wanted, shifted)
        )

    def __call__(self, scoring: Scoring | None = None, shift: ndarray | None = None) -> Swept:
        """`shift` is added to the coefficients of the padded columns, for the points of expansion alone."""
        model, frame, plan = self._model, self._frame, self._plan(shift is not None)
        family, terms, rows = model.family, plan.terms, len(frame.batch)
        vectors = np.zeros((family.predictors + 2, plan.padded))
        vectors[:-2, : model.width] = self._anchor.coefficients.reshape(-1, model.width)
        sizes, scores, rules = np.zeros(terms.count), _NONE, [np.inf] * 4
        if scoring is not None:
            vectors[-2:], rules = scoring.precision, [*scoring.swamping, scoring.cap]
            sizes[self._sized_rows(plan)] = scoring.factors
            scores = np.empty((3 + family.predictors, rows))
        compiled = family.compiled if terms.compiled else None
        power = max(getattr(gram, "weight_power", 1) for gram in (None, *self._wanted.grams))
        rules = [compiled.shape if compiled else 0.0, min(self._anchor.cap, LARGEST_LOSS), power, *rules]
        totals, sums = np.zeros(terms.count - kernel.EXCLUDED), np.zeros(plan.size)
        totals[[kernel.LOWEST, kernel.HIGHEST]] = np.inf, -np.inf
        gradients, grams = (
            np.zeros((len(plan.vectors), plan.width)),
            np.zeros((len(plan.grams), plan.width**2)),
        )
        (cell_sums := aligned((plan.cell_sums,)))[:] = 0.0
        kernel.sweep(
            rows,
            _ALL_ROWS if frame.used is None else frame.used,
            *self._inputs,
            _NONE if model.basis.whitening is None else np.ascontiguousarray(model.basis.whitening),
            address_of(compiled.kernel) if compiled else 0,
            _NONE if compiled else self._known_terms(plan, shift),
            np.array(rules),
            plan.by_column(vectors),
            plan.by_cell(vectors),
            sizes,
            self._limits,
            _NONE if shift is None else plan.by_cell(shift),
            *(terms.places, plan.vectors, plan.grams, plan.cuts),
            *(plan.groups, plan.lookups, plan.planes, plan.crosses, plan.members),
            *self._tiles(plan),
            *(totals, gradients, grams, cell_sums, sums[plan.halves :], scores),
        )
        for _, factor, _ in plan.strides() if totals[kernel.UNKNOWN] else ():
            model.cells((factor,), frame)  # raises, naming the row
        kernel.unfold(plan.groups, plan.moves, plan.members, cell_sums, sums)
        swept, dense = Swept(plan, totals, sums, scores), len(plan.position)
        swept.gradients[:, plan.position] = gradients[:, :dense]
        upper = np.triu(grams.reshape(-1, plan.width, plan.width)[:, :dense, :dense]) if dense else 0.0
        swept.halves[:, plan.position[:, None], model.gram_shape.place[plan.position]] += upper
        return swept

    def _sized_rows(self, plan: SweepPlan) -> list[int]:
        own = own_pairs(self._model.family.predictors)
        others = plan.terms.places[[kernel.PEARSON, kernel.CASE_WEIGHT]]
        return [*(rows[n] for rows in plan.terms.grams.values() for n in own), *others[others >= 0]]

    def _tiles(self, plan: SweepPlan) -> tuple[ndarray, ...]:
        heights = plan.inputs, 2 * self._model.family.predictors, plan.terms.count, 4 + max(LANES, GROUP)
        (tiles := aligned((sum(heights), TILE)))[:] = 0.0
        tiles[[plan.inputs + kernel.ONES, plan.inputs + kernel.WEIGHT]] = 1.0
        tiles[[row for row, block in plan.numeric if not block.numeric]] = 1.0
        narrow = aligned((plan.width + 1 + GROUP, TILE // 2)).view(np.float32)
        return (
            *np.split(tiles, np.cumsum(heights[:-1])),
            narrow,
            np.empty((len(plan.groups) + 1, TILE), np.int64),
        )

    @cached_property
    def _inputs(self) -> tuple[ndarray, ndarray, ndarray]:
        """The tables of numbers, of their shifts, and of factors."""
        model, plan, formula = self._model, self._plan(False), self._model.formula
        columns, shifts = [], []

        def add(variables: Sequence[Variable], target: int, operation: int, shift: float = 0.0) -> None:
            for number, variable in enumerate(variables, 1):
                columns.append((*self._column(variable), target, operation if number > 1 else kernel.SET))
                shifts.append(shift if number == len(variables) else 0.0)

        for row, block in plan.numeric:
            add(block.numeric, row, kernel.MULTIPLY, model.shift_of(block))
        add(formula.offsets, kernel.OFFSET, kernel.ADD)
        add([formula.response] if formula.response else [], kernel.RESPONSE, kernel.SET)
        add([self._frame.weights] if self._frame.weights else [], kernel.WEIGHT, kernel.SET)
        factors = []
        for group, factor, stride in plan.strides():
            codes, table = self._level_codes(factor)
            factors.append((*self._coded(codes, table.astype(np.int64) * stride), group, kernel.SET))
        fields = kernel.OPERATION + 1
        return (
            np.array(columns, np.int64).reshape(-1, fields),
            np.array(shifts),
            np.array(factors, np.int64).reshape(-1, fields),
        )

    def _column(self, variable: Variable) -> tuple[int, ...]:
        if variable.categorical:  # a response
            codes, table = self._level_codes(variable)
            if (table == UNSEEN).any():
                self._model.response(self._frame)  # raises if a used row has such a class
            return self._coded(codes, self._model.class_numbers.take(table, mode="clip"))
        found: Any = self._frame.values.stored[variable.key]
        if isinstance(found, InPlace):
            return found.address, found.size, kernel.INTEGERS if found.integers else kernel.FLOATS, 0, 0
        if isinstance(found, Gathered):
            return self._coded(found.codes, np.asarray(found.entries, np.float64))
        self._owners.append(values := np.ascontiguousarray(found))
        return *address(values), kernel.FLOATS, 0, 0

    def _level_codes(self, variable: Variable) -> tuple[ndarray, ndarray]:
        codes, entries = self._frame.values.categories(variable.key)
        return codes, self._model.level_codes(variable, entries)[entries.codes]

    def _coded(self, codes: ndarray, table: ndarray) -> tuple[int, ...]:
        self._owners += [codes := np.ascontiguousarray(codes, np.int32), table := np.ascontiguousarray(table)]
        return *address(codes), kernel.CODES, address(table)[0], len(table)

    def _known_terms(self, plan: SweepPlan, shift: ndarray | None) -> ndarray:
        """For a family or a Gram sum that the kernel does not have."""
        rows, places = self._model.encode(self._frame), plan.terms.places
        eta, matrix = rows.predictor(self._anchor.coefficients), rows.matrix
        for slot in range(matrix.index.shape[1]) if shift is not None else ():
            eta += shift[:, matrix.by_row(matrix.index, slot)]  # type: ignore[index]
        shares = contributions(self._model, rows, self._anchor, self._wanted, eta)
        loss = shares.loss if shares.excluded is None else np.where(shares.excluded, np.nan, shares.loss)
        known: Mapping[int, Any] = {
            0: loss,
            1: shares.gradient,
            **{own.start: shares.grams[name] for name, own in plan.terms.grams.items()},
            places[kernel.PEARSON]: shares.pearson,
            places[kernel.SLOPE]: shares.pearson_gradient,
        }
        terms, kept = np.zeros((places[kernel.MOVE], len(self._frame.batch))), self._frame.kept
        for start, values in (
            (start, np.atleast_2d(each)) for start, each in known.items() if each is not None
        ):
            terms[start : start + len(values), slice(None) if kept is None else kept] = values
        return terms
