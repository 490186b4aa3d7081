"""The internal columns: the user's, centred and, where nearly collinear, made orthogonal.

Sums of squares of a column near 1e9 with a small spread would lose every digit. The internal columns
span the same space, so the fit is the same; `to_user` turns their coefficients into the user's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import linalg, sparse

from streamsub.design.compact import selection
from streamsub.design.indicators import Indicators
from streamsub.design.layout import Block, Layout, Levels

# Shares of a column's norm that the earlier columns leave unexplained.
_NEARLY_COLLINEAR = 3e-3
_COLLINEAR = 1e-7  # R's tolerance
# A smaller share still counts if it is this many times what rounding in the columns could leave.
_BEYOND_ROUNDING = 1000


@dataclass(frozen=True)
class Basis:
    shifts: ndarray  # for each block, taken off the product of its numeric factors
    whitening: ndarray | None = None  # lower triangular, applied to the shifted dense columns


def choose_basis(layout: Layout, levels: Levels, product: Callable[[Block], ndarray]) -> Basis:
    """A basis that suits some typical rows, whose numeric products are given."""
    indicators = Indicators(layout, levels)
    shifts = np.zeros(len(layout.blocks))
    dense, rounding = [], []
    for number, block in enumerate(layout.blocks):
        values = product(block).astype(np.float64)
        if block.numeric and all(indicators.of(cell) is not None for cell in block.cells):
            # A value that occurs, so that a constant column becomes exactly zero.
            shifts[number] = np.partition(values, len(values) // 2)[len(values) // 2]
        if not block.categorical:
            dense.append(values - shifts[number])
            # Whole numbers are exact, whatever type could hold them.
            narrow = np.array_equal(values.astype(np.float32), values) and (values % 1).any()
            rounding.append(np.finfo(np.float32 if narrow else np.float64).eps * np.linalg.norm(values))
    return Basis(shifts, _whitening(np.array(dense), np.array(rounding)) if len(dense) > 1 else None)


def transforms(layout: Layout, levels: Levels, basis: Basis) -> tuple[Any, Any]:
    """The sparse matrix that turns internal coefficients into the user's, and its inverse."""
    width = len(layout.names)
    indicators = Indicators(layout, levels)
    shifted = {}
    for block, shift in zip(layout.blocks, basis.shifts, strict=True):
        for column, cell in zip(block.columns, block.cells, strict=True) if shift else ():
            for parent, sign in (indicators.of(cell) or {}).items():
                shifted[parent, column] = shift * sign
    at = tuple(np.array([*shifted, *((each, each) for each in range(width))], np.int32).reshape(-1, 2).T)
    to_user, to_internal = (
        sparse.csr_array(
            (np.r_[sign * np.fromiter(shifted.values(), float), np.ones(width)], at), (width, width)
        )
        for sign in (-1, 1)
    )
    if basis.whitening is not None:
        dense = selection(np.array([block.columns[0] for block in layout.dense]), width)
        others, upper = sparse.eye_array(width, format="csr") - dense @ dense.T, basis.whitening.T
        to_user = to_user @ (others + dense @ sparse.csr_array(upper) @ dense.T)
        solved = linalg.solve_triangular(upper, (dense.T @ to_internal).toarray())
        to_internal = others @ to_internal + dense @ sparse.csr_array(solved)
    return to_user.tocsr(), to_internal.tocsr()


def _whitening(columns: ndarray, rounding: ndarray) -> ndarray | None:
    """None where the columns are far enough from collinear to be used as they are. `rounding` is the norm of
    each column's rounding error."""
    norms = np.sqrt(np.einsum("ij,ij->i", columns, columns))
    varying = np.flatnonzero(norms > 0)
    unit = columns[varying] / norms[varying, None]
    try:
        if np.diag(np.linalg.cholesky(unit @ unit.T)).min(initial=1.0) > _NEARLY_COLLINEAR:
            return None
    except np.linalg.LinAlgError:
        pass
    # Gram-Schmidt, twice over. A column that these rows cannot tell from the earlier ones stays as it is.
    whitening = np.eye(len(columns))
    done: list[int] = []
    orthogonal = np.empty_like(unit)
    recipes = np.zeros((len(unit), len(columns)))
    needed = False
    for column, vector in zip(varying, unit, strict=True):
        recipe = whitening[column] / norms[column]
        for _ in range(2):
            overlap = orthogonal[: len(done)] @ vector
            vector = vector - overlap @ orthogonal[: len(done)]
            recipe = recipe - overlap @ recipes[: len(done)]
        if (left := np.linalg.norm(vector)) > min(_COLLINEAR, _BEYOND_ROUNDING * np.abs(recipe) @ rounding):
            orthogonal[len(done)], recipes[len(done)] = vector / left, recipe / left
            whitening[column] = recipe * norms[column]
            done.append(int(column))
            needed |= bool(left <= _NEARLY_COLLINEAR)
    return whitening if needed else None
