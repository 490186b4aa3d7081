"""Each family's loss with its usual link, and its derivatives, in loops that vectorise.

All take the linear predictors, the responses and the family's shape, and fill the rows of `out`: half the
deviance, the gradient, the packed curvature and, for one predictor, the expected curvature and the gradient
of the log of the variance. A predictor that is NaN gives a loss that is NaN. The sweep calls them by address.

Numba's exp and log are scalar library calls, so both are written out as polynomials here. Each takes two
loops, one to reduce its argument and one for its series: a processor overlaps the turns of a short loop, but
waits through each long chain of operations, which takes twice the time. Outputs hold what lies between.
"""

from typing import Any

import numpy as np
from numba import float64, types
from numba.core import cgutils
from numpy import ndarray

from streamsub.kernels.jit import apart, compiled, filled, given, helper, kernel
from streamsub.kernels.vectors import define

_LOG2_E, _LN2 = 1.4426950408889634, 0.6931471805599453
# ln 2 in two parts, the first with trailing zeros so that its multiples are exact (Cody and Waite).
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds a double to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_LARGEST_EXPONENT = 708.0
BLOCK = 512  # rows, whose arrays stay in the first cache from one loop to the next
_STRETCH = 32  # rows, few enough that most stretches of rare counts have none above 1

_LOG_MEAN_REACH = 100.0  # as in `families.exponential`
_LEAST_NORMAL = 1e-300
# A Newton step leaves a separable row on the margin up to rounding; it must not count as curvature.
_ON_MARGIN = 1e-9

_ROWS = (given(float64, 2), given(float64), float64, filled(float64, 2))


@helper
def _exp_parts(x: float) -> tuple[float, float]:
    """A small r and a power of two, whose product with exp(r) is exp(x). For x <= 708."""
    x = x if x > -_LARGEST_EXPONENT else -_LARGEST_EXPONENT
    rounded = x * _LOG2_E + _ROUNDER
    power = rounded - _ROUNDER
    bits = np.int64(np.float64(rounded).view(np.int64) + 1023 << 52)
    return x - power * _LN2_HIGH - power * _LN2_LOW, bits.view(np.float64)


@helper
def _any_exp_parts(x: float) -> tuple[float, float]:
    small, power = _exp_parts(x if x < _LARGEST_EXPONENT else _LARGEST_EXPONENT)
    return small, np.inf if x >= _LARGEST_EXPONENT else power


@apart
def _finish_exp(small: ndarray, out: ndarray) -> None:
    """The powers in `out` become the exponentials, to about one unit in the last place."""
    for i in range(len(out)):
        r = small[i]
        r2 = r * r
        r4 = r2 * r2
        low = 1 / 2 + r * (1 / 6) + r2 * (1 / 24 + r * (1 / 120))
        middle = 1 / 720 + r * (1 / 5040) + r2 * (1 / 40320 + r * (1 / 362880))
        high = 1 / 3628800 + r * (1 / 39916800) + r2 * (1 / 479001600 + r * (1 / 6227020800))
        out[i] *= 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))


@helper
def _log1p_parts(x: float) -> tuple[float, float]:
    """An s with |s| < 0.18 and a multiple of ln 2, whose sum with 2 atanh(s) is log(1 + x). For
    0 <= x <= 1."""
    halve = x > 0.4142135623730951
    return (x - 1.0 if halve else x) / (x + (3.0 if halve else 2.0)), _LN2 if halve else 0.0


@helper
def _log_parts(x: float) -> tuple[float, float]:
    """The same for a finite x's log. It is finite at zero, where it is only ever multiplied by zero."""
    bits = np.float64(x if x > _LEAST_NORMAL else _LEAST_NORMAL).view(np.int64)
    fraction = np.int64(bits & (1 << 52) - 1 | 1023 << 52).view(np.float64)
    power = np.int64(bits >> 52 | 1075 << 52).view(np.float64) - (2.0**52 + 1023)
    small, multiple = _log1p_parts(fraction - 1.0)
    return small, multiple + power * _LN2


@helper
def _any_log1p_parts(x: float) -> tuple[float, float]:
    near, far = _log1p_parts(x if x < 1.0 else 1.0), _log_parts(1.0 + x)
    return near[0] if x < 1.0 else far[0], near[1] if x < 1.0 else far[1]


@apart
def _finish_log(small: ndarray, out: ndarray) -> None:
    """The multiples in `out` become the logarithms, to within 2e-16 times the larger of 1 and the result."""
    for i in range(len(out)):
        s = small[i]
        s2 = s * s
        s4 = s2 * s2
        low = 1.0 + s2 * (1 / 3) + s4 * (1 / 5 + s2 * (1 / 7))
        middle = 1 / 9 + s2 * (1 / 11) + s4 * (1 / 13 + s2 * (1 / 15))
        high = 1 / 17 + s2 * (1 / 19) + s4 * (1 / 21)
        s8 = s4 * s4
        out[i] += 2.0 * s * (low + s8 * (middle + s8 * high))


@apart
def _exps(factor: float, values: ndarray, spare: ndarray, out: ndarray) -> None:
    """Of each value times the factor."""
    for i in range(len(out)):
        spare[i], out[i] = _any_exp_parts(factor * values[i])
    _finish_exp(spare, out)


@apart
def _logs(values: ndarray, spare: ndarray, out: ndarray) -> None:
    for i in range(len(out)):
        spare[i], out[i] = _log_parts(values[i])
    _finish_log(spare, out)


@apart
def _log1ps(factor: float, values: ndarray, spare: ndarray, out: ndarray) -> None:
    for i in range(len(out)):
        spare[i], out[i] = _any_log1p_parts(factor * values[i])
    _finish_log(spare, out)


@helper
def _length(etas: ndarray, y: ndarray, out: ndarray) -> int:
    if etas.shape != (1, len(y)) or out.shape != (5, len(y)):
        raise ValueError("The arrays of a loss differ in shape")
    return len(y)


@helper
def _block(etas: ndarray, y: ndarray, out: ndarray, start: int) -> tuple[ndarray, ...]:
    own = slice(start, start + BLOCK)
    return etas[0, own], y[own], out[0, own], out[1, own], out[2, own], out[3, own], out[4, own]


@helper
def _expected(curvature: ndarray, information: ndarray, constant: float, variance: ndarray) -> None:
    for i in range(len(curvature)):
        information[i] = curvature[i]
    for i in range(len(variance)):
        variance[i] = constant


@helper
def _add_entropies(y: ndarray, spare: ndarray, logs: ndarray, loss: ndarray) -> None:
    """Add y log y. It is zero at 0 and 1, as whole stretches of rare counts are."""
    for start in range(0, len(y), _STRETCH):
        own, target, others = y[start : start + _STRETCH], loss[start : start + _STRETCH], 0
        for i in range(len(own)):
            others += own[i] * (1.0 - own[i]) != 0.0
        if others:
            _logs(own, spare, logs[: len(own)])
            for i in range(len(own)):
                target[i] += own[i] * logs[i]


@kernel(*_ROWS)
def gaussian(etas: ndarray, responses: ndarray, shape: float, out: ndarray) -> None:
    for start in range(0, _length(etas, responses, out), BLOCK):
        eta, y, loss, gradient, curvature, information, variance = _block(etas, responses, out, start)
        for i in range(len(eta)):
            gap = eta[i] - y[i]
            loss[i], gradient[i], curvature[i] = 0.5 * gap * gap, gap, 1.0
        _expected(curvature, information, 0.0, variance)


@kernel(*_ROWS)
def squared_hinge(etas: ndarray, responses: ndarray, shape: float, out: ndarray) -> None:
    for start in range(0, _length(etas, responses, out), BLOCK):
        eta, y, loss, gradient, curvature, information, variance = _block(etas, responses, out, start)
        for i in range(len(eta)):
            sign = 2.0 * y[i] - 1.0
            shortfall = 1.0 - sign * eta[i]
            shortfall = 0.0 if shortfall < 0.0 else shortfall
            loss[i], gradient[i] = shortfall * shortfall, -2.0 * sign * shortfall
            curvature[i] = 2.0 if shortfall > _ON_MARGIN else 0.0
        _expected(curvature, information, 0.0, variance)


@kernel(*_ROWS)
def logistic(etas: ndarray, responses: ndarray, shape: float, out: ndarray) -> None:
    """log(1 + exp(eta)) - y eta, less the entropy of a proportion."""
    for start in range(0, _length(etas, responses, out), BLOCK):
        eta, y, loss, gradient, curvature, information, variance = _block(etas, responses, out, start)
        for i in range(len(eta)):
            gradient[i], curvature[i] = _exp_parts(-abs(eta[i]))
        _finish_exp(gradient, curvature)
        for i in range(len(eta)):
            gradient[i], loss[i] = _log1p_parts(curvature[i])
        _finish_log(gradient, loss)
        for i in range(len(eta)):
            odds, positive = curvature[i], eta[i] > 0.0
            likely = 1.0 / (1.0 + odds)
            # The share of the response that lies on the less likely side.
            against = 1.0 - y[i] if positive else y[i]
            loss[i] += against * abs(eta[i])
            gap = against - odds * likely
            gradient[i], curvature[i] = gap if positive else -gap, odds * likely * likely
        proportions = 0
        for i in range(len(eta)):
            proportions += y[i] * (1.0 - y[i]) != 0.0
        for side in range(2 if proportions else 0):
            for i in range(len(eta)):
                variance[i], information[i] = _log_parts(1.0 - y[i] if side else y[i])
            _finish_log(variance, information)
            for i in range(len(eta)):
                loss[i] += (1.0 - y[i] if side else y[i]) * information[i]
        for i in range(len(eta)):
            information[i], variance[i] = curvature[i], 1.0 - 2.0 * (gradient[i] + y[i])


@kernel(*_ROWS)
def poisson(etas: ndarray, responses: ndarray, shape: float, out: ndarray) -> None:
    for start in range(0, _length(etas, responses, out), BLOCK):
        eta, y, loss, gradient, curvature, information, variance = _block(etas, responses, out, start)
        _exps(1.0, eta, gradient, curvature)
        for i in range(len(eta)):
            loss[i], gradient[i] = curvature[i] - y[i] * (eta[i] + 1.0), curvature[i] - y[i]
        _add_entropies(y, variance, information, loss)
        _expected(curvature, information, 1.0, variance)


@kernel(*_ROWS)
def gamma(etas: ndarray, responses: ndarray, shape: float, out: ndarray) -> None:
    for start in range(0, _length(etas, responses, out), BLOCK):
        eta, y, loss, gradient, curvature, information, variance = _block(etas, responses, out, start)
        _exps(-1.0, eta, gradient, curvature)
        _logs(y, gradient, loss)
        for i in range(len(eta)):
            ratio = y[i] * curvature[i]
            loss[i], gradient[i], curvature[i] = ratio - 1.0 + eta[i] - loss[i], 1.0 - ratio, ratio
        for i in range(len(eta)):
            information[i], variance[i] = 1.0, 2.0


@kernel(*_ROWS)
def tweedie(etas: ndarray, responses: ndarray, power: float, out: ndarray) -> None:
    """For a power other than 1 and 2. Straight from the predictor: near power 2, a zero response pulls the
    mean below any double."""
    first, second = 1.0 - power, 2.0 - power
    for start in range(0, _length(etas, responses, out), BLOCK):
        eta, y, loss, gradient, curvature, information, variance = _block(etas, responses, out, start)
        _logs(y, gradient, variance)
        _exps(second, variance, gradient, loss)
        _exps(first, eta, gradient, curvature)
        _exps(second, eta, gradient, information)
        for i in range(len(eta)):
            loss[i] = (loss[i] / (first * second) if y[i] > 0.0 else 0.0) + 0.0 * eta[i]
            curvature[i] = y[i] * curvature[i] if y[i] > 0.0 else 0.0
        for i in range(len(eta)):
            observed, fitted = curvature[i], information[i]
            loss[i] += fitted / second - observed / first
            gradient[i], curvature[i] = fitted - observed, second * fitted - first * observed
            variance[i] = power


@helper
def _reached(eta: float) -> float:
    reached = eta if eta > -_LOG_MEAN_REACH else -_LOG_MEAN_REACH
    return reached if reached < _LOG_MEAN_REACH else _LOG_MEAN_REACH


@kernel(*_ROWS)
def negative_binomial(etas: ndarray, responses: ndarray, alpha: float, out: ndarray) -> None:
    for start in range(0, _length(etas, responses, out), BLOCK):
        eta, y, loss, gradient, curvature, information, variance = _block(etas, responses, out, start)
        _logs(y, gradient, loss)
        _log1ps(alpha, y, gradient, curvature)
        for i in range(len(eta)):
            loss[i] = y[i] * loss[i] - (y[i] + 1.0 / alpha) * curvature[i]
        for i in range(len(eta)):
            gradient[i], information[i] = _exp_parts(_reached(eta[i]))
        _finish_exp(gradient, information)
        _log1ps(alpha, information, gradient, curvature)
        for i in range(len(eta)):
            mean, reached = information[i], _reached(eta[i])
            gradient[i] = slope = (mean - y[i]) / (1.0 + alpha * mean)
            loss[i] += (y[i] + 1.0 / alpha) * curvature[i] - y[i] * reached + slope * (eta[i] - reached)
        for i in range(len(eta)):
            mean = information[i]
            share = 1.0 / (1.0 + alpha * mean)
            information[i], variance[i] = mean * share, 2.0 - share
            curvature[i] = mean * share * share * (1.0 + alpha * y[i])


@kernel(*_ROWS)
def softmax(eta: ndarray, y: ndarray, shape: float, out: ndarray) -> None:
    """For classes 1, 2, ... against class 0, whose predictor is zero. The last two rows are scratch space."""
    pairs = len(eta) * (len(eta) + 1) // 2
    if not (pairs > 0 and eta.shape[1] == len(y) and out.shape == (len(eta) + pairs + 3, len(y))):
        raise ValueError("softmax: the shapes do not agree")
    loss, gradient, curvature = out[0], out[1 : 1 + len(eta)], out[1 + len(eta) :]
    for start in range(0, len(y), BLOCK):
        stop = start + BLOCK
        top, classes = loss[start:stop], y[start:stop]
        total, spare = out[len(out) - 2, start:stop], out[len(out) - 1, start:stop]
        for i in range(len(top)):
            top[i] = 0.0
        for k in range(len(eta)):
            own = eta[k, start:stop]
            for i in range(len(top)):
                top[i] = own[i] if own[i] > top[i] else top[i]
        for i in range(len(top)):
            spare[i], total[i] = _exp_parts(-top[i])
        _finish_exp(spare, total)
        for k in range(len(eta)):
            own, share = eta[k, start:stop], gradient[k, start:stop]
            for i in range(len(top)):
                spare[i], share[i] = _exp_parts(own[i] - top[i])
            _finish_exp(spare, share)
            for i in range(len(top)):
                total[i] += share[i]
        for i in range(len(top)):
            spare[i], multiple = _log_parts(total[i])
            top[i], total[i] = top[i] + multiple, 1.0 / total[i]
        _finish_log(spare, top)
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


@kernel(given(float64), filled(float64), filled(float64))
def logarithm(values: ndarray, spare: ndarray, out: ndarray) -> bool:
    """The log of each value, such as an exposure, in blocks as long as `spare`. False if some are not
    ordinary positive numbers."""
    if len(out) != len(values) or not len(spare):
        raise ValueError("logarithm: the shapes do not agree")
    ordinary = 0
    for start in range(0, len(values), len(spare)):
        own = values[start : start + len(spare)]
        for i in range(len(own)):
            ordinary += (own[i] > _LEAST_NORMAL) & (own[i] < 1 / _LEAST_NORMAL)
        _logs(own, spare, out[start : start + len(spare)])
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
