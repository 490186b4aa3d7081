"""The expression language of formulas and filters.

Python's parser reads the text, and only the forms listed here become nodes. Nothing is executed.
"""

import ast
import datetime
import re
import warnings
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsub import limits
from streamsub.design.nodes import (
    FUNCTIONS,
    Apply,
    Constant,
    IsNull,
    Lookup,
    Match,
    MatchColumns,
    Node,
    Type,
)
from streamsub.errors import DataError, UsageError, suggest
from streamsub.sources.base import Column, Kind

_ARITHMETIC = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
}
_LOGIC = {ast.And: "and", ast.BitAnd: "and", ast.Or: "or", ast.BitOr: "or"}
_COMPARISONS = {
    ast.Eq: ("equal", "equal"),
    ast.NotEq: ("not_equal", "not_equal"),
    ast.Lt: ("less", "greater"),
    ast.LtE: ("less_equal", "greater_equal"),
    ast.Gt: ("greater", "less"),
    ast.GtE: ("greater_equal", "less_equal"),
}
_TOKEN = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`|([^\W\d]\w*)""")
_PLACEHOLDER = re.compile(r"_quoted_(\d+)_")
_NO_LITERAL = object()


class Parsed:
    """The syntax of one expression, and the means to turn any part of it into a node."""

    def __init__(self, text: str, columns: Mapping[str, Column]) -> None:
        self.text, self._columns = text, columns
        self._quoted: list[str] = []
        if len(text) > limits.FORMULA_CHARACTERS:
            raise UsageError(f"An expression may have at most {limits.FORMULA_CHARACTERS:,} characters.")
        try:
            with warnings.catch_warnings(action="ignore"):
                source = _TOKEN.sub(self._protect, text).strip()
                self.root = ast.parse(" ".join(source.splitlines()), mode="eval").body
        except (SyntaxError, ValueError) as error:
            hint = " Equality is ==." if re.search(r"(?<![=!<>])=(?!=)", text) else ""
            reason = getattr(error, "msg", error)
            raise UsageError(f"Cannot read {shorten(text)!r}: {reason}.{hint}") from None
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        level: list[ast.AST] = [self.root]
        for _ in range(limits.NESTING):
            level = [child for parent in level for child in ast.iter_child_nodes(parent)]
        if level:
            raise self._too_deep()

    def _too_deep(self) -> UsageError:
        return UsageError(f"{shorten(self.text)!r} is nested more than {limits.NESTING} deep. Simplify it.")

    def _protect(self, match: re.Match[str]) -> str:
        _, quoted, word = match.groups()
        # Python would fold a name such as the micro sign into its compatibility form.
        if quoted is None and (word is None or (word.isascii() and not _PLACEHOLDER.search(word))):
            return match.group()
        self._quoted.append(match.group())
        return f" _quoted_{len(self._quoted) - 1}_ "

    def source(self, syntax: ast.AST) -> str:
        """Text that parses to the same thing."""

        def restore(match: re.Match[str]) -> str:
            known = match.group(3) and _PLACEHOLDER.fullmatch(match.group(3))
            return self._quoted[int(known.group(1))] if known else match.group()

        return _TOKEN.sub(restore, ast.unparse(syntax))

    def name(self, syntax: ast.AST) -> str | None:
        """The name, if this is one: x, `a b`, Q("a b"), a.b or X[3]."""
        match syntax:
            case ast.Name(id=name):
                quoted = _PLACEHOLDER.fullmatch(name)
                return self._quoted[int(quoted.group(1))].strip("`") if quoted else name
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
                return name
            case ast.Attribute(value=owner, attr=attribute) if prefix := self.name(owner):
                return f"{prefix}.{self.name(ast.Name(attribute))}"
            case ast.Subscript(value=owner, slice=ast.Constant(value=int(number))) if prefix := self.name(
                owner
            ):
                return f"{prefix}[{number}]"
        return None

    def node(self, syntax: ast.AST) -> Node:
        if (name := self.name(syntax)) is not None:
            return lookup(name, self._columns)
        match syntax:
            case ast.Constant(value=bool(value)):
                return Constant(Type.BOOLEAN, float(value))
            case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e308:
                return Constant(Type.INTEGER if isinstance(number, int) else Type.REAL, float(number))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.number(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self._arithmetic("negative", syntax, operand)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return _negate(self.condition(operand))
            case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _ARITHMETIC:
                return self._arithmetic(_ARITHMETIC[type(operation)], syntax, left, right)
            case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _LOGIC:
                return _join(_LOGIC[type(operation)], [self.condition(left), self.condition(right)])
            case ast.BoolOp(op=connective, values=values):
                return _join(_LOGIC[type(connective)], [self.condition(value) for value in values])
            case ast.Compare(left=left, ops=operations, comparators=rights):
                sides = zip([left, *rights], operations, rights, strict=False)
                return _join("and", [self._compare(*side) for side in sides])
            case ast.Call(func=function, args=arguments, keywords=[]):
                return self._call(syntax, self.name(function) or "", arguments)
        raise UsageError(
            f"{shorten(self.source(syntax))!r} is not allowed. An expression has columns, numbers, "
            f"arithmetic, comparisons and the functions {', '.join(FUNCTIONS)}; it cannot run code."
        )

    def number(self, syntax: ast.AST) -> Node:
        node = self.node(syntax)
        if node.type in (Type.TEXT, Type.TIME):
            what = "text" if node.type is Type.TEXT else "dates or times"
            raise UsageError(
                f"Column {node.columns[0]!r} holds {what}, but {shorten(self.text)} needs a number."
            )
        return node

    def condition(self, syntax: ast.AST) -> Node:
        node = self.node(syntax)
        if node.type is not Type.BOOLEAN:
            raise UsageError(
                f"{shorten(self.source(syntax))!r} is not true or false. Write a comparison, and join "
                "comparisons with 'and' and 'or', or put each in parentheses around & and |."
            )
        return node

    def _arithmetic(self, operation: str, whole: ast.AST, *parts: ast.AST) -> Node:
        operands = tuple(self.number(part) for part in parts)
        closed = operation in ("+", "-", "*", "//", "%", "negative", "abs", "minimum", "maximum") or (
            operation == "**" and isinstance(operands[1], Constant)
        )
        integer = closed and all(operand.type is not Type.REAL for operand in operands)
        return Apply(Type.INTEGER if integer else Type.REAL, operation, operands, shorten(self.source(whole)))

    def _call(self, whole: ast.AST, name: str, arguments: list[ast.expr]) -> Node:
        name = name.removeprefix("np.").removeprefix("numpy.")
        if name == "I" and len(arguments) == 1:
            return self.node(arguments[0])
        if name not in FUNCTIONS:
            raise UsageError(
                f"{shorten(self.source(whole))!r} is not allowed here. The functions are I, "
                f"{', '.join(FUNCTIONS)}, with C and offset as whole terms; a formula cannot run code."
            )
        expected = 2 if name in ("minimum", "maximum") else 1
        if len(arguments) != expected:
            raise UsageError(f"{name} takes {expected} argument(s) in {shorten(self.text)!r}.")
        return self._arithmetic(name, whole, *arguments)

    def _compare(self, left: ast.expr, operation: ast.cmpop, right: ast.expr) -> Node:
        name = self.name(left)
        if isinstance(operation, ast.Is | ast.IsNot):
            if name is None or literal(right) is not None:
                raise UsageError(f"'is' is only for 'COLUMN is None' in {shorten(self.text)!r}. Use ==.")
            lookup(name, self._columns)
            node: Node = IsNull(Type.BOOLEAN, name)
            return _negate(node) if isinstance(operation, ast.IsNot) else node
        if isinstance(operation, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple | ast.Set) or not right.elts:
                raise UsageError(f"'in' needs a list of values, as in x in [1, 2]: {shorten(self.text)!r}.")
            node = _join("or", [self._compare(left, ast.Eq(), item) for item in right.elts])
            return _negate(node) if isinstance(operation, ast.NotIn) else node
        forward, backward = _COMPARISONS[type(operation)]
        for column, comparison, other in ((name, forward, right), (self.name(right), backward, left)):
            if column is not None and (value := literal(other)) is not _NO_LITERAL:
                return Match(Type.BOOLEAN, column, comparison, (self._convert(value, column),))
        first, second = self.node(left), self.node(right)
        if first.type is second.type and first.type in (Type.TEXT, Type.TIME):
            names = (first.columns[0], second.columns[0])
            zones = {getattr(self._columns[each].type, "tz", None) is None for each in names}
            if len(zones) > 1:
                raise UsageError(f"Only one of {names[0]!r} and {names[1]!r} has a time zone.")
            return MatchColumns(Type.BOOLEAN, names, forward)
        if {first.type, second.type} & {Type.TEXT, Type.TIME}:
            self.number(left if first.type in (Type.TEXT, Type.TIME) else right)
        return Apply(Type.BOOLEAN, forward, (first, second), "")

    def _convert(self, value: Any, name: str) -> Any:
        """A literal as a value of the column's own type."""
        kind, stored = lookup(name, self._columns).type, _value_type(self._columns[name])
        if value is None:
            raise UsageError(f"To test {name!r} for missing values, write 'is None' or 'is not None'.")
        if kind in (Type.TEXT, Type.TIME) and not (isinstance(value, str) and value.isprintable()):
            example = "'2024-01-31'" if kind is Type.TIME else repr(str(value))
            raise UsageError(f"Column {name!r} is not numeric. Compare it with quoted text: {example}.")
        if kind is Type.TIME:
            return _moment(value, name, stored)
        if kind is Type.TEXT:
            return value
        if isinstance(value, str) or not abs(value) < 1e308:
            raise UsageError(f"Column {name!r} is not text. Compare it with a number, not with {value!r}.")
        return float(np.float32(value)) if stored == pa.float32() and abs(value) < 1e38 else value


def literal(syntax: ast.AST) -> Any:
    match syntax:
        case ast.Constant(value=None | str() | int() | float() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(number) | float(number))):
            return -number
    return _NO_LITERAL


def lookup(name: str, columns: Mapping[str, Column]) -> Lookup:
    if name not in columns:
        raise UsageError(f"There is no column {shorten(name)!r}. {suggest(name, columns)}")
    column = columns[name]
    if column.problem:
        raise DataError(column.problem)
    stored = _value_type(column)
    if column.kind is Kind.OTHER:
        raise DataError(f"Column {name!r} has the type {column.type}, which a model cannot use.")
    if pa.types.is_string(stored) or pa.types.is_large_string(stored):
        return Lookup(Type.TEXT, name)
    if pa.types.is_temporal(stored):
        return Lookup(Type.TIME, name)
    if pa.types.is_boolean(stored):
        return Lookup(Type.BOOLEAN, name)
    return Lookup(Type.INTEGER if pa.types.is_integer(stored) else Type.REAL, name)


def parse_condition(text: str, columns: Mapping[str, Column]) -> Node:
    parsed = Parsed(text, columns)
    return parsed.condition(parsed.root)


def shorten(text: str) -> str:
    return text if len(text) <= 120 else text[:117] + "..."


def _value_type(column: Column) -> pa.DataType:
    return column.type.value_type if pa.types.is_dictionary(column.type) else column.type


def _moment(text: str, name: str, stored: pa.DataType) -> datetime.date:
    try:
        moment = datetime.datetime.fromisoformat(text)
        zone = getattr(stored, "tz", None)
        if zone and moment.tzinfo is None:
            moment = pc.assume_timezone(pa.scalar(moment), zone).as_py()
    except (ValueError, pa.ArrowException):
        raise UsageError(f"{text!r} is not one date or time. Write it as '2024-01-31 12:00:00'.") from None
    if moment.tzinfo is not None and not zone:
        raise UsageError(f"Column {name!r} has no time zone, so leave it out of {text!r}.")
    return moment.date() if pa.types.is_date(stored) and moment.time() == datetime.time() else moment


def _negate(node: Node) -> Node:
    return Apply(Type.BOOLEAN, "not", (node,), "")


def _join(connective: str, nodes: list[Node]) -> Node:
    """The nodes joined as a balanced tree, so that a long list is not a deep one."""
    if len(nodes) == 1:
        return nodes[0]
    matches = [node for node in nodes if isinstance(node, Match)]
    kinds = {(match.name, match.comparison, type(match.literals[0])) for match in matches}
    if (
        connective == "or"
        and len(matches) == len(nodes)
        and len(kinds) == 1
        and matches[0].comparison == "equal"
    ):
        literals = reduce(tuple.__add__, (match.literals for match in matches))
        return Match(Type.BOOLEAN, matches[0].name, "equal", literals)
    halves = (_join(connective, nodes[: len(nodes) // 2]), _join(connective, nodes[len(nodes) // 2 :]))
    return Apply(Type.BOOLEAN, connective, halves, "")
