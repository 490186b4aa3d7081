"""Factors with any number of levels, such as clusters. A level is known by a 64-bit key, as `fold` has it."""

import ast
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.arguments import shorten
from streamsub.design.calendar import Elapsed
from streamsub.design.categories import as_text
from streamsub.design.derived import Presence
from streamsub.design.expression import Parsed, check_stateless, lookup
from streamsub.design.folds import keys_of, keys_of_texts
from streamsub.design.frame import ModelFrame
from streamsub.design.nodes import Fault, Lookup, Node, Type
from streamsub.design.values import Coded, Decoded, Level, is_opaque
from streamsub.design.variables import Variable, quote
from streamsub.errors import UsageError
from streamsub.kernels.keyed import number_keys
from streamsub.sources.base import Column
from streamsub.sources.times import parse_moment

_FEWEST_SLOTS = 1024
_KEYS_A_CALL = 16_384  # at least, and a table needs room for them all to be new


def parse_identifier(text: str, columns: Mapping[str, Column]) -> Variable:
    """A column's name, whatever its characters; an expression; or several, joined by ^ as in pyfixest."""
    if (column := columns.get(text.strip("`"))) and is_opaque(column.type) and not column.problem:
        return Variable(column.name, f"{quote(column.name)} ", Lookup(Type.TEXT, column), True)
    if column and not column.problem and (pa.types.is_duration(column.type) or pa.types.is_time(column.type)):
        node: Node = Elapsed(Type.REAL, Lookup(Type.TIME, column), 0, "seconds")
        return Variable(column.name, f"{quote(column.name)} ", node, True)
    if text not in columns and all(each.strip() in columns for each in text.split("+")) and "+" in text:
        raise UsageError(
            f"For two clusterings, write {text.replace('+', ',')!r}. For a sum, write I({text})."
        )
    if text in columns or not set(text) & set("(^`%/<>=*+"):
        return Variable(text, f"{quote(text)} ", lookup(text, columns), True)
    parsed = Parsed(text, columns)

    def parts(syntax: ast.expr) -> list[Node]:
        match syntax:
            case ast.BinOp(left=left, op=ast.BitXor(), right=right):
                return [*parts(left), *parts(right)]
            case ast.Call(func=ast.Name(id="C"), args=[subject], keywords=[]):
                return parts(subject)
        return [parsed.node(syntax)]

    first, *others = parts(parsed.root)
    node = _Joined(Type.TEXT, (first, *others)) if others else first
    check_stateless(node, "a cluster or an absorbed effect")
    if not node.columns:
        raise UsageError(f"{shorten(text)!r} names no column.")
    # The space keeps it apart from the same factor among the covariates.
    return Variable(parsed.name(parsed.root) or text, f"{text} ", node, True)


def presence(identifier: Variable) -> Variable:
    """For a filter that is to read it, and to drop the rows that lack it, but not to list its levels."""
    node = _ExactPresence(Type.REAL, identifier.node)
    return Variable(identifier.label, f"presence of {identifier.source}", node, False)


class _ExactPresence(Presence):
    def exact_columns(self, exact: bool) -> set[str]:
        return self.subject.exact_columns(True)

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        return self.zeros_where_known(batch, faults)


@dataclass(frozen=True)
class _Joined(Node):
    """A level for each combination."""

    parts: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.parts

    def levels(self, batch: Decoded, faults: list[Fault]) -> Coded:
        codes, labels = np.zeros(len(batch), np.int64), [""]
        for own, names in (each.levels(batch, faults) for each in self.parts):
            known = (codes >= 0) & (own >= 0)
            pairs, codes[known] = np.unique(codes[known] * len(names) + own[known], return_inverse=True)
            codes[~known], texts = -1, [as_text(each).replace("^", "^^") for each in names]
            labels = [f"{labels[pair // len(names)]} ^ {texts[pair % len(names)]}" for pair in pairs.tolist()]
        return Coded(codes.astype(np.int32), [each[len(" ^ ") :] for each in labels])


def frame_keys(identifier: Variable, frame: ModelFrame) -> ndarray:
    """Of the used rows."""
    coded = [name for name, each in frame.arrays.items() if _is_coded_text(each.type)]
    keys = keys_of(identifier.node, Decoded(frame.arrays, len(frame.batch), coded), [])[0]
    return keys if frame.kept is None else keys[frame.kept]


def _is_coded_text(held: pa.DataType) -> bool:
    return bool(pa.types.is_dictionary(held) and pa.types.is_string(held.value_type))


def frame_labels(identifier: Variable, frame: ModelFrame, rows: ndarray) -> pa.Array:
    """The levels of some used rows. Those of a column of text never become Python's."""
    node, positions = identifier.node, frame.positions(rows)
    some = Decoded({name: frame.arrays[name].take(positions) for name in node.columns}, len(rows))
    if isinstance(node, Lookup) and node.type is Type.TEXT:
        return some.column(node.name).cast(pa.large_string())
    codes, labels = node.levels(some, [])
    if node.type is Type.REAL and not _fits_a_word(node):
        labels = list(map(as_text, labels))
    return pa.array(labels).take(codes)


def _fits_a_word(node: Node) -> bool:
    """Long decimals do not, and are spelt out."""
    return not any(isinstance(each, Lookup) and each.column.storage.exact is not None for each in node.walk())


def label_keys(labels: Sequence[Level]) -> ndarray:
    if labels and isinstance(labels[0], str):
        return keys_of_texts(pa.array(labels, pa.string()))
    words = (int(x) % 2**64 if x % 1 == 0 else np.float64(x).view(np.uint64) for x in labels)
    return np.fromiter(words, np.uint64, len(labels))


def level_keys(identifier: Variable, levels: Sequence[Level]) -> ndarray:
    """As `frame_keys` has them. A time's level is text, and its key is its instant."""
    if identifier.node.type is Type.TIME:
        levels = [each if (moment := parse_moment(each)) is None else moment.instant for each in levels]
        return np.concatenate([label_keys([each]) for each in levels])
    return label_keys(levels)


class KeyTable:
    """Numbers keys in the order in which they come, up to so many."""

    BYTES_A_KEY = 80  # at most: in a table that is 3/8 full, and in the one that it grew from

    def __init__(self, most: int = sys.maxsize, expected: int = 0) -> None:
        """A table that has four slots for each key that is expected seldom needs a second look."""
        slots = max(_FEWEST_SLOTS, 2 ** (3 * expected).bit_length())
        self._most, self._count, self._slots = most, 0, np.zeros((slots, 2), np.uint64)

    def __len__(self) -> int:
        return self._count

    def number(self, keys: ndarray) -> ndarray:
        """-1 for a new key that it has no room for."""
        out, start = np.empty(len(keys), np.int32), 0
        while start < len(keys):
            # Searches stay short in a table that is up to three quarters full.
            room = 3 * len(self._slots) // 4 - self._count
            if room < min(_KEYS_A_CALL, len(keys) - start, self._most - self._count):
                known, self._slots = self.keys, np.zeros((2 * len(self._slots), 2), np.uint64)
                number_keys(known, 0, len(known), self._slots, np.empty(len(known), np.int32))
                continue
            own = slice(start, start := len(keys) if room >= self._most - self._count else start + room)
            self._count = number_keys(keys[own], self._count, self._most, self._slots, out[own])
        return out

    def find(self, keys: ndarray) -> ndarray:
        """-1 for a key that it lacks."""
        number_keys(keys, self._count, 0, self._slots, out := np.empty(len(keys), np.int32))
        return out

    @property
    def keys(self) -> ndarray:
        used = self._slots[np.flatnonzero(self._slots[:, 1])]
        found = np.empty(self._count, np.uint64)
        found[used[:, 1].view(np.int64) - 1] = used[:, 0]
        return found
