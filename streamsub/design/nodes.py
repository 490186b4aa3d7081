"""Checked expressions as trees that evaluate on a batch.

Every node gives floats. NaN is a missing value, and true and false are 1 and 0, so that comparisons
with a missing value are unknown, as in SQL.
"""

import enum
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from streamsub.design.values import all_finite, numbers
from streamsub.kernels.losses import logarithm
from streamsub.sources.base import Bounds


class Type(enum.Enum):
    INTEGER = enum.auto()
    REAL = enum.auto()
    BOOLEAN = enum.auto()
    TEXT = enum.auto()
    TIME = enum.auto()


class Fault(NamedTuple):
    """Rows where an operation on finite values has no finite result."""

    rows: ndarray
    node: "Apply"
    operands: list[ndarray]


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[ndarray, ndarray], ndarray]:
    return lambda left, right: np.where(np.isnan(left) | np.isnan(right), np.nan, compare(left, right))


def _log(values: ndarray) -> ndarray:
    """The kernel is several times as fast. A row's value does not depend on which rows share its batch."""
    flat = np.ascontiguousarray(values).reshape(-1)
    out = np.empty_like(flat)
    if not logarithm(flat, out):
        odd = ~((flat > 1e-300) & (flat < 1e300))
        out[odd] = np.log(flat[odd])
    return out.reshape(values.shape)


COMPARISONS = {
    "equal": operator.eq,
    "not_equal": operator.ne,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
}
FUNCTIONS: dict[str, Callable[..., ndarray]] = {
    "log": _log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
    "ceil": np.ceil,
    "minimum": np.minimum,
    "maximum": np.maximum,
}
_OPERATIONS: dict[str, Callable[..., ndarray]] = {
    **FUNCTIONS,
    **{name: _comparison(compare) for name, compare in COMPARISONS.items()},
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.remainder,
    "**": operator.pow,
    "negative": np.negative,
    "not": lambda value: 1 - value,
    "and": lambda left, right: np.where((left == 0) | (right == 0), 0.0, left * right),
    "or": lambda left, right: np.where((left == 1) | (right == 1), 1.0, left + right),
}


@dataclass(frozen=True)
class Node:
    type: Type

    @property
    def columns(self) -> tuple[str, ...]:
        return ()

    def evaluate(self, batch: pa.RecordBatch, faults: list[Fault]) -> ndarray:
        """One value a row, or a single value for all rows."""
        raise NotImplementedError

    def outcomes(self, bounds: Mapping[str, Bounds]) -> set[bool]:
        """What this condition can come to on rows within the bounds."""
        return {True, False}


@dataclass(frozen=True)
class Constant(Node):
    value: float

    def evaluate(self, batch: pa.RecordBatch, faults: list[Fault]) -> ndarray:
        return np.array(self.value)


@dataclass(frozen=True)
class Lookup(Node):
    name: str

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    def evaluate(self, batch: pa.RecordBatch, faults: list[Fault]) -> ndarray:
        return numbers(batch.column(self.name)).astype(np.float64, copy=False)

    def outcomes(self, bounds: Mapping[str, Bounds]) -> set[bool]:
        known = bounds.get(self.name)
        return {True, False} if known is None else {bool(known.low), bool(known.high)}


@dataclass(frozen=True)
class IsNull(Node):
    name: str

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    def evaluate(self, batch: pa.RecordBatch, faults: list[Fault]) -> ndarray:
        return numbers(
            _by_value(batch.column(self.name), lambda array: array.is_null(nan_is_null=True)).fill_null(True)
        )


@dataclass(frozen=True)
class Match(Node):
    """A column compared with literals in its own type, true if it holds for any of them."""

    name: str
    comparison: str
    literals: tuple[Any, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    def evaluate(self, batch: pa.RecordBatch, faults: list[Fault]) -> ndarray:
        return numbers(_by_value(batch.column(self.name), self._compare))

    def _compare(self, array: pa.Array) -> pa.Array:
        exact = pa.types.is_integer(array.type) and all(
            isinstance(literal, int) and _fits(literal, array.type) for literal in self.literals
        )
        if exact or not isinstance(self.literals[0], int | float):
            kind = array.type if exact else None
            results = [
                pc.call_function(self.comparison, [array, pa.scalar(literal, kind)])
                for literal in self.literals
            ]
            for other in results[1:]:
                results[0] = pc.or_(results[0], other)
            return results[0]
        values = numbers(array).astype(np.float64, copy=False)
        holds = np.zeros(len(values), bool)
        for literal in self.literals:
            holds |= COMPARISONS[self.comparison](values, float(literal))
        return pa.array(holds, mask=np.isnan(values))

    def outcomes(self, bounds: Mapping[str, Bounds]) -> set[bool]:
        known = bounds.get(self.name)
        if known is None or not all(_comparable(known, literal) for literal in self.literals):
            return {True, False}
        compare = COMPARISONS[self.comparison]
        # The answer changes only at a literal, so the ends and the literals between them cover every case
        # but one: the values between two literals.
        points = [known.low, known.high, *(x for x in self.literals if known.low <= x <= known.high)]
        found = {any(compare(point, literal) for literal in self.literals) for point in points}
        if known.low != known.high and self.comparison in ("equal", "not_equal"):
            found.add(self.comparison == "not_equal")
        return found


@dataclass(frozen=True)
class MatchColumns(Node):
    """Two text columns, or two time columns, compared."""

    names: tuple[str, str]
    comparison: str

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    def evaluate(self, batch: pa.RecordBatch, faults: list[Fault]) -> ndarray:
        return numbers(pc.call_function(self.comparison, [batch.column(name) for name in self.names]))


@dataclass(frozen=True)
class Apply(Node):
    operation: str
    operands: tuple[Node, ...]
    text: str

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for operand in self.operands for name in operand.columns))

    def evaluate(self, batch: pa.RecordBatch, faults: list[Fault]) -> ndarray:
        operands = [operand.evaluate(batch, faults) for operand in self.operands]
        result = np.asarray(_OPERATIONS[self.operation](*operands))
        if self.type is not Type.BOOLEAN and not all_finite(result.reshape(-1)):
            rows = ~np.isfinite(result)
            for operand in operands:
                rows = rows & np.isfinite(operand)
            faults.append(Fault(np.broadcast_to(rows, len(batch)), self, operands))
        return result

    def outcomes(self, bounds: Mapping[str, Bounds]) -> set[bool]:
        if self.operation == "not":
            return {not outcome for outcome in self.operands[0].outcomes(bounds)}
        if self.operation in ("and", "or"):
            left, right = (operand.outcomes(bounds) for operand in self.operands)
            combine = operator.and_ if self.operation == "and" else operator.or_
            return {combine(first, second) for first in left for second in right}
        return {True, False}


def _by_value(array: pa.Array, function: Callable[[pa.Array], pa.Array]) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        return function(array.dictionary).take(array.indices)
    return function(array)


def _fits(literal: int, kind: pa.DataType) -> bool:
    limits = np.iinfo(str(kind))
    return bool(limits.min <= literal <= limits.max)


def _comparable(known: Bounds, literal: Any) -> bool:
    """Whether Python orders these as the rows themselves are ordered."""
    if isinstance(literal, int | float):
        return all(isinstance(end, int | float) and abs(end) < 2**53 for end in (known.low, known.high))
    if type(known.low) is not type(literal) or type(known.high) is not type(literal):
        return False
    return (getattr(known.low, "tzinfo", None) is None) == (getattr(literal, "tzinfo", None) is None)
