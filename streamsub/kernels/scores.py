"""Per-row scores and stratum numbers."""

import numpy as np
from numba import float64, uint32
from numpy import ndarray

from streamsub.kernels.jit import filled, given, kernel

_FEW_CUTS = 32
_BLOCK = 1024


@kernel(given(float64, 2), given(float64, 2), float64, filled(float64))
def residual_norms(gradient: ndarray, forms: ndarray, floor: float, out: ndarray) -> None:
    """The norm of A (gradient kron x) for each row, with the norm of the gradient raised to the floor.

    forms[pair] is x' Q x for the block Q of A'A that belongs to a pair of classes, in the order
    (0, 0), (0, 1), ... A single form stands for an A'A that repeats it along the diagonal.
    """
    pairs = len(gradient) * (len(gradient) + 1) // 2
    if not (gradient.shape[1] == forms.shape[1] == len(out) and (len(forms) == 1 or len(forms) == pairs > 0)):
        raise ValueError("residual_norms: the shapes do not agree")
    for start in range(0, len(out), _BLOCK):
        stop, pair = start + _BLOCK, 0
        result, first = out[start:stop], forms[0, start:stop]
        for i in range(len(result)):
            result[i] = 0.0
        for k in range(len(gradient)):
            for m in range(k, k + 1 if len(forms) == 1 else len(gradient)):
                left, right, form = gradient[k, start:stop], gradient[m, start:stop], forms[pair, start:stop]
                times = 1.0 if k == m else 2.0
                for i in range(len(result)):
                    result[i] += times * left[i] * right[i] * form[i]
                pair += len(forms) > 1
        for i in range(len(result)):
            least = floor * floor * abs(first[i])
            result[i] = np.sqrt(result[i] if result[i] > least else least)


@kernel(given(float64), given(float64), filled(uint32))
def strata(variable: ndarray, cuts: ndarray, out: ndarray) -> None:
    """How many of the sorted cut points lie below each value."""
    if len(out) != len(variable):
        raise ValueError("strata: the shapes do not agree")
    if len(cuts) <= _FEW_CUTS:
        for start in range(0, len(out), _BLOCK):
            values, result = variable[start : start + _BLOCK], out[start : start + _BLOCK]
            for i in range(len(result)):
                result[i] = 0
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
