"""Products with a design matrix that is part dense and part integer codes.

The work goes tile by tile, so that everything is computed from TILE rows while they are in cache. The
matrix X is given as:

- `dense[tile, j, i]`: numeric column j of row `tile * TILE + i`. Columns are padded with zeros to a
  multiple of GROUP, and so are the rows of the last tile.
- `columns` and `shifts`: unless empty, the numeric columns where they lie, in the table of `packing`.
  `dense` is then one tile of scratch space, and a batch is never copied.
- `position[j]`: which column of X that is. Padding points to a spare column.
- `index[tile, s, i]`: for each coded term s, the one column of X that is not zero in this row.
- `value[tile, s, i]`: that entry, for the first coded terms. It is 1 for the others.

A row therefore costs the square of its non-zeros, however many columns X has.
"""

from typing import Any

import numpy as np
from numba import float32, float64, int64, uint32
from numpy import ndarray

from streamsub.kernels.checks import all_below, check_columns
from streamsub.kernels.jit import filled, given, helper, kernel
from streamsub.kernels.vectors import (
    NARROW,
    WIDE,
    add_totals,
    doubles_at,
    lanes_of,
    load,
    load_wide,
    prefetch,
    singles_at,
    store,
    total,
    zeros_like,
)

# A multiple of 32, the longest step of any loop over it. Not a power of two, or a tile's columns would
# compete for the same cache sets.
TILE = 288
GROUP = 3
LANES = NARROW // 8
CACHE_LINE = 64

_COLUMNS = (given(int64, 2), given(float64), int64)  # with the number of rows
_MATRIX = (*_COLUMNS, filled(float64, 3), given(uint32), given(uint32, 3), given(float64, 3))
# `entries` and `by_row`, as _coded_tile has them; and `narrow`, for a tile in float32 and some more rows.
_SCRATCH = (filled(float64, 2), filled(float64, 2), filled(float32, 2))


@helper
def _check_packing(columns: ndarray, shifts: ndarray, rows: int, dense: ndarray) -> None:
    check_columns(columns, rows)
    if len(columns) > min(len(shifts), dense.shape[1]) or dense.shape[2] != TILE:
        raise ValueError("The columns do not fit their shifts or the tiles")


@helper
def _check_matrix(
    rows: int, in_place: bool, dense: ndarray, position: ndarray, index: ndarray, value: ndarray, padded: int
) -> None:
    """For a matrix of `padded` columns. `_check_codes` does the rest, as each tile comes into cache."""
    tiles = -(-rows // TILE)
    if (
        dense.shape != (1 if in_place else tiles, len(position), TILE)
        or len(position) % GROUP != 0
        or index.shape != (tiles, index.shape[1], TILE)
        or value.shape != (tiles, min(value.shape[1], index.shape[1]), TILE)
    ):
        raise ValueError("The parts of the matrix differ in shape")
    if not all_below(position, padded):
        raise ValueError("A position in the matrix is out of range")


@helper
def _check_codes(index: ndarray, padded: int) -> None:
    for s in range(len(index)):
        if not all_below(index[s], padded):
            raise ValueError("An index in the matrix is out of range")


@helper
def _check_scratch(width: int, slots: int, entries: ndarray, by_row: ndarray, narrow: ndarray) -> None:
    span = by_row.shape[1]
    shaped = entries.shape == (slots, TILE) and narrow.shape == (width + 1 + GROUP, TILE)
    if not (shaped and (slots == 0 or len(by_row) == TILE) and span > 0 and span % LANES == 0):
        raise ValueError("The scratch space has the wrong shape")


@helper
def _pack_tile(columns: ndarray, shifts: ndarray, rows: int, tile: int, x: ndarray) -> None:
    for a in range(len(x)):
        size = columns[a, 1] if a < len(columns) else -1
        target, count = x[a], min(TILE, rows - tile * TILE) if size >= 0 else 0
        if size == 8:
            doubles, shift = doubles_at(columns[a, 0] + 8 * tile * TILE, count), shifts[a]
            for i in range(count):
                target[i] = doubles[i] - shift
        elif size == 4:
            singles, shift = singles_at(columns[a, 0] + 4 * tile * TILE, count), shifts[a]
            for i in range(count):
                target[i] = singles[i] - shift
        else:
            for i in range(count):
                target[i] = 1.0
        for i in range(count, TILE):
            target[i] = 0.0


@kernel(*_COLUMNS, filled(float64, 3))
def pack(columns: ndarray, shifts: ndarray, rows: int, dense: ndarray) -> None:
    """Write each column less its shift into the tiles, and zeros where they reach further."""
    _check_packing(columns, shifts, rows, dense)
    if len(dense) != -(-rows // TILE):
        raise ValueError("pack: the tiles do not match the rows")
    for t in range(len(dense)):
        _pack_tile(columns, shifts, rows, t, dense[t])


@helper
def _fetch_ahead(columns: ndarray, a: int, width: int, first: int, last: int) -> None:
    """Ask for these rows of a group of columns, so that memory works while the arithmetic does. The last
    group of the width has all that follow."""
    for column in range(a, min(a + GROUP, len(columns)) if a + GROUP < width else len(columns)):
        address, size = columns[column, 0], columns[column, 1]
        for at in range(address + first * size, address + last * size, CACHE_LINE):
            prefetch(at)


@helper
def _coded_tile(x: ndarray, value: ndarray, dense_too: bool, entries: ndarray, by_row: ndarray) -> None:
    """What the coded terms need of a tile: their entries, and the dense columns row by row.

    The other entries and the last column of by_row are left as they came, all ones.
    """
    for at in range(0, value.size, LANES):
        store(entries, at, load(value, at))
    for a in range(min(len(x), by_row.shape[1] - 1) if dense_too else 0):
        for i in range(TILE):
            by_row[i, a] = x[a, i]


@helper
def _three(x: ndarray, at: int) -> tuple[Any, Any, Any]:
    return load(x, at), load(x, at + lanes_of(x)), load(x, at + 2 * lanes_of(x))


@helper
def _dense_form(
    x: ndarray, upper: ndarray, stops: ndarray, columns: ndarray, ahead: int, out: ndarray
) -> None:
    """out[i] = x[:, i] @ upper @ x[:, i], where row group a of upper is zero from column stops[a] on."""
    lanes = lanes_of(x)
    for start in range(0, TILE, 3 * lanes):
        i = min(start, TILE - 3 * lanes)  # a last, short step goes over some rows again
        f0 = f1 = f2 = zero = zeros_like(load(out, 0))
        for a in range(0, len(upper), GROUP):
            _fetch_ahead(columns, a, len(upper), ahead + i, ahead + i + 3 * lanes)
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
    by_row: ndarray,
    index: ndarray,
    entries: ndarray,
    valued: int,
    mixed: ndarray,
    coded: ndarray,
    out: ndarray,
) -> None:
    span = by_row.shape[1]
    for i in range(TILE if len(index) else 0):
        form = zeros_like(load(by_row, 0))
        for at in range(0, span, LANES):
            own = load(by_row, i * span + at)
            for s in range(len(index)):
                form += (entries[s, i] * own) * load(mixed, index[s, i] * span + at)
        out[i] += total(form)
    for s in range(len(index)):
        # The diagonal of a term without values is in `mixed`, against the last column of by_row.
        for u in range(s if s < valued else s + 1, len(index)):
            times = 1.0 if u == s else 2.0
            for i in range(TILE):
                entry = times * coded[index[s, i], index[u, i]]
                out[i] += entry * entries[s, i] * entries[u, i] if s < valued else entry


@helper
def _sum_of_columns(
    x: ndarray,
    position: ndarray,
    index: ndarray,
    entries: ndarray,
    valued: int,
    vector: ndarray,
    squared: bool,
    out: ndarray,
) -> None:
    for i in range(0, TILE, 2 * WIDE // 8):
        low, high = zeros_like(load_wide(out, i)), zeros_like(load_wide(out, i))
        for a in range(len(x)):
            factor, first, second = (
                vector[position[a]],
                load_wide(x, a * TILE + i),
                load_wide(x, a * TILE + i + WIDE // 8),
            )
            low += factor * (first * first if squared else first)
            high += factor * (second * second if squared else second)
        store(out, i, low)
        store(out, i + WIDE // 8, high)
    for s in range(valued):
        for i in range(TILE):
            out[i] += vector[index[s, i]] * entries[s, i] * (entries[s, i] if squared else 1.0)
    for s in range(valued, len(index)):
        for i in range(TILE):
            out[i] += vector[index[s, i]]


@kernel(
    *_MATRIX,
    *_SCRATCH,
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
    columns: ndarray,
    shifts: ndarray,
    rows: int,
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
    width, slots, valued = dense.shape[1], index.shape[1], value.shape[1]
    forms, padded = len(mixed), vectors.shape[1]
    _check_packing(columns, shifts, rows, dense)
    _check_matrix(rows, len(columns) > 0, dense, position, index, value, padded)
    _check_scratch(width, slots, entries, by_row, narrow)
    if out.shape != (len(vectors) + forms, rows) or len(result) != TILE:
        raise ValueError("per_row: the output has the wrong shape")
    if forms or len(single):
        shaped = (single.shape if len(single) else upper.shape) == (forms, width, width)
        if slots:
            shaped &= mixed.shape == (forms, padded, by_row.shape[1]) and coded.shape == (
                forms,
                padded,
                padded,
            )
        if not (shaped and len(coded) == forms and len(scale) == len(stops) == width):
            raise ValueError("per_row: the forms do not fit the matrix")
        for a in range(width):
            if not 0 <= stops[a] <= width:
                raise ValueError("per_row: a stop is out of range")
    for t in range(len(index)):
        x, codes = dense[0 if len(columns) else t], index[t]
        if len(columns):
            _pack_tile(columns, shifts, rows, t, x)
        if slots:
            _check_codes(codes, padded)
            _coded_tile(x, value[t], len(mixed) > 0, entries, by_row)
        for a in range(width if len(single) else 0):
            factor = scale[a]
            for i in range(TILE):
                narrow[a, i] = x[a, i] * factor
        for k in range(len(out)):
            form = k - len(vectors)
            if form < 0:
                _sum_of_columns(x, position, codes, entries, valued, vectors[k], k >= linear, result)
            else:
                coming = columns[: 0 if form else len(columns)]
                if len(single):
                    _dense_form(narrow, single[form], stops, coming, (t + 1) * TILE, narrow[width])
                    for i in range(TILE):
                        result[i] = narrow[width, i]
                else:
                    _dense_form(x, upper[form], stops, coming, (t + 1) * TILE, result)
                _coded_form(by_row, codes, entries, valued, mixed[form], coded[form], result)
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
    for at in range(8 * TILE, 16 * TILE, CACHE_LINE):
        prefetch(part.ctypes.data + at)


@helper
def narrowed(values: ndarray, limit: float, out: ndarray) -> bool:
    """Copy a tile's row to float32, and say whether all of it is within the limit."""
    # Values that are as good as zero would be slow as denormals.
    least, most, beyond = np.float32(1e-12 * limit), np.float32(limit), False
    for i in range(TILE):
        value = np.float32(values[i])
        out[i] = value if abs(value) > least else np.float32(0.0)
        beyond |= bool(abs(value) > most)
    return not beyond


@helper
def dense_gram(x: ndarray, w: ndarray, scaled: ndarray, columns: ndarray, ahead: int, out: ndarray) -> None:
    """`out` is a square, which may have room for more columns."""
    lanes, width, row = lanes_of(x), len(x), out.shape[1]
    for a in range(0, width, GROUP):
        for i in range(0, TILE, lanes):
            for g in range(GROUP):
                store(scaled, g * TILE + i, load(w, i) * load(x, (a + g) * TILE + i))
        share = TILE * GROUP // (width - a) + 1
        for b in range(a, width, GROUP):
            start = ahead + (b - a) // GROUP * share
            _fetch_ahead(columns, a, width, start, start + share)
            # Nine sums from six loads: the loop is bound by multiplications, not by memory.
            c00 = c01 = c02 = c10 = c11 = c12 = c20 = c21 = c22 = zeros_like(load(w, 0))
            for i in range(0, TILE, lanes):
                x0, x1, x2 = load(x, b * TILE + i), load(x, (b + 1) * TILE + i), load(x, (b + 2) * TILE + i)
                s0, s1, s2 = load(scaled, i), load(scaled, TILE + i), load(scaled, 2 * TILE + i)
                c00, c01, c02 = c00 + s0 * x0, c01 + s0 * x1, c02 + s0 * x2
                c10, c11, c12 = c10 + s1 * x0, c11 + s1 * x1, c12 + s1 * x2
                c20, c21, c22 = c20 + s2 * x0, c21 + s2 * x1, c22 + s2 * x2
            add_totals(out, a * row + b, c00, c01, c02)
            add_totals(out, (a + 1) * row + b, c10, c11, c12)
            add_totals(out, (a + 2) * row + b, c20, c21, c22)


@helper
def _coded_gram(
    by_row: ndarray,
    index: ndarray,
    entries: ndarray,
    valued: int,
    w: ndarray,
    mixed: ndarray,
    place: ndarray,
    wide: int,
    out: ndarray,
) -> None:
    span = by_row.shape[1]
    # With the terms innermost, rows of one level do not wait for each other's additions.
    for at in range(0, span if len(index) else 0, LANES):
        for i in range(TILE):
            row = w[i] * load(by_row, i * span + at)
            for s in range(len(index)):
                own = index[s, i] * span + at
                store(mixed, own, load(mixed, own) + entries[s, i] * row)
    for s in range(len(index)):
        # The diagonal of a term without values is in `mixed`, under the last column of by_row.
        for u in range(s if s < valued else s + 1, len(index)):
            if wide >= 0:
                first, second = (u, s) if u == wide else (s, u)
                for i in range(TILE):
                    out[index[first, i], place[index[second, i]]] += w[i] * entries[s, i] * entries[u, i]
                continue
            for i in range(TILE):
                out[index[s, i], index[u, i]] += w[i] * entries[s, i] * entries[u, i] if s < valued else w[i]


@kernel(
    *_MATRIX,
    *_SCRATCH,
    filled(float64, 2),
    filled(float64, 3),
    filled(float64, 3),
    given(float64),
    given(float64),
    given(float64, 2),
    given(float64, 2),
    given(uint32),
    int64,
    filled(float64, 2),
    filled(float64, 3),
)
def over_rows(
    columns: ndarray,
    shifts: ndarray,
    rows: int,
    dense: ndarray,
    position: ndarray,
    index: ndarray,
    value: ndarray,
    entries: ndarray,
    by_row: ndarray,
    narrow: ndarray,
    scaled: ndarray,
    numeric: ndarray,
    mixed: ndarray,
    counted: ndarray,
    limits: ndarray,
    row_vectors: ndarray,
    weights: ndarray,
    place: ndarray,
    wide: int,
    gradients: ndarray,
    grams: ndarray,
) -> None:
    """Add X' @ row_vectors[k] to gradients[k], and X' diag(weights[k]) X to grams[k].

    Each pair of columns is added on one side of the diagonal only. `numeric` and `mixed` come as zeros, and
    gather the dense block and the dense columns of each coded row. `counted` is 1 for the columns of coded
    terms without values. `limits` is empty, or has one for each dense column and one for the weights: the
    dense block of a tile that is within them all is then multiplied out in float32.

    Column j's sums go to grams[k, :, place[j]]. The columns of the coded term `wide` share one place, for
    their diagonal, and meet the others in their own rows. With no such term it is -1, and place[j] is j.
    """
    width, slots, padded = dense.shape[1], index.shape[1], len(counted)
    _check_packing(columns, shifts, rows, dense)
    _check_matrix(rows, len(columns) > 0, dense, position, index, value, padded)
    _check_scratch(width, slots, entries, by_row, narrow)
    if (len(row_vectors) and row_vectors.shape[1] != rows) or (len(weights) and weights.shape[1] != rows):
        raise ValueError("over_rows: the row_vectors or weights do not match the rows")
    if (
        scaled.shape != (GROUP + 1, TILE)
        or numeric.shape != (len(weights), width, width)
        or mixed.shape != (len(weights), padded if slots else 0, by_row.shape[1])
        or gradients.shape != (len(row_vectors), padded)
        or grams.shape != (len(weights), padded, padded if wide < 0 else grams.shape[2])
        or len(place) != padded
        or not all_below(place, grams.shape[2])
        or (len(limits) and len(limits) != width + 1)
    ):
        raise ValueError("over_rows: the sums or limits do not fit the matrix")
    w = scaled[GROUP]
    for t in range(len(index)):
        x, codes, ordinary = dense[0 if len(columns) else t], index[t], len(limits) > 0
        if len(columns):
            _pack_tile(columns, shifts, rows, t, x)
        if slots:
            _check_codes(codes, padded)
            _coded_tile(x, value[t], len(weights) > 0, entries, by_row)
        for a in range(width if ordinary else 0):
            ordinary &= narrowed(x[a], limits[a], narrow[a])
        for k in range(len(row_vectors)):
            _weights_tile(row_vectors[k], t * TILE, w)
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
            coming, ahead = columns[: 0 if k else len(columns)], (t + 1) * TILE
            if ordinary and narrowed(w, limits[width], narrow[width]):
                dense_gram(narrow[:width], narrow[width], narrow[width + 1 :], coming, ahead, numeric[k])
            else:
                dense_gram(x, w, scaled, coming, ahead, numeric[k])
            _coded_gram(by_row, codes, entries, value.shape[1], w, mixed[k], place, wide, grams[k])
    for k in range(len(weights)):
        for a in range(width):
            for b in range(a, width):
                grams[k, position[a], place[position[b]]] += numeric[k, a, b]
            for column in range(mixed.shape[1] if a < by_row.shape[1] - 1 else 0):
                grams[k, column, place[position[a]]] += mixed[k, column, a]
        for column in range(mixed.shape[1]):
            grams[k, column, place[column]] += counted[column] * mixed[k, column, by_row.shape[1] - 1]


@kernel(*_MATRIX[len(_COLUMNS) :], given(float64), given(uint32), given(uint32), filled(float64, 2))
def group_totals(
    dense: ndarray,
    position: ndarray,
    index: ndarray,
    value: ndarray,
    weights: ndarray,
    group: ndarray,
    place: ndarray,
    out: ndarray,
) -> None:
    """out[g, place[j]] += the sum of weights[i] * X[i, j] over the rows i of group g."""
    _check_matrix(len(weights), False, dense, position, index, value, len(place))
    if len(group) != len(weights) or not (all_below(group, len(out)) and all_below(place, out.shape[1])):
        raise ValueError("group_totals: a row has no group, or a group or a place is out of range")
    for t in range(len(index)):
        _check_codes(index[t], len(place))
    for row in range(len(weights)):
        tile, i, own, weight = np.uint64(row // TILE), np.uint64(row % TILE), out[group[row]], weights[row]
        coming = int(np.int64(group[min(row + LANES, len(weights) - 1)]))
        prefetch(out.ctypes.data + 8 * out.shape[1] * coming)
        for a in range(len(position)):
            own[place[position[a]]] += weight * dense[tile, np.uint64(a), i]
        for s in range(index.shape[1]):
            entry = value[tile, s, i] if s < value.shape[1] else 1.0
            own[place[index[tile, np.uint64(s), i]]] += weight * entry
