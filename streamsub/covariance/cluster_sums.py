"""The sum over clusters of the outer product of each one's total score, in bounded memory.

The first clusters to come are summed in a table. The rows of any others go to partitions, each of which then
gets a table of its own: hybrid hash aggregation, as databases have it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray
from scipy import sparse

from streamsub.design.identifiers import KeyTable
from streamsub.design.matrix import Matrix
from streamsub.design.values import mixed
from streamsub.execution.spill import Dealt, Partitions
from streamsub.kernels.keyed import add_products

_PARTITIONS = 64  # so that two rounds take four thousand tables' worth of clusters
_BLOCK_BYTES = 8 * 2**20
_FIRST_ROWS = 1024  # which mostly show that a factor is not nested
_SPILL_SHARE = 0.25  # of the room, for rows that wait to be written
_SPARSE_WIDTH, _SPARSE_SHARE = (
    256,
    0.05,
)  # from this width, and below this share of entries, zeros are skipped


class GradientForm(NamedTuple):
    """The arguments of `kernels.keyed.add_products`."""

    factors: int
    position: tuple[int, ...]
    valued: int


@dataclass(frozen=True)
class Gradients:
    """Each row's gradient in the coefficients, as the factors of a product."""

    columns: ndarray
    form: GradientForm

    @classmethod
    def of(cls, matrix: Matrix, gradient: ndarray) -> Self:
        """The matrix is kept, and the gradient is in the linear predictors."""
        position = matrix.position[matrix.position < matrix.width]
        tiles = (matrix.dense[:, : len(position)], matrix.value, matrix.index)
        slots = [each[:, slot] for each in tiles for slot in range(each.shape[1])]
        columns, whole = np.empty((len(gradient) + len(slots), matrix.rows)), len(matrix.index) - 1
        columns[: len(gradient)] = gradient
        for column, slot in zip(columns[len(gradient) :], slots, strict=True):
            column[: slot[:whole].size].reshape(slot[:whole].shape)[:] = slot[:whole]
            column[slot[:whole].size :] = slot[whole, : matrix.rows - slot[:whole].size]
        return cls(columns, GradientForm(len(gradient), tuple(position.tolist()), matrix.value.shape[1]))

    @classmethod
    def dense(cls, factor: ndarray | float, values: ndarray) -> Self:
        columns = np.empty((1 + len(values), values.shape[1]))
        columns[0], columns[1:] = factor, values
        return cls(columns, GradientForm(1, tuple(range(len(values))), 0))

    def add_to(self, sums: ndarray, group: ndarray) -> None:
        factors, position, valued = self.form
        add_products(group, self.columns, factors, np.array(position, np.int64), valued, sums)


def ways(keys: Sequence[ndarray]) -> list[ndarray]:
    """The keys of each clustering, and then of the intersection of two."""
    return [*keys, mixed(keys[0]) + keys[1]] if len(keys) == 2 else list(keys)


class ClusterTable:
    def __init__(self, width: int, room: int) -> None:
        most = max(1, room // (8 * width + KeyTable.BYTES_A_KEY))
        # The system provides the pages only as they are used.
        self.table, self._sums = KeyTable(most), np.zeros((most, width))

    def add(self, keys: ndarray, scores: Gradients) -> tuple[ndarray, Gradients]:
        """Returns the rows that it has no room for."""
        scores.add_to(self._sums, group := self.table.number(keys))
        left = np.flatnonzero(group < 0) if len(self.table) == len(self._sums) else group[:0]
        return keys[left], replace(scores, columns=scores.columns.take(left, axis=1))

    @property
    def sums(self) -> ndarray:
        return self._sums[: len(self.table)]


class ClusterMeat(NamedTuple):
    matrix: ndarray
    clusters: int


class ClusterSums:
    """For one clustering."""

    def __init__(self, width: int, room: int, depth: int = 0) -> None:
        self._width, self._room, self._depth = width, room, depth
        self._table: ClusterTable | None = ClusterTable(width, int(room * (1 - _SPILL_SHARE)))
        self._waiting: dict[GradientForm, Partitions] = {}  # there are two forms at most

    def add(self, keys: ndarray, scores: Gradients) -> None:
        assert self._table is not None
        keys, left = self._table.add(keys, scores)
        if len(keys):
            if left.form not in self._waiting:
                self._waiting[left.form] = Partitions(_PARTITIONS, int(self._room * _SPILL_SHARE / 2))
            # Absorbed effects have dealt their rows with the salt 0.
            self._waiting[left.form].add(Dealt.of(keys, left.columns, self._depth + 1))

    def meat(self) -> ClusterMeat:
        """Once, when every row has been added."""
        assert self._table is not None
        total, count = _outer_products(self._table.sums), len(self._table.table)
        self._table, room = None, int(self._room * (1 - _SPILL_SHARE))
        for number in range(_PARTITIONS if self._waiting else 0):
            inner = ClusterSums(self._width, room, self._depth + 1)
            try:
                for keys, scores in self._rows_of(number):
                    inner.add(keys, scores)
                matrix, clusters = inner.meat()
            finally:
                inner.close()
            total, count = total + matrix, count + clusters
        return ClusterMeat(total, count)

    def _rows_of(self, number: int) -> Iterator[tuple[ndarray, Gradients]]:
        for form, partitions in self._waiting.items():
            most = max(1, _BLOCK_BYTES // (8 * (len(form.position) + _PARTITIONS // 8)))
            yield from ((keys, Gradients(columns, form)) for keys, columns in partitions.blocks(number, most))

    def close(self) -> None:
        for each in self._waiting.values():
            each.close()


def _outer_products(sums: ndarray) -> ndarray:
    if sums.shape[1] >= _SPARSE_WIDTH and np.count_nonzero(sums) < _SPARSE_SHARE * sums.size:
        own = sparse.csr_array(sums)
        return np.asarray((own.T @ own).toarray())
    return sums.T @ sums


class Nesting:
    """Whether each level of a factor lies within one cluster, so far."""

    def __init__(self, levels: int) -> None:
        self.holds, self._cluster, self._seen = True, np.zeros(levels, np.uint64), np.zeros(levels, bool)

    def add(self, codes: ndarray, keys: ndarray) -> None:
        for rows in (slice(_FIRST_ROWS), slice(_FIRST_ROWS, None)):
            if self.holds:
                new = np.flatnonzero(~self._seen[own := codes[rows]])
                self._cluster[own[new]], self._seen[own[new]] = keys[rows][new], True
                self.holds = bool((self._cluster[own] == keys[rows]).all())

    def merge(self, other: "Nesting") -> None:
        self.holds &= other.holds
        self.add(np.flatnonzero(other._seen), other._cluster[other._seen])
