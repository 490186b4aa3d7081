"""A formula's factors: one number, one category or a transform's columns for each row."""

import ast
import inspect
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.exact import Exact
from streamsub.design.expression import Parsed, literal, lookup, shorten
from streamsub.design.levels import as_written
from streamsub.design.nodes import Derived, Fault, Lookup, Node, Type
from streamsub.design.transforms import TRANSFORMS
from streamsub.design.transforms.base import Learnt, Transform
from streamsub.design.values import Coded, Decoded, Level, all_finite, coded, numbers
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

    @property
    def outputs(self) -> tuple["Variable", ...]:
        """Those that have its values in a frame, and a design's columns."""
        return (self,)

    def order(self, levels: Sequence[Level]) -> Sequence[Level]:
        return levels

    def values(self, batch: Decoded, faults: list[Fault]) -> dict[str, ndarray | Coded]:
        """By the key of each output."""
        return {self.key: self.evaluate(batch, faults)}

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray | Coded:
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


@dataclass(frozen=True, kw_only=True)
class Transformed(Variable):
    node: Derived = field(compare=False, repr=False, kw_only=False)
    subject: Variable = field(compare=False)
    transform: Transform = field(hash=False)

    def with_state(self, state: Learnt | None) -> "Transformed":
        return replace(self, transform=replace(self.transform, state=state))

    @cached_property
    def outputs(self) -> tuple[Variable, ...]:
        return tuple(
            Variable(self.label + suffix, self.source + suffix, self.node, False) if suffix else self
            for suffix in self.transform.suffixes
        )

    def order(self, levels: Sequence[Level]) -> Sequence[Level]:
        return self.transform.order(levels)

    def widened(self, values: ndarray | Coded) -> ndarray | Coded:
        """The subject's values as the transform takes them."""
        return values if isinstance(values, Coded) else values.astype(np.float64, copy=False)

    def values(self, batch: Decoded, faults: list[Fault]) -> dict[str, ndarray | Coded]:
        given = self.widened(self.subject.evaluate(batch, faults))
        found = self.transform(given)
        columns: Sequence[Any] = [found] if isinstance(found, Coded) else found
        for column in columns:
            if (rows := _undefined(column)) is not None:
                shown = (
                    np.array([*given.labels, None], object)[given.codes]
                    if isinstance(given, Coded)
                    else given
                )
                faults.append(Fault(rows, self.node, [shown]))
        return {output.key: column for output, column in zip(self.outputs, columns, strict=True)}


def _undefined(values: ndarray | Coded) -> ndarray | None:
    """The rows without a value, if there may be any."""
    if isinstance(values, Coded):
        return values.codes < 0 if values.codes.min(initial=0) < 0 else None
    return None if all_finite(values) else ~np.isfinite(values)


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
            reference = _reference(parsed, rest, keywords)
            if (inner := _transformed(label, source, parsed, subject)) and inner.categorical:
                return replace(inner, reference=reference)
            return Variable(label, source, parsed.node(subject), True, reference)
        case ast.Call(func=ast.Name(id="offset"), args=[subject], keywords=[]):
            return Variable(label, source, parsed.number(subject), False, is_offset=True)
    transformed = _transformed(label, source, parsed, parsed.root)
    return transformed or _implicit(label, source, parsed.node(parsed.root), columns)


def parse_transform(parsed: Parsed, call: ast.expr) -> Transform | None:
    """None if this is not a transform's call."""
    if not isinstance(call, ast.Call) or (name := parsed.name(call.func)) not in TRANSFORMS:
        return None
    kind, shown = TRANSFORMS[name], shorten(parsed.text)
    try:
        keywords = {str(keyword.arg): _argument(parsed, keyword.value) for keyword in call.keywords}
        return kind(*(_argument(parsed, each) for each in call.args[1:]), **keywords, state=None)
    except TypeError:
        usage = ", ".join(["x", *(each for each in inspect.signature(kind).parameters if each != "state")])
        raise UsageError(f"Cannot use {shown}. Its arguments are {name}({usage}).") from None
    except ValueError as error:
        raise UsageError(f"Cannot use {shown}: {error}.") from None


def _transformed(label: str, source: str, parsed: Parsed, call: ast.expr) -> Transformed | None:
    if not isinstance(call, ast.Call) or (transform := parse_transform(parsed, call)) is None:
        return None
    levels = transform.takes_levels
    if not call.args or not (node := (parsed.node if levels else parsed.number)(call.args[0])).columns:
        raise UsageError(f"Cannot use {shorten(label)}: it needs a column first.")
    written = parsed.source(call.args[0])
    subject = Variable(written, quote(node.name) if isinstance(node, Lookup) else written, node, levels)
    derived = Derived(Type.REAL, node, levels, shorten(label))
    return Transformed(label, source, derived, transform.categorical, subject=subject, transform=transform)


def _argument(parsed: Parsed, syntax: ast.expr) -> Any:
    """A literal, an infinity, or a list of them as a tuple."""
    if isinstance(syntax, ast.List | ast.Tuple):
        return tuple(_argument(parsed, item) for item in syntax.elts)
    if re.fullmatch(r"-?(np\.|numpy\.)?inf", text := parsed.source(syntax)):
        return -math.inf if text.startswith("-") else math.inf
    if not isinstance(value := literal(syntax), str | int | float | None):
        raise ValueError(f"{shorten(text)} is not a number, a text or a list, and a formula cannot run code")
    return value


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
