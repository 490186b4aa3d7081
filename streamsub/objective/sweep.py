"""One model's sums over a batch, and its rows' scores, from the compiled sweep."""

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.frame import Gathered, InPlace, ModelFrame
from streamsub.design.matrix import aligned
from streamsub.design.model import UNSEEN, Factors, Model
from streamsub.design.values import address
from streamsub.design.variables import Variable
from streamsub.families.base import own_pairs, pairs
from streamsub.kernels import sweep as kernel
from streamsub.kernels.losses import address_of
from streamsub.kernels.products import GROUP, LANES, TILE
from streamsub.lazy import cached_property
from streamsub.objective.contributions import LARGEST_LOSS, Anchor, WantedSums, contributions
from streamsub.objective.sweep_plan import SweepPlan

_NONE, _ALL_ROWS = np.zeros((0, 0)), np.zeros(0, bool)
SCORES = 3  # rows of `Swept.scores` before the points of expansion
NO_SWAMPING = (np.inf, np.inf, np.inf)


class Scoring(NamedTuple):
    """A priority is a weighted sum of the sizes of a row's terms, times its first distance to the power
    1.5."""

    precision: ndarray  # of the two squared distances, by padded column
    multipliers: Sequence[
        float
    ]  # of each Gram sum's own curvatures, of any Pearson term, and of the case weight
    cap: float  # of a score
    # A row is excluded if its second distance is past the first of these, and either that is past the second
    # or its loss is past the third.
    swamping: tuple[float, float, float] = NO_SWAMPING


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
        return self.sums[self.plan.grams_start :].reshape(len(self.plan.grams), self.plan.padded, -1)

    def along(self, model: Model, columns: ndarray) -> tuple[ndarray, ndarray]:
        """Each predictor's gradient and curvature for some columns, at the points of expansion."""
        size, gradients = model.family.predictors, self.gradients[:, columns]
        moved = gradients[-size:] if self.plan.vectors[-1] >= self.plan.terms.places[kernel.BEND] else 0.0
        diagonal = self.halves[:, columns, model.gram_shape.place[columns]]
        return gradients[:size] - moved, diagonal[own_pairs(size)]

    @property
    def counts(self) -> dict[Factors, ndarray]:
        """As `CellCounts` has them. The kernel counts the rows above each cut."""
        start, outcomes = self.gradients.size + self.plan.padded, len(self.plan.cuts) + 1
        counts = self.sums[start : self.plan.grams_start].astype(np.int64).reshape(-1, outcomes)
        counts[:, :-1] -= counts[:, 1:]
        return {
            factors: counts[(own.start - start) // outcomes : (own.stop - start) // outcomes]
            for factors, own in self.plan.tables.items()
        }


class _Workspace:
    """What one thread keeps from one batch to the next, for one plan."""

    def __init__(self, plan: SweepPlan, model: Model) -> None:
        self._plan, self._size, self._width = weakref.proxy(plan), model.family.predictors, model.width
        self._compiled = model.family.compiled if plan.terms.compiled else None
        self.loss = address_of(self._compiled.kernel) if self._compiled else 0
        heights = plan.inputs, 2 * self._size, plan.terms.count, 4 + max(LANES, GROUP)
        (tiles := aligned((sum(heights), TILE)))[:] = 0.0
        tiles[[plan.inputs + kernel.ONES, plan.inputs + kernel.WEIGHT]] = 1.0
        tiles[[row for row, block in plan.numeric if not block.numeric]] = 1.0
        narrow = aligned((plan.dense_width + 1 + GROUP, TILE // 2)).view(np.float32)
        cells = np.empty((len(plan.joints) + 1, TILE), np.int64)
        self.tiles = *np.split(tiles, np.cumsum(heights[:-1])), narrow, cells
        gradients = len(plan.vectors) * plan.dense_width
        self.sums, self.cell_sums = (
            np.empty(gradients + len(plan.grams) * plan.dense_width**2),
            aligned((plan.cell_sums,)),
        )
        self.gradients = self.sums[:gradients].reshape(len(plan.vectors), plan.dense_width)
        self.grams = self.sums[gradients:].reshape(len(plan.grams), plan.dense_width, plan.dense_width)
        self._known: tuple[Anchor, Scoring | None, tuple[ndarray, ...]] | None = None

    @classmethod
    def of(cls, plan: SweepPlan, model: Model) -> "_Workspace":
        own = vars(plan.by_thread)
        return own.get("space") or own.setdefault("space", cls(plan, model))

    def start(self) -> ndarray:
        """Clear the sums, and give totals to start from."""
        self.sums.fill(0.0)
        self.cell_sums.fill(0.0)
        self.tiles[0][kernel.WEIGHT] = 1.0
        totals = np.zeros(self._plan.terms.count - kernel.EXCLUDED)
        totals[kernel.LOWEST], totals[kernel.HIGHEST] = np.inf, -np.inf
        return totals

    def rules(self, anchor: Anchor, scoring: Scoring | None) -> tuple[ndarray, ...]:
        """The kernel's `rules`, `by_column`, `by_cell` and `sizes`."""
        if self._known is None or self._known[0] is not anchor or self._known[1] is not scoring:
            plan, terms = self._plan, self._plan.terms
            vectors, sizes, rules = (
                np.zeros((self._size + 2, plan.padded)),
                np.zeros(terms.count),
                [np.inf] * 4,
            )
            vectors[:-2, : self._width] = anchor.coefficients.reshape(-1, self._width)
            if scoring is not None:
                vectors[-2:], rules = scoring.precision, [*scoring.swamping, scoring.cap]
                own = [rows[n] for rows in terms.grams.values() for n in own_pairs(self._size)]
                others = terms.places[[kernel.PEARSON, kernel.CASE_WEIGHT]]
                sizes[[*own, *others[others >= 0]]] = scoring.multipliers
            shape = self._compiled.shape if self._compiled else 0.0
            rules = [shape, min(anchor.cap, LARGEST_LOSS), terms.weight_power, *rules]
            self._known = (
                anchor,
                scoring,
                (np.array(rules), plan.by_column(vectors), plan.by_cell(vectors), sizes),
            )
        return self._known[2]


def plan_of(model: Model, wanted: WantedSums, shifted: bool) -> SweepPlan:
    return model.remembered((wanted, shifted), lambda: SweepPlan(model, wanted, shifted))


class Sweep:
    """Of one frame, at one anchor. Each call writes over the scores of the last."""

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
        self._only_levels: dict[Variable, int] = {}
        self._inputs, self._scores = self._tables(), _NONE

    @cached_property
    def known_counts(self) -> ndarray:
        """`Swept.column_counts` for the factors that have one level in the batch, as a partition's key has.
        The others are 0."""
        counts = np.zeros(self._model.layout.padded)
        for block in self._model.layout.coded if self._only_levels else ():
            if (
                len(block.categorical) == 1
                and (code := self._only_levels.get(block.categorical[0])) is not None
            ):
                counts[block.table[code]] = len(self._frame)
        return counts

    def __call__(
        self,
        scoring: Scoring | None = None,
        shift: ndarray | None = None,
        null_at: ndarray | None = None,
        every: int = 1,
    ) -> Swept:
        """`shift` is added to the coefficients of the padded columns, for the points of expansion alone. With
        `null_at`, a compiled loss leaves the frame the totals that `NullSums` wants at those intercepts.
        Only the middle one of `every` so many tiles is swept, which suits sorted rows too."""
        model, frame, plan = self._model, self._frame, plan_of(self._model, self._wanted, shift is not None)
        space, rows, whitening = _Workspace.of(plan, model), len(frame.batch), model.basis.whitening
        if scoring is not None and self._scores is _NONE:
            self._scores = np.empty((SCORES + model.family.predictors, rows))
        scores = _NONE if scoring is None else self._scores
        totals, sums = space.start(), np.zeros(plan.size)
        null = _NONE
        if null_at is not None and space.loss:
            null = np.zeros((2, len(null_at) + len(pairs(len(null_at))) + 2))
            null[0, : len(null_at)], frame.null_totals[id(model), null_at.tobytes()] = null_at, null[1]
        used = _ALL_ROWS if frame.used is None else frame.used
        if every > 1:
            tiles = np.repeat(np.arange(-(-rows // TILE)) % every == every // 2, TILE)[:rows]
            used = tiles & used if len(used) else tiles
        kernel.sweep(
            rows,
            used,
            *self._inputs,
            _NONE if whitening is None else np.ascontiguousarray(whitening),
            space.loss,
            _NONE if space.loss else self._known_terms(plan, shift),
            *space.rules(self._anchor, scoring),
            self._limits,
            _NONE if shift is None else plan.by_cell(shift),
            *(plan.terms.places, plan.vectors, plan.grams, plan.cuts),
            *(plan.joints, plan.lookups, plan.planes, plan.crosses, plan.members),
            *space.tiles,
            *(totals, space.gradients, space.grams, space.cell_sums, sums[plan.grams_start :], null, scores),
        )
        for _, factor, _ in plan.strides if totals[kernel.UNKNOWN] else ():
            model.cells((factor,), frame)  # raises, naming the row
        kernel.unfold(plan.joints, plan.moves, plan.members, space.cell_sums, sums)
        sums[plan.dense_targets] += space.sums[plan.dense_sources]
        return Swept(plan, totals, sums, scores)

    def _tables(self) -> tuple[ndarray, ndarray, ndarray]:
        """The tables of numbers, of their centres, and of factors."""
        model, plan, formula = self._model, plan_of(self._model, self._wanted, False), self._model.formula
        columns, centres = [], []

        def add(variables: Sequence[Variable], target: int, operation: int, shift: float = 0.0) -> None:
            for number, variable in enumerate(variables, 1):
                columns.append((*self._column(variable), target, operation if number > 1 else kernel.SET))
                centres.append(shift if number == len(variables) else 0.0)

        for row, block in plan.numeric:
            add(block.numeric, row, kernel.MULTIPLY, model.shift_of(block))
        add(formula.offsets, kernel.OFFSET, kernel.ADD)
        add([formula.response] if formula.response else [], kernel.RESPONSE, kernel.SET)
        add([self._frame.weights] if self._frame.weights else [], kernel.WEIGHT, kernel.SET)
        factors = []
        for joint, factor, stride in plan.strides:
            codes, table = self._level_codes(factor)
            if len(table) and table[0] != UNSEEN and (table == table[0]).all():
                self._only_levels[factor] = int(table[0])
            factors.append((*self._coded(codes, table.astype(np.int64) * stride), joint, kernel.SET))
        fields = kernel.OPERATION + 1
        return (
            np.array(columns, np.int64).reshape(-1, fields),
            np.array(centres),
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
            eta += shift[:, matrix.columns_of(slot)]  # type: ignore[index]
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
