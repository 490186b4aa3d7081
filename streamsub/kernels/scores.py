"""Per-row scores and stratum numbers."""

import numpy as np
from numba import float64, uint32
from numpy import ndarray

from streamsub.kernels.jit import filled, given, kernel

_FEW_CUTS = 32
_BLOCK = 1024


@kernel(given(float64, 2), given(float64, 2), float64, filled(float64))
def residual_norms(slope: ndarray, forms: ndarray, floor: float, out: ndarray) -> None:
    """The norm of A (slope kron x) for each row, with the norm of the slope raised to the floor.

    forms[pair] is x' Q x for the block Q of A'A that belongs to a pair of classes, in the order
    (0, 0), (0, 1), ... A single form stands for an A'A that repeats it along the diagonal.
    """
    width = len(slope)
    if len(forms) == 1:
        out[:] = 0.0
        for k in range(width):
            for i in range(len(out)):
                out[i] += slope[k, i] * slope[k, i]
        for i in range(len(out)):
            out[i] = np.sqrt(max(out[i], floor * floor) * abs(forms[0, i]))
        return
    out[:] = 0.0
    pair = 0
    for k in range(width):
        for m in range(k, width):
            times = 1.0 if k == m else 2.0
            for i in range(len(out)):
                out[i] += times * slope[k, i] * slope[m, i] * forms[pair, i]
            pair += 1
    for i in range(len(out)):
        out[i] = np.sqrt(max(out[i], floor * floor * abs(forms[0, i])))


@kernel(given(float64), given(float64), filled(uint32))
def strata(variable: ndarray, cuts: ndarray, out: ndarray) -> None:
    """How many of the sorted cut points lie below each value."""
    if len(cuts) <= _FEW_CUTS:
        for start in range(0, len(out), _BLOCK):
            values, result = variable[start : start + _BLOCK], out[start : start + _BLOCK]
            result[:] = 0
            for cut in cuts:
                for i in range(len(values)):
                    result[i] += values[i] > cut
        return
    for i in range(len(out)):
        low, size = 0, len(cuts)
        while size > 1:
            half = size // 2
            low += half * (cuts[low + half - 1] < variable[i])
            size -= half
        out[i] = low + (cuts[low] < variable[i])
