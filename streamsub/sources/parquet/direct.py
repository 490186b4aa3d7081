"""Reading flat columns of a local Parquet file with our own page decoder."""

import contextlib
import importlib
import mmap
import sys
import threading
import weakref
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.sources.base import Column
from streamsub.sources.columns import CATEGORY, conform, is_text
from streamsub.sources.parquet.dictionary_pages import first_page
from streamsub.sources.parquet.footers import Field

# Smaller row groups do not repay the set-up, and a small fit need not wait for the decoder to compile.
FEWEST_GROUP_ROWS = 20_000
_PAGE_BYTES = 9 << 18  # over twice the 1 MiB at which writers close a page
_SIZES = {"DOUBLE": 8, "FLOAT": 4, "INT64": 8, "INT32": 4, "BYTE_ARRAY": 4, "BOOLEAN": 4}
# pyarrow names both LZ4 codecs alike, and Hadoop's has a frame of its own, so those pages are left to it.
_CODECS = {"UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP", "BROTLI"}
_ENCODINGS = {"PLAIN", "RLE", "BIT_PACKED", "PLAIN_DICTIONARY", "RLE_DICTIONARY"}
_MOST_TEXT_ENTRIES = 10_000
# Numbers stay coded if their dictionary fits the first cache, and each entry serves several rows.
_MOST_CODED, _ROWS_AN_ENTRY = 4096, 8
_ZSTD_BLOCK = 1 << 17  # as much as must be decompressed for any of it
_SPARE_MAPPINGS = 4
_mapped = threading.local()


def suits(metadata: pq.FileMetaData, group: pq.RowGroupMetaData, field: Field, column: Column) -> bool:
    """Whether the footer gives no reason to leave this column of a row group to pyarrow."""
    if group.num_rows < FEWEST_GROUP_ROWS or field.type.num_fields or not _can_run():
        return False
    leaf, chunk, stored = (
        metadata.schema.column(field.leaves[0]),
        group.column(field.leaves[0]),
        _stored(field),
    )
    if leaf.physical_type == "BYTE_ARRAY":
        known = is_text(stored) and column.type == CATEGORY and chunk.has_dictionary_page
    else:
        number = pa.types.is_integer(stored) or stored in (pa.float32(), pa.float64(), pa.bool_())
        time = stored == pa.date32() or (pa.types.is_timestamp(stored) and leaf.physical_type == "INT64")
        known = (number or time) and _SIZES.get(leaf.physical_type) == max(4, stored.bit_width // 8)
        known = known and (leaf.physical_type == "BOOLEAN") == (stored == pa.bool_())
    if not known or leaf.max_repetition_level or leaf.max_definition_level > 1 or chunk.file_path:
        return False
    return (
        chunk.compression in _CODECS
        and _ENCODINGS.issuperset(chunk.encodings)
        and chunk.num_values == group.num_rows
    )


def _stored(field: Field) -> pa.DataType:
    return field.type.value_type if pa.types.is_dictionary(field.type) else field.type


def _can_run() -> bool:
    import numba

    posix64 = sys.platform != "win32" and sys.byteorder == "little" and sys.maxsize > 2**32
    return posix64 and not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


class Decoder:
    """Some rows of one row group: the buffers and state that `kernels.pages` works on."""

    def __init__(
        self,
        descriptor: int,
        metadata: pq.FileMetaData,
        group: pq.RowGroupMetaData,
        wanted: Mapping[Column, Field],
        rows: range,
    ) -> None:
        self._pages = pages = importlib.import_module("streamsub.kernels.pages")
        self._descriptor, self._columns = descriptor, list(wanted)
        self._types, self._codecs, states = [_stored(field) for field in wanted.values()], [], []
        self._dictionaries: dict[int, pa.Array | None] = {}
        for column, field in wanted.items():
            leaf, chunk = metadata.schema.column(field.leaves[0]), group.column(field.leaves[0])
            start = first_page(chunk)
            end = start + chunk.total_compressed_size
            self._codecs.append(chunk.compression)
            codec = {"UNCOMPRESSED": pages.UNCOMPRESSED, "SNAPPY": pages.SNAPPY}.get(
                chunk.compression, pages.OTHER_CODEC
            )
            holds = {"BYTE_ARRAY": pages.TEXT, "BOOLEAN": pages.BOOLEANS}.get(
                leaf.physical_type, pages.NUMBERS
            )
            most = min(_MOST_CODED, len(rows) // _ROWS_AN_ENTRY) * (
                column.may_be_coded or pa.types.is_dictionary(column.type)
            )
            place = (start, end) if 0 < start < end < 2**62 else (0, 0)
            size, nullable = _SIZES[leaf.physical_type], leaf.max_definition_level
            states.append((*place, codec, size, nullable, holds, rows.start, len(rows), most))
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
        memory = _reused_memory(ends[-1] + len(states) * rows)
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
        return conform(self._typed(number, rows, buffers, nulls), self._columns[number].type)

    def _typed(self, number: int, rows: int, buffers: list[Any], nulls: int) -> pa.Array:
        stored = self._types[number]
        if stored.bit_width >= 32:
            return pa.Array.from_buffers(stored, rows, buffers, nulls)
        # Narrow integers are stored as 32 bits. NumPy narrows them, as pyarrow's reader does, much faster.
        narrow = np.frombuffer(buffers[1], np.int32, rows).astype(str(stored))
        return pa.Array.from_buffers(stored, rows, [buffers[0], pa.py_buffer(narrow)], nulls)

    def _from_codes(self, number: int, rows: int, buffers: list[Any], nulls: int) -> pa.Array | None:
        column, codes = self._columns[number], pa.Array.from_buffers(pa.int32(), rows, buffers, nulls)
        if self._types[number] == pa.bool_():
            return conform(codes.cast(pa.bool_()), column.type)
        if number not in self._dictionaries:
            self._dictionaries[number] = self._read_dictionary(number)
        if (entries := self._dictionaries[number]) is None:
            self._states[number, self._pages.FAILED] = 1
            return None
        return pa.DictionaryArray.from_arrays(codes, entries, safe=False)

    def _read_dictionary(self, number: int) -> pa.Array | None:
        count, size = self._states[number, [self._pages.ENTRIES, self._pages.DICTIONARY_BYTES]].tolist()
        page = self._entries[number, :size].tobytes()
        if not is_text(self._types[number]):
            return conform(
                self._typed(number, count, [None, pa.py_buffer(page)], 0), self._columns[number].value_type
            )
        at, labels = 0, []
        # Each entry is its length in four bytes, and then its UTF-8.
        for _ in range(min(count, _MOST_TEXT_ENTRIES)):
            start, at = at + 4, at + 4 + int.from_bytes(page[at : at + 4], "little")
            labels.append(page[start:at])
        try:
            return (
                pa.array([label.decode() for label in labels], pa.string())
                if (at, len(labels)) == (size, count)
                else None
            )
        except UnicodeDecodeError:
            return None

    def _decompress(self, number: int) -> bool:
        pages, codec = self._pages, self._codecs[number]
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


def _reused_memory(size: int) -> np.ndarray:
    """Bytes from one of this thread's mappings that nothing refers to any more, or from a new one.

    The allocators would make all of a buffer resident through huge pages, and fault in fresh pages for
    every batch.
    """
    known: list[tuple[mmap.mmap, Callable[[], object]]] = vars(_mapped).setdefault("known", [])
    free = sorted((each for each in known if each[1]() is None), key=lambda each: len(each[0]))
    fitting = [each for each in free if size <= len(each[0]) <= 4 * size + _PAGE_BYTES]
    for each in fitting[:1] or free[_SPARE_MAPPINGS:]:
        known.remove(each)
    memory = fitting[0][0] if fitting else mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    array = np.frombuffer(memory, np.uint8, size)
    known.append((memory, weakref.ref(array)))
    return array


def _as_words(data: np.ndarray) -> tuple[np.ndarray, ...]:
    return data, data.view(np.uint32), data.view(np.uint64)
