"""Parquet footers, read and cut down to what planning needs."""

import base64
import datetime
import decimal
import functools
import hashlib
import math
import re
from array import array
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.errors import DataError
from streamsub.sources.base import Bounds
from streamsub.sources.columns import CATEGORY, is_text
from streamsub.sources.discovery import Entry
from streamsub.sources.files import OpenFile, changed
from streamsub.sources.locations import Place

MAGIC = b"PAR1"
DAMAGED = "If it is damaged, write it again or move it out of the data set."
UNKNOWN = -1

# In nanoseconds, the far dates that Spark writes as INT96 wrap around silently.
INT96_UNIT = "us"

_SUFFIX = re.compile(r"\.(parquet|parq|pqt|pq)$", re.IGNORECASE)
# Older writers compared a decimal's bytes as signed, and pyarrow passes on the bounds that they got.
_SORTS_DECIMALS = re.compile(
    r"parquet-mr version (1\.[1-9]\d|[2-9])|parquet-cpp-arrow version ([4-9]|\d\d)|DuckDB|Polars"
)
_PANDAS_ROW_LABELS = re.compile(r"__index_level_\d+__|__null_dask_index__")


@dataclass(frozen=True, slots=True)
class Field:
    """A column as one file stores it."""

    name: str
    type: pa.DataType
    leaves: range  # its places among the file's flat columns


@dataclass(frozen=True, slots=True)
class Footer:
    stamp: str
    digest: str
    length: int
    fields: tuple[Field, ...]
    group_rows: "array[int]"
    nulls: "array[int]"  # by field, or UNKNOWN


@dataclass(frozen=True, slots=True)
class Skipped:
    empty: bool  # of zero bytes, where a part was to be expected


def digest_of(footer: bytes) -> str:
    return hashlib.sha256(footer).hexdigest()[:16]


def parse(footer: bytes) -> pq.FileMetaData:
    """Metadata from a file's last bytes: its footer, the footer's length and the magic."""
    return pq.read_metadata(pa.BufferReader(footer))


def summarise(entry: Entry) -> Footer | Skipped:
    """A file's summary, or Skipped if it is not Parquet."""
    place = entry.place
    expected = _SUFFIX.search(place.name) is not None
    with place.reading(DAMAGED), OpenFile(place) as file:
        if file.size == 0:
            unmarked = "." not in place.name and not place.name.startswith("_")
            return Skipped(empty=expected or unmarked)
        tail = file.read(max(file.size - 8, 0), min(file.size, 8))
        length = int.from_bytes(tail[:4], "little") + 8
        if tail[4:] == b"PARE":
            raise DataError(f"{place.shown} is encrypted. Decrypt it to plain Parquet, and use that.")
        if tail[4:] != MAGIC or length + 4 > file.size:
            if file.read(0, min(file.size, 4)) == MAGIC or expected:
                raise DataError(
                    f"{place.shown} does not end in a Parquet footer: it is cut short, still being written, "
                    "or not Parquet. Write it again or move it out of the data set."
                )
            return Skipped(empty=False)
        footer = file.read(file.size - length, length)
        reader = pq.ParquetFile(pa.BufferReader(footer), coerce_int96_timestamp_unit=INT96_UNIT)
        metadata = reader.metadata
        fields = _fields(reader)
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        if groups and metadata.num_columns and groups[0].column(0).file_path:
            return Skipped(empty=False)  # a summary of other files, such as _metadata
        group_rows = array("q", [group.num_rows for group in groups])
        if min(group_rows, default=0) < 0:
            raise ValueError("its footer gives a negative number of rows")
        nulls = array("q", [_null_count(metadata, groups, field) for field in fields])
        return Footer(file.stamp, digest_of(footer), length, fields, group_rows, nulls)


def _fields(reader: pq.ParquetFile) -> tuple[Field, ...]:
    written = _written_categories((reader.metadata.metadata or {}).get(b"ARROW:schema", b""))
    fields, leaf = [], 0
    for field in reader.schema_arrow:
        leaves = range(leaf, leaf + _leaf_count(field.type))
        leaf = leaves.stop
        stored = field.type
        if field.name in written and not pa.types.is_dictionary(stored):
            stored = pa.dictionary(pa.int32(), stored)
        if not _PANDAS_ROW_LABELS.fullmatch(field.name):
            fields.append(Field(field.name, stored, leaves))
    return tuple(fields)


@functools.lru_cache(maxsize=4)
def _written_categories(encoded_schema: bytes) -> frozenset[str]:
    """Columns that the writer held as categories. pyarrow restores only those of text."""
    if not encoded_schema:
        return frozenset()
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(encoded_schema)))
    return frozenset(field.name for field in schema if pa.types.is_dictionary(field.type))


def _leaf_count(stored: pa.DataType) -> int:
    stored = getattr(stored, "storage_type", stored)
    return sum(_leaf_count(stored.field(index).type) for index in range(stored.num_fields)) or 1


def _statistics(group: pq.RowGroupMetaData, leaf: int, schema: pq.ParquetSchema) -> pq.Statistics | None:
    column = group.column(leaf)
    # Asked for the statistics of such a column, pyarrow aborts the process.
    if column.physical_type != schema.column(leaf).physical_type:
        raise ValueError(f"its footer gives two types for column {column.path_in_schema!r}")
    return column.statistics


def _null_count(metadata: pq.FileMetaData, groups: list[pq.RowGroupMetaData], field: Field) -> int:
    if pa.types.is_null(field.type):
        return sum(group.num_rows for group in groups)
    if getattr(field.type, "storage_type", field.type).num_fields:
        return UNKNOWN
    leaf, total = field.leaves[0], 0
    for group in groups:
        statistics = _statistics(group, leaf, metadata.schema)
        count = None if statistics is None else statistics.null_count
        if count is None and group.num_rows:
            return UNKNOWN if metadata.schema.column(leaf).max_definition_level else 0
        total += count or 0
    return total


@dataclass(frozen=True)
class BoundsRequest:
    place: Place
    footer_length: int
    digest: str
    wanted: Mapping[str, tuple[Field, pa.DataType]]  # by unified name: as stored, and as batches hold it


def read_bounds(request: BoundsRequest) -> list[dict[str, Bounds]]:
    """For each row group, the bounds that its statistics can be trusted for."""
    with request.place.reading(DAMAGED), OpenFile(request.place) as file:
        length = min(request.footer_length, file.size)
        footer = file.read(file.size - length, length)
        if digest_of(footer) != request.digest:
            raise changed(request.place)
        metadata = parse(footer)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        sorts_decimals = _SORTS_DECIMALS.match(metadata.created_by or "")
        wanted = {
            name: (field, held)
            for name, (field, held) in request.wanted.items()
            if sorts_decimals or not pa.types.is_decimal(getattr(field.type, "value_type", field.type))
        }
        return [
            {
                name: bounds
                for name, (field, held) in wanted.items()
                if (bounds := _bounds(_statistics(group, field.leaves[0], metadata.schema), field.type, held))
            }
            for group in groups
        ]


def _bounds(statistics: pq.Statistics | None, stored: pa.DataType, held: pa.DataType) -> Bounds | None:
    # pyarrow already withholds the statistics of writers known to have sorted them wrongly.
    if statistics is None or not statistics.has_min_max:
        return None
    try:
        low, high = statistics.min, statistics.max
        if held == CATEGORY:
            text = is_text(getattr(stored, "value_type", stored)) and isinstance(low, str)
            return Bounds(low, high) if text and low <= high else None
        held = getattr(held, "value_type", held)
        if isinstance(low, bytes) or not low <= high:  # undecoded, NaN, or sorted as another type
            return None
        return Bounds(_as_held(low, held, -1), _as_held(high, held, 1))
    except (ValueError, OverflowError, pa.ArrowException):  # cut within a character, or past year 9999
        return None


def _as_held(value: Any, held: pa.DataType, outward: int) -> Any:
    """A bound in the terms of the batches, moved outward wherever converting it may round."""
    if isinstance(value, decimal.Decimal):
        digits = value.as_tuple()
        exact = len(digits.digits) <= 15 and abs(int(digits.exponent)) <= 22
        return float(value) if exact else float(value) + outward * 8 * math.ulp(float(value))
    if pa.types.is_floating(held):
        return float(value)
    if pa.types.is_timestamp(held):
        if not isinstance(value, datetime.datetime):
            value = datetime.datetime.combine(value, datetime.time())
        elif hasattr(value, "nanosecond"):
            slack = datetime.timedelta(microseconds=outward > 0 and value.nanosecond > 0)
            value = value.to_pydatetime(warn=False) + slack  # type: ignore[attr-defined]
        return value.replace(tzinfo=datetime.UTC if held.tz else None)
    return value
