"""Checking and translating the columns of a batch.

Numeric columns come as a table with a row each: the address of the values, and their size in bytes (4 or
8; 0 stands for a column of ones). One call then covers every column of a batch, in place. The caller keeps
the memory alive and vouches for the number of rows.
"""

import numpy as np
from numba import boolean, float64, int32, int64, uint8, uint32
from numpy import ndarray

from streamsub.kernels.checks import all_below, check_columns
from streamsub.kernels.jit import REORDERED, filled, given, kernel
from streamsub.kernels.products import TILE
from streamsub.kernels.vectors import doubles_at, singles_at


@kernel(given(int64, 2), int64, filled(float64), fastmath=REORDERED)
def sums_of_squares(columns: ndarray, rows: int, out: ndarray) -> None:
    """Not finite for a column with NaN, infinity, or values too large to square."""
    check_columns(columns, rows)
    if len(out) != len(columns):
        raise ValueError("sums_of_squares: the shapes do not agree")
    for a in range(len(columns)):
        if columns[a, 1] == 8:
            doubles, double = doubles_at(columns[a, 0], rows), 0.0
            for i in range(rows):
                double += doubles[i] * doubles[i]
            out[a] = double
        elif columns[a, 1] == 4:
            singles, single = singles_at(columns[a, 0], rows), np.float32(0.0)
            for i in range(rows):
                single += singles[i] * singles[i]
            out[a] = single
        else:
            out[a] = rows


@kernel(given(int32), given(uint32), uint32, int64, filled(uint32, 3))
def translate(codes: ndarray, table: ndarray, spare: int, slot: int, index: ndarray) -> None:
    """Write table[codes] as one coded term of the tiles."""
    if not (len(index) == -(-len(codes) // TILE) and 0 <= slot < index.shape[1] and index.shape[2] == TILE):
        raise ValueError("translate: the shapes do not agree")
    if not all_below(codes, len(table)):
        raise ValueError("translate: a code is out of range")
    for t in range(len(index)):
        part, target = codes[t * TILE : (t + 1) * TILE], index[t, slot]
        for i in range(len(part)):
            target[i] = table[np.uint32(part[i])]
        for i in range(len(part), TILE):
            target[i] = spare


@kernel(given(int32), given(uint32), given(uint8), filled(int64, 2))
def count_codes(codes: ndarray, cells: ndarray, outcome: ndarray, counts: ndarray) -> None:
    """Add one to counts[cells[code], outcome] for each row. Without outcomes, to the first column.

    A code out of range, as a null row may have, counts as the last.
    """
    if (len(outcome) != 0 and len(outcome) != len(codes)) or counts.shape[1] == 0:
        raise ValueError("count_codes: the shapes do not agree")
    if (len(codes) and not len(cells)) or not all_below(cells, len(counts)):
        raise ValueError("count_codes: a code is out of range")
    last, highest = np.uint8(min(counts.shape[1] - 1, 255)), np.uint32(len(cells) - 1)
    for i in range(len(outcome)):
        counts[cells[min(np.uint32(codes[i]), highest)], min(outcome[i], last)] += 1
    for i in range(len(codes) - len(outcome)):
        counts[cells[min(np.uint32(codes[i]), highest)], 0] += 1


@kernel(given(int32), given(boolean), filled(boolean))
def mark_used(codes: ndarray, rows: ndarray, used: ndarray) -> None:
    """used[codes[rows]] = True, where no rows stands for all. It stops once it has marked them all."""
    if len(rows) != 0 and len(rows) != len(codes):
        raise ValueError("mark_used: the shapes do not agree")
    left, every = len(used), len(rows) == 0
    for i in range(len(codes)):
        code = np.uint32(codes[i])
        if code >= len(used) and (every or rows[i]):
            raise ValueError("mark_used: a code is out of range")
        if code < len(used) and not used[code] and (every or rows[i]):
            used[code] = True
            left -= 1
            if left == 0:
                return
