"""`fold`: a stable hash of a value, whatever type stores it. docs/formulas.md defines it, for good."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub import limits
from streamsub.design.exact import Exact, integers
from streamsub.design.nodes import Fault, Lookup, Node, Type
from streamsub.design.values import Decoded, Level, decoded, missing, mixed
from streamsub.kernels.columns import text_keys
from streamsub.sources.times import counts, tick

_WORD = 2**64


@dataclass(frozen=True)
class Fold(Node):
    subject: Node
    count: int

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.subject,)

    def exact_columns(self, exact: bool) -> set[str]:
        return self.subject.exact_columns(True)

    @property
    def possible(self) -> Sequence[Level] | None:
        return range(self.count) if self.count <= limits.LEVELS else None

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        keys, absent = keys_of(self.subject, batch, faults)
        return np.where(absent(), np.nan, mixed(keys) % np.uint64(self.count))


def keys_of(subject: Node, batch: Decoded, faults: list[Fault]) -> tuple[ndarray, Callable[[], ndarray]]:
    """Each row's key, and what finds the rows that have none."""
    array = batch.column(subject.name) if isinstance(subject, Lookup) else None
    if subject.type is Type.TEXT and array is None:
        codes, labels = subject.levels(batch, faults)
        return np.append(keys_of_texts(pa.array(labels, pa.string())), np.uint64(0))[codes], lambda: codes < 0
    if array is None or subject.type in (Type.REAL, Type.BOOLEAN):
        values = subject.exact(batch, faults)
        return _of_numbers(values, len(batch)), lambda: np.isnan(values.nearest)
    if subject.type is Type.TEXT:
        return keys_of_texts(array), partial(missing, array)
    if subject.type is Type.TIME:
        ticks = _wrapped(integers(counts(array := decoded(array))))
        return ticks * np.uint64(tick(array.type)), partial(missing, array)
    return _wrapped(integers(decoded(array))), partial(missing, array)


def _wrapped(whole: ndarray) -> ndarray:
    return (whole % _WORD if whole.dtype.kind == "O" else whole).astype(np.uint64)


def _of_numbers(values: Exact, rows: int) -> ndarray:
    nearest = np.array(np.broadcast_to(values.nearest, rows))
    keys, whole = nearest.view(np.uint64).copy(), np.isfinite(nearest) & (nearest == np.floor(nearest))
    small = whole & (np.abs(nearest) < _WORD / 4)
    keys[small] = _wrapped(values.integers(small, np.int64))
    keys[whole & ~small] = _wrapped(values.integers(whole & ~small, object))
    return keys


def keys_of_texts(array: pa.Array) -> ndarray:
    if pa.types.is_dictionary(array.type):
        return np.append(keys_of_texts(array.dictionary), np.uint64(0))[integers(array.indices)]
    keys, texts = np.empty(len(array), np.uint64), array.cast(pa.large_string())
    if len(texts):
        _, offsets, data = texts.buffers()
        ends = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
        text_keys(np.frombuffer(data or b"", np.uint8), ends, keys)
    return keys
