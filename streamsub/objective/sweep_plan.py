"""A model and the sums that are wanted of it, as the tables that `kernels.sweep` follows."""

import itertools
import math
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.layout import Block
from streamsub.design.model import Factors, Model
from streamsub.design.variables import Variable
from streamsub.families.base import pairs
from streamsub.kernels import sweep as kernel
from streamsub.kernels.products import GROUP, LANES
from streamsub.lazy import cached_property
from streamsub.objective.contributions import HESSIAN, Information, WantedSums

# Factors share a joint cell while there are no more cells than this, nor more sums than fill the second
# cache.
_MOST_CELLS, _MOST_SUMS = 4096, 65_536


@dataclass(frozen=True)
class Terms:
    """Which row of the kernel's tile has what."""

    places: ndarray  # as `term_rows`
    grams: dict[str, range]
    vectors: list[int]  # the loss's gradient, then Pearson's if it is wanted, then the move's if there is one
    count: int
    compiled: bool  # the kernel can work them all out
    weight_power: int  # of the case weights in a sandwich's meat

    @classmethod
    def of(cls, model: Model, wanted: WantedSums, shifted: bool) -> "Terms":
        family, size = model.family, model.family.predictors
        packed, places = len(pairs(size)), np.full(kernel.OUTCOMES + 1, -1)
        grams, rows = {HESSIAN: range(1 + size, 1 + size + packed)}, itertools.count(size + packed + 3)

        def take(count: int) -> range:
            taken = list(itertools.islice(rows, count))
            return range(taken[0], taken[-1] + 1) if taken else range(0)

        compiled, vectors = family.compiled is not None, list(range(1, 1 + size))
        for gram in wanted.grams:
            if isinstance(gram, Information) and size == 1:
                grams[gram.name] = range(3, 4)
                continue
            grams[gram.name] = take(packed)
            if getattr(gram, "weight_power", None) and places[kernel.MEAT] < 0:
                places[kernel.MEAT] = grams[gram.name][0]
            else:
                compiled = False
        if wanted.pearson and not family.pearson_is_deviance:
            places[kernel.PEARSON], places[kernel.SLOPE] = take(2)
            vectors.append(places[kernel.SLOPE])
        places[kernel.MOVE], places[kernel.CASE_WEIGHT], places[kernel.USED] = take(3)
        places[kernel.BEND] = (bends := take(size))[0]
        places[kernel.OUTCOMES] = bends.stop
        power = max(getattr(gram, "weight_power", 1) for gram in (None, *wanted.grams))
        return cls(
            places,
            grams,
            [*vectors, *bends] if shifted else vectors,
            bends.stop + len(family.outcome_cuts),
            compiled,
            power,
        )

    @property
    def gram_rows(self) -> list[int]:
        return [row for rows in self.grams.values() for row in rows]


class _Slot(NamedTuple):
    """A coded block in its joint."""

    block: Block
    joint_number: int
    entry: int  # the row of the tile that its columns are multiplied by
    column: ndarray  # of each cell


class SweepPlan:
    """The result is one array: the gradients and each column's rows, the counts by cell, and the Gram
    sums."""

    def __init__(self, model: Model, wanted: WantedSums, shifted: bool) -> None:
        layout, self.terms = model.layout, Terms.of(model, wanted, shifted)
        self._levels, self._shape, self.padded, self.dense = (
            model.levels,
            model.gram_shape,
            layout.padded,
            layout.dense,
        )
        self.by_thread = threading.local()
        self.dense_width = -(-len(self.dense) // GROUP) * GROUP
        self.position = np.array([block.columns[0] for block in self.dense], np.intp)
        valued = [block for block in layout.coded if block.numeric]
        self.inputs = self.dense_width + len(valued) - kernel.ONES
        self.numeric = [*enumerate(self.dense), *enumerate(valued, self.dense_width)]
        self.cuts = np.array(model.family.outcome_cuts, np.float64)
        self.vectors, self.grams = (
            np.array(each, np.int64) for each in (self.terms.vectors, self.terms.gram_rows)
        )
        self._joined = self._join(model.cell_tables)
        self._members: list[ndarray] = [np.zeros(0, np.int64)]
        self._slots = [
            _Slot(block, *self._slot(block, self.dense_width + number))
            for number, block in enumerate(layout.coded)
        ]
        self.tables, start = {}, (len(self.vectors) + 1) * self.padded
        for factors in model.cell_tables:
            self.tables[factors] = range(start, start := start + self._size(factors) * (len(self.cuts) + 1))
        self.grams_start = start
        self.size = start + len(self.grams) * self.padded * model.gram_shape.places
        self._lay_out_sums()
        self._lay_out_lookups()
        self._lay_out_dense()
        self.crosses = _table(map(self._cross, self._pairs(apart=True)), 6)
        self.members = np.zeros((len(self._members), max(map(len, self._members))), np.uint32)
        for row, values in zip(self.members, self._members, strict=True):
            row[: len(values)] = values

    def _size(self, factors: Iterable[Variable]) -> int:
        return math.prod(len(self._levels[each.key]) for each in factors)

    def _join(self, tables: Sequence[Factors]) -> list[Factors]:
        """Joints: sets of factors, such that each table's are all in one. Every joint costs each row, and so
        does every pair of tables that are apart."""

        def cost(joints: list[Factors]) -> tuple[int, int]:
            homes = [next(n for n, joint in enumerate(joints) if set(each) <= set(joint)) for each in tables]
            return len(joints), sum(first != second for first, second in itertools.combinations(homes, 2))

        by_size = sorted(tables, key=self._size)
        return min(self._packed(by_size[::-1]), self._packed(by_size), key=cost)

    def _packed(self, tables: Sequence[Factors]) -> list[Factors]:
        planes = len(self.grams) * (len(self.dense) + 1) + len(self.vectors) + len(self.cuts) + 1
        most, joints = min(_MOST_CELLS, _MOST_SUMS // planes), list[Factors]()
        for factors in tables:
            for number, joint in enumerate(joints):
                if self._size(union := tuple(dict.fromkeys(joint + factors))) <= max(most, self._size(joint)):
                    joints[number] = union
                    break
            else:
                joints.append(factors)
        return joints

    def _cells(self, factors: Factors) -> tuple[int, ndarray]:
        """The joint that has these factors, and the combination of their levels in each of its cells."""
        joint_number = next(number for number, joint in enumerate(self._joined) if set(factors) <= set(joint))
        joint = self._joined[joint_number]
        cells, found = np.arange(self._size(joint)), np.zeros(self._size(joint), np.int64)
        for number, factor in enumerate(factors):
            codes = cells // self._size(joint[: joint.index(factor)]) % self._size([factor])
            found += codes * self._size(factors[:number])
        return joint_number, found

    def _slot(self, block: Block, row: int) -> tuple[int, int, ndarray]:
        joint_number, cells = self._cells(block.categorical)
        return joint_number, row if block.numeric else kernel.ONES, block.table[cells].astype(np.int64)

    def _member(self, values: ndarray) -> int:
        for number, known in enumerate(self._members):
            if np.array_equal(known, values):
                return number
        self._members.append(values)
        return len(self._members) - 1

    def _pairs(self, apart: bool) -> list[tuple[_Slot, _Slot]]:
        """A wide factor's sums with the others are in its own rows, so it comes first."""
        wide = self._shape.wide
        slots = sorted(self._slots, key=lambda each: wide < 0 or each is not self._slots[wide])
        every = itertools.combinations_with_replacement(slots, 2)
        return [
            (first, second) for first, second in every if (first.joint_number != second.joint_number) == apart
        ]

    def _row(self, slot: _Slot) -> int:
        return self._member(slot.column * self._shape.places)

    def _place(self, slot: _Slot) -> int:
        return self._member(self._shape.place[slot.column].astype(np.int64))

    def _cross(self, pair: tuple[_Slot, _Slot]) -> tuple[int, ...]:
        first, second = pair
        return (
            first.joint_number,
            second.joint_number,
            self._row(first),
            self._place(second),
            first.entry,
            second.entry,
        )

    def _lay_out_sums(self) -> None:
        shape, places, ones = self._shape, self.terms.places, kernel.ONES
        used, square = places[kernel.USED], self.padded * shape.places
        planes: list[dict[tuple[int, ...], int]] = [{(used, ones, ones): 0} for _ in self._joined]
        moves: list[tuple[int, ...]] = []

        def move(joint_number: int, product: tuple[int, int, int], base: int, *members: int) -> None:
            plane = planes[joint_number].setdefault(
                (product[0], *sorted(product[1:])), len(planes[joint_number])
            )
            moves.append((joint_number, plane, *(*members, 0)[:2], base))

        dense = [row if block.numeric or row else ones for row, block in enumerate(self.dense)]
        for slot in self._slots:
            column, row = self._member(slot.column), self._row(slot)
            for number, term in enumerate(self.vectors):
                move(slot.joint_number, (term, slot.entry, ones), number * self.padded, column)
            move(slot.joint_number, (used, ones, ones), len(self.vectors) * self.padded, column)
            for (number, term), (own, position) in itertools.product(
                enumerate(self.grams), zip(dense, self.position, strict=True)
            ):
                move(
                    slot.joint_number,
                    (term, slot.entry, own),
                    self.grams_start + number * square + shape.place[position],
                    row,
                )
        for first, second in self._pairs(apart=False):
            members = self._row(first), self._place(second)
            for number, term in enumerate(self.grams):
                move(
                    first.joint_number,
                    (term, first.entry, second.entry),
                    self.grams_start + number * square,
                    *members,
                )
        for factors, table in self.tables.items():
            joint_number, cells = self._cells(factors)
            member = self._member(cells * (len(self.cuts) + 1))
            for number, term in enumerate([used, *(places[kernel.OUTCOMES] + np.arange(len(self.cuts)))]):
                move(joint_number, (term, ones, ones), table.start + number, member)
        joints, listed, self.cell_sums = [], list[tuple[int, ...]](), 0
        for joint, own_planes in zip(self._joined, planes, strict=True):
            span = -(-len(own_planes) // LANES) * LANES
            joints.append((self._size(joint), len(listed), span, self.cell_sums))
            listed += [*own_planes, *[(used, ones, ones)] * (span - len(own_planes))]
            self.cell_sums += self._size(joint) * span
        self.joints, self.planes, self.moves = _table(joints, 4), _table(listed, 3), _table(sorted(moves), 5)

    def _lay_out_dense(self) -> None:
        """Where the kernel's dense gradients, and then the upper halves of its dense Gram sums, belong."""
        first, second = np.triu_indices(len(self.position))
        vectors, grams = (np.arange(len(each))[:, None] for each in (self.vectors, self.grams))
        cells = (grams * self.padded + self.position[first]) * self._shape.places + self._shape.place[
            self.position[second]
        ]
        self.dense_targets = np.append(vectors * self.padded + self.position, self.grams_start + cells)
        products = ((len(vectors) + grams * self.dense_width + first) * self.dense_width) + second
        self.dense_sources = np.append(vectors * self.dense_width + np.arange(len(self.position)), products)

    def _lay_out_lookups(self) -> None:
        """The blocks of a joint that have the same entry share a table."""
        shared: dict[tuple[int, int], list[ndarray]] = {}
        for slot in self._slots:
            shared.setdefault((slot.joint_number, slot.entry), []).append(slot.column)
        self._columns = [np.array(columns) for columns in shared.values()]
        starts = np.cumsum([0, *(each.shape[1] for each in self._columns)])
        self.lookups = _table(((*key, start) for key, start in zip(shared, starts, strict=False)), 3)

    def by_cell(self, vectors: ndarray) -> ndarray:
        """For vectors over the padded columns, the sum of each cell's entries."""
        found = [vectors.take(columns, 1).sum(axis=1) for columns in self._columns]
        return np.ascontiguousarray(np.hstack([np.zeros((len(vectors), 0)), *found]))

    def by_column(self, vectors: ndarray) -> ndarray:
        return vectors.take(self.position, 1)

    @cached_property
    def strides(self) -> list[tuple[int, Variable, int]]:
        """Each joint's factors, with what one step in a factor's code adds to the cell."""
        return [
            (joint_number, factor, self._size(joint[:number]))
            for joint_number, joint in enumerate(self._joined)
            for number, factor in enumerate(joint)
        ]


def _table(rows: Iterable[Sequence[Any]], fields: int) -> ndarray:
    return np.array(list(rows), np.int64).reshape(-1, fields)
