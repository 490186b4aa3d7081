"""Each family's loss with its usual link, and its derivatives, in loops that vectorise.

All take the linear predictors, the responses and the family's shape, and fill the rows of `out`: half the
deviance, the gradient, the packed curvature and, for one predictor, the expected curvature and the gradient
of the log of the variance. A predictor that is NaN gives a loss that is NaN. The sweep calls them by address.

Numba's exp and log are scalar library calls, so both are written out as polynomials here.
"""

from typing import Any

import numpy as np
from numba import float64, types
from numba.core import cgutils
from numpy import ndarray

from streamsub.kernels.jit import compiled, filled, given, helper, kernel
from streamsub.kernels.vectors import define

_LOG2_E = 1.4426950408889634
# ln 2 in two parts, the first with trailing zeros so that its multiples are exact (Cody and Waite).
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds a double to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_LARGEST_EXPONENT = 708.0
_BLOCK, _STRETCH = 512, 32

_LOG_MEAN_REACH = 100.0  # as in `families.exponential`
_LEAST_NORMAL = 1e-300
# A Newton step leaves a separable row on the margin up to rounding; it must not count as curvature.
_ON_MARGIN = 1e-9

_ROWS = (given(float64, 2), given(float64), float64, filled(float64, 2))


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
def _exp_of_any(x: float) -> float:
    within = _exp_of_negative(x if x < _LARGEST_EXPONENT else _LARGEST_EXPONENT)
    return np.inf if x >= _LARGEST_EXPONENT else within


@helper
def _log_of_response(y: float) -> float:
    """Finite at zero, where it is only ever multiplied by zero."""
    return _log(y if y > _LEAST_NORMAL else _LEAST_NORMAL)


@helper
def _log1p_of_positive(x: float) -> float:
    small, large = _log1p(x if x < 1.0 else 1.0), _log(1.0 + x)
    return small if x < 1.0 else large


@helper
def _rows(etas: ndarray, y: ndarray, out: ndarray) -> tuple[ndarray, ...]:
    if etas.shape != (1, len(y)) or out.shape != (5, len(y)):
        raise ValueError("The arrays of a loss differ in shape")
    return etas[0], out[0], out[1], out[2], out[3], out[4]


@helper
def _expected(curvature: ndarray, information: ndarray, constant: float, variance: ndarray) -> None:
    for i in range(len(curvature)):
        information[i] = curvature[i]
    for i in range(len(variance)):
        variance[i] = constant


@helper
def _add_entropies(y: ndarray, loss: ndarray) -> None:
    """Add y log y. It is zero at 0 and 1, as whole stretches of rare counts are."""
    for start in range(0, len(y), _STRETCH):
        own, target, others = y[start : start + _STRETCH], loss[start : start + _STRETCH], 0
        for i in range(len(own)):
            others += own[i] * (1.0 - own[i]) != 0.0
        for i in range(len(own) if others else 0):
            target[i] += own[i] * _log_of_response(own[i])


@kernel(*_ROWS)
def gaussian(etas: ndarray, y: ndarray, shape: float, out: ndarray) -> None:
    eta, loss, gradient, curvature, information, variance = _rows(etas, y, out)
    for i in range(len(eta)):
        gap = eta[i] - y[i]
        loss[i], gradient[i], curvature[i] = 0.5 * gap * gap, gap, 1.0
    _expected(curvature, information, 0.0, variance)


@kernel(*_ROWS)
def squared_hinge(etas: ndarray, y: ndarray, shape: float, out: ndarray) -> None:
    eta, loss, gradient, curvature, information, variance = _rows(etas, y, out)
    for i in range(len(eta)):
        sign = 2.0 * y[i] - 1.0
        shortfall = 1.0 - sign * eta[i]
        shortfall = 0.0 if shortfall < 0.0 else shortfall
        loss[i], gradient[i] = shortfall * shortfall, -2.0 * sign * shortfall
        curvature[i] = 2.0 if shortfall > _ON_MARGIN else 0.0
    _expected(curvature, information, 0.0, variance)


@kernel(*_ROWS)
def logistic(etas: ndarray, y: ndarray, shape: float, out: ndarray) -> None:
    """log(1 + exp(eta)) - y eta, less the entropy of a proportion."""
    eta, loss, gradient, curvature, information, variance = _rows(etas, y, out)
    proportions = 0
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
    for i in range(len(eta)):
        information[i], variance[i] = curvature[i], 1.0 - 2.0 * (gradient[i] + y[i])
        proportions += y[i] * (1.0 - y[i]) != 0.0
    for i in range(len(eta) if proportions else 0):
        loss[i] += y[i] * _log_of_response(y[i]) + (1.0 - y[i]) * _log_of_response(1.0 - y[i])


@kernel(*_ROWS)
def poisson(etas: ndarray, y: ndarray, shape: float, out: ndarray) -> None:
    eta, loss, gradient, curvature, information, variance = _rows(etas, y, out)
    for i in range(len(eta)):
        mean = _exp_of_any(eta[i])
        loss[i] = mean - y[i] * (eta[i] + 1.0)
        gradient[i], curvature[i] = mean - y[i], mean
    _add_entropies(y, loss)
    _expected(curvature, information, 1.0, variance)


@kernel(*_ROWS)
def gamma(etas: ndarray, y: ndarray, shape: float, out: ndarray) -> None:
    eta, loss, gradient, curvature, information, variance = _rows(etas, y, out)
    for i in range(len(eta)):
        ratio = y[i] * _exp_of_any(-eta[i])
        loss[i] = ratio - 1.0 + eta[i] - _log_of_response(y[i])
        gradient[i], curvature[i] = 1.0 - ratio, ratio
    for i in range(len(eta)):
        information[i], variance[i] = 1.0, 2.0


@kernel(*_ROWS)
def tweedie(etas: ndarray, y: ndarray, power: float, out: ndarray) -> None:
    """For a power other than 1 and 2. Straight from the predictor: near power 2, a zero response pulls the
    mean below any double."""
    eta, loss, gradient, curvature, information, variance = _rows(etas, y, out)
    first, second = 1.0 - power, 2.0 - power
    for i in range(len(eta)):
        saturated = _exp_of_any(second * _log_of_response(y[i])) / (first * second)
        loss[i] = (saturated if y[i] > 0.0 else 0.0) + 0.0 * eta[i]
    for i in range(len(eta)):
        observed = y[i] * _exp_of_any(first * eta[i])
        curvature[i], information[i] = observed if y[i] > 0.0 else 0.0, _exp_of_any(second * eta[i])
    for i in range(len(eta)):
        observed, fitted = curvature[i], information[i]
        loss[i] += fitted / second - observed / first
        gradient[i], curvature[i], variance[i] = fitted - observed, second * fitted - first * observed, power


@kernel(*_ROWS)
def negative_binomial(etas: ndarray, y: ndarray, alpha: float, out: ndarray) -> None:
    eta, loss, gradient, curvature, information, variance = _rows(etas, y, out)
    for i in range(len(eta)):
        loss[i] = y[i] * _log_of_response(y[i]) - (y[i] + 1.0 / alpha) * _log1p_of_positive(alpha * y[i])
    for i in range(len(eta)):
        reached = eta[i] if eta[i] > -_LOG_MEAN_REACH else -_LOG_MEAN_REACH
        reached = reached if reached < _LOG_MEAN_REACH else _LOG_MEAN_REACH
        information[i] = mean = _exp(reached)
        gradient[i] = slope = (mean - y[i]) / (1.0 + alpha * mean)
        fitted = (y[i] + 1.0 / alpha) * _log1p_of_positive(alpha * mean) - y[i] * reached
        loss[i] += fitted + slope * (eta[i] - reached)
    for i in range(len(eta)):
        mean = information[i]
        share = 1.0 / (1.0 + alpha * mean)
        information[i], variance[i] = mean * share, 2.0 - share
        curvature[i] = mean * share * share * (1.0 + alpha * y[i])


@kernel(*_ROWS)
def softmax(eta: ndarray, y: ndarray, shape: float, out: ndarray) -> None:
    """For classes 1, 2, ... against class 0, whose predictor is zero. The last two rows are left alone."""
    pairs = len(eta) * (len(eta) + 1) // 2
    if not (pairs > 0 and eta.shape[1] == len(y) and out.shape == (len(eta) + pairs + 3, len(y))):
        raise ValueError("softmax: the shapes do not agree")
    loss, gradient, curvature = out[0], out[1 : 1 + len(eta)], out[1 + len(eta) :]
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


_BY_ADDRESS: dict[int, Any] = {}  # for when the JIT is off


def address_of(loss: Any) -> int:
    """Where one of these kernels' code lies in this process."""
    if not hasattr(loss, "overloads"):
        _BY_ADDRESS[id(loss)] = loss
        return id(loss)
    (code,) = compiled(loss).overloads.values()
    return int(code.library.get_pointer_to_function(code.fndesc.llvm_func_name))


def call_loss(address: int, eta: ndarray, y: ndarray, shape: float, out: ndarray) -> None:
    _BY_ADDRESS[address](eta, y, shape, out)


@define(
    call_loss,
    (types.Integer, types.Array, types.Array, types.Float, types.Array),
    lambda address, eta, y, shape, out: types.none,
)
def _call_loss(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    convention, kinds = context.call_conv, signature.args[1:]
    function = builder.inttoptr(values[0], convention.get_function_type(types.none, kinds).as_pointer())
    status, _ = convention.call_function(builder, function, types.none, kinds, values[1:])
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return context.get_dummy_value()
