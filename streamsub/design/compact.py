"""Square matrices over thousands of levels, held in memory in proportion to their number.

No row has two levels of one factor, so its block of a Gram matrix is diagonal, and the whole is sparse. The
inverse is diagonal but for a part whose rank is the number of other columns. Both are a sparse matrix plus a
product of two thin ones, and so are their sums and products.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy import ndarray
from scipy import sparse

_CROWDED = 32  # entries in a row or a column, from which it would fill a product in


@dataclass(frozen=True, eq=False)
class Compact:
    """Compressed sparse rows, plus left @ right.T. NumPy's functions see it as the dense matrix."""

    entries: ndarray
    columns: ndarray
    starts: ndarray
    left: ndarray
    right: ndarray

    __array_ufunc__ = None  # so that an array's operators give way to these
    ndim = 2

    @classmethod
    def of(cls, matrix: Any, left: ndarray | None = None, right: ndarray | None = None) -> Self:
        own = sparse.csr_array(matrix)
        if left is None or right is None:
            left, right = np.zeros((own.shape[0], 0)), np.zeros((own.shape[1], 0))
        return cls(own.data, own.indices, own.indptr, left, right)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    def __len__(self) -> int:
        return len(self.left)

    @cached_property
    def sparse(self) -> Any:
        return sparse.csr_array((self.entries, self.columns, self.starts), self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> ndarray:
        whole, own = self.left @ self.right.T, self.sparse.tocoo()
        np.add.at(whole, (own.row, own.col), own.data)
        return whole

    def __getitem__(self, rows: ndarray) -> ndarray:
        return self.sparse[rows].toarray() + self.left[rows] @ self.right.T

    @property
    def T(self) -> "Compact":
        return self.of(self.sparse.T, self.right, self.left)

    def diagonal(self) -> ndarray:
        return self.sparse.diagonal() + np.einsum("ij,ij->i", self.left, self.right)

    def sum(self) -> float:
        return float(self.entries.sum() + self.left.sum(axis=0) @ self.right.sum(axis=0))

    def __mul__(self, factor: float) -> "Compact":
        return Compact(self.entries * factor, self.columns, self.starts, self.left * factor, self.right)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Compact":
        return self * (1 / divisor)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Compact):
            return np.asarray(self) + other if np.any(other) else self
        thin = np.hstack([self.left, other.left]), np.hstack([self.right, other.right])
        return self.of(self.sparse + other.sparse, *thin)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + other * -1.0

    def __rsub__(self, other: Any) -> Any:
        return self * -1.0 + other

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, Compact):
            return self.sparse @ other + self.left @ (self.right.T @ other)
        first, second = self._thinned, other._thinned
        left = np.hstack([first @ second.left, first.left])
        return self.of(
            first.sparse @ second.sparse, left, np.hstack([second.right, second.sparse.T @ first.right])
        )

    def __rmatmul__(self, other: ndarray) -> ndarray:
        return (self.sparse.T @ other.T).T + (other @ self.left) @ self.right.T

    @cached_property
    def _thinned(self) -> "Compact":
        """The same matrix, with its crowded columns and rows moved out of the sparse part."""
        return self._without_crowded_columns().T._without_crowded_columns().T

    def _without_crowded_columns(self) -> "Compact":
        crowded = np.bincount(self.columns, minlength=self.shape[1]) > _CROWDED
        if not crowded.any():
            return self
        units = selection(np.flatnonzero(crowded), self.shape[1])
        rest = self.sparse @ sparse.diags_array(1.0 * ~crowded)
        rest.eliminate_zeros()
        return self.of(
            rest,
            np.hstack([self.left, (self.sparse @ units).toarray()]),
            np.hstack([self.right, units.toarray()]),
        )


Square: TypeAlias = Any  # an array, or a Compact where the model has a wide factor


def selection(chosen: ndarray, size: int) -> Any:
    """The chosen columns of an identity matrix."""
    return sparse.csr_array((np.ones(len(chosen)), (chosen, np.arange(len(chosen)))), (size, len(chosen)))


def times(change: Any, matrix: Square) -> Square:
    """A sparse or dense matrix times any other, or times a vector."""
    return (
        Compact.of(change) if isinstance(matrix, Compact) and sparse.issparse(change) else change
    ) @ matrix


def congruent(change: Any, matrix: Square) -> Square:
    """change @ matrix @ change.T, for a symmetric matrix and a change that keeps a sparse matrix sparse."""
    if isinstance(matrix, Compact):
        change = sparse.csr_array(change)
        return Compact.of(change @ matrix.sparse @ change.T, change @ matrix.left, change @ matrix.right)
    return change @ (change @ matrix).T


def submatrix(matrix: Square, chosen: ndarray) -> Square:
    if isinstance(matrix, Compact):
        return congruent(selection(chosen, len(matrix)).T, matrix)
    return matrix.take(chosen, 0).take(chosen, 1)


def for_each(count: int, matrix: Square) -> Square:
    """So many copies along the diagonal."""
    return matrix if count == 1 else np.kron(np.eye(count), matrix)


def row_products(first: Square, second: Square) -> ndarray:
    """The diagonal of first @ second.T."""
    if not (isinstance(first, Compact) and isinstance(second, Compact)):
        return np.einsum("ij,ij->i", first, second)
    found = (first.sparse * second.sparse).sum(axis=1) + row_products(second.sparse @ first.right, first.left)
    return found + row_products(first @ second.right, second.left)
