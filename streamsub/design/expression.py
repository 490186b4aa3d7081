"""The expression language of formulas and filters.

Python's parser reads the text, and only the forms listed here become nodes. Nothing is executed.
"""

import ast
import operator
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa

from streamsub import limits
from streamsub.design.conditions import (
    And,
    Compare,
    CompareTexts,
    CompareTimes,
    Condition,
    IsNull,
    Match,
    Not,
    Or,
)
from streamsub.design.dialects import column_hint, function_hint, syntax_hint
from streamsub.design.literals import match_literal
from streamsub.design.nodes import Apply, Constant, Lookup, Node, Type
from streamsub.design.operations import FUNCTIONS, NEGATIVE, OPERATORS, POWER, Operation
from streamsub.design.transforms import TRANSFORMS
from streamsub.errors import DataError, UsageError, suggest
from streamsub.sources.base import Column, Kind

_LOGIC = {ast.And: And, ast.BitAnd: And, ast.Or: Or, ast.BitOr: Or}
# Each as written, and with its sides swapped.
_COMPARISONS = {
    ast.Eq: (operator.eq, operator.eq),
    ast.NotEq: (operator.ne, operator.ne),
    ast.Lt: (operator.lt, operator.gt),
    ast.LtE: (operator.le, operator.ge),
    ast.Gt: (operator.gt, operator.lt),
    ast.GtE: (operator.ge, operator.le),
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
            reason = getattr(error, "msg", error)
            raise UsageError(f"Cannot read {shorten(text)!r}: {reason}.{syntax_hint(text)}") from None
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
                return Constant(Type.BOOLEAN, int(value))
            case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e308:
                return Constant(Type.INTEGER if isinstance(number, int) else Type.REAL, number)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.number(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self._arithmetic(NEGATIVE, syntax, operand)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return _negate(self.condition(operand))
            case ast.BinOp(left=left, op=operation, right=right) if type(operation) in OPERATORS:
                return self._arithmetic(OPERATORS[type(operation)], syntax, left, right)
            case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _LOGIC:
                return _join(_LOGIC[type(operation)], [self.condition(left), self.condition(right)])
            case ast.BoolOp(op=connective, values=values):
                return _join(_LOGIC[type(connective)], [self.condition(value) for value in values])
            case ast.Compare(left=left, ops=operations, comparators=rights):
                sides = zip([left, *rights], operations, rights, strict=False)
                return _join(And, [self._compare(*side) for side in sides])
            case ast.Call(func=function, args=arguments, keywords=keywords):
                return self._call(syntax, self.name(function) or "", [] if keywords else arguments)
        raise UsageError(
            f"{shorten(self.source(syntax))!r} is not allowed. An expression has columns, numbers, "
            f"arithmetic, comparisons and the functions {', '.join(FUNCTIONS)}; it cannot run code."
            f"{syntax_hint(self.source(syntax))}"
        )

    def number(self, syntax: ast.AST) -> Node:
        node = self.node(syntax)
        if node.type in (Type.TEXT, Type.TIME):
            what = "text" if node.type is Type.TEXT else "dates or times"
            raise UsageError(
                f"Column {node.columns[0]!r} holds {what}, but {shorten(self.text)} needs a number."
                f"{syntax_hint(self.text)}"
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

    def _arithmetic(self, operation: Operation, whole: ast.AST, *parts: ast.AST) -> Node:
        operands = tuple(self.number(part) for part in parts)
        closed = operation.integer_levels and (operation is not POWER or isinstance(operands[1], Constant))
        integer = closed and all(operand.type is not Type.REAL for operand in operands)
        return Apply(Type.INTEGER if integer else Type.REAL, operation, operands, shorten(self.source(whole)))

    def _call(self, whole: ast.AST, name: str, arguments: list[ast.expr]) -> Node:
        name = name.removeprefix("np.").removeprefix("numpy.")
        if name == "I" and len(arguments) == 1:
            return self.node(arguments[0])
        if name in TRANSFORMS:
            raise UsageError(
                f"{shorten(self.source(whole))} is only allowed as a whole factor of a formula, as in "
                f"'y ~ {name}(log(x)) * g', and not inside an expression or a filter."
            )
        if name not in FUNCTIONS:
            raise UsageError(
                f"{shorten(self.source(whole))!r} is not allowed here.{function_hint(name)} The functions "
                f"are I, {', '.join(FUNCTIONS)}, with {', '.join(TRANSFORMS)}, C and offset as whole terms; "
                "a formula cannot run code."
            )
        expected = FUNCTIONS[name].arguments
        if len(arguments) != expected:
            raise UsageError(f"{name} takes {expected} argument(s) in {shorten(self.text)!r}.")
        return self._arithmetic(FUNCTIONS[name], whole, *arguments)

    def _compare(self, left: ast.expr, operation: ast.cmpop, right: ast.expr) -> Node:
        name = self.name(left)
        if isinstance(operation, ast.Is | ast.IsNot):
            if name is None or literal(right) is not None:
                hint = syntax_hint(self.text) or (" Use ==." if name else " Test each column on its own.")
                raise UsageError(f"'is' is only for 'COLUMN is None' in {shorten(self.text)!r}.{hint}")
            node: Node = IsNull(Type.BOOLEAN, (lookup(name, self._columns),))
            return _negate(node) if isinstance(operation, ast.IsNot) else node
        if isinstance(operation, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple | ast.Set) or not right.elts:
                raise UsageError(f"'in' needs a list of values, as in x in [1, 2]: {shorten(self.text)!r}.")
            node = _join(Or, [self._compare(left, ast.Eq(), item) for item in right.elts])
            return _negate(node) if isinstance(operation, ast.NotIn) else node
        forward, backward = _COMPARISONS[type(operation)]
        for column, comparison, other in ((name, forward, right), (self.name(right), backward, left)):
            if column is not None and (value := literal(other)) is not _NO_LITERAL:
                return match_literal(lookup(column, self._columns), comparison, value)
        first, word = self.node(left), self.name(right)
        if first.type is Type.TEXT and word is not None and word not in self._columns:
            hint = column_hint(word) or f" Text goes in quotes: {shorten(word)!r}."
            raise UsageError(f"There is no column {shorten(word)!r}.{hint} {suggest(word, self._columns)}")
        second = self.node(right)
        if first.type is second.type and first.type in (Type.TEXT, Type.TIME):
            kind = CompareTexts if first.type is Type.TEXT else CompareTimes
            return kind(Type.BOOLEAN, (first, second), forward)
        if {first.type, second.type} & {Type.TEXT, Type.TIME}:
            self.number(left if first.type in (Type.TEXT, Type.TIME) else right)
        return Compare(Type.BOOLEAN, (first, second), forward)


def literal(syntax: ast.AST) -> Any:
    match syntax:
        case ast.Constant(value=None | str() | int() | float() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(number) | float(number))):
            return -number
    return _NO_LITERAL


def lookup(name: str, columns: Mapping[str, Column]) -> Lookup:
    if name not in columns:
        raise UsageError(f"There is no column {shorten(name)!r}.{column_hint(name)} {suggest(name, columns)}")
    column = columns[name]
    if column.problem:
        raise DataError(column.problem)
    stored = column.value_type
    if column.kind is Kind.OTHER:
        raise DataError(f"Column {name!r} has the type {column.type}, which a model cannot use.")
    if pa.types.is_string(stored) or pa.types.is_large_string(stored):
        return Lookup(Type.TEXT, column)
    if pa.types.is_temporal(stored):
        return Lookup(Type.TIME, column)
    if pa.types.is_boolean(stored):
        return Lookup(Type.BOOLEAN, column)
    return Lookup(Type.INTEGER if pa.types.is_integer(stored) else Type.REAL, column)


def parse_condition(text: str, columns: Mapping[str, Column]) -> Node:
    parsed = Parsed(text, columns)
    return parsed.condition(parsed.root)


def shorten(text: str) -> str:
    return text if len(text) <= 120 else text[:117] + "..."


def _negate(node: Node) -> Node:
    return Not(Type.BOOLEAN, (node,))


def _join(connective: type[Condition], nodes: list[Node]) -> Node:
    """The nodes joined as a balanced tree, so that a long list is not a deep one."""
    if len(nodes) == 1:
        return nodes[0]
    matches = [node for node in nodes if isinstance(node, Match)]
    kinds = {(match.subject.name, match.comparison) for match in matches}
    if (
        connective is Or
        and len(matches) == len(nodes)
        and len(kinds) == 1
        and matches[0].comparison is operator.eq
    ):
        return replace(matches[0], literals=tuple(x for match in matches for x in match.literals))
    halves = (_join(connective, nodes[: len(nodes) // 2]), _join(connective, nodes[len(nodes) // 2 :]))
    return connective(Type.BOOLEAN, halves)
