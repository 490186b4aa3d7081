"""What a formula's functions compute for each row, where NumPy would take many passes."""

import numpy as np
from numba import float64, int64, uint8, uint64
from numpy import ndarray

from streamsub.kernels.jit import filled, given, kernel

# Those of the 64-bit FNV-1a hash, by Fowler, Noll and Vo.
_BASIS, _PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)
_MINUS, _ZERO = ord("-"), ord("0")


@kernel(given(uint8), given(int64), filled(uint64))
def text_keys(data: ndarray, offsets: ndarray, out: ndarray) -> None:
    """For a text that spells a whole number as Python would, that number modulo 2^64. For others, a hash."""
    if len(offsets) != len(out) + 1:
        raise ValueError("text_keys: the shapes do not agree")
    for row in range(len(out)):
        start, stop = offsets[row], offsets[row + 1]
        if not 0 <= start <= stop <= len(data):
            raise ValueError("text_keys: an offset is out of range")
        first = start + (start < stop and data[start] == _MINUS)
        whole = first < stop and (data[first] != _ZERO or stop - start == 1)
        hashed, number = _BASIS, np.uint64(0)
        for at in range(start, stop):
            hashed = (hashed ^ np.uint64(data[at])) * _PRIME
            if at >= first:
                whole = whole and _ZERO <= data[at] <= _ZERO + 9
                number = number * np.uint64(10) + np.uint64(data[at] & 15)
        out[row] = hashed if not whole else number if first == start else np.uint64(0) - number


@kernel(given(float64), given(float64), given(float64, 2), given(float64, 3), filled(float64, 2))
def piecewise(values: ndarray, breaks: ndarray, frames: ndarray, coefficients: ndarray, out: ndarray) -> None:
    """Several piecewise polynomials at each value. Its piece is the number of breaks that are not above it.

    A piece's `frames` are its origin and width. Its coefficients are (polynomials, powers), the highest
    first.
    """
    pieces, count, powers = coefficients.shape
    if not (len(breaks) + 1 == pieces and frames.shape == (pieces, 2) and out.shape == (count, len(values))):
        raise ValueError("piecewise: the shapes do not agree")
    for i in range(len(values)):
        piece = 0
        for b in range(len(breaks)):
            piece += breaks[b] <= values[i]
        position = (values[i] - frames[piece, 0]) / frames[piece, 1]
        for c in range(count):
            total = 0.0
            for power in range(powers):
                total = total * position + coefficients[piece, c, power]
            out[c, i] = total
