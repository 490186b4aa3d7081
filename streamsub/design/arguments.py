"""The parts of a call that are written out: its literals, and which argument is which."""

import ast
import math
import re
from collections.abc import Sequence
from typing import Any

from streamsub import limits

NO_LITERAL: Any = object()
_INFINITY = re.compile(r"([-+]?)((np\.|numpy\.|math\.)?[iI]nf|float\('([-+]?)inf'\))")


def shorten(text: str) -> str:
    return text if len(text) <= 120 else text[:117] + "..."


def literal(syntax: ast.AST) -> Any:
    match syntax:
        case ast.Constant(value=None | str() | int() | float() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(number) | float(number))):
            return -number
    return NO_LITERAL


def written_out(syntax: ast.expr) -> Any:
    """A literal or an infinity, or a list or a range of them as a tuple. NO_LITERAL for anything else."""
    match syntax:
        case ast.List(elts=items) | ast.Tuple(elts=items):
            values = tuple(map(written_out, items))
            return NO_LITERAL if NO_LITERAL in values else values
        case ast.Call(func=ast.Name(id="range"), args=[_, *_] as given, keywords=[]) if len(given) <= 3:
            ends = list(map(literal, given))
            whole = all(type(each) is int for each in ends) and 0 not in ends[2:]
            return tuple(range(*ends)[: limits.LEVELS + 2]) if whole else NO_LITERAL
    if found := _INFINITY.fullmatch(ast.unparse(syntax)):
        return -math.inf if (found[1] == "-") != (found[4] == "-") else math.inf
    return literal(syntax)


def bind(call: ast.Call, parameters: Sequence[str]) -> list[ast.expr | None] | None:
    """The argument of each parameter, or None if the call does not fit them.

    A parameter lists its names, and ends with a question mark if it may be left out.
    """
    found: list[ast.expr | None] = [*call.args, *[None] * (len(parameters) - len(call.args))]
    for keyword in call.keywords:
        places = [n for n, each in enumerate(parameters) if keyword.arg in each.rstrip("?").split()]
        if not places or found[places[0]] is not None:
            return None
        found[places[0]] = keyword.value
    fits = len(found) == len(parameters)
    needed = (given for given, each in zip(found, parameters, strict=False) if not each.endswith("?"))
    return found if fits and None not in needed else None
