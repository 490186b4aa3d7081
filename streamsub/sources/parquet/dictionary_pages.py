"""Dictionary pages: their entries, and checks on the codes that pyarrow gives for text.

pyarrow drops the repeats from a dictionary page but leaves the codes as they are, which then point to the
wrong labels or past the end. Repeats are legal: DuckDB writes every unused value of an ENUM as ''.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from streamsub.sources.columns import is_text

# A page header's type, two sizes, checksum and number of entries take up to 6 bytes each.
HEADER_BYTES = 32

# Thrift's compact protocol, and the fields of Parquet's PageHeader.
_I32, _STRUCT = 5, 12
_DICTIONARY_HEADER_FIELD, _PAGE_SIZE, _STORED_SIZE = 7, 2, 3

SIZES = {"DOUBLE": 8, "FLOAT": 4, "INT64": 8, "INT32": 4}
# pyarrow names both LZ4 codecs alike, and Hadoop's has a frame of its own, so those pages are left to it.
CODECS = {"UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP", "BROTLI"}
_MOST_TEXT_ENTRIES, _LARGEST_PAGE = 10_000, 1 << 21


def first_page(column: pq.ColumnChunkMetaData) -> int:
    """Where a column chunk begins in its file."""
    dictionary = column.dictionary_page_offset if column.has_dictionary_page else 0
    return dictionary if 0 < dictionary < column.data_page_offset else column.data_page_offset


def lost_entries(array: pa.Array, header: bytes) -> bool:
    """Whether a column chunk's first values have a shorter dictionary than its first page's header states."""
    return pa.types.is_dictionary(array.type) and len(array.dictionary) < _stated(header)[0]


def _stated(header: bytes) -> tuple[int, dict[int, int]]:
    """The number of entries that a page's header states, or 0 if it is not a dictionary page; and its other
    numbers by field."""
    stream, field, numbers = iter(header), 0, dict[int, int]()
    for byte in stream:
        step, kind = divmod(byte, 16)
        field += step
        if kind != _I32:
            is_dictionary = (field, kind) == (_DICTIONARY_HEADER_FIELD, _STRUCT)
            stated = is_dictionary and divmod(next(stream, 0), 16) == (1, _I32)
            return _integer(stream) if stated else 0, numbers
        numbers[field] = _integer(stream)
    return 0, numbers


def flat_type(leaf: pq.ColumnSchema, stored: pa.DataType) -> pa.DataType | None:
    """The type of a column's values, if they are text, booleans, or numbers or times of 4 or 8 bytes."""
    stored, physical = stored.value_type if pa.types.is_dictionary(stored) else stored, leaf.physical_type
    if leaf.max_repetition_level or leaf.max_definition_level > 1:
        return None
    if physical in ("BYTE_ARRAY", "BOOLEAN"):
        return stored if (is_text(stored) if physical == "BYTE_ARRAY" else stored == pa.bool_()) else None
    number = pa.types.is_integer(stored) or stored in (pa.float32(), pa.float64())
    known = number or stored == pa.date32() or pa.types.is_timestamp(stored)
    return stored if known and SIZES.get(physical) == max(4, stored.bit_width // 8) else None


def fixed_width(stored: pa.DataType, rows: int, buffers: list[Any], nulls: int = 0) -> pa.Array:
    """Narrow integers are stored as 32 bits. NumPy narrows them, as pyarrow's reader does, much faster."""
    if stored.bit_width < 32:
        buffers = [buffers[0], pa.py_buffer(np.frombuffer(buffers[1], np.int32, rows).astype(str(stored)))]
    return pa.Array.from_buffers(stored, rows, buffers, nulls)


def text_entries(page: bytes, count: int) -> list[str] | None:
    """Each is its length in four bytes, and then its UTF-8. None for very many, or if anything is amiss."""
    at, labels = 0, []
    try:
        for _ in range(min(count, _MOST_TEXT_ENTRIES)):
            start, at = at + 4, at + 4 + int.from_bytes(page[at : at + 4], "little")
            labels.append(page[start:at].decode())
    except UnicodeDecodeError:
        return None
    return labels if (at, len(labels)) == (len(page), count) else None


def read_entries(
    pages: Sequence[tuple[bytes, str]], leaf: pq.ColumnSchema, stored: pa.DataType
) -> pa.Array | None:
    """Of whole pages with their headers and codecs. None if any is not of a kind that is known here."""
    kind, found = flat_type(leaf, stored), list[tuple[int, bytes]]()
    for page, codec in dict.fromkeys(pages):
        count, numbers = _stated(page[:HEADER_BYTES])
        size, body = numbers.get(_PAGE_SIZE, 0), page[len(page) - numbers.get(_STORED_SIZE, 0) :]
        if not count or codec not in CODECS or size > _LARGEST_PAGE:
            return None
        try:
            found.append(
                (count, body if codec == "UNCOMPRESSED" else pa.decompress(body, size, codec, asbytes=True))
            )
        except (OSError, pa.ArrowException):
            return None
    if leaf.physical_type == "BYTE_ARRAY" and kind is not None:
        labels = [text_entries(body, count) for count, body in found]
        return (
            None
            if None in labels
            else pa.array({label for each in labels for label in each or ()}, pa.string())
        )
    if kind is None or any(count * SIZES.get(leaf.physical_type, 0) != len(body) for count, body in found):
        return None
    return fixed_width(
        kind, sum(count for count, _ in found), [None, pa.py_buffer(b"".join(body for _, body in found))]
    )


def _integer(stream: Iterator[int]) -> int:
    """A zigzag varint that is not negative."""
    value = 0
    for place, byte in enumerate(stream):
        value |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            break
    return value >> 1


def check_codes(array: pa.Array) -> None:
    """pyarrow lets some damaged dictionary indices through, and the kernels trust them."""
    if pa.types.is_dictionary(array.type) and array.null_count < len(array):
        ends = pc.min_max(array.indices)
        if ends["min"].as_py() < 0 or ends["max"].as_py() >= len(array.dictionary):
            raise OSError("a page refers to an entry that its dictionary lacks")
