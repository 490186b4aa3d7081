"""Reading plain numbers and dictionary text of a local Parquet file with our own page decoder."""

import importlib
import json
import mmap
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.sources.base import Column
from streamsub.sources.columns import CATEGORY, conform, schema_of

# Smaller row groups do not repay the set-up, and a small fit need not wait for the decoder to compile.
_FEWEST_GROUP_ROWS = 50_000
_PAGE_BYTES = 5 << 18  # a little above the 1 MiB at which writers close a page
_TYPES = {
    "DOUBLE": pa.float64(),
    "FLOAT": pa.float32(),
    "INT64": pa.int64(),
    "INT32": pa.int32(),
    "BYTE_ARRAY": pa.int32(),
}
_MOST_TEXT_ENTRIES = 10_000
_ENCODINGS = {"PLAIN", "RLE", "BIT_PACKED", "PLAIN_DICTIONARY", "RLE_DICTIONARY"}
_SPARE_MAPPINGS = 4
_mapped = threading.local()


class GaveUpError(Exception):
    """The pages are not of the kind that the decoder knows, or are damaged."""


def suits(metadata: pq.FileMetaData, groups: Sequence[int], leaves: Sequence[int]) -> list[bool]:
    """Which of these flat columns the footer gives no reason to leave to pyarrow."""
    if not leaves:
        return []
    described = [metadata.row_group(group) for group in groups]
    if sum(group.num_rows for group in described) < _FEWEST_GROUP_ROWS * len(groups) or not _can_run():
        return [False] * len(leaves)

    def plain(leaf: int) -> bool:
        column = metadata.schema.column(leaf)
        logical = column.logical_type
        number = logical.type == "NONE" or (
            logical.type == "INT" and json.loads(logical.to_json())["isSigned"]
        )
        if column.physical_type == "BYTE_ARRAY":
            known = logical.type == "STRING" and all(
                group.column(leaf).has_dictionary_page for group in described
            )
        else:
            known = number and column.physical_type in _TYPES
        if not known or column.max_repetition_level:
            return False
        return column.max_definition_level <= 1 and all(
            _plain_chunk(group.column(leaf), group.num_rows) for group in described
        )

    return [plain(leaf) for leaf in leaves]


def _plain_chunk(chunk: pq.ColumnChunkMetaData, rows: int) -> bool:
    if chunk.compression not in ("SNAPPY", "UNCOMPRESSED", "ZSTD") or not _ENCODINGS.issuperset(
        chunk.encodings
    ):
        return False
    statistics = chunk.statistics
    return chunk.num_values == rows and not chunk.file_path and not (statistics and statistics.null_count)


def _can_run() -> bool:
    import numba

    posix64 = sys.platform != "win32" and sys.byteorder == "little" and sys.maxsize > 2**32
    return posix64 and not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def read_directly(
    descriptor: int,
    metadata: pq.FileMetaData,
    groups: Sequence[int],
    wanted: Mapping[Column, int],
    batch_rows: int,
    rows: int,
) -> Iterator[pa.RecordBatch]:
    """The first rows of the groups, in pieces of up to `batch_rows`. `wanted` has each column's leaf."""
    schema, decoder = schema_of(list(wanted)), _Decoder(descriptor, metadata, list(wanted.values()))
    conversions = [
        (n, kind) for n, kind in enumerate(schema.types) if kind not in (decoder.types[n], CATEGORY)
    ]
    for group in map(metadata.row_group, groups):
        left = min(group.num_rows, rows)
        rows -= left
        decoder.start(group, left)
        for start in range(0, left, batch_rows):
            arrays = decoder.next(min(left - start, batch_rows))
            for number, kind in conversions:
                arrays[number] = _converted(arrays[number], kind)
            yield pa.RecordBatch.from_arrays(arrays, schema=schema)


class _Decoder:
    """The buffers and state that `kernels.pages` works on."""

    def __init__(self, descriptor: int, metadata: pq.FileMetaData, leaves: list[int]) -> None:
        self._pages = pages = importlib.import_module("streamsub.kernels.pages")
        self._descriptor, self._leaves = descriptor, leaves
        self._columns = [metadata.schema.column(leaf) for leaf in leaves]
        self.types = [_TYPES[column.physical_type] for column in self._columns]
        self._sizes = np.array([kind.byte_width for kind in self.types])
        self._states = np.zeros((len(leaves), pages.FIELDS), np.int64)
        self._fields = np.empty(pages.HEADER_FIELDS, np.int64)
        self._codecs: list[str] = []
        self._labels: dict[int, pa.Array] = {}
        # Only the parts that pages fill become resident.
        memory = _reused_memory((2 * len(leaves) + 1) * _PAGE_BYTES)
        raw, self._data, self._dictionaries = np.split(memory.reshape(-1, _PAGE_BYTES), [1, 1 + len(leaves)])
        self._raw = raw[0]

    def start(self, group: pq.RowGroupMetaData, rows: int) -> None:
        pages, chunks = self._pages, [group.column(leaf) for leaf in self._leaves]
        self._codecs = [chunk.compression for chunk in chunks]
        self._states[:], self._labels = 0, {}
        for state, chunk, column, size in zip(self._states, chunks, self._columns, self._sizes, strict=True):
            start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
            end = start + chunk.total_compressed_size
            if not 0 < start < end < 2**62:
                raise GaveUpError
            own = {"UNCOMPRESSED": pages.UNCOMPRESSED, "SNAPPY": pages.SNAPPY}
            codec = own.get(chunk.compression, pages.OTHER_CODEC)
            text = column.physical_type == "BYTE_ARRAY"
            state[: pages.DONE] = start, end, codec, size, column.max_definition_level, rows, text

    def next(self, rows: int) -> list[pa.Array]:
        pages = self._pages
        ends = np.cumsum((rows * self._sizes // pages.SLACK + 2) * pages.SLACK).tolist()
        memory = _reused_memory(ends[-1])
        out = pa.py_buffer(memory)
        buffers = (
            self._raw,
            self._data,
            *_as_words(self._dictionaries),
            *_as_words(memory),
        )
        self._states[:, pages.DONE] = 0
        while (column := pages.decode(self._descriptor, rows, self._states, self._fields, *buffers)) >= 0:
            self._decompress(column)
        if column == pages.GAVE_UP:
            raise GaveUpError
        arrays = [
            pa.Array.from_buffers(kind, rows, [None, out], 0, start // kind.byte_width)
            for kind, start in zip(self.types, [0, *ends], strict=False)
        ]
        for column in np.flatnonzero(self._states[:, pages.TEXT]).tolist():
            if column not in self._labels:
                self._labels[column] = self._read_labels(column)
            arrays[column] = pa.DictionaryArray.from_arrays(arrays[column], self._labels[column], safe=False)
        return arrays

    def _read_labels(self, column: int) -> pa.Array:
        """Each entry of a text dictionary is its length in four bytes, and then its UTF-8."""
        entries, size = self._states[column, [self._pages.ENTRIES, self._pages.TEXT_BYTES]].tolist()
        page, at, labels = self._dictionaries[column, :size].tobytes(), 0, []
        for _ in range(min(entries, _MOST_TEXT_ENTRIES)):
            start, at = at + 4, at + 4 + int.from_bytes(page[at : at + 4], "little")
            labels.append(page[start:at])
        if at != size or len(labels) != entries:
            raise GaveUpError
        try:
            return pa.array([label.decode() for label in labels], pa.string())
        except UnicodeDecodeError:
            raise GaveUpError from None

    def _decompress(self, column: int) -> None:
        pages = self._pages
        kind, size, stored = self._fields[[pages.KIND, pages.PAGE_SIZE, pages.STORED_SIZE]].tolist()
        try:
            page = pa.decompress(self._raw[:stored], size, self._codecs[column])
        except (OSError, pa.ArrowException):
            raise GaveUpError from None
        target = self._dictionaries if kind == pages.DICTIONARY_PAGE else self._data
        target[column, :size] = np.frombuffer(page, np.uint8)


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


def _converted(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Narrow integers are stored as 32 bits. NumPy narrows them, as pyarrow's reader does, much faster."""
    if pa.types.is_signed_integer(kind) and kind.bit_width < array.type.bit_width:
        return pa.array(array.to_numpy().astype(str(kind)))
    return conform(array, kind)


def _as_words(data: np.ndarray) -> tuple[np.ndarray, ...]:
    return data, data.view(np.uint32), data.view(np.uint64)
