"""A design matrix in the kernels' form, with the products that everything else is built from."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from streamsub.kernels import products


@dataclass(frozen=True)
class Matrix:
    """See `kernels.products` for the arrays.

    Kernels work on `padded` columns: the model's `width`, then the hidden ones of reference levels.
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

    def tiles(self, first: int, last: int) -> "Matrix":
        """The rows of these tiles."""
        rows = slice(first * products.TILE, min(last * products.TILE, self.rows))
        index, value = (np.ascontiguousarray(array[:, rows]) for array in (self.index, self.value))
        return replace(
            self, dense=self.dense[first:last], index=index, value=value, rows=rows.stop - rows.start
        )

    def times(self, vectors: ndarray) -> ndarray:
        """X @ v for each v of (count, width), as (count, rows)."""
        padded = np.zeros((len(vectors), self.padded))
        padded[:, : self.width] = vectors
        out = np.empty((len(vectors), self.rows))
        products.linear(*self._arrays, padded, out)
        return out

    def transposed_times(self, weights: ndarray) -> ndarray:
        """X' @ w for each w of (count, rows), as (count, width)."""
        out = np.zeros((len(weights), self.padded))
        products.transposed(*self._arrays, np.ascontiguousarray(weights), out)
        return out[:, : self.width]

    def group_totals(self, weights: ndarray, group: ndarray, groups: int) -> ndarray:
        """The weighted sum of each group's rows, as (groups, width)."""
        out = np.zeros((groups, self.padded))
        products.group_totals(*self._arrays, np.ascontiguousarray(weights), group.astype(np.uint32), out)
        return out[:, : self.width]

    def add_grams(self, weights: ndarray, halves: ndarray) -> None:
        """Add X' diag(w) X for each w to (count, padded, padded) sums, which `mirror` completes."""
        products.gram(*self._arrays, np.ascontiguousarray(weights), halves)

    def grams(self, weights: ndarray) -> ndarray:
        """X' diag(w) X for each w, as (count, width, width)."""
        halves = np.zeros((len(weights), self.padded, self.padded))
        self.add_grams(weights, halves)
        return mirror(halves, self.width)

    def quadratic(self, forms: ndarray) -> ndarray:
        """x' Q x for each row x and each symmetric Q of `pad_forms`, as (count, rows)."""
        out = np.empty((len(forms), self.rows))
        products.quadratic(*self._arrays, forms, out)
        return out

    def squares(self, weights: ndarray) -> ndarray:
        """X**2 @ weights, over all padded columns."""
        out = np.empty(self.rows)
        products.squares(*self._arrays, weights, out)
        return out


def mirror(halves: ndarray, width: int) -> ndarray:
    own = halves[:, :width, :width]
    whole = own + own.transpose(0, 2, 1)
    diagonal = np.arange(width)
    whole[:, diagonal, diagonal] *= 0.5
    return whole


def pad_forms(forms: ndarray, padded: int) -> ndarray:
    """The symmetric parts of (count, width, width) matrices, ready for `Matrix.quadratic`."""
    width = forms.shape[1]
    result = np.zeros((len(forms), padded, padded))
    result[:, :width, :width] = 0.5 * (forms + forms.transpose(0, 2, 1))
    return result
