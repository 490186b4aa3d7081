"""The most used losses with their derivatives, in loops that vectorise.

Numba's exp and log are scalar library calls, so both are written out as polynomials here.
"""

import numpy as np
from numba import float64
from numpy import ndarray

from streamsub.kernels.jit import filled, given, helper, kernel

_LOG2_E = 1.4426950408889634
# ln 2 in two parts, the first with trailing zeros so that its multiples are exact (Cody and Waite).
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds a double to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_LARGEST_EXPONENT = 708.0
_BLOCK = 512

_ROWS = (given(float64), given(float64), filled(float64), filled(float64), filled(float64))


@helper
def _exp(x: float) -> float:
    """exp(x) to about one unit in the last place, for |x| <= 708."""
    rounded = x * _LOG2_E + _ROUNDER
    power = rounded - _ROUNDER
    r = x - power * _LN2_HIGH - power * _LN2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = 1 / 2 + r * (1 / 6) + r2 * (1 / 24 + r * (1 / 120))
    middle = 1 / 720 + r * (1 / 5040) + r2 * (1 / 40320 + r * (1 / 362880))
    high = 1 / 3628800 + r * (1 / 39916800) + r2 * (1 / 479001600 + r * (1 / 6227020800))
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    bits = ((np.float64(rounded).view(np.int64) & 0xFFF) + 1023) & 0x7FF
    return series * np.int64(bits << 52).view(np.float64)


@helper
def _log1p(x: float) -> float:
    """log(1 + x) for 0 <= x <= 1, as 2 atanh(s) with |s| < 0.18."""
    halve = x > 0.4142135623730951
    s = (x - 1.0 if halve else x) / (x + (3.0 if halve else 2.0))
    s2 = s * s
    s4 = s2 * s2
    low = 1.0 + s2 * (1 / 3) + s4 * (1 / 5 + s2 * (1 / 7))
    middle = 1 / 9 + s2 * (1 / 11) + s4 * (1 / 13 + s2 * (1 / 15))
    high = 1 / 17 + s2 * (1 / 19) + s4 * (1 / 21)
    s8 = s4 * s4
    return 2.0 * s * (low + s8 * (middle + s8 * high)) + (0.6931471805599453 if halve else 0.0)


@helper
def _exp_of_negative(x: float) -> float:
    return _exp(x if x > -_LARGEST_EXPONENT else -_LARGEST_EXPONENT)


@helper
def _log(x: float) -> float:
    """log(x) for a finite, normal x > 0, to within 2e-16 times the larger of 1 and the result."""
    bits = np.float64(x).view(np.int64)
    fraction = np.int64(bits & (1 << 52) - 1 | 1023 << 52).view(np.float64)
    power = np.int64(bits >> 52 | 1075 << 52).view(np.float64) - (2.0**52 + 1023)
    return _log1p(fraction - 1.0) + power * 0.6931471805599453


@helper
def _check_rows(eta: ndarray, y: ndarray, loss: ndarray, gradient: ndarray, curvature: ndarray) -> None:
    if not len(eta) == len(y) == len(loss) == len(gradient) == len(curvature):
        raise ValueError("The arrays of a loss differ in length")


@kernel(*_ROWS)
def logistic(eta: ndarray, y: ndarray, loss: ndarray, gradient: ndarray, curvature: ndarray) -> None:
    """log(1 + exp(eta)) - y eta, and its two derivatives."""
    _check_rows(eta, y, loss, gradient, curvature)
    for i in range(len(eta)):
        size = abs(eta[i])
        odds = _exp_of_negative(-size)
        likely = 1.0 / (1.0 + odds)
        positive = eta[i] > 0.0
        # The share of the response that lies on the less likely side.
        against = 1.0 - y[i] if positive else y[i]
        loss[i] = _log1p(odds) + against * size
        gap = against - odds * likely
        gradient[i] = gap if positive else -gap
        curvature[i] = odds * likely * likely


@kernel(*_ROWS)
def poisson(eta: ndarray, y: ndarray, loss: ndarray, gradient: ndarray, curvature: ndarray) -> None:
    """Half the Poisson deviance at the mean exp(eta), and its two derivatives."""
    _check_rows(eta, y, loss, gradient, curvature)
    for i in range(len(eta)):
        x = eta[i] if eta[i] > -_LARGEST_EXPONENT else -_LARGEST_EXPONENT
        mean = _exp(x if x < _LARGEST_EXPONENT else _LARGEST_EXPONENT)
        mean = mean if x < _LARGEST_EXPONENT else np.inf
        loss[i] = mean - y[i] * (eta[i] + 1.0)
        gradient[i] = mean - y[i]
        curvature[i] = mean
    for i in range(len(eta)):
        if y[i] * (y[i] - 1.0) != 0.0:
            loss[i] += y[i] * np.log(y[i])


@kernel(given(float64, 2), given(float64), filled(float64), filled(float64, 2), filled(float64, 2))
def softmax(eta: ndarray, y: ndarray, loss: ndarray, gradient: ndarray, curvature: ndarray) -> None:
    """For classes 1, 2, ... against class 0, whose predictor is zero. Curvatures are packed by pairs."""
    pairs = len(eta) * (len(eta) + 1) // 2
    shaped = eta.shape == gradient.shape and curvature.shape == (pairs, len(y))
    if not (shaped and pairs > 0 and eta.shape[1] == len(loss) == len(y)):
        raise ValueError("softmax: the shapes do not agree")
    for start in range(0, len(y), _BLOCK):
        stop = start + _BLOCK
        # Two of the outputs serve as scratch space until their turn comes.
        top, total, classes = loss[start:stop], curvature[0, start:stop], y[start:stop]
        for i in range(len(top)):
            top[i] = 0.0
        for k in range(len(eta)):
            own = eta[k, start:stop]
            for i in range(len(top)):
                top[i] = own[i] if own[i] > top[i] else top[i]
        for i in range(len(top)):
            total[i] = _exp_of_negative(-top[i])
        for k in range(len(eta)):
            own, share = eta[k, start:stop], gradient[k, start:stop]
            for i in range(len(top)):
                share[i] = _exp_of_negative(own[i] - top[i])
                total[i] += share[i]
        for i in range(len(top)):
            top[i] += _log(total[i])
            total[i] = 1.0 / total[i]
        for k in range(len(eta)):
            own, share = eta[k, start:stop], gradient[k, start:stop]
            for i in range(len(top)):
                share[i] *= total[i]
                top[i] -= own[i] * (classes[i] == k + 1)
        pair = 0
        for k in range(len(eta)):
            share = gradient[k, start:stop]
            for m in range(k, len(eta)):
                other, entry, same = gradient[m, start:stop], curvature[pair, start:stop], 1.0 * (k == m)
                for i in range(len(top)):
                    entry[i] = share[i] * (same - other[i])
                pair += 1
            for i in range(len(top)):
                share[i] -= classes[i] == k + 1


@kernel(given(float64), filled(float64))
def logarithm(values: ndarray, out: ndarray) -> bool:
    """The log of each value, such as an exposure. False if some are not ordinary positive numbers."""
    if len(out) != len(values):
        raise ValueError("logarithm: the shapes do not agree")
    ordinary = 0
    for i in range(len(values)):
        out[i] = _log(values[i])
        ordinary += (values[i] > 1e-300) & (values[i] < 1e300)
    return ordinary == len(values)
