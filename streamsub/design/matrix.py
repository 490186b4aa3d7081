"""A design matrix in the kernels' form, with the products that everything else is built from."""

import itertools
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray
from scipy import sparse

from streamsub.design.compact import Compact, Square
from streamsub.design.layout import Layout
from streamsub.kernels import products
from streamsub.kernels.packing import count_codes
from streamsub.kernels.products import GROUP, LANES, TILE

# The ordered map that this thread shares its large products through.
helpers: ContextVar[Callable[..., Iterable[Any]]] = ContextVar("helpers", default=map)

_T = TypeVar("_T")
_MOST_PARTS, _TILES_A_PART = 4, 24
_MANY_PRODUCTS = 15e6  # with fewer, more than two parts would mostly wait for the interpreter
_WIDE = 1000  # columns, from which a sum for each part costs more than threads save
# A factor is wide from this many columns, and this share of the model's. Short of either, dense is quicker.
_WIDE_FACTOR, _WIDE_SHARE = 300, 0.9
_NONE = np.zeros((0, 0))
NO_LIMITS = np.zeros(0)
NO_OUTCOME = np.zeros(0, np.uint8)


def for_each_model(function: Callable[[Any], _T], items: Sequence[Any]) -> list[_T]:
    """Map over models. Several take a helper each, and one alone keeps the helpers for its products."""
    return list((helpers.get() if len(items) > 1 else map)(function, items))


@dataclass(frozen=True)
class Forms:
    """Symmetric matrices Q, in the parts from which `kernels.products.per_row` computes x'Qx."""

    upper: ndarray
    single: ndarray
    scale: ndarray
    stops: ndarray
    mixed: ndarray
    coded: ndarray

    def __len__(self) -> int:
        return len(self.mixed)

    @classmethod
    def of(cls, matrices: ndarray, position: ndarray, counted: ndarray, single_precision: bool) -> "Forms":
        """From (count, width, width). `single_precision` forms run in float32, and should be near 1 for
        usual rows."""
        (count, width), padded = matrices.shape[:2], len(counted)
        whole = np.zeros((count, padded, padded))
        whole[:, :width, :width] = 0.5 * (matrices + matrices.transpose(0, 2, 1))
        block = whole[:, position][:, :, position]
        upper = np.ascontiguousarray(np.triu(block) + np.triu(block, 1))
        # A nearly diagonal form, such as mVc's, then costs O(p) a row.
        reach = (upper != 0).any(axis=0).reshape(len(position) // GROUP, GROUP, len(position)).any(axis=1)
        stops = np.repeat((reach * np.arange(1, len(position) + 1)).max(axis=1, initial=0), GROUP)
        coded = padded > width + 1
        real = position[position < padded - 1]
        mixed = np.zeros((count, padded * coded, _span(len(real))))
        mixed[:, :, : len(real)] = 2 * whole[:, : padded * coded, real]
        mixed[:, :, -1] = (counted * whole.diagonal(axis1=1, axis2=2))[:, : padded * coded]
        scale = np.sqrt(np.abs(block.diagonal(axis1=1, axis2=2)).max(axis=0))
        scale[scale == 0] = 1.0
        single = np.ascontiguousarray(
            (upper / scale / scale[:, None])[: count * single_precision], np.float32
        )
        rest = whole if coded else np.zeros((count, 0, 0))
        return cls(
            upper[: count * (not single_precision)], single, scale, stops.astype(np.int64), mixed, rest
        )


_EMPTY = np.zeros((0, 0, 0))
NO_FORMS = Forms(_EMPTY, _EMPTY.astype(np.float32), np.zeros(0), np.zeros(0, np.int64), _EMPTY, _EMPTY)


@dataclass(frozen=True)
class GramShape:
    """How the kernel keeps a Gram sum: as a square, or with one place for all of a wide factor's columns."""

    place: ndarray  # of each padded column
    width: int
    wide: int = -1  # that factor's position among the coded terms

    @classmethod
    def of(cls, layout: Layout, predictors: int) -> "GramShape":
        """With several linear predictors a level's block is not diagonal."""
        width, sizes = len(layout.names), [len(block.columns) for block in layout.coded]
        if predictors > 1 or max(sizes, default=0) < max(_WIDE_FACTOR, _WIDE_SHARE * width):
            return cls(np.arange(layout.padded, dtype=np.uint32), width)
        others = ~np.isin(np.arange(layout.padded), layout.coded[wide := int(np.argmax(sizes))].table)
        return cls(np.where(others, others.cumsum(), 0).astype(np.uint32), width, wide)

    @property
    def compact(self) -> bool:
        return self.wide >= 0

    @cached_property
    def places(self) -> int:
        return int(self.place.max()) + 1

    def zeros(self, count: int) -> ndarray:
        return np.zeros((count, len(self.place), self.places))

    def completed(self, halves: ndarray) -> Any:
        """The Gram matrices, from sums that have each pair of columns on one side of the diagonal only."""
        if not self.compact:
            own = halves[:, : self.width, : self.width]
            whole = np.add(own, own.transpose(0, 2, 1), order="C")
            whole.reshape(len(own), self.width**2)[:, :: self.width + 1] *= 0.5
            return whole
        others, found = np.append(0, np.flatnonzero(self.place[: self.width])), []
        for half in halves[:, : self.width, : len(others)]:
            rows, places = np.nonzero(half)
            columns = np.where(places, others[places], rows)
            entries = np.tile(half[rows, places] * np.where(rows == columns, 0.5, 1.0), 2)
            both = np.append(rows, columns), np.append(columns, rows)
            found.append(Compact.of(sparse.coo_array((entries, both), (self.width, self.width))))
        return found

    def square(self, matrix: Any) -> Square:
        """A sparse matrix, in the form of these Gram matrices."""
        return Compact.of(matrix) if self.compact else matrix.toarray()

    def crossed(self, first: ndarray, second: ndarray) -> Square:
        """first.T @ second, for a few rows of each."""
        if not self.compact:
            return first.T @ second
        return Compact.of(sparse.csr_array((self.width, self.width)), first.T, second.T)


@dataclass(frozen=True)
class Matrix:
    """See `kernels.products` for the arrays.

    Kernels work on `padded` columns: the model's `width`, the hidden ones of reference levels, and a spare.
    """

    dense: ndarray
    position: ndarray
    index: ndarray
    value: ndarray
    rows: int
    width: int
    padded: int
    counted: ndarray  # 1 for each padded column that belongs to a coded term without values
    shape: GramShape
    columns: ndarray = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    shifts: ndarray = field(default_factory=lambda: np.zeros(0))
    owners: object = None  # keeps the memory that `columns` points to alive
    kept: bool = False  # held for many products, not just passing through a task

    @property
    def _arrays(self) -> tuple[Any, ...]:
        return self.columns, self.shifts, self.rows, self.dense, self.position, self.index, self.value

    @cached_property
    def _scratch_by_thread(self) -> dict[int, tuple[ndarray, ...]]:
        return {}

    def _scratch(self) -> tuple[ndarray, ...]:
        """Making it costs a small matrix as much as a product does."""
        known, thread, slots = self._scratch_by_thread, threading.get_ident(), self.index.shape[1]
        if thread not in known:
            by_row = aligned((TILE * bool(slots), _span(int((self.position < self.padded - 1).sum()))))
            by_row[:], by_row[:, -1] = 0.0, 1.0
            narrow = aligned((len(self.position) + 1 + GROUP, TILE // 2)).view(np.float32)
            known[thread] = np.ones((slots, TILE)), by_row, narrow, aligned((GROUP + 1, TILE))
        return known[thread]

    def by_part(self, function: Callable[[slice, "Matrix"], _T]) -> list[_T]:
        """Call a function on each part's rows and matrix."""
        return self.share(lambda part: function(*part), self._parts or [(slice(None), self)])

    def share(self, function: Callable[[Any], _T], items: Iterable[Any]) -> list[_T]:
        return list(self.sharer(function, items))

    @property
    def sharer(self) -> Callable[..., Iterable[Any]]:
        """The map for work on these rows: through the helper threads, if there are enough to repay that."""
        return helpers.get() if self._parts else map

    @cached_property
    def _parts(self) -> list[tuple[slice, "Matrix"]]:
        """Rows in memory are split for threads by their size alone, so that sums keep their order."""
        tiles, entries = len(self.dense), len(self.position) + self.index.shape[1]
        most = _MOST_PARTS if self.rows * entries**2 > _MANY_PRODUCTS else 2
        count = min(most, tiles // _TILES_A_PART) if self.kept and self.shape.places < _WIDE else 1
        if count <= 1:
            return []
        parts = []
        for first, last in itertools.pairwise(np.linspace(0, tiles, count + 1).astype(int).tolist()):
            rows, own = slice(first * TILE, min(last * TILE, self.rows)), slice(first, last)
            arrays = (self.dense[own], self.position, self.index[own], self.value[own])
            part = Matrix(*arrays, rows.stop - rows.start, self.width, self.padded, self.counted, self.shape)
            vars(part)["_scratch_by_thread"] = self._scratch_by_thread
            parts.append((rows, part))
        return parts

    def by_row(self, tiles: ndarray, slot: int) -> ndarray:
        """One column of `dense`, `index` or `value`, a row at a time."""
        return tiles[:, slot].ravel()[: self.rows]

    def columns_of(self, slot: int) -> ndarray:
        """The padded column that each row sets of a coded term, in the type that NumPy indexes by."""
        return self.index[:, slot].astype(np.intp).ravel()[: self.rows]

    @cached_property
    def column_counts(self) -> ndarray:
        """How many rows set each padded column of the coded terms."""
        counts, same = np.zeros((self.padded, 1), np.int64), np.arange(self.padded, dtype=np.uint32)
        count_codes(self.index.view(np.int32).ravel(), same, NO_OUTCOME, counts)
        return counts[:, 0]

    def per_row(
        self, vectors: ndarray = _NONE, squares: ndarray = _NONE, forms: Forms = NO_FORMS
    ) -> tuple[ndarray, ndarray, ndarray]:
        """In one sweep, each as (count, rows): X @ v for the vectors of the model's width, X**2 @ v for
        those of the padded width, and x'Qx."""
        _check_length(vectors, self.width)
        _check_length(squares, self.padded)
        linear, both = len(vectors), len(vectors) + len(squares)
        stacked = np.zeros((both, self.padded))
        stacked[:linear, : vectors.shape[1]] = vectors
        stacked[linear:, : squares.shape[1]] = squares
        out = np.empty((both + len(forms)) * self.rows + TILE)
        parts = (forms.upper, forms.single, forms.scale, forms.stops, forms.mixed, forms.coded)
        result = out[: len(out) - TILE].reshape(both + len(forms), self.rows)
        products.per_row(*self._arrays, *self._scratch()[:3], out[-TILE:], stacked, linear, *parts, result)
        return result[:linear], result[linear:both], result[both:]

    def times(self, vectors: ndarray) -> ndarray:
        return self.per_row(vectors)[0]

    def squares(self, weights: ndarray) -> ndarray:
        return self.per_row(squares=weights[None])[1][0]

    def add_sums(
        self, vectors: ndarray, weights: ndarray, halves: ndarray, limits: ndarray = NO_LIMITS
    ) -> ndarray:
        """Return X' @ s for each vector, as (count, width), and add X' diag(w) X for each weight to the
        halves, which `shape` makes and completes. Tiles within `limits` use float32."""
        width, gradients = len(self.position), np.zeros((len(vectors), self.padded))
        numeric = np.zeros((len(weights), width, width))
        entries, by_row, *others = self._scratch()
        mixed = aligned((len(weights), self.padded * bool(len(entries)), by_row.shape[1]))
        mixed[:] = 0.0
        scratch = (entries, by_row, *others, numeric, mixed, self.counted, limits)
        inputs = (np.ascontiguousarray(vectors), np.ascontiguousarray(weights))
        products.over_rows(
            *self._arrays, *scratch, *inputs, self.shape.place, self.shape.wide, gradients, halves
        )
        return gradients[:, : self.width]

    def sums(self, vectors: ndarray = _NONE, weights: ndarray = _NONE) -> tuple[ndarray, Any]:
        """The gradients, and the Gram matrices as (count, width, width)."""
        _check_length(vectors, self.rows)
        _check_length(weights, self.rows)
        return self.joined(
            self.by_part(lambda rows, part: part.half_sums(vectors[:, rows], weights[:, rows]))
        )

    def half_sums(self, vectors: ndarray, weights: ndarray = _NONE) -> tuple[ndarray, ndarray]:
        """One part's share of `sums`, for `joined`."""
        halves = self.shape.zeros(len(weights))
        return self.add_sums(vectors, weights, halves), halves

    def joined(self, parts: Iterable[tuple[ndarray, ndarray]]) -> tuple[ndarray, Any]:
        gradients, halves = zip(*parts, strict=True)
        return reduce(np.add, gradients), self.shape.completed(reduce(np.add, halves))

    def grams(self, weights: ndarray) -> Any:
        return self.sums(weights=weights)[1]

    def group_totals(self, weights: ndarray, group: ndarray, groups: int) -> ndarray:
        """The weighted sum of each group's kept rows, as (groups, width)."""
        return self.placed_totals(weights, group, groups, np.arange(self.padded))[:, : self.width]

    def placed_totals(self, weights: ndarray, group: ndarray, groups: int, place: ndarray) -> ndarray:
        """The same, with each padded column added at its place."""
        _check_length(weights[None], self.rows)
        out, given = np.zeros((groups, place.max() + 1)), (group.astype(np.uint32), place.astype(np.uint32))
        products.group_totals(*self._arrays[3:], np.ascontiguousarray(weights), *given, out)
        return out

    def sparse_totals(self, weights: ndarray, group: ndarray, groups: int) -> Any:
        """The same as a sparse matrix, for many groups that each have few levels."""
        found, rows = sparse.csr_array((groups, self.padded)), np.flatnonzero(weights)
        weights, group, (tile, place) = weights[rows], group[rows], np.divmod(rows, TILE)
        for slot, column in enumerate(self.position[self.position < self.width]):
            totals = np.bincount(group, weights * self.dense[tile, slot, place], groups)
            found += sparse.csr_array((totals, (np.arange(groups), np.full(groups, column))), found.shape)
        for slot in range(self.index.shape[1]):
            entries = weights * self.value[tile, slot, place] if slot < self.value.shape[1] else weights
            found += sparse.csr_array((entries, (group, self.index[tile, slot, place])), found.shape)
        return found[:, : self.width]


def aligned(shape: tuple[int, ...]) -> ndarray:
    """Vector loads that straddle a cache line cost twice as much."""
    if not (size := math.prod(shape)):
        return np.empty(shape)
    raw = np.empty(size + 8)
    start = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[start : start + size].reshape(shape)


def _check_length(vectors: ndarray, length: int) -> None:
    """Padding or slicing would hide a wrong length from the kernels."""
    if len(vectors) and vectors.shape[1] != length:
        raise ValueError(f"The matrix needs vectors of length {length}, not {vectors.shape[1]}")


def _span(columns: int) -> int:
    """Room for these columns and one more, in whole vectors."""
    return (columns // LANES + 1) * LANES
