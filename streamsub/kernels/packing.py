"""Checking and translating the columns of a batch.

Numeric columns come as a table with a row each: the address of the values, and their size in bytes (4 or
8; 0 stands for a column of ones). One call then covers every column of a batch, in place. The caller keeps
the memory alive and vouches for the number of rows.
"""

from typing import Any

import numpy as np
from numba import boolean, float64, int32, int64, uint8, uint32
from numpy import ndarray

from streamsub.kernels.checks import all_below, check_columns
from streamsub.kernels.jit import REORDERED, filled, given, helper, kernel
from streamsub.kernels.products import TILE
from streamsub.kernels.vectors import bytes_at, doubles_at, ints_at, longs_at, singles_at

# The fields of a column for `take_words`. Its dictionary's first three follow, and then its length.
_ADDRESS, _OFFSET, _BITS, _VALIDITY, _DICTIONARY = range(5)
_FIELDS = _DICTIONARY + 4
TALLIES = 4  # an addition to memory takes about so many cycles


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


@kernel(given(int32), given(boolean), filled(int64, 2))
def tally_codes(codes: ndarray, used: ndarray, counts: ndarray) -> None:
    """Count the used rows of each code, where no `used` stands for all. Rows take turns among the rows of
    `counts`, so that no addition waits for the last. A code out of range counts as the last."""
    if len(used) not in (0, len(codes)) or len(counts) != TALLIES or counts.shape[1] == 0:
        raise ValueError("tally_codes: the shapes do not agree")
    last = np.uint32(counts.shape[1] - 1)
    whole = len(codes) - len(codes) % TALLIES
    for start in range(0, whole, TALLIES):
        for turn in range(TALLIES):
            i = np.uint64(start + turn)
            counts[turn, min(np.uint32(codes[i]), last)] += used[i] if len(used) else True
    for row in range(whole, len(codes)):
        counts[0, min(np.uint32(codes[row]), last)] += used[row] if len(used) else True


@helper
def _word(address: int, position: int, bits: int) -> Any:
    if bits == 64:
        return longs_at(address + 8 * position, 1)[0]
    if bits == 32:
        return np.int64(ints_at(address + 4 * position, 1)[0])
    own = bytes_at(address + (position * bits >> 3), max(bits >> 3, 1))
    if bits == 1:
        return np.int64(own[0]) >> (position & 7) & 1
    return np.int64(own[0]) | np.int64(own[-1]) << bits - 8


@kernel(given(int64, 2), int64, given(int64), filled(int64, 2))
def take_words(columns: ndarray, length: int, rows: ndarray, out: ndarray) -> bool:
    """Copy these rows of Arrow arrays, each value to the low bits of a word, and through its dictionary if
    one is given. False if any is null."""
    if columns.shape[1] != _FIELDS or out.shape != (len(columns), len(rows)):
        raise ValueError("take_words: the shapes do not agree")
    for row in rows:
        if not 0 <= row < length:
            raise ValueError("take_words: a row is out of range")
    for c in range(len(columns)):
        column, dictionary, own = columns[c], columns[c, _DICTIONARY:], out[c]
        offset, entries = column[_OFFSET], dictionary[-1]
        for each in (column, dictionary if entries else column):
            if each[_ADDRESS] == 0 or each[_OFFSET] < 0 or each[_BITS] not in (1, 8, 16, 32, 64):
                raise ValueError("take_words: a column has no address, or values of an unknown size")
        for i in range(len(rows) if column[_VALIDITY] else 0):
            if not _word(column[_VALIDITY], offset + rows[i], 1):
                return False
        for i in range(len(rows)):
            own[i] = _word(column[_ADDRESS], offset + rows[i], column[_BITS])
        for i in range(len(rows) if entries else 0):
            if not 0 <= own[i] < entries:
                raise ValueError("take_words: a code is out of range")
            own[i] = _word(dictionary[_ADDRESS], dictionary[_OFFSET] + own[i], dictionary[_BITS])
    return True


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
