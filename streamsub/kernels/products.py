"""Products with a design matrix that is part dense and part integer codes.

The matrix X is given as:

- `dense[tile, j, i]`: numeric column j of row `tile * TILE + i`. A tile stays in cache while everything
  is computed from it. Columns are padded with zeros to a multiple of GROUP, and so are the rows of the
  last tile.
- `position[j]`: which column of X that is. Padding points to a spare column.
- `index[tile, s, i]`: for each coded term s, the one column of X that is not zero in this row.
- `value[tile, s, i]`: that entry, for the first coded terms. It is 1 for the others.

A row therefore costs the square of its non-zeros, however many columns X has.
"""

from typing import Any

import numpy as np
from numba import float32, float64, int64, uint32
from numpy import ndarray

from streamsub.kernels.jit import filled, given, helper, kernel
from streamsub.kernels.vectors import NARROW, WIDE, lanes_of, load, load_wide, store, total, zeros_like

TILE = 288  # not a power of two, or a tile's columns would compete for the same cache sets
GROUP = 3
LANES = NARROW // 8

_MATRIX = (given(float64, 3), given(uint32), given(uint32, 3), given(float64, 3))
# `entries`, all ones, and `by_row`, all zeros: see _coded_tile.
_SCRATCH = (filled(float64, 2), filled(float64, 2))


@helper
def _coded_tile(x: ndarray, value: ndarray, dense_too: bool, entries: ndarray, by_row: ndarray) -> None:
    """What the coded terms need of a tile: their entries, and the dense columns row by row."""
    for at in range(0, value.size, LANES):
        store(entries, at, load(value, at))
    for a in range(len(x) if dense_too else 0):
        for i in range(TILE):
            by_row[i, a] = x[a, i]


@helper
def _three(x: ndarray, at: int) -> tuple[Any, Any, Any]:
    lanes = lanes_of(x)
    return load(x, at), load(x, at + lanes), load(x, at + 2 * lanes)


@helper
def _dense_form(x: ndarray, upper: ndarray, stops: ndarray, out: ndarray) -> None:
    """out[i] = x[:, i] @ upper @ x[:, i], where row group a of upper is zero from column stops[a] on."""
    lanes, width = lanes_of(x), len(upper)
    for i in range(0, TILE, 3 * lanes):
        f0 = f1 = f2 = zero = zeros_like(load(x, 0))
        for a in range(0, width, GROUP):
            y00 = y01 = y02 = y10 = y11 = y12 = y20 = y21 = y22 = zero
            for b in range(np.uint64(a), np.uint64(stops[a])):
                x0, x1, x2 = _three(x, np.int64(b) * TILE + i)
                u0, u1, u2 = upper[a, b], upper[a + 1, b], upper[a + 2, b]
                y00, y01, y02 = y00 + u0 * x0, y01 + u0 * x1, y02 + u0 * x2
                y10, y11, y12 = y10 + u1 * x0, y11 + u1 * x1, y12 + u1 * x2
                y20, y21, y22 = y20 + u2 * x0, y21 + u2 * x1, y22 + u2 * x2
            x0, x1, x2 = _three(x, a * TILE + i)
            f0, f1, f2 = f0 + y00 * x0, f1 + y01 * x1, f2 + y02 * x2
            x0, x1, x2 = _three(x, (a + 1) * TILE + i)
            f0, f1, f2 = f0 + y10 * x0, f1 + y11 * x1, f2 + y12 * x2
            x0, x1, x2 = _three(x, (a + 2) * TILE + i)
            f0, f1, f2 = f0 + y20 * x0, f1 + y21 * x1, f2 + y22 * x2
        store(out, i, f0)
        store(out, i + lanes, f1)
        store(out, i + 2 * lanes, f2)


@helper
def _coded_form(
    by_row: ndarray, index: ndarray, entries: ndarray, mixed: ndarray, coded: ndarray, out: ndarray
) -> None:
    span = by_row.shape[1]
    for s in range(len(index)):
        for i in range(TILE):
            column = index[s, i]
            cross = load(mixed, column * span) * load(by_row, i * span)
            for at in range(LANES, span, LANES):
                cross += load(mixed, column * span + at) * load(by_row, i * span + at)
            out[i] += entries[s, i] * (total(cross) + entries[s, i] * coded[column, column])
        for u in range(s + 1, len(index)):
            for i in range(TILE):
                out[i] += 2.0 * entries[s, i] * entries[u, i] * coded[index[s, i], index[u, i]]


@helper
def _sum_of_columns(
    x: ndarray,
    position: ndarray,
    index: ndarray,
    entries: ndarray,
    vector: ndarray,
    squared: bool,
    out: ndarray,
) -> None:
    for i in range(0, TILE, WIDE // 8):
        sums = zeros_like(load_wide(x, i))
        for a in range(len(x)):
            column = load_wide(x, a * TILE + i)
            sums += vector[position[a]] * (column * column if squared else column)
        store(out, i, sums)
    for s in range(len(index)):
        for i in range(TILE):
            out[i] += vector[index[s, i]] * entries[s, i] * (entries[s, i] if squared else 1.0)


@kernel(
    *_MATRIX,
    *_SCRATCH,
    filled(float32, 2),
    filled(float64),
    given(float64, 2),
    int64,
    given(float64, 3),
    given(float32, 3),
    given(float64),
    given(int64),
    given(float64, 3),
    given(float64, 3),
    filled(float64, 2),
)
def per_row(
    dense: ndarray,
    position: ndarray,
    index: ndarray,
    value: ndarray,
    entries: ndarray,
    by_row: ndarray,
    narrow: ndarray,
    result: ndarray,
    vectors: ndarray,
    linear: int,
    upper: ndarray,
    single: ndarray,
    scale: ndarray,
    stops: ndarray,
    mixed: ndarray,
    coded: ndarray,
    out: ndarray,
) -> None:
    """Fill the rows of out with X @ v for the first `linear` vectors, X**2 @ v for the rest, then each x'Qx.

    A form Q comes in parts: `upper`, its dense block folded into a triangle, or else `single`, the same in
    float32 for columns multiplied by `scale`; `mixed`, twice its rows at the dense columns; and `coded`,
    all of it.
    """
    width = dense.shape[1]
    for t in range(len(dense)):
        x, codes = dense[t], index[t]
        if len(codes):
            _coded_tile(x, value[t], len(mixed) > 0, entries, by_row)
        for a in range(width if len(single) else 0):
            factor = scale[a]
            for i in range(TILE):
                narrow[a, i] = x[a, i] * factor
        for k in range(len(out)):
            form = k - len(vectors)
            if form < 0:
                _sum_of_columns(x, position, codes, entries, vectors[k], k >= linear, result)
            else:
                if len(single):
                    _dense_form(narrow, single[form], stops, narrow[width])
                    for i in range(TILE):
                        result[i] = narrow[width, i]
                else:
                    _dense_form(x, upper[form], stops, result)
                _coded_form(by_row, codes, entries, mixed[form], coded[form], result)
            target = out[k, t * TILE : (t + 1) * TILE]
            for i in range(len(target)):
                target[i] = result[i]


@helper
def _weights_tile(weights: ndarray, start: int, out: ndarray) -> None:
    part = weights[start : start + TILE]
    for i in range(len(part)):
        out[i] = part[i]
    for i in range(len(part), TILE):
        out[i] = 0.0


@helper
def _dense_gram(x: ndarray, w: ndarray, scaled: ndarray, out: ndarray) -> None:
    for a in range(0, len(x), GROUP):
        for i in range(0, TILE, LANES):
            for g in range(GROUP):
                store(scaled, g * TILE + i, load(w, i) * load(x, (a + g) * TILE + i))
        for b in range(a, len(x), GROUP):
            # Nine sums from six loads: the loop is bound by multiplications, not by memory.
            c00 = c01 = c02 = c10 = c11 = c12 = c20 = c21 = c22 = zeros_like(load(w, 0))
            for i in range(0, TILE, LANES):
                x0, x1, x2 = load(x, b * TILE + i), load(x, (b + 1) * TILE + i), load(x, (b + 2) * TILE + i)
                s0, s1, s2 = load(scaled, i), load(scaled, TILE + i), load(scaled, 2 * TILE + i)
                c00, c01, c02 = c00 + s0 * x0, c01 + s0 * x1, c02 + s0 * x2
                c10, c11, c12 = c10 + s1 * x0, c11 + s1 * x1, c12 + s1 * x2
                c20, c21, c22 = c20 + s2 * x0, c21 + s2 * x1, c22 + s2 * x2
            for row, c0, c1, c2 in ((a, c00, c01, c02), (a + 1, c10, c11, c12), (a + 2, c20, c21, c22)):
                at = row * len(x) + b
                for g, sums in enumerate((c0, c1, c2)):
                    out[np.uint64(at + g)] += total(sums)


@helper
def _coded_gram(
    by_row: ndarray, index: ndarray, entries: ndarray, w: ndarray, mixed: ndarray, out: ndarray
) -> None:
    span = by_row.shape[1]
    for s in range(len(index)):
        for i in range(TILE):
            column, weight = index[s, i], w[i] * entries[s, i]
            for at in range(0, span, LANES):
                place = column * span + at
                store(mixed, place, load(mixed, place) + weight * load(by_row, i * span + at))
            out[column, column] += weight * entries[s, i]
        for u in range(s + 1, len(index)):
            for i in range(TILE):
                out[index[s, i], index[u, i]] += w[i] * entries[s, i] * entries[u, i]


@kernel(
    *_MATRIX,
    *_SCRATCH,
    filled(float64, 2),
    filled(float64, 2),
    filled(float64, 3),
    given(float64, 2),
    given(float64, 2),
    filled(float64, 2),
    filled(float64, 3),
)
def over_rows(
    dense: ndarray,
    position: ndarray,
    index: ndarray,
    value: ndarray,
    entries: ndarray,
    by_row: ndarray,
    scaled: ndarray,
    numeric: ndarray,
    mixed: ndarray,
    slopes: ndarray,
    weights: ndarray,
    gradients: ndarray,
    grams: ndarray,
) -> None:
    """Add X' @ slopes[k] to gradients[k], and X' diag(weights[k]) X to grams[k].

    Each pair of columns is added on one side of the diagonal only. `numeric` and `mixed` come as zeros, and
    gather the dense block and the dense columns of each coded row.
    """
    width, slots, w = dense.shape[1], index.shape[1], scaled[GROUP]
    for t in range(len(dense)):
        x, codes = dense[t], index[t]
        if slots:
            _coded_tile(x, value[t], len(weights) > 0, entries, by_row)
        for k in range(len(slopes)):
            _weights_tile(slopes[k], t * TILE, w)
            for a in range(width):
                sums = zeros_like(load_wide(w, 0))
                for i in range(0, TILE, WIDE // 8):
                    sums += load_wide(w, i) * load_wide(x, a * TILE + i)
                gradients[k, position[a]] += total(sums)
            gradient = gradients[k]
            for i in range(TILE if slots else 0):
                for s in range(slots):
                    gradient[codes[s, i]] += w[i] * entries[s, i]
        for k in range(len(weights)):
            _weights_tile(weights[k], t * TILE, w)
            _dense_gram(x, w, scaled, numeric[k])
            _coded_gram(by_row, codes, entries, w, mixed[k], grams[k])
    for k in range(len(weights)):
        for a in range(width):
            for b in range(a, width):
                grams[k, position[a], position[b]] += numeric[k, a * width + b]
            for column in range(mixed.shape[1]):
                grams[k, column, position[a]] += mixed[k, column, a]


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
        t, i, g = row // TILE, row % TILE, group[row]
        for a in range(len(position)):
            out[g, position[a]] += weights[row] * dense[t, a, i]
        for s in range(index.shape[1]):
            out[g, index[t, s, i]] += weights[row] * (value[t, s, i] if s < value.shape[1] else 1.0)
