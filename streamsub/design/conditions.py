"""Nodes that are true or false: 1 or 0, or NaN where a missing value leaves that unknown, as in SQL."""

import datetime
import functools
import itertools
import math
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from streamsub.design.exact import Comparison, compare, compare_integers, integers
from streamsub.design.levels import narrowed
from streamsub.design.nodes import Constant, Fault, Lookup, Node, Type
from streamsub.design.values import Decoded, decoded, missing, numbers
from streamsub.sources.base import Bounds
from streamsub.sources.decimals import EXACT_BELOW
from streamsub.sources.times import Moment, clock_seconds, counts, tick

_IN_ARROW: dict[Comparison, str] = {
    operator.eq: "equal",
    operator.ne: "not_equal",
    operator.lt: "less",
    operator.le: "less_equal",
    operator.gt: "greater",
    operator.ge: "greater_equal",
}


@dataclass(frozen=True)
class Condition(Node):
    operands: tuple[Any, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.operands

    def exact_columns(self, exact: bool) -> set[str]:
        return {name for operand in self.operands for name in operand.exact_columns(True)}


class Not(Condition):
    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        return np.asarray(1 - self.operands[0].evaluate(batch, faults))

    def outcomes(self, bounds: Mapping[str, Bounds]) -> set[bool]:
        return {not outcome for outcome in self.operands[0].outcomes(bounds)}


class And(Condition):
    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        left, right = (operand.evaluate(batch, faults) for operand in self.operands)
        return np.where((left == 0) | (right == 0), 0.0, left * right)

    def outcomes(self, bounds: Mapping[str, Bounds]) -> set[bool]:
        return set(map(all, itertools.product(*(operand.outcomes(bounds) for operand in self.operands))))


class Or(Condition):
    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        left, right = (operand.evaluate(batch, faults) for operand in self.operands)
        return np.where((left == 1) | (right == 1), 1.0, left + right)

    def outcomes(self, bounds: Mapping[str, Bounds]) -> set[bool]:
        return set(map(any, itertools.product(*(operand.outcomes(bounds) for operand in self.operands))))


@dataclass(frozen=True)
class IsNull(Condition):
    @property
    def required(self) -> tuple[str, ...]:
        return ()

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        return missing(batch.column(self.operands[0].name)).astype(np.float64)


@dataclass(frozen=True)
class Compare(Condition):
    """Two numbers."""

    comparison: Comparison

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        return compare(self.comparison, *(side.exact(batch, faults) for side in self.operands))


class CompareTexts(Compare):
    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        return numbers(
            pc.call_function(_IN_ARROW[self.comparison], [batch.column(side.name) for side in self.operands])
        )


class CompareTimes(Compare):
    """Two columns. If only one has a zone, the other is set against the clocks of that zone."""

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        arrays = [decoded(batch.column(side.name)) for side in self.operands]
        zones = [getattr(side.column.value_type, "tz", None) for side in self.operands]
        left, right = (integers(counts(array)) for array in arrays)
        comparison = self.comparison
        if tick(arrays[0].type) == tick(arrays[1].type) and all(zones) == any(zones):
            holds = comparison(left, right)
        else:
            (left, left_rest), (right, right_rest) = (
                clock_seconds(values, tick(array.type), None if all(zones) else zone)
                for values, array, zone in zip((left, right), arrays, zones, strict=True)
            )
            holds = np.where(left == right, comparison(left_rest, right_rest), comparison(left, right))
        return np.where(missing(arrays[0]) | missing(arrays[1]), np.nan, holds)


@dataclass(frozen=True)
class Match(Condition):
    """A column compared with literals, true if it holds for any of them. Bounds can settle it."""

    comparison: Comparison
    literals: tuple[Any, ...]

    @property
    def subject(self) -> Lookup:
        return self.operands[0]

    def _ends(self, known: Bounds) -> tuple[Any, Any] | None:
        """Bounds that Python orders against the literals as the rows themselves are ordered."""
        raise NotImplementedError

    def outcomes(self, bounds: Mapping[str, Bounds]) -> set[bool]:
        known = bounds.get(self.subject.name)
        if known is None or (ends := self._ends(known)) is None:
            return {True, False}
        (low, high), comparison = ends, self.comparison
        # The answer changes only at a literal, so the ends and the literals between them cover every case
        # but one: the values between two literals.
        points = [low, high, *(x for x in self.literals if low <= x <= high)]
        found = {any(comparison(point, literal) for literal in self.literals) for point in points}
        if low != high and self.comparison in (operator.eq, operator.ne):
            found.add(self.comparison is operator.ne)
        return found

    def _on_integers(self, array: pa.Array, limits: Iterable[float | Fraction]) -> ndarray:
        values, comparison = integers(array), self.comparison
        holds = functools.reduce(np.logical_or, (compare_integers(comparison, values, x) for x in limits))
        return np.where(missing(array), np.nan, holds) if array.null_count else holds.astype(np.float64)


class MatchText(Match):
    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        array = batch.column(self.subject.name)
        coded = pa.types.is_dictionary(array.type)
        texts = array.dictionary if coded else array
        results = (
            pc.call_function(_IN_ARROW[self.comparison], [texts, pa.scalar(text)]) for text in self.literals
        )
        holds = functools.reduce(pc.or_, results)
        return numbers(holds.take(array.indices) if coded else holds)

    def _ends(self, known: Bounds) -> tuple[Any, Any] | None:
        return (known.low, known.high) if isinstance(known.low, str) else None

    def absent(self, batch: Decoded) -> list[tuple[str, str]]:
        """The literals that neither a row nor the dictionary has, with the column's name. Those of `<` and
        `>` need be no values of it."""
        if self.comparison not in (operator.eq, operator.ne):
            return []
        array = batch.column(name := self.subject.name)
        texts = array.dictionary if pa.types.is_dictionary(array.type) else array
        sought = list(dict.fromkeys(self.literals))
        found = set(pc.index_in(texts, pa.array(sought, texts.type)).unique().to_pylist())
        return [(name, text) for number, text in enumerate(sought) if number not in found]


class MatchTime(Match):
    """The literals are nanoseconds since 1970."""

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        array = decoded(batch.column(self.subject.name))
        return self._on_integers(counts(array), (Fraction(x, tick(array.type)) for x in self.literals))

    def _ends(self, known: Bounds) -> tuple[Any, Any] | None:
        if not isinstance(known.low, datetime.date):
            return None
        return Moment.of(known.low).instant, Moment.of(known.high).instant


class MatchNumber(Match):
    """A float literal also stands for what it became in the files that hold the column in fewer bits."""

    def _aliases(self, literal: float) -> list[float]:
        widths = self.subject.column.storage.narrow_floats if isinstance(literal, float) else ()
        return [alias for bits in widths if (alias := narrowed(literal, bits)) != literal]

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        array, comparison = decoded(batch.column(self.subject.name)), self.comparison
        if pa.types.is_integer(array.type):
            return self._on_integers(array, self.literals)
        if (self.subject.whole and self._large) or any(x != float(x) for x in self.literals):
            values = self.subject.exact(batch, faults)
            limits = (Constant(Type.REAL, x).exact(batch, faults) for x in self.literals)
            return functools.reduce(np.maximum, (compare(comparison, values, limit) for limit in limits))
        nearest, holds = numbers(array).astype(np.float64, copy=False), np.zeros(len(array), bool)
        for literal in self.literals:
            own = nearest
            for alias in self._aliases(literal):
                own = np.where(own == alias, literal, own)
            holds |= comparison(own, float(literal))
        return np.where(np.isnan(nearest), np.nan, holds)

    @property
    def _large(self) -> bool:
        return max(map(abs, self.literals)) >= EXACT_BELOW

    def exact_columns(self, exact: bool) -> set[str]:
        return self.subject.exact_columns(self._large)

    def _ends(self, known: Bounds) -> tuple[Any, Any] | None:
        low, high = known.low, known.high
        if any(low <= alias <= high for literal in self.literals for alias in self._aliases(literal)):
            return None
        if self.subject.whole and isinstance(low, float) and max(high, -low) >= EXACT_BELOW:
            return math.nextafter(low, -math.inf), math.nextafter(high, math.inf)  # they were rounded
        return low, high
