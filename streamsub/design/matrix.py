"""A design matrix in the kernels' form, with the products that everything else is built from."""

import math
import threading
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.kernels import products
from streamsub.kernels.products import GROUP, LANES, TILE

_workspace = threading.local()
_NONE = np.zeros((0, 0))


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
    def of(cls, matrices: ndarray, position: ndarray, padded: int, rough: bool) -> "Forms":
        """From (count, width, width). `rough` forms run in float32, and should be near 1 for usual rows."""
        count, width = matrices.shape[:2]
        whole = np.zeros((count, padded, padded))
        whole[:, :width, :width] = 0.5 * (matrices + matrices.transpose(0, 2, 1))
        block = whole[:, position][:, :, position]
        upper = np.ascontiguousarray(np.triu(block) + np.triu(block, 1))
        # A nearly diagonal form, such as mVc's, then costs O(p) a row.
        reach = (upper != 0).any(axis=0).reshape(len(position) // GROUP, GROUP, len(position)).any(axis=1)
        stops = np.repeat((reach * np.arange(1, len(position) + 1)).max(axis=1, initial=0), GROUP)
        coded = padded > width + 1
        mixed = np.zeros((count, padded * coded, _span(len(position))))
        mixed[:, :, : len(position)] = 2 * whole[:, : padded * coded, position]
        scale = np.sqrt(np.abs(block.diagonal(axis1=1, axis2=2)).max(axis=0))
        scale[scale == 0] = 1.0
        single = np.ascontiguousarray((upper / scale / scale[:, None])[: count * rough], np.float32)
        rest = whole if coded else np.zeros((count, 0, 0))
        return cls(upper[: count * (not rough)], single, scale, stops.astype(np.int64), mixed, rest)


_EMPTY = np.zeros((0, 0, 0))
NO_FORMS = Forms(_EMPTY, _EMPTY.astype(np.float32), np.zeros(0), np.zeros(0, np.int64), _EMPTY, _EMPTY)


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

    @property
    def _arrays(self) -> tuple[ndarray, ...]:
        return self.dense, self.position, self.index, self.value

    def _scratch(self) -> tuple[ndarray, ndarray]:
        slots = self.index.shape[1]
        return np.ones((slots, TILE)), np.zeros((TILE * bool(slots), _span(len(self.position))))

    def by_row(self, tiles: ndarray, slot: int) -> ndarray:
        """One column of `dense`, `index` or `value`, a row at a time."""
        return tiles[:, slot].ravel()[: self.rows]

    def per_row(
        self, vectors: ndarray = _NONE, squares: ndarray = _NONE, forms: Forms = NO_FORMS
    ) -> tuple[ndarray, ndarray, ndarray]:
        """In one sweep, each as (count, rows): X @ v for the vectors of the model's width, X**2 @ v for
        those of the padded width, and x'Qx."""
        linear, both = len(vectors), len(vectors) + len(squares)
        stacked = np.zeros((both, self.padded))
        stacked[:linear, : vectors.shape[1]] = vectors
        stacked[linear:, : squares.shape[1]] = squares
        out = np.empty((both + len(forms)) * self.rows + TILE)
        narrow = aligned((len(self.position) * bool(len(forms.single)) + 1, TILE // 2)).view(np.float32)
        parts = (forms.upper, forms.single, forms.scale, forms.stops, forms.mixed, forms.coded)
        result = out[: len(out) - TILE].reshape(both + len(forms), self.rows)
        products.per_row(
            *self._arrays, *self._scratch(), narrow, out[-TILE:], stacked, linear, *parts, result
        )
        return result[:linear], result[linear:both], result[both:]

    def times(self, vectors: ndarray) -> ndarray:
        return self.per_row(vectors)[0]

    def squares(self, weights: ndarray) -> ndarray:
        return self.per_row(squares=weights[None])[1][0]

    def add_sums(self, slopes: ndarray, weights: ndarray, halves: ndarray) -> ndarray:
        """Return X' @ s for each slope, as (count, width), and add X' diag(w) X for each weight to the
        (count, padded, padded) halves, which `mirror` completes."""
        width, gradients = len(self.position), np.zeros((len(slopes), self.padded))
        numeric = np.zeros((len(weights), width * width))
        mixed = np.zeros((len(weights), self.padded * bool(self.index.shape[1]), _span(width)))
        scratch = (*self._scratch(), aligned((GROUP + 1, TILE)), numeric, mixed)
        inputs = (np.ascontiguousarray(slopes), np.ascontiguousarray(weights))
        products.over_rows(*self._arrays, *scratch, *inputs, gradients, halves)
        return gradients[:, : self.width]

    def sums(self, slopes: ndarray = _NONE, weights: ndarray = _NONE) -> tuple[ndarray, ndarray]:
        """The gradients, and the Gram matrices as (count, width, width)."""
        halves = np.zeros((len(weights), self.padded, self.padded))
        return self.add_sums(slopes, weights, halves), mirror(halves, self.width)

    def grams(self, weights: ndarray) -> ndarray:
        return self.sums(weights=weights)[1]

    def group_totals(self, weights: ndarray, group: ndarray, groups: int) -> ndarray:
        """The weighted sum of each group's rows, as (groups, width)."""
        out = np.zeros((groups, self.padded))
        products.group_totals(*self._arrays, np.ascontiguousarray(weights), group.astype(np.uint32), out)
        return out[:, : self.width]


def mirror(halves: ndarray, width: int) -> ndarray:
    own = halves[:, :width, :width]
    whole = own + own.transpose(0, 2, 1)
    diagonal = np.arange(width)
    whole[:, diagonal, diagonal] *= 0.5
    return whole


def aligned(shape: tuple[int, ...]) -> ndarray:
    """Vector loads that straddle a cache line cost twice as much."""
    size = math.prod(shape)
    raw = np.empty(size + 8)
    start = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[start : start + size].reshape(shape)


def reused(shape: tuple[int, ...]) -> ndarray:
    """This thread's one buffer: fresh pages for every batch would cost more than filling them."""
    size = math.prod(shape)
    if len(getattr(_workspace, "buffer", ())) < size or not size:
        _workspace.buffer = aligned((size,))
    return _workspace.buffer[:size].reshape(shape)


def _span(columns: int) -> int:
    return -(-columns // LANES) * LANES
