"""Rows copied out of batches. Arrow's own `take` costs a batch more than drawing its rows does."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from streamsub.design.values import plain
from streamsub.kernels.packing import take_words

_MOST_LABEL_BYTES = 1 << 17  # a larger dictionary is not worth holding for a few of its entries
_WORD, _FULL = 64, 0.75  # bits, and the share of them that must be in use for words to be worth keeping
_TEXT, _CODES = pa.string(), pa.int32()
_WIDTHS = (1, 8, 16, 32, 64)


@dataclass(frozen=True)
class Taken:
    """A few rows, kept as words until many batches' are made into one table."""

    names: list[str]
    types: list[pa.DataType]
    words: ndarray  # (columns, rows): each value's bits, or for text its code
    labels: dict[int, pa.Array]  # of the text columns

    def __len__(self) -> int:
        return self.words.shape[1]

    def take(self, rows: ndarray) -> "Taken":
        return replace(self, words=self.words.take(rows, 1))

    @property
    def is_compact(self) -> bool:
        """Whether a table of these rows would be about as large."""
        bits = sum(_WORD if each == _TEXT else each.bit_width for each in self.types)
        labels = sum(each.get_total_buffer_size() for each in self.labels.values())
        return bits >= _FULL * _WORD * len(self.types) and labels < _MOST_LABEL_BYTES


def take(names: list[str], arrays: Sequence[pa.Array], rows: ndarray) -> Taken | pa.Table:
    """A table, without dictionaries, where there are nulls or values that do not fit a word."""
    fields, types, labels = [], [], {}
    for number, array in enumerate(arrays):
        kind, entries = array.type, (0, 0, 0, 0)
        stored = kind
        if isinstance(array, pa.DictionaryArray):
            dictionary, stored = array.dictionary, kind.index_type
            if stored != _CODES:
                break
            if (kind := dictionary.type) == _TEXT and dictionary.get_total_buffer_size() < _MOST_LABEL_BYTES:
                if dictionary.null_count:
                    break
                labels[number] = dictionary
            elif _fits_a_word(kind) and len(dictionary) and not dictionary.null_count:
                entries = dictionary.buffers()[1].address, dictionary.offset, kind.bit_width, len(dictionary)
            else:
                break
        if not _fits_a_word(stored):
            break
        validity, values = array.buffers()
        fields.append(
            (values.address, array.offset, stored.bit_width, validity.address if validity else 0, *entries)
        )
        types.append(kind)
    else:
        words = np.empty((len(fields), len(rows)), np.int64)
        if fields and take_words(np.array(fields), len(arrays[0]), rows.astype(np.int64, copy=False), words):
            return Taken(names, types, words, labels)
    return plain(pc.take(pa.table(list(arrays), names), rows, boundscheck=False))


def _fits_a_word(kind: pa.DataType) -> bool:
    return kind.id in _FLAT_TYPES and kind.bit_width in _WIDTHS


_FLAT_TYPES = {
    each.id
    for each in (
        *(pa.bool_(), pa.float32(), pa.float64(), pa.date32(), pa.timestamp("s"), pa.duration("s")),
        *(pa.type_for_alias(f"{sign}int{bits}") for sign in ("", "u") for bits in _WIDTHS[1:]),
    )
}


def as_table(parts: Sequence[Any]) -> pa.Table:
    """As `concatenate`, but text keeps its codes if it can, which a frame would have to find again."""
    return _as_table(_stacked(parts), coded=True) if _are_alike(parts) else concatenate(parts)


def _are_alike(parts: Sequence[Any]) -> bool:
    return all(isinstance(each, Taken) and each.types == parts[0].types for each in parts)


def concatenate(parts: Iterable[Taken | pa.Table]) -> pa.Table:
    """Rows that an earlier run stored may have narrower numbers than the data has now."""
    tables: list[pa.Table] = []
    for types, run in itertools.groupby(parts, lambda part: part.types if isinstance(part, Taken) else None):
        own: list[Any] = list(run)
        tables += map(plain, own) if types is None else [_as_table(_stacked(own))]
    return tables[0] if len(tables) == 1 else pa.concat_tables(tables, promote_options="permissive")


def join(parts: Sequence[Any]) -> Taken | pa.Table:
    """As `concatenate`, but they stay words if they can, since rows are quicker to take from those."""
    if not _are_alike(parts):
        return concatenate(parts)
    return whole if (whole := _stacked(parts)).is_compact else _as_table(whole)


def _stacked(parts: Sequence[Taken]) -> Taken:
    if len(parts) == 1:
        return parts[0]
    words, labels = np.hstack([each.words for each in parts]), dict(parts[0].labels)
    for number, first in labels.items():
        every = [each.labels[number] for each in parts]
        if not all(each is first or each.equals(first) for each in every):
            words[number] += np.repeat(np.cumsum([0, *map(len, every[:-1])]), list(map(len, parts)))
            labels[number] = pa.concat_arrays(every)
    return replace(parts[0], words=words, labels=labels)


def _as_table(rows: Taken, coded: bool = False) -> pa.Table:
    columns = []
    for number, (kind, own) in enumerate(zip(rows.types, rows.words, strict=True)):
        if number in rows.labels and coded:
            distinct = rows.labels[number].dictionary_encode()
            codes = distinct.indices.to_numpy().take(own)
            columns.append(pa.DictionaryArray.from_arrays(codes, distinct.dictionary, safe=False))
        elif number in rows.labels:
            columns.append(rows.labels[number].take(own))
        else:
            bits = kind.bit_width
            values = np.packbits(own, bitorder="little") if bits == 1 else own.astype(f"u{bits // 8}")
            columns.append(pa.Array.from_buffers(kind, len(own), [None, pa.py_buffer(values)]))
    return pa.Table.from_arrays(columns, rows.names)
