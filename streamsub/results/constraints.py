"""Linear constraints on coefficients, from text such as "a = 0, b = 2 * c". Nothing is executed."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub import limits
from streamsub.errors import UsageError, suggest

_PLAIN = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|==?|[-+*/(),]")
_CODING = re.compile(r"\bC\((\w+)(?:, [^:]*?)?\)(?=\[)")  # C(arm, Treatment('a'))[T.b] is also arm[T.b]
_Token = int | float | str  # a coefficient's position, a number, or a sign


class Constraints(NamedTuple):
    """matrix @ coefficients = values."""

    matrix: ndarray
    values: ndarray
    texts: list[str]


def constraints_of(given: Any, names: Sequence[str]) -> Constraints:
    """From text, a list of texts, a matrix, or a matrix and its values, as statsmodels takes them."""
    if isinstance(given, list | tuple) and given and all(isinstance(each, str) for each in given):
        given = ", ".join(given)
    if isinstance(given, str):
        rows = np.array(list(_Parser(given, names).rows()))
        matrix, values = rows[:, :-1], 0.0 - rows[:, -1]
    else:
        matrix, values = _from_arrays(given, len(names))
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise UsageError("Each constraint needs a coefficient in it, and finite numbers.")
    return Constraints(matrix, values, [_written(*each, names) for each in zip(matrix, values, strict=True)])


def _from_arrays(given: Any, count: int) -> tuple[ndarray, ndarray]:
    paired = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    try:
        matrix = np.atleast_2d(np.asarray(given[0] if paired else given, float))
        values = np.broadcast_to(np.ravel(np.asarray(given[1] if paired else 0, float)), len(matrix))
    except (TypeError, ValueError):
        matrix = values = np.zeros((0, 0))
    if matrix.shape[1:] != (count,) or not len(matrix):
        raise UsageError(
            f'Give the constraints as text, such as "a = 0, b = c", or as a matrix of {count} columns.'
        )
    return matrix, values


def _written(row: ndarray, value: float, names: Sequence[str]) -> str:
    parts = (
        f"{'-' if row[n] < 0 else '+'} {f'{abs(row[n]):g} * ' * bool(abs(row[n]) != 1)}{names[n]}"
        for n in np.flatnonzero(row).tolist()
    )
    return f"{' '.join(parts).removeprefix('+ ')} = {value:g}"


class _Parser:
    """A value is its multiple of each coefficient, and then a constant."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        if len(text) > limits.FORMULA_CHARACTERS:
            raise UsageError(f"A test may have at most {limits.FORMULA_CHARACTERS:,} characters.")
        self._names, self._tokens = names, list(_tokens(text, names))[::-1]

    def _take(self, *signs: str) -> Any:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in signs else None

    def _wrong(self, reason: str) -> UsageError:
        return UsageError(
            f'Cannot read the test: {reason}. Write linear constraints, as in "a = 0, b = 2 * c".'
        )

    def rows(self) -> Iterator[ndarray]:
        count = 0
        while True:
            enclosed = self._encloses_a_constraint() and self._take("(")
            sides = [self._sum(0)]
            while self._take("=", "=="):
                sides.append(self._sum(0))
            if enclosed and not self._take(")"):
                raise self._wrong("a parenthesis is not closed at the end of its constraint")
            if (count := count + max(len(sides) - 1, 1)) > limits.PARAMETERS:
                raise self._wrong(f"it has over {limits.PARAMETERS:,} constraints")
            yield from sides if len(sides) == 1 else -np.diff(sides, axis=0)
            if not self._take(","):
                break
        if self._tokens:
            raise self._wrong("a sign or a comma is missing, or one is too many")

    def _encloses_a_constraint(self) -> bool:
        """As in "(a = 0), (b = 0)", and not in "(a + b) / 2 = 0"."""
        depth = 0
        for token in reversed(self._tokens):
            if not (depth := depth + (token == "(") - (token == ")")) or token in ("=", "=="):
                break
        return depth > 0

    def _sum(self, depth: int) -> ndarray:
        total = self._product(depth)
        while sign := self._take("+", "-"):
            total = total + (1 if sign == "+" else -1) * self._product(depth)
        return total

    def _product(self, depth: int) -> ndarray:
        total = self._factor(depth)
        while sign := self._take("*", "/"):
            other = self._factor(depth)
            if sign == "*" and not total[:-1].any():
                total, other = other, total
            if other[:-1].any() or (sign == "/" and not other[-1]):
                raise self._wrong("a coefficient can only be multiplied or divided by a number")
            total = total * other[-1] if sign == "*" else total / other[-1]
        return total

    def _factor(self, depth: int) -> ndarray:
        if depth > limits.NESTING:
            raise self._wrong("it is nested too deep")
        if sign := self._take("+", "-"):
            return (1 if sign == "+" else -1) * self._factor(depth + 1)
        if self._take("("):
            inner = self._sum(depth + 1)
            if not self._take(")"):
                raise self._wrong("a parenthesis is not closed")
            return inner
        if not self._tokens or isinstance(token := self._tokens.pop(), str):
            raise self._wrong("a coefficient or a number is missing")
        value = np.zeros(len(self._names) + 1)
        value[token if isinstance(token, int) else -1] = 1.0 if isinstance(token, int) else token
        return value


def _tokens(text: str, names: Sequence[str]) -> Iterator[_Token]:
    """A name may hold any character, so the longest that fits is taken."""
    positions = {spelt: n for n, name in enumerate(names) for spelt in (f"`{name}`", name) if spelt}
    short = Counter(spellings := [_CODING.sub(r"\1", name) for name in names])
    positions = {name: n for n, name in enumerate(spellings) if name and short[name] == 1} | positions
    lengths, at = sorted(set(map(len, positions)), reverse=True), 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        plain = _PLAIN.match(text, at)
        pieces = (text[at : at + length] for length in lengths if not _within_a_word(text, at + length))
        name = next((each for each in pieces if each in positions), "")
        if name and len(name) >= len(plain[0] if plain else ""):
            yield positions[name]
            at += len(name)
        elif plain:
            yield float(plain[0]) if plain[1] else plain[0]
            at = plain.end()
        else:
            word = re.split(r"\s*(?:=|,\s(?!Treatment)|$)", text[at : at + 100], maxsplit=1)[0]
            reference = " A factor's reference level has none." * ("[T." in word)
            raise UsageError(f"There is no coefficient {word!r}. {suggest(word, names)}{reference}")


def _within_a_word(text: str, at: int) -> bool:
    return re.fullmatch(r"\w[\w\[:]", text[at - 1 : at + 1]) is not None
