"""Rows copied out of batches. Arrow's own `take` costs a batch more than drawing its rows does."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from streamsub.design.values import plain
from streamsub.kernels.packing import take_words

_MOST_LABEL_BYTES = 1 << 17  # a larger dictionary is not worth holding for a few of its entries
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


def concatenate(parts: Iterable[Taken | pa.Table]) -> pa.Table:
    """Rows that an earlier run stored may have narrower numbers than the data has now."""
    tables: list[pa.Table] = []
    for types, run in itertools.groupby(parts, lambda part: part.types if isinstance(part, Taken) else None):
        own: list[Any] = list(run)
        tables += map(plain, own) if types is None else [_as_table(own)]
    return tables[0] if len(tables) == 1 else pa.concat_tables(tables, promote_options="permissive")


def _as_table(parts: Sequence[Taken]) -> pa.Table:
    words, columns = np.hstack([each.words for each in parts]), []
    for number, (kind, own) in enumerate(zip(parts[0].types, words, strict=True)):
        if number in parts[0].labels:
            labels = [each.labels[number] for each in parts]
            firsts = np.repeat(np.cumsum([0, *map(len, labels[:-1])]), list(map(len, parts)))
            columns.append(pa.concat_arrays(labels).take(own + firsts))
        else:
            bits = kind.bit_width
            values = np.packbits(own, bitorder="little") if bits == 1 else own.astype(f"u{bits // 8}")
            columns.append(pa.Array.from_buffers(kind, len(own), [None, pa.py_buffer(values)]))
    return pa.Table.from_arrays(columns, parts[0].names)
