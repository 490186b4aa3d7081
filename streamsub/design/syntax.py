"""A formula's term structure, from formulaic's parser.

That parser evaluates parts of the response to find its variables. So it never sees the user's factors:
each is replaced by a plain name first.
"""

import functools
import itertools
import re
from collections.abc import Callable, Sequence
from math import comb
from typing import Any, NamedTuple

from formulaic.errors import FormulaParsingError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from streamsub import limits
from streamsub.design.arguments import shorten
from streamsub.design.dialects import PAIR_HINT, formula_hint
from streamsub.design.expression import Parsed
from streamsub.errors import UsageError

# Losses may repeat before the parser merges them, so the bound on its work is looser than that on a model.
_MOST_PRODUCTS = 10 * limits.PARAMETERS
_PLAIN = re.compile(r"[-+*/:^~]+|[()]|[0-9]+")
_QUOTED = re.compile(r"""`[^`]*`|("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')""")


class Piece(NamedTuple):
    """A factor as written: a column's name, or an expression."""

    text: str
    is_name: bool


class Structure(NamedTuple):
    response: Piece
    terms: list[tuple[Piece, ...]]  # by degree; the intercept is the empty term
    pieces: list[Piece]  # all that were written or that a dot stands for, also those taken out again
    idle_powers: list[Piece]  # factors raised to a power on their own, which leaves them as they are


def split_outside_brackets(text: str, sign: str) -> list[str]:
    """At each such sign that is in neither brackets nor quotes."""
    depth, cuts = 0, [-1]
    for at, character in enumerate(_QUOTED.sub(lambda match: " " * len(match[0]), text)):
        depth += (character in "([{") - (character in ")]}")
        cuts += [at] * (character == sign and not depth)
    return [text[start + 1 : stop] for start, stop in itertools.pairwise([*cuts, len(text)])]


def parse_structure(text: str, others: Callable[[Piece], Sequence[str]]) -> Structure:
    """`others` gives, for the response, the columns that a dot stands for."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise UsageError(
            f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_CHARACTERS:,}. "
            "A dot stands for all other columns."
        )
    _check_nesting(text)
    pieces: dict[str, Piece] = {}
    try:
        skeleton = _skeleton(text, others, pieces)
        sides = _expanded(skeleton)
        powers = re.findall(r"(f\d+) (?:\^|\*\*) [2-9]", skeleton)
    except FormulaParsingError as error:
        reason = re.sub(r"\bf\d+\b", lambda name: pieces[name[0]].text, str(error).partition("\n")[0])
        raise UsageError(
            f"Cannot read the formula {shorten(text)!r}: {shorten(reason)}{formula_hint(text)}"
        ) from None
    except (TypeError, ValueError, LookupError, AttributeError, RecursionError, StopIteration):
        raise UsageError(
            f"Cannot read the formula {shorten(text)!r}. Check its operators.{formula_hint(text)}"
        ) from None
    left, right = ([_factors(term, pieces) for term in getattr(sides, side, ())] for side in ("lhs", "rhs"))
    if len(left) != 1 or len(left[0]) != 1:
        hint = PAIR_HINT if len(left) == 2 else formula_hint(text)
        raise UsageError(
            f"The formula needs one response left of ~, as in 'y ~ x'. Got {shorten(text)!r}.{hint}"
        )
    return Structure(
        left[0][0], sorted(right, key=len), list(pieces.values()), [pieces[name] for name in powers]
    )


@functools.lru_cache(maxsize=64)
def _expanded(skeleton: str) -> Any:
    """Kept, since formulaic takes a tenth of a small fit's time over it."""
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)
    _check_size(parser.get_ast(skeleton))
    return parser.get_terms(skeleton)


def _skeleton(text: str, others: Callable[[Piece], Sequence[str]], pieces: dict[str, Piece]) -> str:
    """The formula with f0, f1, ... for its factors, which go into `pieces`."""
    names: dict[Piece, str] = {}

    def name(piece: Piece) -> str:
        pieces[names.setdefault(piece, f"f{len(names)}")] = piece
        return names[piece]

    def hide(match: re.Match[str]) -> str:
        return f"'{texts.setdefault(match[1], len(texts))}'" if match[1] else match[0]

    def show(match: re.Match[str]) -> str:
        return list(texts)[int(match[1][1:-1])] if match[1] and match[1][1:-1].isdecimal() else match[0]

    # The tokenizer would count the brackets within a text, such as the band '(0, 25]'.
    words, dotted, texts = [], 0, dict[str, int]()
    for token in tokenize(_QUOTED.sub(hide, text)):
        if token.kind is not Token.Kind.NAME:
            token.token = _QUOTED.sub(show, token.token)
        if token.token == "." and names:
            columns = others(next(iter(names)))
            dotted += len(columns)
            if not columns or dotted > _MOST_PRODUCTS:
                raise UsageError(f"The dot stands for {len(columns):,} columns. Name the ones to use.")
            words.append("( " + " + ".join(name(Piece(column, True)) for column in columns) + " )")
        elif token.kind is Token.Kind.NAME:
            words.append(name(Piece(token.token, True)))
        elif token.kind is Token.Kind.PYTHON:
            parsed = Parsed(token.token, {})
            words.append(name(Piece(parsed.source(parsed.root), False)))
        elif token.token == "in" or _PLAIN.fullmatch(token.token):
            words.append("%in%" if token.token == "in" else token.token)
        else:
            hint = (
                formula_hint(text)
                or " Put arithmetic and comparisons inside I(...), and odd column names in backticks."
            )
            raise UsageError(f"Cannot read {shorten(token.token)!r} in the formula.{hint}")
    return " ".join(words)


def _factors(term: Any, pieces: dict[str, Piece]) -> tuple[Piece, ...]:
    written = [factor.expr for factor in term.factors if factor.expr != "1"]
    if constants := [each for each in written if each not in pieces]:
        raise UsageError(
            f"The formula has the constant {constants[0]} in a term. Put arithmetic inside I(...)."
        )
    return tuple(pieces[each] for each in written)


def _check_nesting(text: str) -> None:
    depth = 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if depth > limits.NESTING:
            raise UsageError(f"The formula is nested more than {limits.NESTING} deep. Simplify it.")


def _check_size(root: Any) -> None:
    """Refuse a formula whose expansion is too large, before it is expanded."""
    order = [root]
    sizes: dict[int, int] = {}
    for node in order:
        order.extend(node.args if isinstance(node, ASTNode) else ())
    for node in reversed(order):
        size = 1
        if isinstance(node, ASTNode):
            parts, symbol = [sizes[id(part)] for part in node.args], node.operator.symbol
            size = work = sum(parts)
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
