"""Arithmetic and comparisons that keep whole numbers exact at any size."""

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.values import numbers
from streamsub.sources.decimals import EXACT_BELOW

Comparison = Callable[[Any, Any], Any]
# A result computed in doubles is much closer than this to the true one, so it tells which integers hold that.
_MARGIN = 1 - 2.0**-40


class Exact(NamedTuple):
    """Each number is its nearest double plus a whole remainder, which is None where all are zero."""

    nearest: ndarray
    rest: ndarray | None = None

    @classmethod
    def of_integers(cls, values: ndarray) -> "Exact":
        nearest = values.astype(np.float64)
        if not is_large(nearest):
            return cls(nearest)
        if values.dtype.kind == "O":
            return cls(nearest, np.asarray(values - _to_python(nearest), object))
        low = values & 2047  # what is left has 53 bits
        return cls(nearest, (values - low).astype(np.float64) - nearest + low)

    @classmethod
    def of_column(cls, array: pa.Array) -> "Exact":
        """A stored number is itself if it is whole, and otherwise its nearest double."""
        if pa.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        nearest = numbers(array).astype(np.float64, copy=False)
        if pa.types.is_floating(array.type) or not is_large(nearest):
            return cls(nearest)
        return cls(nearest, cls.of_integers(integers(array, np.nan_to_num(nearest))).rest)

    def integers(self, rows: ndarray, dtype: Any) -> ndarray:
        """These rows, which are whole and within the type's range."""
        nearest = np.broadcast_to(self.nearest, rows.shape)[rows]
        values = _to_python(nearest) if dtype is object else nearest.astype(dtype)
        if self.rest is None:
            return values
        rest = np.broadcast_to(self.rest, rows.shape)[rows]
        return values + (_to_python(rest) if dtype is object else rest.astype(np.int64).astype(dtype))


def is_large(nearest: ndarray) -> bool:
    """Whether any may stand for more than one whole number."""
    high, low = np.fmax.reduce(nearest, None, initial=0), np.fmin.reduce(nearest, None, initial=0)
    return bool(max(high, -low) >= EXACT_BELOW)


def _to_python(whole: ndarray) -> ndarray:
    return np.asarray(np.frompyfunc(int, 1, 1)(whole), object)


def integers(array: pa.Array, otherwise: ndarray | None = None) -> ndarray:
    """An integer or decimal column, with 0 for null. A fraction's place is filled from `otherwise`."""
    if pa.types.is_decimal(array.type):
        try:
            array = array.cast(pa.int64())
        except pa.ArrowInvalid:
            values = [value or 0 for value in array.to_pylist()]
            if otherwise is not None:
                values = [x if x == int(x) else near for x, near in zip(values, otherwise, strict=True)]
            return _to_python(np.array(values, object))
    return (array.fill_null(0) if array.null_count else array).to_numpy()


def calculate(function: Callable[..., Any], operands: Sequence[Exact], rough: ndarray) -> Exact:
    """The function's `rough` result from doubles, put right in the rows where every operand is whole."""
    rows = np.atleast_1d(np.isfinite(rough))
    for operand in operands:
        rows = rows & np.isfinite(operand.nearest) & (operand.nearest == np.floor(operand.nearest))
    if function is operator.pow:
        rows &= operands[1].nearest >= 0
    if not rows.any():
        return Exact(rough)
    nearest = np.array(rough, ndmin=1)
    involved = [
        np.broadcast_to(values, rows.shape)[rows] for values in (*(o.nearest for o in operands), rough)
    ]
    low, high = min(values.min() for values in involved), max(values.max() for values in involved)
    dtype: Any = object
    if max(high, -low) < 2**63 * _MARGIN:
        dtype = np.int64
    elif low >= 0 and high < 2**64 * _MARGIN and function is not operator.sub:
        dtype = np.uint64
    whole = function(*(operand.integers(rows, dtype) for operand in operands))
    try:
        result = Exact.of_integers(whole)
    except OverflowError:  # the rough result was rounded down to the largest double
        return Exact(np.where(rows, np.inf, nearest).reshape(rough.shape))
    nearest[rows] = result.nearest
    if result.rest is None:
        return Exact(nearest.reshape(rough.shape))
    rest = np.zeros(rows.shape, result.rest.dtype)
    rest[rows] = result.rest
    return Exact(nearest.reshape(rough.shape), rest.reshape(rough.shape))


def compare(comparison: Comparison, left: Exact, right: Exact) -> ndarray:
    """1, 0, or NaN where either is missing. Rounding keeps order, so only ties need the remainders."""
    holds = comparison(left.nearest, right.nearest)
    if left.rest is not None or right.rest is not None:
        rests = (0 if side.rest is None else side.rest for side in (left, right))
        holds = np.where(left.nearest == right.nearest, comparison(*rests), holds)
    return np.where(np.isnan(left.nearest) | np.isnan(right.nearest), np.nan, holds)


def compare_integers(comparison: Comparison, values: ndarray, limit: float | Fraction) -> ndarray:
    """NumPy compares integers rightly with a Python integer of any size."""
    if comparison in (operator.eq, operator.ne) and limit != math.floor(limit):
        return np.full(len(values), comparison is operator.ne)
    upward = comparison in (operator.lt, operator.ge)
    return np.asarray(comparison(values, math.ceil(limit) if upward else math.floor(limit)))
