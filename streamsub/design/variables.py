"""A formula's factors: one number or one category for each row."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.exact import Exact
from streamsub.design.expression import Parsed, literal, lookup, shorten
from streamsub.design.levels import as_written
from streamsub.design.nodes import Fault, Lookup, Node, Type
from streamsub.design.values import Coded, Level, coded, numbers
from streamsub.errors import DataError, UsageError
from streamsub.sources.base import Column, Kind
from streamsub.sources.decimals import EXACT_BELOW
from streamsub.sources.times import counts, spell, tick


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
            array = batch.column(self.node.name)
            if self.categorical and self.node.column.storage.rounded:
                self.node.exact(batch, faults)
            return _stored_levels(array, self.node) if self.categorical else numbers(array)
        if self.categorical and self.node.type is not Type.BOOLEAN:
            return _computed_levels(self.node.exact(batch, faults), self.node, len(batch))
        values = self.node.evaluate(batch, faults)
        if values.ndim == 0:
            values = np.full(len(batch), values)
        if not self.categorical:
            return values
        return Coded(np.nan_to_num(values, nan=-1).astype(np.int32), [False, True])


def _stored_levels(array: pa.Array, node: Lookup) -> Coded:
    """Levels are spelt as the column's own type has them, whichever type it was read in."""
    held, storage = node.column.value_type, node.column.storage
    if node.type is Type.TIME:
        array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
        codes, labels = coded(counts(array))
        return Coded(codes, [spell(int(count) * tick(array.type), held) for count in labels])
    codes, labels = coded(array)
    if storage.exact is not None:
        stored, labels = (
            labels,
            [int(x) if abs(x) >= EXACT_BELOW and x == int(x) else float(x) for x in labels],
        )
        if len(set(labels)) < len(set(stored)):
            raise DataError(
                f"Column {node.name!r} has values that differ only past the 15 or so digits that a level "
                "keeps. Round them, or store them as text."
            )
    elif storage.narrow_floats and (
        held == pa.float64() or len(storage.narrow_floats) > 1
    ):  # widths are mixed
        labels = [as_written(label, storage.narrow_floats) for label in labels]
    return Coded(codes, labels)


def _computed_levels(values: Exact, node: Node, rows: int) -> Coded:
    nearest = np.broadcast_to(values.nearest, rows)
    codes, labels = coded(pa.array(np.where(np.isfinite(nearest), nearest, np.nan)))
    if values.rest is not None:
        rests, places = np.unique(np.broadcast_to(values.rest, rows), return_inverse=True)
        codes, pairs = coded(pa.array(codes.astype(np.int64) * len(rests) + places, mask=codes < 0))
        parts = ((labels[pair // len(rests)], int(rests[pair % len(rests)])) for pair in pairs)
        labels = [int(near) + rest if rest else near for near, rest in parts]
    smallest_integer = 0 if node.type is Type.INTEGER else EXACT_BELOW if node.whole else math.inf
    return Coded(codes, [int(label) if abs(label) >= smallest_integer else label for label in labels])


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
