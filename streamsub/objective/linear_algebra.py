"""Symmetric matrices whose columns may differ in scale by many orders."""

import math

import numpy as np
from numpy import ndarray
from scipy import linalg, sparse
from scipy.linalg import lapack

from streamsub.design.compact import Compact, Square, row_products
from streamsub.errors import FitError
from streamsub.lazy import cached_property

# Squared pivots of a matrix scaled to a unit diagonal. Rounding leaves about 1e-15 of an exact dependence.
SINGULAR = 1e-14
COLLINEAR = 1e-12
_SUSPECT = 1e-8  # no combination of columns that a model can have leaves so much
# Damping starts just above rounding. It grows quickly while it is too small to change a step, then slowly.
_LEAST_DAMPING, _NOTICEABLE_DAMPING = 1e-13, 1e-4
_QUICK_GROWTH, _SLOW_GROWTH = 100, 4
_INDEFINITE = 1e-8  # more damping than rounding can call for
_NO_PART = 1e-6  # of the largest entry of a vector in the null space: the root of COLLINEAR
TINY = 1e-300  # a positive stand-in for zero, whose reciprocal is finite


class _Bordered:
    """A matrix on a unit diagonal, whose `inner` columns meet only those of the border.

    Eliminating them costs a division each, and leaves the Schur complement on the border. A dense matrix is
    all border.
    """

    def __init__(self, matrix: Square) -> None:
        sizes = np.abs(diagonal := matrix.diagonal())
        self.scale = np.sqrt(np.where(sizes > TINY, sizes, 1.0))
        self.compact = isinstance(matrix, Compact) and not matrix.left.size
        self.border: ndarray | slice = slice(None)
        self.inner: ndarray | slice = slice(0)
        if self.compact:
            border = _cover(matrix.sparse)
            self.border, self.inner = np.flatnonzero(border), np.flatnonzero(~border)
        edge = matrix.sparse[:, self.border].toarray() if self.compact else np.asarray(matrix)
        edge = edge / self.scale[self.border] / self.scale[:, None]
        self.corner, self.side = edge[self.border], edge[self.inner]
        self.diagonal = (diagonal / self.scale / self.scale)[self.inner]
        if not math.isfinite(edge.sum() + self.diagonal.sum()):
            raise FitError(
                "The sums of the fit overflow. Look for extreme values in the columns, the response and the "
                "weights, and rescale or filter them."
            )

    def eliminated(self, pivots: ndarray) -> tuple[ndarray, ndarray]:
        """The multipliers of the inner rows, and the Schur complement."""
        multipliers = self.side / pivots[:, None]
        return multipliers, self.corner - self.side.T @ multipliers if len(pivots) else self.corner.copy()

    def spread(self, multipliers: ndarray, vectors: ndarray) -> ndarray:
        """Vectors on the border, each with the inner entries that cancel its effect on the inner rows."""
        found = np.empty((len(self.scale), vectors.shape[1]))
        found[self.border], found[self.inner] = vectors, -multipliers @ vectors
        return found


def _cover(matrix: sparse.csr_array) -> ndarray:
    """Few columns that hold every entry off the diagonal: of each entry's two, the one that has more."""
    entries, size = matrix.tocoo(), matrix.shape[0]
    rank = np.bincount(entries.row, minlength=size) * size - np.arange(size)
    border = np.arange(size) == 0
    border[
        np.where(rank[entries.row] > rank[entries.col], entries.row, entries.col)[entries.row != entries.col]
    ] = True
    return border


class Cholesky:
    """The Cholesky factor of a matrix, with the least damping that makes it positive definite."""

    def __init__(self, matrix: Square, damping: float = 0.0) -> None:
        self._parts = parts = _Bordered(matrix)
        while True:
            self._pivots = parts.diagonal + damping
            if not parts.compact or self._pivots.min(initial=1.0) > SINGULAR:
                self._multipliers, rest = parts.eliminated(self._pivots)
                rest.flat[:: len(rest) + 1] += damping
                self._lower, failed = lapack.dpotrf(rest, lower=True)
                if not failed and self._lower.diagonal().min() ** 2 > SINGULAR:
                    break
            growth = _QUICK_GROWTH if damping < _NOTICEABLE_DAMPING else _SLOW_GROWTH
            damping = max(_LEAST_DAMPING, damping * growth)
        self.damping = damping

    @property
    def indefinite(self) -> bool:
        return self.damping > _INDEFINITE

    def solve(self, vector: ndarray) -> ndarray:
        parts, found = self._parts, vector / self._parts.scale
        if not parts.compact:
            return lapack.dpotrs(self._lower, found, lower=True)[0] / parts.scale
        inner = found[parts.inner]
        found[parts.border] = lapack.dpotrs(
            self._lower, found[parts.border] - inner @ self._multipliers, lower=True
        )[0]
        found[parts.inner] = inner / self._pivots - self._multipliers @ found[parts.border]
        return found / parts.scale

    @cached_property
    def inverse(self) -> Square:
        parts, scale = self._parts, self._parts.scale
        if parts.compact:
            root = lapack.dtrtri(self._lower, lower=True)[0].T
            thin, diagonal = parts.spread(self._multipliers, root) / scale[:, None], np.zeros(len(scale))
            diagonal[parts.inner] = 1 / self._pivots
            return Compact.of(sparse.diags_array(diagonal / scale / scale), thin, thin)
        half = lapack.dpotri(self._lower, lower=True)[0]  # which keeps the factor's zeros above the diagonal
        whole = np.add(half, half.T, order="C")
        whole.flat[:: len(whole) + 1] = half.diagonal()
        return whole / scale / scale[:, None]


def dependent_columns(gram: Square) -> ndarray:
    """Which columns the earlier ones explain, as R decides it."""
    parts, dependent = _Bordered(gram), np.zeros(len(gram), bool)
    dependent[parts.inner] = parts.diagonal <= COLLINEAR
    multipliers, rest = parts.eliminated(np.maximum(parts.diagonal, COLLINEAR))

    def is_explained(lower: ndarray, column: int, pivot: float) -> bool:
        """Rounding leaves more of a combination of many columns, as where a number is constant within each
        of hundreds of levels."""
        if not COLLINEAR < pivot < _SUSPECT:
            return not pivot > COLLINEAR
        before, combination = lower[:column, :column], np.eye(len(rest), 1, -column)
        before = before + np.diag(before.diagonal() == 0)
        combination[:column, 0] = -linalg.solve_triangular(
            before, lower[column, :column], trans="T", lower=True
        )
        return bool(pivot <= SINGULAR * np.sum(parts.spread(multipliers, combination) ** 2))

    lower, failed = lapack.dpotrf(rest, lower=True)
    pivots = (lower.diagonal() ** 2).tolist()
    if not failed and not any(is_explained(lower, *each) for each in enumerate(pivots)):
        return dependent
    lower = np.zeros_like(rest)
    for column in range(len(rest)):
        left = rest[column:, column] - lower[column:, :column] @ lower[column, :column]
        if not is_explained(lower, column, left[0]):
            lower[column:, column] = left / np.sqrt(left[0])
    explained = lower.diagonal() == 0
    if not parts.compact:
        return explained
    # The border came last. In the columns' own order, each vector of the null space explains its last one.
    null = linalg.solve_triangular(
        lower + np.diag(explained), np.eye(len(rest))[:, explained], lower=True, trans="T"
    )
    vectors = parts.spread(multipliers, null)
    while vectors.shape[1]:
        vectors /= np.abs(vectors).max(axis=0)
        last = np.flatnonzero(np.abs(vectors).max(axis=1) > _NO_PART)[-1]
        dependent[last], pivot = True, np.abs(vectors[last]).argmax()
        vectors = np.delete(
            vectors - np.outer(vectors[:, pivot], vectors[last] / vectors[last, pivot]), pivot, 1
        )
    return dependent


def sandwich_diagonal(bread: Square, meat: Square) -> ndarray:
    return row_products(bread @ meat, bread)


def trace_of_product(first: Square, second: Square) -> float:
    """Of two symmetric matrices."""
    return float(row_products(first, second).sum())
