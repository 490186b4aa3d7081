"""A formula's term structure, from formulaic's parser. No factor is evaluated here."""

import re
import warnings
from collections.abc import Sequence
from math import comb
from typing import Any, NamedTuple

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor

from streamsub import limits
from streamsub.design.expression import shorten
from streamsub.errors import StreamsubError, UsageError

# Terms may repeat before the parser merges them, so the bound on its work is looser than that on a model.
_MOST_PRODUCTS = 10 * limits.PARAMETERS


class Piece(NamedTuple):
    """A factor as written: a column's name, or an expression."""

    text: str
    is_name: bool


class Structure(NamedTuple):
    response: Piece
    terms: list[tuple[Piece, ...]]  # by degree; the intercept is the empty term


def parse_structure(text: str, available: Sequence[str]) -> Structure:
    """`available` lists the columns that a dot stands for."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise UsageError(
            f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_CHARACTERS:,}. "
            "A dot stands for all other columns."
        )
    _check_nesting(text)
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)
    context = {"__formulaic_variables_available__": list(available)}
    try:
        with warnings.catch_warnings(action="ignore"):
            _check_size(parser.get_ast(text, context=context), len(available))
            sides = parser.get_terms(text, context=context)
            left, right = (list(getattr(sides, side, ())) for side in ("lhs", "rhs"))
    except StreamsubError:
        raise
    except Exception as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).partition("\n")[0]
        raise UsageError(f"Cannot read the formula {shorten(text)!r}: {shorten(reason)}") from None
    response = _pieces(left[0]) if len(left) == 1 else ()
    if len(response) != 1:
        raise UsageError(f"The formula needs one response left of ~, as in 'y ~ x'. Got {shorten(text)!r}.")
    return Structure(response[0], sorted(map(_pieces, right), key=len))


def _pieces(term: Any) -> tuple[Piece, ...]:
    pieces = []
    for factor in term.factors:
        if factor.eval_method is not Factor.EvalMethod.LITERAL:
            pieces.append(Piece(factor.expr, factor.eval_method is Factor.EvalMethod.LOOKUP))
        elif factor.expr != "1":
            raise UsageError(f"The term {shorten(str(term))} has a constant. Put arithmetic inside I(...).")
    return tuple(pieces)


def _check_nesting(text: str) -> None:
    depth = 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if depth > limits.NESTING:
            raise UsageError(f"The formula is nested more than {limits.NESTING} deep. Simplify it.")


def _check_size(root: Any, dot: int) -> None:
    """Refuse a formula whose expansion is too large, before it is expanded."""
    order = [root]
    sizes: dict[int, int] = {}
    for node in order:
        order.extend(node.args if isinstance(node, ASTNode) else ())
    for node in reversed(order):
        size = 1
        if isinstance(node, ASTNode):
            parts, symbol = [sizes[id(part)] for part in node.args], node.operator.symbol
            size = work = dot if symbol == "." else sum(parts)
            if symbol in ("*", ":"):
                size = work = parts[0] * parts[1] + (size if symbol == "*" else 0)
            elif symbol in ("**", "^"):
                power = getattr(node.args[1], "token", "")
                if not power.isdecimal() or len(power) > 2 or int(power) > limits.INTERACTION_ORDER:
                    raise UsageError(
                        f"** needs a whole number up to {limits.INTERACTION_ORDER}, the order of the "
                        "interactions. For a power of a column, write I(x**2)."
                    )
                size = sum(comb(parts[0], degree + 1) for degree in range(int(power)))
                work = parts[0] ** int(power) // 4
            if max(size, work) > _MOST_PRODUCTS:
                raise UsageError(
                    f"The formula expands to too many terms. A model may have {limits.PARAMETERS:,} "
                    "parameters: use fewer interactions."
                )
        sizes[id(node)] = size
