"""Reading flat columns of a local Parquet file with our own page decoder."""

import contextlib
import importlib
import itertools
import sys
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.sources.base import Column
from streamsub.sources.columns import CATEGORY, coded_type, conform, is_text
from streamsub.sources.mappings import MAPPINGS
from streamsub.sources.parquet.dictionary_pages import (
    CODECS,
    SIZES,
    first_page,
    fixed_width,
    flat_type,
    text_entries,
)
from streamsub.sources.parquet.footers import Field

# Smaller row groups do not repay the set-up, and a small fit need not wait for the decoder to compile.
FEWEST_GROUP_ROWS = 20_000
_PAGE_BYTES = 9 << 18  # over twice the 1 MiB at which writers close a page
_ENCODINGS = {"PLAIN", "RLE", "BIT_PACKED", "PLAIN_DICTIONARY", "RLE_DICTIONARY"}
# Numbers stay coded if their dictionary fits the first cache, and each entry serves several rows.
_MOST_CODED, _ROWS_AN_ENTRY = 4096, 8
_FEWEST_CODED_ROWS = 8192  # fewer, such as a pilot's slice, take less time than setting a dictionary up


class Leaf(NamedTuple):
    """A column that the decoder may take, as a file's schema has it."""

    number: int
    stored: pa.DataType
    physical: str
    nullable: int
    converted: bool  # batches hold another type
    coded: bool  # batches may hold it as a dictionary

    @classmethod
    def of(cls, metadata: pq.FileMetaData, field: Field, column: Column) -> "Leaf | None":
        leaf = metadata.schema.column(field.leaves[0])
        stored, coded = (
            flat_type(leaf, field.type),
            column.may_be_coded or pa.types.is_dictionary(column.type),
        )
        if stored is None or (is_text(stored) and column.type != CATEGORY) or not _can_run():
            return None
        return cls(
            field.leaves[0],
            stored,
            leaf.physical_type,
            leaf.max_definition_level,
            stored != column.type,
            coded,
        )

    def pages(self, groups: Sequence[pq.RowGroupMetaData]) -> "Pages | None":
        """None if the footer gives a reason to leave these row groups to pyarrow."""
        spans, codecs = [], set()
        for group in groups:
            chunk, rows = group.column(self.number), group.num_rows
            start = first_page(chunk)
            end = start + chunk.total_compressed_size
            known = _ENCODINGS.issuperset(chunk.encodings) and 0 < start < end < 2**62 and not chunk.file_path
            if not known or chunk.num_values != rows:
                return None
            if self.physical == "BYTE_ARRAY" and not chunk.has_dictionary_page:
                return None
            spans.append((start, end, rows))
            codecs.add(chunk.compression)
        return Pages(self, spans, codecs.pop()) if len(codecs) == 1 and codecs <= CODECS else None


class Pages(NamedTuple):
    leaf: Leaf
    spans: list[tuple[int, int, int]]  # of each row group: where its bytes start and end, and its rows
    codec: str


def _can_run() -> bool:
    import numba

    posix64 = sys.platform != "win32" and sys.byteorder == "little" and sys.maxsize > 2**32
    return posix64 and not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


class Decoder:
    """Some rows of a run of row groups: the buffers and state that `kernels.pages` works on."""

    def __init__(self, descriptor: int, wanted: Mapping[Column, Pages], rows: range) -> None:
        from streamsub.kernels.zstd import zstd_address  # which imports Numba

        self._pages = pages = importlib.import_module("streamsub.kernels.pages")
        self._descriptor, self._columns, self._wanted = descriptor, list(wanted), list(wanted.values())
        self.ordinary: list[int] = []  # of the last batch, as `columns.known_ordinary` has them
        self._dictionaries: dict[int, pa.Array] = {}
        self._groups = np.array([each.spans for each in self._wanted], np.int64)
        self._zstd = zstd_address() if any(each.codec == "ZSTD" for each in self._wanted) else 0
        codecs = {"UNCOMPRESSED": pages.UNCOMPRESSED, "SNAPPY": pages.SNAPPY, "ZSTD": pages.ZSTD}
        holds, most = (
            {
                "BYTE_ARRAY": pages.TEXT,
                "BOOLEAN": pages.BOOLEANS,
                "DOUBLE": pages.FLOATS,
                "FLOAT": pages.FLOATS,
            },
            min(_MOST_CODED, len(rows) // self._groups.shape[1] // _ROWS_AN_ENTRY)
            * (len(rows) >= _FEWEST_CODED_ROWS),
        )
        states = [
            (
                *(codecs.get(codec, pages.OTHER_CODEC), SIZES.get(leaf.physical, 4), leaf.nullable),
                *(holds.get(leaf.physical, pages.INTEGERS), rows.start, len(rows), most * leaf.coded),
            )
            for leaf, _, codec in self._wanted
        ]
        self._states = np.zeros((len(wanted), pages.FIELDS), np.int64)
        self._states[:, : pages.DONE] = states
        self._fields = np.empty(pages.HEADER_FIELDS, np.int64)
        self._scratch = np.empty(pages.BLOCK + pages.SLACK, np.uint32)
        # Only the parts that pages fill become resident.
        memory = MAPPINGS.take((2 * len(wanted) + 1) * _PAGE_BYTES).reshape(-1, _PAGE_BYTES)
        self._raw, self._data, self._entries = (
            memory[0],
            memory[1 : 1 + len(wanted)],
            memory[1 + len(wanted) :],
        )

    def next(self, rows: int) -> list[pa.Array | None]:
        """None for a column whose pages are not of a kind that the decoder knows, or are damaged."""
        pages, states = self._pages, self._states
        ends = np.cumsum((rows * states[:, pages.SIZE] // pages.SLACK + 2) * pages.SLACK).tolist()
        memory = MAPPINGS.take(ends[-1] + len(states) * rows, filled=True)
        out, valid = memory[: ends[-1]], memory[ends[-1] :].reshape(len(states), rows)
        buffers = (self._raw, self._scratch, self._data, *_as_words(self._entries), valid, *_as_words(out))
        states[:, [pages.DONE, pages.NULLS, pages.EXTREME]] = 0
        file = self._descriptor, self._zstd, rows, self._groups
        while (number := pages.decode(*file, states, self._fields, *buffers)) >= 0:
            states[number, pages.FAILED] = not self._decompress(number)
        buffer, arrays = pa.py_buffer(memory), list[pa.Array | None]()
        ordinary = states[:, pages.EXTREME] == 0
        self.ordinary = list(
            itertools.compress((buffer.address + at for at in (0, *ends)), ordinary.tolist())
        )
        found = states[:, [pages.FAILED, pages.NULLS, pages.CODED, pages.SIZE]].tolist()
        for number, (start, (failed, nulls, coded, size)) in enumerate(zip([0, *ends], found, strict=False)):
            validity = pa.py_buffer(np.packbits(valid[number], bitorder="little")) if nulls else None
            own = [validity, buffer.slice(start, rows * (4 if coded else size))]
            arrays.append(
                None
                if failed
                else (self._from_codes if coded else self._from_values)(number, rows, own, nulls)
            )
        return arrays

    def _from_values(self, number: int, rows: int, buffers: list[Any], nulls: int) -> pa.Array:
        leaf = self._wanted[number].leaf
        array = fixed_width(leaf.stored, rows, buffers, nulls)
        return conform(array, self._columns[number].type) if leaf.converted else array

    def _from_codes(self, number: int, rows: int, buffers: list[Any], nulls: int) -> pa.Array | None:
        if self._wanted[number].leaf.physical == "BOOLEAN":
            return conform(
                pa.Array.from_buffers(pa.int32(), rows, buffers, nulls).cast(pa.bool_()),
                self._columns[number].type,
            )
        count, size = self._states[number, self._pages.ENTRIES :][:2].tolist()
        if (entries := self._dictionaries.get(number)) is None or len(entries) != count:
            if (entries := self._read_dictionary(number, count, size)) is None:
                self._states[number, self._pages.FAILED] = 1
                return None
            self._dictionaries[number] = entries
        array = pa.DictionaryArray.from_buffers(coded_type(entries.type), rows, buffers, entries, nulls)
        if self._columns[number].may_be_coded:
            return array
        distinct = entries.dictionary_encode()
        return array if len(distinct.dictionary) == len(entries) else distinct.take(array.indices)

    def _read_dictionary(self, number: int, count: int, size: int) -> pa.Array | None:
        leaf, page = self._wanted[number].leaf, self._entries[number, :size].tobytes()
        if leaf.physical == "BYTE_ARRAY":
            return None if (labels := text_entries(page, count)) is None else pa.array(labels, pa.string())
        entries = fixed_width(leaf.stored, count, [None, pa.py_buffer(page)])
        return conform(entries, self._columns[number].value_type) if leaf.converted else entries

    def _decompress(self, number: int) -> bool:
        pages, codec = self._pages, self._wanted[number].codec
        fields = self._fields.tolist()
        kind, size, stored, checksum = fields[pages.KIND : pages.CHECKSUM + 1]
        plain, wanted, start = fields[pages.PLAIN_BYTES :]
        raw = self._raw[:stored]
        target = (self._entries if kind == pages.DICTIONARY_PAGE else self._data)[number, start:]
        if checksum >= 0 and zlib.crc32(raw.data) != checksum:
            return False
        target[:plain] = raw[:plain]
        if plain < stored:
            try:
                page = _decompressed(raw[plain:], codec, size - plain, wanted - plain)
            except (OSError, pa.ArrowException):
                return False
            target[plain : plain + len(page)] = np.frombuffer(page, np.uint8)
        return True


def _decompressed(stored: np.ndarray, codec: str, size: int, wanted: int) -> Any:
    """At least the wanted bytes. A pilot wants few of a page, and a stream that is cut short gives those."""
    from streamsub.kernels.zstd import ZSTD_BLOCK

    if codec == "ZSTD" and (share := 1.5 * (wanted + ZSTD_BLOCK) / max(size, 1)) < 0.5:
        with contextlib.suppress(OSError, pa.ArrowException):
            head = pa.BufferReader(pa.py_buffer(stored[: int(share * len(stored))]))
            if len(page := pa.CompressedInputStream(head, codec).read_buffer(wanted)) == wanted:
                return page
    return pa.decompress(stored, size, codec)


def _as_words(data: np.ndarray) -> tuple[np.ndarray, ...]:
    return data, data.view(np.uint32), data.view(np.uint64)
