"""Rows with 64-bit keys: numbering the keys, summing by them, and dealing rows out by them.

Columns of rows come as (columns, rows). Rows that are stored lie one after the other, each with its key
first.
"""

import numpy as np
from numba import float64, int32, int64, uint64
from numpy import ndarray

from streamsub.kernels.jit import filled, given, helper, kernel
from streamsub.kernels.vectors import prefetch

BUCKET_BITS = 10
_AHEAD = 16  # rows, which is about how many reads from memory a core can have under way
# Those of SplitMix64 (Steele, Lea and Flood).
_GOLDEN, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_SLOTS_IN_CACHE = 2**15
_ONE = np.uint64(1)


@helper
def _hash(key: np.uint64, salt: int) -> np.uint64:
    mixed = key + _GOLDEN * np.uint64(salt + 1)
    mixed = (mixed ^ mixed >> np.uint64(30)) * _FIRST
    mixed = (mixed ^ mixed >> np.uint64(27)) * _SECOND
    return mixed ^ mixed >> np.uint64(31)


@helper
def _slot(key: np.uint64, size: int) -> np.uint64:
    """The first of the two multiplications spreads even keys that are multiples of a large number."""
    mixed, half = key * _GOLDEN, np.uint64(32)
    return (((mixed ^ mixed >> half) * _FIRST) >> half) * np.uint64(size) >> half


@kernel(given(uint64), int64, int64, filled(uint64, 2), filled(int32))
def number_keys(keys: ndarray, count: int, most: int, slots: ndarray, out: ndarray) -> int:
    """Each key's number, in the order of first appearance; -1 for a new one once there are `most`. Returns
    how many there then are.

    `slots` is a hash table that has `count` keys, each with one more than its number.
    """
    size = len(slots)
    if not (
        len(out) == len(keys) and slots.shape[1] == 2 and size & (size - 1) == 0 and 0 <= count < size < 2**32
    ):
        raise ValueError("number_keys: the shapes do not agree")
    last, most = np.uint64(size - 1), min(most, size - 1)
    for i in range(len(keys)):
        if size > _SLOTS_IN_CACHE:
            prefetch(
                slots.ctypes.data + 16 * int(np.int64(_slot(keys[min(i + _AHEAD, len(keys) - 1)], size)))
            )
        at, out[i] = _slot(keys[i], size), -1
        for _ in range(size):
            if slots[at, 1] == 0:
                if count < most:
                    slots[at, 0], slots[at, 1], out[i] = keys[i], count + 1, count
                    count += 1
                break
            if slots[at, 0] == keys[i]:
                out[i] = slots[at, 1] - _ONE
                break
            at = (at + _ONE) & last
    return count


@kernel(given(int32), given(float64, 2), int64, given(int64), int64, filled(float64, 2))
def add_products(
    group: ndarray, columns: ndarray, factors: int, position: ndarray, valued: int, out: ndarray
) -> None:
    """Add each row of a matrix, times each of the row's factors, to its group. The group -1 is left out.

    `columns` has the factors; the dense columns, which have these positions; the values of the first coded
    columns; and the position that each coded one sets. `out` has a block of columns for each factor.
    """
    rows, dense = len(group), len(position)
    coded = factors + dense + valued
    if not (columns.shape[1] == rows and factors > 0 and 0 <= valued <= len(columns) - coded):
        raise ValueError("add_products: the shapes do not agree")
    width = out.shape[1] // factors
    for a in range(dense):
        if not 0 <= position[a] < width:
            raise ValueError("add_products: a position is out of range")
    for i in range(rows):
        coming = out.ctypes.data + 8 * out.shape[1] * group[min(i + _AHEAD, rows - 1)]
        prefetch(coming)
        prefetch(coming + 8 * min(dense, width - 1))
        if group[i] == -1:
            continue
        if np.uint64(group[i]) >= np.uint64(len(out)):
            raise ValueError("add_products: a group is out of range")
        for k in range(factors):
            own, factor = out[np.uint64(group[i])][k * width :], columns[np.uint64(k), i]
            for a in range(dense):
                own[np.uint64(position[a])] += factor * columns[np.uint64(factors + a), i]
            for s in range(len(columns) - coded):
                place = columns[np.uint64(coded + s), i]
                if place >= 0.0 and place < width:  # a reference level's is past the matrix
                    entry = columns[np.uint64(factors + dense + s), i] if s < valued else 1.0
                    own[np.uint64(place)] += factor * entry


@kernel(given(uint64), given(uint64, 2), int64, filled(int64), filled(uint64, 2))
def deal(keys: ndarray, columns: ndarray, salt: int, starts: ndarray, out: ndarray) -> None:
    """The rows in the order of their keys' buckets, with where each bucket starts and the last one ends."""
    rows, shift = len(keys), np.uint64(64 - BUCKET_BITS)
    if not (columns.shape[1] == rows and out.shape == (rows, len(columns) + 1)):
        raise ValueError("deal: the shapes do not agree")
    if len(starts) != 2**BUCKET_BITS + 1:
        raise ValueError("deal: each bucket needs a start")
    for bucket in range(len(starts)):
        starts[bucket] = 0
    for i in range(rows):
        starts[(_hash(keys[i], salt) >> shift) + _ONE] += 1
    total = 0
    for bucket in range(1, len(starts)):  # each now starts one place on, and is moved to its end below
        starts[bucket], total = total, total + starts[bucket]
    for i in range(rows):
        after = (_hash(keys[i], salt) >> shift) + _ONE
        own = out[np.uint64(starts[after])]
        starts[after] += 1
        own[0] = keys[i]
        for c in range(len(columns)):
            own[np.uint64(c + 1)] = columns[np.uint64(c), i]


@kernel(given(uint64, 2), int64, filled(uint64, 2))
def transpose(rows: ndarray, first: int, out: ndarray) -> None:
    """Into the columns of `out` from this one on."""
    if len(out) != rows.shape[1] or not 0 <= first <= out.shape[1] - len(rows):
        raise ValueError("transpose: the shapes do not agree")
    for start in range(0, len(rows), 8 * _AHEAD):
        block = rows[start : start + 8 * _AHEAD]
        for c in range(len(out)):
            column = out[c, first + start :]
            for i in range(len(block)):
                column[i] = block[i, c]
