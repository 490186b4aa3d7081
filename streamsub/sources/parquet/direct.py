"""Reading flat columns of a local Parquet file with our own page decoder."""

import contextlib
import importlib
import mmap
import sys
import threading
import weakref
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.sources.base import Column
from streamsub.sources.columns import CATEGORY, coded_type, conform, is_text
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
_ZSTD_BLOCK = 1 << 17  # as much as must be decompressed for any of it
_SPARE_MAPPINGS = 4
_mapped = threading.local()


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

    def pages(self, group: pq.RowGroupMetaData) -> "Pages | None":
        """None if the footer gives a reason to leave this row group to pyarrow."""
        chunk = group.column(self.number)
        codec, start = chunk.compression, first_page(chunk)
        end = start + chunk.total_compressed_size
        known = codec in CODECS and _ENCODINGS.issuperset(chunk.encodings) and 0 < start < end < 2**62
        known = known and (self.physical != "BYTE_ARRAY" or chunk.has_dictionary_page) and not chunk.file_path
        return Pages(self, start, end, codec) if known and chunk.num_values == group.num_rows else None


class Pages(NamedTuple):
    leaf: Leaf
    start: int
    end: int
    codec: str


def _can_run() -> bool:
    import numba

    posix64 = sys.platform != "win32" and sys.byteorder == "little" and sys.maxsize > 2**32
    return posix64 and not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


class Decoder:
    """Some rows of one row group: the buffers and state that `kernels.pages` works on."""

    def __init__(self, descriptor: int, wanted: Mapping[Column, Pages], rows: range) -> None:
        self._pages = pages = importlib.import_module("streamsub.kernels.pages")
        self._descriptor, self._columns, self._wanted = descriptor, list(wanted), list(wanted.values())
        self._dictionaries: dict[int, pa.Array | None] = {}
        codecs = {"UNCOMPRESSED": pages.UNCOMPRESSED, "SNAPPY": pages.SNAPPY}
        holds, most = (
            {"BYTE_ARRAY": pages.TEXT, "BOOLEAN": pages.BOOLEANS},
            min(_MOST_CODED, len(rows) // _ROWS_AN_ENTRY),
        )
        states = [
            (
                *(
                    start,
                    end,
                    codecs.get(codec, pages.OTHER_CODEC),
                    SIZES.get(leaf.physical, 4),
                    leaf.nullable,
                ),
                *(holds.get(leaf.physical, pages.NUMBERS), rows.start, len(rows), most * leaf.coded),
            )
            for leaf, start, end, codec in self._wanted
        ]
        self._states = np.zeros((len(wanted), pages.FIELDS), np.int64)
        self._states[:, : pages.DONE] = states
        self._fields = np.empty(pages.HEADER_FIELDS, np.int64)
        self._scratch = np.empty(pages.BLOCK + pages.SLACK, np.uint32)
        # Only the parts that pages fill become resident.
        memory = _reused_memory((2 * len(wanted) + 1) * _PAGE_BYTES).reshape(-1, _PAGE_BYTES)
        self._raw, self._data, self._entries = (
            memory[0],
            memory[1 : 1 + len(wanted)],
            memory[1 + len(wanted) :],
        )

    def next(self, rows: int) -> list[pa.Array | None]:
        """None for a column whose pages are not of a kind that the decoder knows, or are damaged."""
        pages, states = self._pages, self._states
        ends = np.cumsum((rows * states[:, pages.SIZE] // pages.SLACK + 2) * pages.SLACK).tolist()
        memory = _reused_memory(ends[-1] + len(states) * rows, filled=True)
        out, valid = memory[: ends[-1]], memory[ends[-1] :].reshape(len(states), rows)
        buffers = (self._raw, self._scratch, self._data, *_as_words(self._entries), valid, *_as_words(out))
        states[:, [pages.DONE, pages.NULLS]] = 0
        while (number := pages.decode(self._descriptor, rows, states, self._fields, *buffers)) >= 0:
            states[number, pages.FAILED] = not self._decompress(number)
        buffer, arrays = pa.py_buffer(memory), list[pa.Array | None]()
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
        if number not in self._dictionaries:
            self._dictionaries[number] = self._read_dictionary(number)
        if (entries := self._dictionaries[number]) is None:
            self._states[number, self._pages.FAILED] = 1
            return None
        return pa.DictionaryArray.from_buffers(coded_type(entries.type), rows, buffers, entries, nulls)

    def _read_dictionary(self, number: int) -> pa.Array | None:
        leaf, (count, size) = (
            self._wanted[number].leaf,
            self._states[number, self._pages.ENTRIES :][:2].tolist(),
        )
        page = self._entries[number, :size].tobytes()
        if leaf.physical == "BYTE_ARRAY":
            return None if (labels := text_entries(page, count)) is None else pa.array(labels, pa.string())
        entries = fixed_width(leaf.stored, count, [None, pa.py_buffer(page)])
        return conform(entries, self._columns[number].value_type) if leaf.converted else entries

    def _decompress(self, number: int) -> bool:
        pages, codec = self._pages, self._wanted[number].codec
        kind, size, stored, checksum, plain, wanted = self._fields[
            [
                pages.KIND,
                pages.PAGE_SIZE,
                pages.STORED_SIZE,
                pages.CHECKSUM,
                pages.PLAIN_BYTES,
                pages.WANTED_BYTES,
            ]
        ].tolist()
        raw, target = (
            self._raw[:stored],
            (self._entries if kind == pages.DICTIONARY_PAGE else self._data)[number],
        )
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
    if codec == "ZSTD" and (share := 1.5 * (wanted + _ZSTD_BLOCK) / max(size, 1)) < 0.5:
        with contextlib.suppress(OSError, pa.ArrowException):
            head = pa.BufferReader(pa.py_buffer(stored[: int(share * len(stored))]))
            if len(page := pa.CompressedInputStream(head, codec).read_buffer(wanted)) == wanted:
                return page
    return pa.decompress(stored, size, codec)


def _reused_memory(size: int, filled: bool = False) -> np.ndarray:
    """Bytes from one of this thread's mappings that nothing refers to any more, or from a new one.

    The allocators would make all of a buffer resident through huge pages, and fault in fresh pages for
    every batch. Huge pages pay only where it will be `filled`.
    """
    known: list[tuple[mmap.mmap, Callable[[], object]]] = vars(_mapped).setdefault("known", [])
    free = sorted((each for each in known if each[1]() is None), key=lambda each: len(each[0]))
    fitting = [each for each in free if size <= len(each[0]) <= 4 * size + _PAGE_BYTES]
    for each in fitting[:1] or free[_SPARE_MAPPINGS:]:
        known.remove(each)
    memory = fitting[0][0] if fitting else mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    if filled and not fitting and hasattr(mmap, "MADV_HUGEPAGE"):
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    array = np.frombuffer(memory, np.uint8, size)
    known.append((memory, weakref.ref(array)))
    return array


def _as_words(data: np.ndarray) -> tuple[np.ndarray, ...]:
    return data, data.view(np.uint32), data.view(np.uint64)
