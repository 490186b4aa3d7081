"""Checked expressions as trees that evaluate on a batch.

Every node gives floats, and NaN is a missing value. Where the last digit of a whole number matters, a
node is asked for its `exact` values instead.
"""

import enum
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from streamsub.design.categories import computed_levels, stored_levels
from streamsub.design.exact import Exact, calculate, is_large
from streamsub.design.operations import Operation
from streamsub.design.transforms.base import Domain, Learnt
from streamsub.design.values import Coded, Decoded, Level, all_finite, numbers
from streamsub.errors import DataError
from streamsub.sources.base import Bounds, Column, Kind
from streamsub.sources.decimals import EXACT_BELOW


class Type(enum.Enum):
    INTEGER = enum.auto()
    REAL = enum.auto()
    BOOLEAN = enum.auto()
    TEXT = enum.auto()
    TIME = enum.auto()


class Fault(NamedTuple):
    """Rows where an operation on finite values has no finite result, or that lie outside a transform's
    domain."""

    rows: ndarray
    node: Any  # with the `text` that it was written as
    operands: list[ndarray]
    domain: Domain | None = None


@dataclass(frozen=True)
class Node:
    type: Type

    @property
    def children(self) -> tuple["Node", ...]:
        return ()

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for child in self.children for name in child.columns))

    @property
    def required(self) -> tuple[str, ...]:
        """The columns in which a missing value always leaves the row without a value."""
        return tuple(dict.fromkeys(name for child in self.children for name in child.required))

    def walk(self) -> Iterator["Node"]:
        """Every node of the tree, children first."""
        for child in self.children:
            yield from child.walk()
        yield self

    def with_states(self, states: Mapping[str, Learnt]) -> Self:
        """With what its transforms have learnt, by the text of each one's call."""

        def learnt(value: Any) -> Any:
            if type(value) is tuple:
                return tuple(map(learnt, value))
            return value.with_states(states) if isinstance(value, Node) else value

        return replace(self, **{each.name: learnt(getattr(self, each.name)) for each in fields(self)})

    @property
    def is_category(self) -> bool:
        """Whether a formula takes it as one without being told."""
        return self.type in (Type.TEXT, Type.BOOLEAN)

    @property
    def possible(self) -> Sequence[Level] | None:
        """Every level that it can have, if that is known without the rows."""
        return [False, True] if self.type is Type.BOOLEAN else None

    def order(self, levels: Sequence[Level]) -> Sequence[Level]:
        """Its sorted levels as a design has them, the reference first."""
        return levels

    def exact_columns(self, exact: bool) -> set[str]:
        """The columns that must be read without rounding, for `exact` or else for `evaluate`."""
        return set(self.columns)

    @property
    def whole(self) -> bool:
        """Whether it stems from whole numbers, so that a double might lose digits that it has."""
        return False

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        """One value a row, or a single value for all rows."""
        raise NotImplementedError

    def exact(self, batch: Decoded, faults: list[Fault]) -> Exact:
        return Exact(self.evaluate(batch, faults))

    def levels(self, batch: Decoded, faults: list[Fault]) -> Coded:
        if self.type is Type.BOOLEAN:
            values = np.broadcast_to(self.evaluate(batch, faults), len(batch))
            return Coded(np.nan_to_num(values, nan=-1).astype(np.int32), [False, True])
        smallest_integer = 0 if self.type is Type.INTEGER else EXACT_BELOW if self.whole else math.inf
        return computed_levels(self.exact(batch, faults), len(batch), smallest_integer)

    def outcomes(self, bounds: Mapping[str, Bounds]) -> set[bool]:
        """What this condition can come to on rows within the bounds."""
        return {True, False}


@dataclass(frozen=True)
class Constant(Node):
    value: int | float

    @property
    def whole(self) -> bool:
        return isinstance(self.value, int)

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        return np.array(float(self.value))

    def exact(self, batch: Decoded, faults: list[Fault]) -> Exact:
        rest = self.value - int(float(self.value)) if self.whole else 0
        return Exact(self.evaluate(batch, faults), np.array(rest, object) if rest else None)


@dataclass(frozen=True)
class Lookup(Node):
    column: Column

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def required(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def is_category(self) -> bool:
        return super().is_category or self.column.kind is Kind.CATEGORY

    def levels(self, batch: Decoded, faults: list[Fault]) -> Coded:
        if self.column.storage.rounded:
            self.exact(batch, faults)  # raises if it holds whole numbers that cannot be told apart
        return stored_levels(batch.column(self.name), self.column)

    def exact_columns(self, exact: bool) -> set[str]:
        return {self.name} if exact else set()

    @property
    def whole(self) -> bool:
        storage = self.column.storage
        return self.type is not Type.REAL or storage.exact is not None or storage.rounded is not None

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        return numbers(batch.column(self.name)).astype(np.float64, copy=False)

    def exact(self, batch: Decoded, faults: list[Fault]) -> Exact:
        values = Exact.of_column(batch.column(self.name))
        if self.column.storage.rounded and is_large(
            finite := np.nan_to_num(values.nearest, posinf=0, neginf=0)
        ):
            raise DataError(
                f"Column {self.name!r} is {self.column.storage.rounded}, so it is read as floats, and those "
                f"cannot tell whole numbers as large as {np.abs(finite).max():.3g} apart. Give it one type."
            )
        return values

    def outcomes(self, bounds: Mapping[str, Bounds]) -> set[bool]:
        known = bounds.get(self.name)
        return {True, False} if known is None else {bool(known.low), bool(known.high)}


@dataclass(frozen=True)
class Apply(Node):
    operation: Operation
    operands: tuple[Node, ...]
    text: str

    @property
    def children(self) -> tuple[Node, ...]:
        return self.operands

    def exact_columns(self, exact: bool) -> set[str]:
        needed = self.whole and (exact or self.operation.cancels)
        return {name for operand in self.operands for name in operand.exact_columns(needed)}

    @cached_property
    def whole(self) -> bool:
        # The 2 in `2 * x` does not make a column of floats whole.
        deciding = [operand for operand in self.operands if operand.columns] or self.operands
        return self.operation.on_integers is not None and any(each.whole for each in deciding)

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        if self.whole and self.operation.cancels:
            return self.exact(batch, faults).nearest
        return self._on_floats([operand.evaluate(batch, faults) for operand in self.operands], batch, faults)

    def exact(self, batch: Decoded, faults: list[Fault]) -> Exact:
        function = self.operation.on_integers
        if function is None or not self.whole:
            return Exact(self.evaluate(batch, faults))
        operands = [operand.exact(batch, faults) for operand in self.operands]
        rough = self._on_floats([operand.nearest for operand in operands], batch, faults)
        if function is operator.pow or is_large(rough) or any(is_large(each.nearest) for each in operands):
            return calculate(function, operands, rough)
        return Exact(rough)

    def _on_floats(self, operands: list[ndarray], batch: Decoded, faults: list[Fault]) -> ndarray:
        result = np.asarray(self.operation.on_floats(*operands))
        if not all_finite(result.reshape(-1)):
            rows = ~np.isfinite(result)
            for operand in operands:
                rows = rows & np.isfinite(operand)
            faults.append(Fault(np.broadcast_to(rows, len(batch)), self, operands))
        return result
