"""Rows in narrow bins of a score, which stand for their order."""

import numpy as np
from numba import float64, uint16
from numpy import ndarray

from streamsub.kernels.jit import filled, given, kernel

# A bin is a 128th of its distance from the centre, from a millionth of the scale to the scale itself.
_FRACTION_BITS, _OCTAVES = 7, 20
_SIDE = _OCTAVES << _FRACTION_BITS
BINS = 2 * _SIDE
# What each bin has: a score in it, and its sums. The last is of the other scores' distances from that one.
SCORE, ROWS, WEIGHT, EXPOSURE, ACTUAL, EXPECTED, SPREAD = range(7)
FIELDS = 8  # a cache line


@kernel(*[given(float64)] * 5, float64, float64, filled(float64, 2), filled(uint16))
def bin_scores(
    score: ndarray,
    weight: ndarray,
    exposure: ndarray,
    actual: ndarray,
    expected: ndarray,
    centre: float,
    scale: float,
    out: ndarray,
    chosen: ndarray,
) -> None:
    """Add each row to its bin, which `chosen` gets. An empty weight or exposure is 1. The exposure, the
    actual and the expected are multiplied by the weight."""
    rows = len(score)
    optional = len(weight) in (0, rows) and len(exposure) in (0, rows)
    if not (optional and len(actual) == len(expected) == len(chosen) == rows and out.shape == (BINS, FIELDS)):
        raise ValueError("bin_scores: the shapes do not agree")
    first, inverse = (1023 - _OCTAVES) << _FRACTION_BITS, 1.0 / scale
    for i in range(rows):
        distance = (score[i] - centre) * inverse
        leading = int(np.float64(abs(distance)).view(np.int64)) >> (52 - _FRACTION_BITS)
        step = min(max(leading - first, 0), _SIDE - 1)
        chosen[i] = _SIDE - 1 - step if distance < 0.0 else _SIDE + step
        own = out[chosen[i]]
        w = weight[i] if len(weight) else 1.0
        own[SCORE] = own[SCORE] if own[ROWS] else score[i]
        own[ROWS] += 1.0
        own[WEIGHT] += w
        own[EXPOSURE] += w * exposure[i] if len(exposure) else w
        own[ACTUAL] += w * actual[i]
        own[EXPECTED] += w * expected[i]
        own[SPREAD] += score[i] - own[SCORE]
