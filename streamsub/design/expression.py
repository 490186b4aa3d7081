"""The expression language of formulas and filters.

Python's parser reads the text, and only the forms listed here become nodes. Nothing is executed.
"""

import ast
import math
import operator
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace

import pyarrow as pa

from streamsub import limits
from streamsub.design.arguments import NO_LITERAL, literal, shorten
from streamsub.design.calls import CALLS, accessor_node, call_node
from streamsub.design.choices import CompareLevels, Text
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
from streamsub.design.derived import calls_in
from streamsub.design.dialects import TIME_HINT, column_hint, syntax_hint, type_hint
from streamsub.design.exact import Comparison
from streamsub.design.literals import match_literal
from streamsub.design.nodes import Apply, Constant, Lookup, Node, Type
from streamsub.design.operations import NEGATIVE, OPERATORS, POWER, Operation
from streamsub.errors import DataError, UsageError, listing, suggest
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
_PI = ("pi", "np.pi", "numpy.pi", "math.pi")
_PLACEHOLDER = re.compile(r"_quoted_(\d+)_")


class Parsed:
    """The syntax of one expression, and the means to turn any part of it into a node."""

    def __init__(self, text: str, columns: Mapping[str, Column]) -> None:
        self.text, self.columns = text, columns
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
        name = self.name(syntax)
        if name not in self.columns and (part := accessor_node(self, syntax)) is not None:
            return part
        if name in _PI and name not in self.columns:
            return Constant(Type.REAL, math.pi)
        if name is not None:
            return lookup(name, self.columns)
        match syntax:
            case ast.Constant(value=bool(value)):
                return Constant(Type.BOOLEAN, int(value))
            case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e308:
                return Constant(Type.INTEGER if isinstance(number, int) else Type.REAL, number)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.number(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self.arithmetic(NEGATIVE, syntax, self.number(operand))
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return _negate(self.condition(operand))
            case ast.BinOp(left=left, op=operation, right=right) if type(operation) in OPERATORS:
                return self.arithmetic(
                    OPERATORS[type(operation)], syntax, self.number(left), self.number(right)
                )
            case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _LOGIC:
                return _join(_LOGIC[type(operation)], [self.condition(left), self.condition(right)])
            case ast.BoolOp(op=connective, values=values):
                return _join(_LOGIC[type(connective)], [self.condition(value) for value in values])
            case ast.Compare(left=left, ops=operations, comparators=rights):
                sides = zip([left, *rights], operations, rights, strict=False)
                return _join(And, [self._compare(*side) for side in sides])
            case ast.Call():
                return call_node(self, syntax)
        raise UsageError(
            f"{shorten(self.source(syntax))!r} is not allowed. An expression has columns, numbers, "
            f"arithmetic, comparisons and the functions {', '.join(CALLS)}; it cannot run code."
            f"{syntax_hint(self.source(syntax))}"
        )

    def value(self, syntax: ast.AST) -> Node:
        """Where a text may be written out too."""
        return Text(Type.TEXT, text) if isinstance(text := literal(syntax), str) else self.node(syntax)

    def number(self, syntax: ast.AST) -> Node:
        node = self.node(syntax)
        if node.type in (Type.TEXT, Type.TIME):
            what = "text" if node.type is Type.TEXT else "dates or times"
            subject = (
                f"Column {node.name!r} holds" if isinstance(node, Lookup) else f"{self.source(syntax)} is"
            )
            raise UsageError(
                f"{subject} {what}, but {shorten(self.text)} needs a number."
                f"{syntax_hint(self.text)}{TIME_HINT * (node.type is Type.TIME)}"
            )
        return node

    def condition(self, syntax: ast.AST) -> Node:
        text = isinstance(syntax, ast.Constant) and isinstance(syntax.value, str)
        if text or (node := self.node(syntax)).type is not Type.BOOLEAN:
            raise UsageError(
                f"{shorten(self.source(syntax))!r} is not true or false. Write a comparison, and join "
                "comparisons with 'and' and 'or', or put each in parentheses around & and |."
            )
        return node

    def arithmetic(self, operation: Operation, whole: ast.AST, *operands: Node) -> Node:
        closed = operation.integer_levels and (operation is not POWER or isinstance(operands[1], Constant))
        integer = closed and all(operand.type is not Type.REAL for operand in operands)
        return Apply(Type.INTEGER if integer else Type.REAL, operation, operands, shorten(self.source(whole)))

    def _column_name(self, syntax: ast.AST) -> str | None:
        name = self.name(syntax)
        computed = name not in self.columns and (name in _PI or accessor_node(self, syntax) is not None)
        return None if computed else name

    def _compare_levels(self, first: Node, comparison: Comparison, second: Node) -> Node:
        if comparison not in (operator.eq, operator.ne):
            raise UsageError(f"Computed text is only compared with ==, != and in: {shorten(self.text)!r}.")
        for text, other in ((first, second), (second, first)):
            if isinstance(text, Text) and (known := other.possible) is not None and text.value not in known:
                raise UsageError(
                    f"In {shorten(self.text)!r}, no row can be {text.value!r}. The levels are "
                    f"{listing(map(repr, known))}."
                )
        return CompareLevels(Type.BOOLEAN, (first, second), comparison)

    def _compare(self, left: ast.expr, operation: ast.cmpop, right: ast.expr) -> Node:
        name = self._column_name(left)
        if isinstance(operation, ast.Is | ast.IsNot):
            if name is None or literal(right) is not None:
                hint = syntax_hint(self.text) or (" Use ==." if name else " Test each column on its own.")
                raise UsageError(f"'is' is only for 'COLUMN is None' in {shorten(self.text)!r}.{hint}")
            node: Node = IsNull(Type.BOOLEAN, (lookup(name, self.columns),))
            return _negate(node) if isinstance(operation, ast.IsNot) else node
        if isinstance(operation, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple | ast.Set) or not right.elts:
                raise UsageError(f"'in' needs a list of values, as in x in [1, 2]: {shorten(self.text)!r}.")
            node = _join(Or, [self._compare(left, ast.Eq(), item) for item in right.elts])
            return _negate(node) if isinstance(operation, ast.NotIn) else node
        forward, backward = _COMPARISONS[type(operation)]
        for column, comparison, other in ((name, forward, right), (self._column_name(right), backward, left)):
            if column is not None and (value := literal(other)) is not NO_LITERAL:
                return match_literal(lookup(column, self.columns), comparison, value)
        first, word = self.value(left), self._column_name(right)
        if first.type is Type.TEXT and word is not None and word not in self.columns:
            hint = column_hint(word) or f" Text goes in quotes: {shorten(word)!r}."
            raise UsageError(f"There is no column {shorten(word)!r}.{hint} {suggest(word, self.columns)}")
        second = self.value(right)
        if first.type is second.type is Type.TEXT and not (
            isinstance(first, Lookup) and isinstance(second, Lookup)
        ):
            return self._compare_levels(first, forward, second)
        if isinstance(first, Text) or isinstance(second, Text):
            raise UsageError(f"{shorten(self.text)!r} compares a number with a text. Leave out the quotes.")
        if first.type is second.type and first.type in (Type.TEXT, Type.TIME):
            kind = CompareTexts if first.type is Type.TEXT else CompareTimes
            return kind(Type.BOOLEAN, (first, second), forward)
        if {first.type, second.type} & {Type.TEXT, Type.TIME}:
            self.number(left if first.type in (Type.TEXT, Type.TIME) else right)
        return Compare(Type.BOOLEAN, (first, second), forward)


def lookup(name: str, columns: Mapping[str, Column]) -> Lookup:
    if name not in columns:
        if (owner := columns.get(name.partition(".")[0])) is not None and owner.problem:
            raise DataError(f"{owner.problem} A struct's fields can be named in Parquet, Arrow and Polars.")
        if f"{name}[0]" in columns:
            raise UsageError(f"{name!r} has several columns, and here one is needed, such as {name}[0].")
        raise UsageError(f"There is no column {shorten(name)!r}.{column_hint(name)} {suggest(name, columns)}")
    column = columns[name]
    if column.problem:
        raise DataError(column.problem)
    stored = column.value_type
    if column.kind is Kind.OTHER:
        raise DataError(
            f"Column {name!r} has the type {column.type}, which a model cannot use.{type_hint(column)}"
        )
    if pa.types.is_string(stored) or pa.types.is_large_string(stored):
        return Lookup(Type.TEXT, column)
    if pa.types.is_temporal(stored):
        return Lookup(Type.TIME, column)
    if pa.types.is_boolean(stored):
        return Lookup(Type.BOOLEAN, column)
    return Lookup(Type.INTEGER if pa.types.is_integer(stored) else Type.REAL, column)


def parse_condition(text: str, columns: Mapping[str, Column]) -> Node:
    parsed = Parsed(text, columns)
    condition = parsed.condition(parsed.root)
    check_stateless(condition, "a filter")
    return condition


def check_stateless(node: Node, place: str) -> None:
    for call in (each for each in calls_in(node) if not each.transform.ready):
        raise UsageError(
            f"{call.text} is learnt from the rows used, so it cannot be part of {place}. Write its numbers "
            "out, as in cut(x, [0, 10, inf]) or (x - 5) / 2."
        )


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
