"""The functions of the expression language, from a call's syntax to its node."""

import ast
import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from streamsub.design.arguments import NO_LITERAL, bind, literal, shorten, written_out
from streamsub.design.calendar import PART_ALIASES, PARTS, UNITS, Elapsed, PartOf
from streamsub.design.choices import FillNa, Where
from streamsub.design.derived import Derived
from streamsub.design.dialects import function_hint
from streamsub.design.folds import Fold
from streamsub.design.literals import instant
from streamsub.design.nodes import Apply, Constant, Lookup, Node, Type
from streamsub.design.operations import FUNCTIONS, ROUND, Operation
from streamsub.design.transforms import TRANSFORMS
from streamsub.design.transforms.base import Transform
from streamsub.errors import UsageError

if TYPE_CHECKING:
    from streamsub.design.expression import Parsed

_MODULES = ("np", "numpy", "pd", "pandas")
_METHODS = ("abs", "clip", "fillna", "round")  # pandas' x.clip(0, 1) is clip(x, 0, 1)
_MOST_FOLDS = 10**9
_MOST_DECIMALS = 30  # NumPy scales by a power of ten, which must leave any usable value finite


class Function(NamedTuple):
    parameters: tuple[str, ...]  # as `bind` takes them
    node: Callable[..., Node]  # given the expression, the call, and each parameter's argument or None


def function_name(parsed: "Parsed", call: ast.Call) -> str:
    module, _, name = (written := parsed.name(call.func) or "").partition(".")
    return name if module in _MODULES and name else written


def call_node(parsed: "Parsed", call: ast.Call) -> Node:
    name, shown = function_name(parsed, call), shorten(parsed.source(call))
    match call.func:
        case ast.Attribute(value=ast.Attribute(value=span, attr="dt"), attr="total_seconds") if not call.args:
            return _elapsed("seconds", parsed, call, span)
        case ast.Attribute(value=owner, attr=method) if (
            method in _METHODS and parsed.name(owner) not in _MODULES
        ):
            name, call = method, ast.Call(ast.Name(method), [owner, *call.args], call.keywords)
    if (transform := parse_transform(parsed, call)) is not None:
        if list(transform.suffixes) != [""]:
            raise UsageError(
                f"{shown} names its own columns, so it is only allowed as a whole factor of a formula, as in "
                f"'y ~ {name}(log(x), 4) * g', and not inside an expression or a filter."
            )
        return derived(parsed, call, transform)
    if name not in CALLS:
        raise UsageError(
            f"{shown!r} is not allowed here.{function_hint(name)} The functions are "
            f"{', '.join([*CALLS, *TRANSFORMS])}, with C and offset as whole terms; a formula cannot run "
            "code."
        )
    parameters, node = CALLS[name]
    if (arguments := bind(call, parameters)) is None:
        usage = ", ".join(each.split()[0].rstrip("?") for each in parameters)
        raise UsageError(f"{name} takes {len(parameters)} argument(s), as {name}({usage}), in {shown!r}.")
    return node(parsed, call, *arguments)


def accessor_node(parsed: "Parsed", syntax: ast.AST) -> Node | None:
    """For pandas' `t.dt.hour` and `(end - start).dt.days`."""
    match syntax:
        case ast.Attribute(value=ast.Attribute(value=span, attr="dt"), attr="days"):
            days = _elapsed("days", parsed, syntax, span)
            return Apply(Type.INTEGER, FUNCTIONS["floor"], (days,), shorten(parsed.source(syntax)))
        case ast.Attribute(value=ast.Attribute(value=subject, attr="dt"), attr=part):
            if (part := PART_ALIASES.get(part, part)) not in PARTS:
                raise UsageError(
                    f"Cannot use {shorten(parsed.source(syntax))}. The parts are {', '.join(PARTS)}. "
                    "For a duration, write seconds(end - start)."
                )
            return _part(part, parsed, syntax, subject)
    return None


def parse_transform(parsed: "Parsed", call: ast.expr) -> Transform | None:
    """None if this is not a transform's call."""
    if not isinstance(call, ast.Call) or (name := function_name(parsed, call)) not in TRANSFORMS:
        return None
    kind, shown = TRANSFORMS[name], shorten(parsed.source(call))
    try:
        keywords = {str(keyword.arg): argument(parsed, keyword.value) for keyword in call.keywords}
        return kind(*(argument(parsed, each) for each in call.args[1:]), **keywords, state=None)
    except TypeError:
        named = {key: each for key, each in inspect.signature(kind).parameters.items() if key != "state"}
        usage = ", ".join(
            ["x", *(key + "=" * (each.kind is each.KEYWORD_ONLY) for key, each in named.items())]
        )
        raise UsageError(f"Cannot use {shown}. Its arguments are {name}({usage}).") from None
    except ValueError as error:
        raise UsageError(f"Cannot use {shown}: {error}.") from None


def derived(parsed: "Parsed", call: ast.Call, transform: Transform) -> Derived:
    read = parsed.node if transform.takes_levels else parsed.number
    if not call.args or not (operand := read(call.args[0])).columns:
        raise UsageError(f"Cannot use {shorten(parsed.source(call))}: it needs a column first.")
    kind = Type.TEXT if transform.categorical else Type.INTEGER if transform.gives_integers else Type.REAL
    return Derived(kind, operand, transform, parsed.source(call))


def argument(parsed: "Parsed", syntax: ast.expr) -> Any:
    if (value := written_out(syntax)) is NO_LITERAL:
        hint = " Write a list as [1, 2, inf]" if isinstance(syntax, ast.Call | ast.List) else ""
        raise ValueError(
            f"{shorten(parsed.source(syntax))} is not a number, a text or a list, and a formula cannot run "
            f"code{'.' * bool(hint)}{hint}"
        )
    return value


def _refusal(parsed: "Parsed", whole: ast.AST, reason: str) -> UsageError:
    return UsageError(f"Cannot use {shorten(parsed.source(whole))}: {reason}.")


def _plain(operation: Operation, parsed: "Parsed", call: ast.Call, *arguments: ast.expr) -> Node:
    return parsed.arithmetic(operation, call, *map(parsed.number, arguments))


def _clip(parsed: "Parsed", call: ast.Call, subject: ast.expr, *ends: ast.expr | None) -> Node:
    node = parsed.number(subject)
    for name, end, open_end in zip(("maximum", "minimum"), ends, (-math.inf, math.inf), strict=True):
        if end is not None and written_out(end) not in (None, open_end):
            node = parsed.arithmetic(FUNCTIONS[name], call, node, parsed.number(end))
    if all(end is None for end in ends):
        raise _refusal(parsed, call, "it needs a lower or an upper end, as in clip(x, 0, 10)")
    return node


def _round(parsed: "Parsed", call: ast.Call, subject: ast.expr, decimals: ast.expr | None) -> Node:
    digits = 0 if decimals is None else literal(decimals)
    if type(digits) is not int or abs(digits) > _MOST_DECIMALS:
        raise _refusal(parsed, call, f"the decimals must be a whole number, up to {_MOST_DECIMALS} in size")
    return parsed.arithmetic(ROUND, call, parsed.number(subject), Constant(Type.INTEGER, digits))


def _sides(parsed: "Parsed", call: ast.Call, *sides: ast.expr) -> tuple[Type, Node, Node]:
    first, second = map(parsed.value, sides)
    types = {first.type, second.type}
    if Type.TIME in types:
        raise _refusal(parsed, call, "it cannot give a time. Take a number first, such as days(t) or hour(t)")
    kind = next(each for each in (Type.TEXT, Type.REAL, Type.INTEGER, Type.BOOLEAN) if each in types)
    return kind, first, second


def _where(parsed: "Parsed", call: ast.Call, condition: ast.expr, *sides: ast.expr) -> Node:
    return Where(*_sides(parsed, call, *sides), parsed.condition(condition))


def _fillna(parsed: "Parsed", call: ast.Call, *sides: ast.expr) -> Node:
    return FillNa(*_sides(parsed, call, *sides))


def _fold(parsed: "Parsed", call: ast.Call, subject: ast.expr, folds: ast.expr) -> Node:
    if type(count := literal(folds)) is not int or not 1 <= count <= _MOST_FOLDS:
        raise _refusal(parsed, call, f"the number of folds must be a whole number from 1 to {_MOST_FOLDS:,}")
    return Fold(Type.INTEGER, parsed.node(subject), count)


def _time(parsed: "Parsed", whole: ast.AST, syntax: ast.expr) -> Lookup:
    if not isinstance(node := parsed.node(syntax), Lookup) or node.type is not Type.TIME:
        found = "holds text" if node.type is Type.TEXT else "is a number"
        raise _refusal(
            parsed, whole, f"it needs a column of dates or times, and {parsed.source(syntax)} {found}"
        )
    return node


def _part(part: str, parsed: "Parsed", whole: ast.AST, subject: ast.expr) -> Node:
    if (column := parsed.columns.get(parsed.name(subject) or "")) and pa.types.is_time(column.type):
        if PARTS[part].unit == "days":
            raise _refusal(parsed, whole, f"{column.name!r} holds times of day, without dates")
        return PartOf(Type.INTEGER, Lookup(Type.TIME, column), part)
    return PartOf(Type.INTEGER, _time(parsed, whole, subject), part)


def _elapsed(unit: str, parsed: "Parsed", whole: ast.AST, span: ast.expr) -> Node:
    column = parsed.columns.get(parsed.name(span) or "")
    if column and (pa.types.is_duration(column.type) or pa.types.is_time(column.type)):
        return Elapsed(Type.REAL, Lookup(Type.TIME, column), 0, unit)
    if not (isinstance(span, ast.BinOp) and isinstance(span.op, ast.Sub)):
        return Elapsed(Type.REAL, _time(parsed, whole, span), 0, unit)
    end, start = literal(span.left), literal(span.right)
    if isinstance(start, str):
        return Elapsed(
            Type.REAL, subject := _time(parsed, whole, span.left), int(instant(start, subject)), unit
        )
    subject = _time(parsed, whole, span.right)
    last = int(instant(end, subject)) if isinstance(end, str) else _time(parsed, whole, span.left)
    return Elapsed(Type.REAL, last, subject, unit)


CALLS = {
    "I": Function(("x",), lambda parsed, call, subject: parsed.node(subject)),
    **{
        name: Function(("x", "y")[: each.arguments], partial(_plain, each))
        for name, each in FUNCTIONS.items()
    },
    "clip": Function(("x", "lower a_min min?", "upper a_max max?"), _clip),
    "round": Function(("x", "decimals ndigits digits?"), _round),
    "where": Function(("condition", "x", "y"), _where),
    "fillna": Function(("x", "value"), _fillna),
    "fold": Function(("x", "folds"), _fold),
    **{name: Function(("t",), partial(_part, name)) for name in PARTS},
    **{name: Function(("t",), partial(_elapsed, name)) for name in UNITS},
}
