"""A formula's factors: one number or one category for each row."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.expression import Parsed, literal, lookup, shorten
from streamsub.design.nodes import Fault, Lookup, Node, Type
from streamsub.design.values import Coded, Level, coded, numbers
from streamsub.errors import UsageError
from streamsub.sources.base import Column, Kind


@dataclass(frozen=True)
class Variable:
    label: str  # as coefficient names show it
    source: str  # text that parses to this variable
    node: Node = field(compare=False, repr=False)
    categorical: bool
    reference: Level | None = None
    is_offset: bool = False

    @cached_property
    def key(self) -> str:
        """Tells a column taken as numbers from the same column taken as categories."""
        return ("C:" if self.categorical else "N:") + self.source

    def evaluate(self, batch: pa.RecordBatch, faults: list[Fault]) -> ndarray | Coded:
        if isinstance(self.node, Lookup):
            return (coded if self.categorical else numbers)(batch.column(self.node.name))
        values = self.node.evaluate(batch, faults)
        if values.ndim == 0:
            values = np.full(len(batch), values)
        if not self.categorical:
            return values
        if self.node.type is Type.BOOLEAN:
            return Coded(np.nan_to_num(values, nan=-1).astype(np.int32), [False, True])
        found = coded(pa.array(np.where(np.isfinite(values), values, np.nan)))
        return Coded(found.codes, list(map(int, found.labels))) if self.node.type is Type.INTEGER else found


def column_variable(name: str, columns: Mapping[str, Column]) -> Variable:
    return _implicit(name, quote(name), lookup(name, columns), columns)


def parse_variable(label: str, source: str, columns: Mapping[str, Column]) -> Variable:
    parsed = Parsed(source, columns)
    if any(isinstance(part, ast.Is | ast.IsNot) for part in ast.walk(parsed.root)):
        raise UsageError(
            f"{shorten(label)}: a row with a missing value is dropped, so a formula cannot test for one."
        )
    match parsed.root:
        case ast.Call(func=ast.Name(id="C"), args=[subject, *rest], keywords=keywords):
            return Variable(label, source, parsed.node(subject), True, _reference(parsed, rest, keywords))
        case ast.Call(func=ast.Name(id="offset"), args=[subject], keywords=[]):
            return Variable(label, source, parsed.number(subject), False, is_offset=True)
    return _implicit(label, source, parsed.node(parsed.root), columns)


def as_number(variable: Variable) -> Variable:
    """The variable as 0 and 1 where it is a condition."""
    return replace(variable, categorical=False) if variable.node.type is Type.BOOLEAN else variable


def quote(name: str) -> str:
    return f"Q({name!r})" if "`" in name or not name.isprintable() else f"`{name}`"


def _implicit(label: str, source: str, node: Node, columns: Mapping[str, Column]) -> Variable:
    category = isinstance(node, Lookup) and columns[node.name].kind is Kind.CATEGORY
    if node.type is Type.TIME and not category:
        raise UsageError(
            f"Column {node.columns[0]!r} holds dates or times. Use C({label}) for a level each, "
            "compare it with a date inside I(...), or use it in the row filter."
        )
    return Variable(label, source, node, category or node.type is Type.BOOLEAN)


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
        "or C(x, Treatment('level')) to choose the reference level."
    )
