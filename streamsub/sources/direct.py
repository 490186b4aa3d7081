"""Reading plain numeric columns of a local Parquet file with our own page decoder."""

import json
import sys
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.sources.base import Column
from streamsub.sources.columns import conform, schema_of

# Smaller row groups do not repay the set-up, and a small fit need not wait for the decoder to compile.
_FEWEST_GROUP_ROWS = 50_000
_PAGE_BYTES = 5 << 18  # a little above the 1 MiB at which writers close a page
_TYPES = {"DOUBLE": pa.float64(), "FLOAT": pa.float32(), "INT64": pa.int64(), "INT32": pa.int32()}
_ENCODINGS = {"PLAIN", "RLE", "BIT_PACKED", "PLAIN_DICTIONARY", "RLE_DICTIONARY"}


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
        if not number or column.physical_type not in _TYPES or column.max_repetition_level:
            return False
        return column.max_definition_level <= 1 and all(
            _plain_chunk(group.column(leaf), group.num_rows) for group in described
        )

    return [plain(leaf) for leaf in leaves]


def _plain_chunk(chunk: pq.ColumnChunkMetaData, rows: int) -> bool:
    if chunk.compression not in ("SNAPPY", "UNCOMPRESSED") or not _ENCODINGS.issuperset(chunk.encodings):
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
    from streamsub.kernels import pages

    leaves, schema = list(wanted.values()), schema_of(list(wanted))
    columns = [metadata.schema.column(leaf) for leaf in leaves]
    types = [_TYPES[column.physical_type] for column in columns]
    conversions = [(number, kind) for number, kind in enumerate(schema.types) if kind != types[number]]
    sizes = np.array([kind.byte_width for kind in types])
    # Only the parts that pages fill become resident.
    buffers = np.frombuffer(pa.allocate_buffer((2 * len(leaves) + 1) * _PAGE_BYTES), np.uint8).reshape(
        -1, _PAGE_BYTES
    )
    held = (np.empty(pages.HEADER_FIELDS, np.int64), buffers[0], buffers[1 : 1 + len(leaves)])
    dictionaries = _as_words(buffers[1 + len(leaves) :])
    for group in map(metadata.row_group, groups):
        states = np.zeros((len(leaves), pages.FIELDS), np.int64)
        for state, leaf, column, size in zip(states, leaves, columns, sizes, strict=True):
            chunk = group.column(leaf)
            start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
            if not 0 < start < start + chunk.total_compressed_size < 2**62:
                raise GaveUpError
            state[pages.OFFSET], state[pages.END] = start, start + chunk.total_compressed_size
            state[pages.SNAPPY], state[pages.SIZE] = chunk.compression == "SNAPPY", size
            state[pages.NULLABLE] = column.max_definition_level
        left = min(group.num_rows, rows)
        rows -= left
        while left > 0:
            count = min(left, batch_rows)
            ends = np.cumsum((count * sizes // pages.SLACK + 2) * pages.SLACK).tolist()
            out = pa.allocate_buffer(ends[-1])
            if not pages.decode(
                descriptor, count, states, *held, *dictionaries, *_as_words(np.frombuffer(out, np.uint8))
            ):
                raise GaveUpError
            left -= count
            arrays = [
                pa.Array.from_buffers(kind, count, [None, out], 0, start // kind.byte_width)
                for kind, start in zip(types, [0, *ends], strict=False)
            ]
            for number, kind in conversions:
                arrays[number] = conform(arrays[number], kind)
            yield pa.RecordBatch.from_arrays(arrays, schema=schema)


def _as_words(data: np.ndarray) -> tuple[np.ndarray, ...]:
    return data, data.view(np.uint32), data.view(np.uint64)
