"""Symmetric matrices whose columns may differ in scale by many orders."""

from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.linalg import lapack

# Squared pivots of a matrix scaled to a unit diagonal. Rounding leaves about 1e-15 of an exact dependence.
SINGULAR = 1e-14
COLLINEAR = 1e-12
# Damping starts just above rounding. It grows quickly while it is too small to change a step, then slowly.
_LEAST_DAMPING, _NOTICEABLE_DAMPING = 1e-13, 1e-4
_QUICK_GROWTH, _SLOW_GROWTH = 100, 4
_INDEFINITE = 1e-8  # more damping than rounding can call for
TINY = 1e-300  # a positive stand-in for zero, whose reciprocal is finite


class Cholesky:
    """The Cholesky factor of a matrix, with the least damping that makes it positive definite."""

    def __init__(self, matrix: ndarray, damping: float = 0.0) -> None:
        if not np.isfinite(matrix).all():
            raise FloatingPointError("The matrix is not finite")
        self._scale = _scale(matrix)
        unit = matrix / self._scale / self._scale[:, None]
        diagonal = unit.diagonal().copy()
        while True:
            np.fill_diagonal(unit, diagonal + damping)
            self._lower, failed = lapack.dpotrf(unit, lower=True)
            if not failed and self._lower.diagonal().min() ** 2 > SINGULAR:
                break
            growth = _QUICK_GROWTH if damping < _NOTICEABLE_DAMPING else _SLOW_GROWTH
            damping = max(_LEAST_DAMPING, damping * growth)
        self.damping = damping

    @property
    def indefinite(self) -> bool:
        return self.damping > _INDEFINITE

    def solve(self, vector: ndarray) -> ndarray:
        return lapack.dpotrs(self._lower, vector / self._scale, lower=True)[0] / self._scale

    @cached_property
    def inverse(self) -> ndarray:
        half = np.tril(lapack.dpotri(self._lower, lower=True)[0])
        half += np.tril(half, -1).T
        return half / self._scale / self._scale[:, None]


def dependent_columns(gram: ndarray) -> ndarray:
    """Which columns the earlier ones explain, as R decides it."""
    scale = _scale(gram)
    unit = gram / scale / scale[:, None]
    dependent = np.zeros(len(gram), bool)
    lower, failed = lapack.dpotrf(unit, lower=True)
    if not failed and lower.diagonal().min() ** 2 > COLLINEAR:
        return dependent
    lower = np.zeros_like(unit)
    for column in range(len(gram)):
        rest = unit[column:, column] - lower[column:, :column] @ lower[column, :column]
        if rest[0] > COLLINEAR:
            lower[column:, column] = rest / np.sqrt(rest[0])
        else:
            dependent[column] = True
    return dependent


def sandwich_diagonal(bread: ndarray, meat: ndarray) -> ndarray:
    return np.einsum("ij,ij->i", bread @ meat, bread)


def _scale(matrix: ndarray) -> ndarray:
    diagonal = np.abs(matrix.diagonal())
    return np.sqrt(np.where(diagonal > TINY, diagonal, 1.0))
