"""Checks on the dictionary codes that pyarrow gives for Parquet text.

pyarrow drops the repeats from a dictionary page but leaves the codes as they are, which then point to the
wrong labels or past the end. Repeats are legal: DuckDB writes every unused value of an ENUM as ''.
"""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

# A page header's type, two sizes, checksum and number of entries take up to 6 bytes each.
HEADER_BYTES = 32

# Thrift's compact protocol, and the fields of Parquet's PageHeader.
_I32, _STRUCT = 5, 12
_DICTIONARY_HEADER_FIELD = 7


def first_page(column: pq.ColumnChunkMetaData) -> int:
    """Where a column chunk begins in its file."""
    dictionary = column.dictionary_page_offset if column.has_dictionary_page else 0
    return dictionary if 0 < dictionary < column.data_page_offset else column.data_page_offset


def lost_entries(array: pa.Array, header: bytes) -> bool:
    """Whether a column chunk's first values have a shorter dictionary than its first page's header states."""
    return pa.types.is_dictionary(array.type) and len(array.dictionary) < _stated_entries(header)


def _stated_entries(header: bytes) -> int:
    """The number of entries that a page's header states, or 0 if it is not a dictionary page."""
    stream, field = iter(header), 0
    for byte in stream:
        step, kind = divmod(byte, 16)
        field += step
        if kind != _I32:
            is_dictionary = (field, kind) == (_DICTIONARY_HEADER_FIELD, _STRUCT)
            return _integer(stream) if is_dictionary and divmod(next(stream, 0), 16) == (1, _I32) else 0
        _integer(stream)
    return 0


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
