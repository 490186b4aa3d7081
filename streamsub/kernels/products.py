"""Products with a design matrix that is part dense and part integer codes.

The matrix X has `rows` rows and is given as:

- `dense[tile, j, i]`: numeric column j of row `tile * TILE + i`. A tile stays in cache. Columns are
  padded with zeros to a multiple of GROUP, and so are the rows of the last tile.
- `position[j]`: which column of X that is. Padding points to a spare column.
- `index[s, row]`: for each coded term s, the one column of X that is not zero in this row.
- `value[s, row]`: that entry, for the first `len(value)` coded terms. It is 1 for the others.

A row therefore costs the square of its non-zeros, however many columns X has.
"""

import numpy as np
from numba import float64, uint32
from numpy import ndarray

from streamsub.kernels.jit import filled, given, helper, kernel

TILE = 256
GROUP = 3

_MATRIX = (given(float64, 3), given(uint32), given(uint32, 2), given(float64, 2))


@helper()
def _load(source: ndarray, start: int, tile: ndarray) -> None:
    part = source[start : start + TILE]
    for i in range(len(part)):
        tile[i] = part[i]
    for i in range(len(part), TILE):
        tile[i] = 0.0


@helper()
def _load_values(value: ndarray, start: int, entries: ndarray) -> None:
    for s in range(len(value)):
        _load(value[s], start, entries[s])


@kernel(*_MATRIX, given(float64, 2), filled(float64, 2))
def linear(
    dense: ndarray, position: ndarray, index: ndarray, value: ndarray, vectors: ndarray, out: ndarray
) -> None:
    """out[k] = X @ vectors[k]."""
    total = np.empty(TILE)
    entries = np.ones((len(index), TILE))
    for t in range(len(dense)):
        x, start = dense[t], t * TILE
        _load_values(value, start, entries)
        for k in range(len(vectors)):
            vector, result = vectors[k], out[k, start : start + TILE]
            for i in range(TILE):
                total[i] = 0.0
            for a in range(0, len(x), GROUP):
                c0, c1, c2 = vector[position[a]], vector[position[a + 1]], vector[position[a + 2]]
                for i in range(TILE):
                    total[i] += c0 * x[a, i] + c1 * x[a + 1, i] + c2 * x[a + 2, i]
            for s in range(len(index)):
                columns = index[s, start : start + TILE]
                for i in range(len(columns)):
                    total[i] += vector[columns[i]] * entries[s, i]
            for i in range(len(result)):
                result[i] = total[i]


@kernel(*_MATRIX, given(float64, 2), filled(float64, 2))
def transposed(
    dense: ndarray, position: ndarray, index: ndarray, value: ndarray, weights: ndarray, out: ndarray
) -> None:
    """out[k] += X' @ weights[k]."""
    w = np.empty(TILE)
    entries = np.ones((len(index), TILE))
    for t in range(len(dense)):
        x, start = dense[t], t * TILE
        _load_values(value, start, entries)
        for k in range(len(weights)):
            _load(weights[k], start, w)
            result = out[k]
            for a in range(0, len(x), GROUP):
                c0 = c1 = c2 = 0.0
                for i in range(TILE):
                    c0 += w[i] * x[a, i]
                    c1 += w[i] * x[a + 1, i]
                    c2 += w[i] * x[a + 2, i]
                result[position[a]] += c0
                result[position[a + 1]] += c1
                result[position[a + 2]] += c2
            for s in range(len(index)):
                columns = index[s, start : start + TILE]
                for i in range(len(columns)):
                    result[columns[i]] += w[i] * entries[s, i]


@kernel(*_MATRIX, given(float64), given(uint32), filled(float64, 2))
def group_totals(
    dense: ndarray,
    position: ndarray,
    index: ndarray,
    value: ndarray,
    weights: ndarray,
    group: ndarray,
    out: ndarray,
) -> None:
    """out[g] += the sum of weights[i] * X[i] over the rows i of group g."""
    for row in range(len(weights)):
        x, i, result = dense[row // TILE], row % TILE, out[group[row]]
        for a in range(len(x)):
            result[position[a]] += weights[row] * x[a, i]
        for s in range(len(index)):
            result[index[s, row]] += weights[row] * (value[s, row] if s < len(value) else 1.0)


@helper()
def _add_block(x: ndarray, b: int, scaled: ndarray, out: ndarray, a: int) -> None:
    # Nine sums from six loads: the loop is bound by multiplications, not by memory.
    c00 = c01 = c02 = c10 = c11 = c12 = c20 = c21 = c22 = 0.0
    for i in range(TILE):
        x0, x1, x2 = x[b, i], x[b + 1, i], x[b + 2, i]
        s0, s1, s2 = scaled[0, i], scaled[1, i], scaled[2, i]
        c00, c01, c02 = c00 + s0 * x0, c01 + s0 * x1, c02 + s0 * x2
        c10, c11, c12 = c10 + s1 * x0, c11 + s1 * x1, c12 + s1 * x2
        c20, c21, c22 = c20 + s2 * x0, c21 + s2 * x1, c22 + s2 * x2
    for row, c0, c1, c2 in ((a, c00, c01, c02), (a + 1, c10, c11, c12), (a + 2, c20, c21, c22)):
        out[row, b] += c0
        out[row, b + 1] += c1
        out[row, b + 2] += c2


@kernel(*_MATRIX, given(float64, 2), filled(float64, 3))
def gram(
    dense: ndarray, position: ndarray, index: ndarray, value: ndarray, weights: ndarray, out: ndarray
) -> None:
    """Add X' diag(weights[k]) X to out[k], each pair of columns on one side of the diagonal only."""
    width, columns = dense.shape[1], out.shape[1]
    w, scaled = np.empty(TILE), np.empty((GROUP, TILE))
    entries = np.ones((len(index), TILE))
    numeric = np.zeros((len(weights), width, width))
    mixed = np.zeros((len(weights), columns if len(index) else 0, width))
    for t in range(len(dense)):
        x, start = dense[t], t * TILE
        _load_values(value, start, entries)
        for k in range(len(weights)):
            _load(weights[k], start, w)
            cross, result = mixed[k], out[k]
            for a in range(0, width, GROUP):
                for g in range(GROUP):
                    for i in range(TILE):
                        scaled[g, i] = w[i] * x[a + g, i]
                for b in range(a, width, GROUP):
                    _add_block(x, b, scaled, numeric[k], a)
                j = np.uint64(a)
                for s in range(len(index)):
                    first = index[s, start : start + TILE]
                    for i in range(len(first)):
                        entry, column = entries[s, i], first[i]
                        cross[column, j] += entry * scaled[0, i]
                        cross[column, j + np.uint64(1)] += entry * scaled[1, i]
                        cross[column, j + np.uint64(2)] += entry * scaled[2, i]
            for s in range(len(index)):
                first = index[s, start : start + TILE]
                for u in range(s, len(index)):
                    second = index[u, start : start + TILE]
                    for i in range(len(first)):
                        result[first[i], second[i]] += w[i] * entries[s, i] * entries[u, i]
    for k in range(len(weights)):
        for a in range(width):
            for b in range(a, width):
                out[k, position[a], position[b]] += numeric[k, a, b]
            for column in range(mixed.shape[1]):
                out[k, column, position[a]] += mixed[k, column, a]


@helper()
def _add_form(x: ndarray, a: int, b: int, upper: ndarray, total: ndarray) -> None:
    c00, c01, c02 = upper[a, b], upper[a, b + 1], upper[a, b + 2]
    c10, c11, c12 = upper[a + 1, b], upper[a + 1, b + 1], upper[a + 1, b + 2]
    c20, c21, c22 = upper[a + 2, b], upper[a + 2, b + 1], upper[a + 2, b + 2]
    # Skipping empty blocks makes a nearly diagonal form, such as mVc's, cost O(p) a row.
    if not (c00 or c01 or c02 or c10 or c11 or c12 or c20 or c21 or c22):
        return
    for i in range(TILE):
        x0, x1, x2 = x[b, i], x[b + 1, i], x[b + 2, i]
        total[i] += (
            x[a, i] * (c00 * x0 + c01 * x1 + c02 * x2)
            + x[a + 1, i] * (c10 * x0 + c11 * x1 + c12 * x2)
            + x[a + 2, i] * (c20 * x0 + c21 * x1 + c22 * x2)
        )


@kernel(*_MATRIX, given(float64, 3), filled(float64, 2))
def quadratic(
    dense: ndarray, position: ndarray, index: ndarray, value: ndarray, forms: ndarray, out: ndarray
) -> None:
    """out[k, i] = X[i] @ forms[k] @ X[i], for symmetric forms."""
    width = dense.shape[1]
    total = np.empty(TILE)
    entries = np.ones((len(index), TILE))
    upper = np.zeros((len(forms), width, width))
    for k in range(len(forms)):
        for a in range(width):
            for b in range(a, width):
                upper[k, a, b] = forms[k, position[a], position[b]] * (1.0 if a == b else 2.0)
    for t in range(len(dense)):
        x, start = dense[t], t * TILE
        _load_values(value, start, entries)
        for k in range(len(forms)):
            form, result = forms[k], out[k, start : start + TILE]
            for i in range(TILE):
                total[i] = 0.0
            for a in range(0, width, GROUP):
                for b in range(a, width, GROUP):
                    _add_form(x, a, b, upper[k], total)
                f0, f1, f2 = form[position[a]], form[position[a + 1]], form[position[a + 2]]
                for s in range(len(index)):
                    first = index[s, start : start + TILE]
                    for i in range(len(first)):
                        column = first[i]
                        cross = f0[column] * x[a, i] + f1[column] * x[a + 1, i] + f2[column] * x[a + 2, i]
                        total[i] += 2.0 * entries[s, i] * cross
            for s in range(len(index)):
                first = index[s, start : start + TILE]
                for u in range(s, len(index)):
                    second, times = index[u, start : start + TILE], 1.0 if u == s else 2.0
                    for i in range(len(first)):
                        total[i] += times * entries[s, i] * entries[u, i] * form[first[i], second[i]]
            for i in range(len(result)):
                result[i] = total[i]


@kernel(*_MATRIX, given(float64), filled(float64))
def squares(
    dense: ndarray, position: ndarray, index: ndarray, value: ndarray, weights: ndarray, out: ndarray
) -> None:
    """out = X**2 @ weights."""
    total = np.empty(TILE)
    entries = np.ones((len(index), TILE))
    for t in range(len(dense)):
        x, start = dense[t], t * TILE
        _load_values(value, start, entries)
        for i in range(TILE):
            total[i] = 0.0
        for a in range(0, len(x), GROUP):
            c0, c1, c2 = weights[position[a]], weights[position[a + 1]], weights[position[a + 2]]
            for i in range(TILE):
                total[i] += c0 * x[a, i] ** 2 + c1 * x[a + 1, i] ** 2 + c2 * x[a + 2, i] ** 2
        for s in range(len(index)):
            columns = index[s, start : start + TILE]
            for i in range(len(columns)):
                total[i] += weights[columns[i]] * entries[s, i] ** 2
        result = out[start : start + TILE]
        for i in range(len(result)):
            result[i] = total[i]
