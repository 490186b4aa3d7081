"""A model ready to meet rows: formula, family, levels and basis."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy import ndarray

from streamsub import limits
from streamsub.design.basis import Basis, choose_basis, transforms
from streamsub.design.formula import Formula
from streamsub.design.frame import InPlace, ModelFrame
from streamsub.design.layout import Block, Layout, Levels, lay_out, reference_code
from streamsub.design.matrix import Forms, GramShape, Matrix, aligned
from streamsub.design.values import Coded, Level, address
from streamsub.design.variables import Variable
from streamsub.errors import DataError, listing
from streamsub.families.base import Family
from streamsub.kernels import packing, products
from streamsub.kernels.products import GROUP, TILE

_T = TypeVar("_T")
Factors = tuple[Variable, ...]
UNSEEN = np.iinfo(np.uint32).max
_BASIS_ROWS = 2048


class UnseenLevelError(DataError):
    """A row has a level that the model does not know."""


class Rows(NamedTuple):
    """Used rows, ready for the kernels."""

    matrix: Matrix
    y: ndarray
    weight: ndarray | None
    offset: ndarray | None
    extra: Mapping[str, Any]  # the further columns that a covariance asked for, by name

    def predictor(self, coefficients: ndarray) -> ndarray:
        return self.with_offset(self.matrix.times(coefficients.reshape(-1, self.matrix.width)))

    def with_offset(self, eta: ndarray) -> ndarray:
        if self.offset is not None:
            eta += self.offset
        return eta

    def weighted(self, values: ndarray) -> ndarray:
        return values if self.weight is None else values * self.weight


@dataclass(frozen=True)
class Model:
    formula: Formula
    family: Family
    levels: Levels
    layout: Layout
    basis: Basis

    @classmethod
    def build(cls, formula: Formula, family: Family, levels: Levels) -> "Model":
        """A model on the user's own columns; `suited_to` gives it a basis."""
        own = {each.key: each.order(levels[each.key]) for each in formula.variables if each.categorical}
        if formula.response is not None and formula.response.categorical:
            family = _with_classes(family, formula.response, list(own[formula.response.key]))
        layout = lay_out(formula, own)
        if (count := family.predictors * len(layout.names)) > limits.PARAMETERS:
            raise DataError(
                f"{len(layout.names):,} columns for each of {family.predictors} classes make {count:,} "
                "parameters; "
                f"the limit is {limits.PARAMETERS:,}. Merge classes or drop terms."
            )
        return cls(formula, family, own, layout, Basis(np.zeros(len(layout.blocks))))

    def suited_to(self, frame: ModelFrame) -> "Model":
        step = max(1, len(frame) // max(_BASIS_ROWS, 4 * len(self.layout.dense)))
        rows = slice(None, None, step)
        basis = choose_basis(self.layout, self.levels, lambda block: numeric_product(block, frame, rows))
        return replace(self, basis=basis)

    @property
    def width(self) -> int:
        return len(self.layout.names)

    @property
    def parameters(self) -> int:
        return self.width * self.family.predictors

    @property
    def shown(self) -> ndarray:
        """Which columns have a coefficient in the results."""
        return np.array([self.formula.shows(self.formula.terms[each]) for each in self.layout.terms])

    @property
    def row_bytes(self) -> int:
        """Memory for one row of the matrix."""
        return 8 * (len(self.layout.dense) + GROUP) + sum(
            12 if block.numeric else 4 for block in self.layout.coded
        )

    @property
    def classes(self) -> list[Level] | None:
        """The response's levels, the baseline first."""
        response = self.formula.response
        if response is None or not response.categorical:
            return None
        levels = list(self.levels[response.key])
        return [levels.pop(reference_code(response, self.levels)), *levels]

    @property
    def gram_shape(self) -> GramShape:
        return self._plan.shape

    @property
    def gram_bytes(self) -> int:
        """Memory for one Gram sum. A sparse one has each entry twice, with its position."""
        shape = self.gram_shape
        return (24 if shape.compact else 8) * len(shape.place) * shape.places * self.family.predictors**2

    @cached_property
    def _transforms(self) -> tuple[Any, Any]:
        return transforms(self.layout, self.levels, self.basis)

    @property
    def to_user(self) -> Any:
        """User coefficients of one class = to_user @ internal ones. It is sparse, as is its inverse."""
        return self._transforms[0]

    @property
    def to_internal(self) -> Any:
        return self._transforms[1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @cached_property
    def _plan(self) -> "_Plan":
        dense = self.layout.dense
        position = np.full(-(-len(dense) // GROUP) * GROUP, self.layout.padded - 1, np.uint32)
        position[: len(dense)] = [block.columns[0] for block in dense]
        shifts = {
            block.columns[0]: shift
            for block, shift in zip(self.layout.blocks, self.basis.shifts, strict=True)
        }
        codes = {key: {level: code for code, level in enumerate(known)} for key, known in self.levels.items()}
        coded, counted = self.layout.coded, np.zeros(self.layout.padded)
        for block in coded:
            counted[block.table] = not block.numeric
        valued = [block for block in coded if block.numeric]
        return _Plan(
            dense,
            coded,
            valued,
            position,
            shifts,
            codes,
            self.layout.padded,
            counted,
            GramShape.of(self.layout, self.family.predictors),
        )

    @cached_property
    def counted(self) -> ndarray:
        """Which padded columns are those of levels alone."""
        return self._plan.counted > 0

    def shift_of(self, block: Block) -> float:
        return self._plan.shifts[block.columns.start]

    def remembered(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """What depends on the model alone, and is not worth pickling."""
        known = vars(self).setdefault("_remembered", {})
        return known[key] if key in known else known.setdefault(key, make())

    @cached_property
    def cell_tables(self) -> list[tuple[Variable, ...]]:
        """Each factor alone, and the factors of each interaction."""
        alone = [(variable,) for variable in self.formula.variables if variable.categorical]
        return list(dict.fromkeys([*alone, *(block.categorical for block in self.layout.coded)]))

    def forms(self, matrices: ndarray, single_precision: bool = False) -> Forms:
        """Matrices in this model's internal columns, ready for `Matrix.per_row`."""
        return Forms.of(matrices, self._plan.position, self._plan.counted, single_precision)

    def encode(self, frame: ModelFrame, *, keep: bool = False) -> Rows:
        """The frame's rows. Only those to `keep` are copied out of it."""
        if not keep and frame.encoded is not None and frame.encoded[0] is self:
            return frame.encoded[1]
        plan, count = self._plan, len(frame)
        tiles = -(-count // TILE)
        index = np.empty((tiles, len(plan.coded), TILE), np.uint32)
        for slot, block in enumerate(plan.coded):
            codes, cells = self.cells(block.categorical, frame)
            packing.translate(codes, block.table[cells], plan.padded - 1, slot, index)
        value = np.empty((tiles, len(plan.valued), TILE))
        if plan.valued:
            columns, shifts, owners = self._numeric(plan.valued, frame)
            products.pack(columns, shifts, count, value)
        columns, shifts, owners = self._numeric(plan.dense, frame)
        in_place = len(columns) and not keep and self.basis.whitening is None
        dense = aligned((1 if in_place else tiles, len(plan.position), TILE))
        if not in_place:
            products.pack(columns, shifts, count, dense)
            columns, owners = columns[:0], []
        for start in range(0, tiles, 16) if self.basis.whitening is not None else ():
            own = dense[start : start + 16, : len(plan.dense)]
            own[:] = self.basis.whitening @ own
        sizes = (count, self.width, plan.padded)
        matrix = Matrix(
            dense,
            plan.position,
            index,
            value,
            *sizes,
            plan.counted,
            plan.shape,
            columns,
            shifts,
            owners,
            keep,
        )
        rows = Rows(
            matrix,
            self.response(frame),
            frame.weight,
            self.offset(frame),
            frame.extra,
        )
        if not keep:
            frame.encoded = (self, rows)
        return rows

    def _numeric(self, blocks: Sequence[Block], frame: ModelFrame) -> tuple[ndarray, ndarray, list[Any]]:
        """Where each block's numeric product lies, its shift, and what owns that memory."""
        columns, owners, stored = [], [frame.batch], frame.values.stored if frame.used is None else {}
        for block in blocks:
            alone = stored.get(block.numeric[0].key) if len(block.numeric) == 1 else None
            if not block.numeric:
                columns.append((0, 0))
            elif isinstance(alone, InPlace) and not alone.integers:
                columns.append(alone[:2])
            else:
                owners.append(np.ascontiguousarray(numeric_product(block, frame)))
                columns.append(address(owners[-1]))
        shifts = np.array(list(map(self.shift_of, blocks)), np.float64)
        return np.array(columns, np.int64).reshape(-1, 2), shifts, owners

    def level_codes(self, variable: Variable, found: Coded) -> ndarray:
        """The model's code for each of a batch's labels, or UNSEEN."""
        known = self._plan.codes[variable.key]
        return np.array([known.get(label, UNSEEN) for label in found.labels], np.uint32)

    def _known_codes(self, variable: Variable, frame: ModelFrame) -> tuple[ndarray, ndarray]:
        """The batch's own codes, and the model's code for each."""
        if (coded := frame.values.by_entry(variable.key)) is not None:
            table = self.level_codes(variable, coded[1])[coded[1].codes]
            if UNSEEN not in table:
                return coded[0], table
        found = frame.values[variable.key]
        table = self.level_codes(variable, found)
        unseen = table == UNSEEN
        if unseen.any() and (rows := unseen[found.codes]).any():
            row = int(rows.argmax())
            raise UnseenLevelError(
                f"{variable.label} has the level {found.labels[found.codes[row]]!r} in {frame.locate(row)}, "
                "which the model has not seen."
            )
        table[unseen] = 0
        return found.codes, table

    def cells(self, factors: Sequence[Variable], frame: ModelFrame) -> tuple[ndarray, ndarray]:
        """A code for each row, and the combination of levels of each code, in the order of `Block.table`."""
        if len(factors) == 1:
            return self._known_codes(factors[0], frame)
        cell, count = np.zeros(len(frame), np.uint32), 1
        for variable in reversed(factors):
            codes, table = self._known_codes(variable, frame)
            cell *= np.uint32(size := len(self.levels[variable.key]))
            cell += table.take(codes)
            count *= size
        return cell.view(np.int32), np.arange(count, dtype=np.uint32)

    def offset(self, frame: ModelFrame) -> ndarray | None:
        offsets = [np.asarray(frame.values[offset.key], np.float64) for offset in self.formula.offsets]
        return reduce(np.add, offsets) if offsets else None

    def response(self, frame: ModelFrame) -> ndarray:
        response = self.formula.response
        if response is None:
            return np.zeros(0)
        if not response.categorical:
            return np.asarray(frame.values[response.key], np.float64)
        codes, table = self._known_codes(response, frame)
        return self.class_numbers[table].take(codes)

    def counted_response(self, frame: ModelFrame) -> tuple[ndarray, ndarray] | None:
        """Without weights, a dictionary's entries stand for the responses, with their frequencies."""
        response = self.formula.response
        if response is None or frame.weights is not None or not (found := frame.values.counted(response.key)):
            return None
        (entries, counts), used = found, found[1] > 0
        if response.categorical:
            entries = self.class_numbers.take(self.level_codes(response, entries)[entries.codes], mode="clip")
        return entries[used].astype(float), counts[used].astype(float)

    @property
    def class_numbers(self) -> ndarray:
        """Of each of the response's levels."""
        classes, response = self.classes or [], self.formula.response
        return np.array(
            [classes.index(level) for level in self.levels[response.key]] if response else [], float
        )


class _Plan(NamedTuple):
    dense: list[Block]
    coded: list[Block]
    valued: list[Block]
    position: ndarray
    shifts: dict[int, float]  # by the block's first column
    codes: dict[str, dict[Level, int]]
    padded: int
    counted: ndarray
    shape: GramShape


def numeric_product(block: Block, frame: ModelFrame, rows: slice = slice(None)) -> ndarray:
    factors = [frame.values[variable.key][rows] for variable in block.numeric]
    if not factors:
        return np.ones(len(range(len(frame))[rows]), np.float32)
    return reduce(lambda left, right: np.multiply(left, right, dtype=np.float64), factors)


def _with_classes(family: Family, response: Variable, classes: list[Level]) -> Family:
    fitting = family.with_classes(len(classes))
    if fitting is not None:
        return fitting
    found = f"The response {response.label!r} has"
    if len(classes) == 1:
        raise DataError(f"{found} one class only, {classes[0]!r}. A model needs at least two.")
    advice = "Merge some" if family.multinomial else "Use the softmax family, or a comparison inside I(...)"
    raise DataError(
        f"{found} {len(classes):,} classes ({listing(map(repr, classes))}), too many for {family.name}. "
        f"{advice}."
    )
