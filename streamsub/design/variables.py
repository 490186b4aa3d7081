"""A formula's factors: one number, one category or a transform's columns for each row."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from streamsub.design.arguments import literal, shorten
from streamsub.design.calls import argument, derived, parse_transform
from streamsub.design.derived import Derived, calls_in
from streamsub.design.dialects import TIME_HINT
from streamsub.design.expression import Parsed, lookup
from streamsub.design.nodes import Fault, Lookup, Node, Type
from streamsub.design.transforms.base import Learnt, Transform, in_order
from streamsub.design.transforms.factors import ListedLevels
from streamsub.design.values import Coded, Decoded, Level, numbers
from streamsub.errors import UsageError
from streamsub.sources.base import Column


@dataclass(frozen=True)
class Variable:
    label: str  # as coefficient names show it
    source: str  # text that parses to this variable
    node: Node = field(compare=False, repr=False)
    categorical: bool
    reference: Level | None = None
    is_offset: bool = False
    ranking: tuple[Level, ...] = field(default=(), compare=False)  # the order that its column declares

    @cached_property
    def key(self) -> str:
        """Tells a column taken as numbers from the same column taken as categories."""
        return ("C:" if self.categorical else "N:") + self.source

    @property
    def outputs(self) -> tuple["Variable", ...]:
        """Those that have its values in a frame, and a design's columns."""
        return (self,)

    def order(self, levels: Sequence[Level]) -> Sequence[Level]:
        return self.node.order(in_order(levels, self.ranking) if self.ranking else levels)

    def with_states(self, states: Mapping[str, Learnt]) -> Self:
        return replace(self, node=self.node.with_states(states)) if calls_in(self.node) else self

    def values(self, batch: Decoded, faults: list[Fault]) -> dict[str, ndarray | Coded]:
        """By the key of each output."""
        if self.categorical:
            return {self.key: self.node.levels(batch, faults)}
        if isinstance(self.node, Lookup):
            return {self.key: numbers(batch.column(self.node.name))}
        values = self.node.evaluate(batch, faults)
        return {self.key: np.full(len(batch), values) if values.ndim == 0 else values}


@dataclass(frozen=True)
class Transformed(Variable):
    """A transform's call that is a whole factor, and so may have several columns."""

    node: Derived = field(compare=False, repr=False)

    @property
    def transform(self) -> Transform:
        return self.node.transform

    @cached_property
    def outputs(self) -> tuple[Variable, ...]:
        return tuple(
            Variable(self.label + suffix, self.source + suffix, self.node, False) if suffix else self
            for suffix in self.transform.suffixes
        )

    def values(self, batch: Decoded, faults: list[Fault]) -> dict[str, ndarray | Coded]:
        return {
            each.key: column
            for each, column in zip(self.outputs, self.node.outputs(batch, faults), strict=True)
        }


def column_variable(name: str, columns: Mapping[str, Column]) -> Variable:
    return _implicit(name, quote(name), lookup(name, columns))


def parse_variable(label: str, source: str, columns: Mapping[str, Column]) -> Variable:
    parsed = Parsed(source, columns)
    match parsed.root:
        case ast.Call(func=ast.Name(id="C"), args=[subject, *_], keywords=keywords):
            reference = reference_of(parsed)
            for listed in (each.value for each in keywords if each.arg == "levels"):
                node = derived(parsed, parsed.root, _listed(parsed, listed))
                return Transformed(label, source, node, True, reference)
            if (inner := _transformed(label, source, parsed, subject)) and inner.categorical:
                return replace(inner, reference=reference)
            return Variable(label, source, parsed.node(subject), True, reference)
        case ast.Call(func=ast.Name(id="offset"), args=[subject], keywords=[]):
            return Variable(label, source, parsed.number(subject), False, is_offset=True)
    return _transformed(label, source, parsed, parsed.root) or _implicit(
        label, source, parsed.node(parsed.root)
    )


def _listed(parsed: Parsed, levels: ast.expr) -> ListedLevels:
    try:
        return ListedLevels(argument(parsed, levels))
    except ValueError as error:
        raise UsageError(f"Cannot use {shorten(parsed.text)}: {error}.") from None


def _transformed(label: str, source: str, parsed: Parsed, call: ast.expr) -> Transformed | None:
    if not isinstance(call, ast.Call) or (transform := parse_transform(parsed, call)) is None:
        return None
    return Transformed(label, source, derived(parsed, call, transform), transform.categorical)


def as_number(variable: Variable) -> Variable:
    """The variable as 0 and 1 where it is a condition."""
    return replace(variable, categorical=False) if variable.node.type is Type.BOOLEAN else variable


def quote(name: str) -> str:
    return f"Q({name!r})" if "`" in name or not name.isprintable() else f"`{name}`"


def _implicit(label: str, source: str, node: Node) -> Variable:
    if node.type is Type.TIME and not node.is_category:
        raise UsageError(
            f"Column {node.columns[0]!r} holds dates or times.{TIME_HINT} Or use C({label}) for a level "
            "each, compare it with a date inside I(...), or use it in the row filter."
        )
    return Variable(label, source, node, node.is_category)


def reference_of(parsed: Parsed) -> Level | None:
    """The level that a variable's text chooses, if it does."""
    match parsed.root:
        case ast.Call(func=ast.Name(id="C"), args=[_, *rest], keywords=keywords):
            return _reference(parsed, rest, [each for each in keywords if each.arg != "levels"])
    return None


def _reference(parsed: Parsed, arguments: list[ast.expr], keywords: list[ast.keyword]) -> Level | None:
    """The reference level, from statsmodels' spelling, formulaic's, or reference=."""
    given = [*arguments, *(keyword.value for keyword in keywords)]
    known = all(keyword.arg in ("reference", "base", "contrasts", "contrast") for keyword in keywords)
    treatment = ("Treatment", "contr.treatment")
    match given:
        case []:
            return None
        case [ast.Call(func=function, args=inner, keywords=named)] if (
            known and parsed.name(function) in treatment
        ):
            return _reference(parsed, inner, named)
        case [only] if known and parsed.name(only) in treatment:
            return None
        case [only] if known and isinstance(literal(only), str | int | float):
            return literal(only)
    raise UsageError(
        f"{shorten(parsed.text)} is not supported. Categories use treatment coding: write C(x), "
        "C(x, Treatment('level')) to choose the reference level, or C(x, levels=[...]) for their order."
    )
