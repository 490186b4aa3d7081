"""Parquet footers, read and cut down to what planning needs."""

import contextlib
import datetime
import hashlib
import os
import re
from array import array
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.errors import DataError
from streamsub.sources.base import Bounds, Role
from streamsub.sources.columns import CATEGORY, is_text
from streamsub.sources.declarations import PANDAS_ROW_LABELS, Declared, declarations, unsorted_levels
from streamsub.sources.discovery import Entry
from streamsub.sources.files import OpenFile, changed, local_stamp
from streamsub.sources.foreign import PARQUET_SUFFIX
from streamsub.sources.locations import Place
from streamsub.sources.parquet.footer_check import check_column_chunks
from streamsub.sources.times import find_zone

MAGIC = b"PAR1"
DAMAGED = "If it is damaged, write it again or move it out of the data set."
UNKNOWN = -1

# In nanoseconds, the far dates that Spark writes as INT96 wrap around silently.
INT96_UNIT = "us"

# Older writers compared a decimal's bytes as signed, and pyarrow passes on the bounds that they got.
_SORTS_DECIMALS = re.compile(
    r"parquet-mr version (1\.[1-9]\d|[2-9])|parquet-cpp-arrow version ([4-9]|\d\d)|DuckDB|Polars"
)
TINY_BYTES = 128 * 1024  # so few rows that a close look at the footer costs more than reading them
_PEEK_BYTES = 64 * 1024  # without a buffer, pyarrow would load a whole column for its first row


@dataclass(frozen=True, slots=True)
class Field:
    """A column as one file stores it."""

    name: str
    type: pa.DataType
    leaves: range  # its places among the file's flat columns
    declared: Declared
    zone_in_metadata: bool = False
    caveat: str | None = None  # follows the column's name and file in a warning
    path: tuple[str, ...] = ()  # of names, where it lies within a struct
    id: int | None = None  # by which a table's log may know it


@dataclass(frozen=True, slots=True)
class Footer:
    place: Place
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
    return _reader(footer).metadata


def _reader(footer: bytes) -> pq.ParquetReader:
    (reader := pq.ParquetReader()).open(pa.BufferReader(footer), coerce_int96_timestamp_unit=INT96_UNIT)
    return reader


class Skimmer:
    """Summarises files in turn. Of a tiny one with the same schema as the last it takes only the rows, so its
    nulls are unknown and its column chunks unchecked."""

    def __init__(self) -> None:
        self._last: tuple[pq.FileMetaData, Footer] | None = None

    def __call__(self, entry: Entry) -> Footer | Skipped:
        place = entry.place
        if (
            found := None if place.url or not place.name.endswith(".parquet") else _tiny_footer(place)
        ) is None:
            return summarise(entry)
        stamp, footer, metadata = found
        rows = array("q", [metadata.row_group(index).num_rows for index in range(metadata.num_row_groups)])
        if self._last is not None and min(rows, default=0) > 0:
            like, last = self._last
            if like.schema.equals(metadata.schema) and (like.metadata, like.created_by) == (
                metadata.metadata,
                metadata.created_by,
            ):
                unknown = array("q", [UNKNOWN] * len(last.fields))
                return Footer(place, stamp, digest_of(footer), len(footer), last.fields, rows, unknown)
        whole = summarise(entry)
        # A column that is null throughout may have any type.
        sound = (
            isinstance(whole, Footer) and whole.digest == digest_of(footer) and sum(rows) not in whole.nulls
        )
        self._last = (metadata, whole) if sound and isinstance(whole, Footer) else None
        return whole


def _tiny_footer(place: Place) -> tuple[str, bytes, pq.FileMetaData] | None:
    """In the fewest calls. None if anything is amiss, which the usual way then explains."""
    with contextlib.suppress(OSError, pa.ArrowException), open(place.path, "rb", buffering=0) as file:
        status = os.fstat(file.fileno())
        if status.st_size <= TINY_BYTES and (content := file.read(status.st_size)).endswith(MAGIC):
            footer = content[-8 - int.from_bytes(content[-8:-4], "little") :]
            return local_stamp(status), footer, parse(footer)
    return None


def summarise(entry: Entry) -> Footer | Skipped:
    """A file's summary, or Skipped if it is not Parquet."""
    place = entry.place
    expected = PARQUET_SUFFIX.search(place.name) is not None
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
        reader = _reader(footer)
        check_column_chunks(metadata := reader.metadata)
        fields = _fields(reader)
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        if groups and metadata.num_columns and groups[0].column(0).file_path:
            return Skipped(empty=False)  # a summary of other files, such as _metadata
        group_rows = array("q", [group.num_rows for group in groups])
        if min(group_rows, default=0) < 0:
            raise ValueError("its footer gives a negative number of rows")
        nulls = array("q", [_null_count(metadata, groups, field) for field in fields])
        return Footer(place, file.stamp, digest_of(footer), length, fields, group_rows, nulls)


def _fields(reader: pq.ParquetReader) -> tuple[Field, ...]:
    metadata = reader.metadata
    declared = declarations(metadata.metadata)
    fields, leaf = [], 0
    for field in reader.schema_arrow:
        leaves = range(leaf, leaf + _leaf_count(field.type))
        leaf = leaves.stop
        if not PANDAS_ROW_LABELS.fullmatch(field.name):
            stored = Field(
                field.name, field.type, leaves, declared.get(field.name, Declared()), id=_id(field)
            )
            fields.append(_as_declared(stored, metadata))
    # A column that has a dot in its name keeps it.
    taken = {each.name for each in fields}
    return (*fields, *(each for owner in fields for each in _struct_fields(owner) if each.name not in taken))


def _id(field: pa.Field) -> int | None:
    text = (field.metadata or {}).get(b"PARQUET:field_id", b"")
    return int(text) if text.isdigit() else None


def _struct_fields(owner: Field) -> Iterator[Field]:
    """At any depth."""
    leaf = owner.leaves.start
    for member in owner.type if pa.types.is_struct(owner.type) else ():
        leaves = range(leaf, leaf := leaf + _leaf_count(member.type))
        path = (*(owner.path or [owner.name]), member.name)
        yield (
            found := Field(
                ".".join(path), member.type, leaves, Declared(Role.FIELD), path=path, id=_id(member)
            )
        )
        yield from _struct_fields(found)


def _as_declared(field: Field, metadata: pq.FileMetaData) -> Field:
    """pyarrow restores only categories of text, and only zones that its own schema gives for INT64."""
    declared = field.declared
    if pa.types.is_timestamp(field.type):
        if declared.zone and find_zone(declared.zone):
            zoned = pa.timestamp(field.type.unit, declared.zone)
            field = replace(field, type=zoned, zone_in_metadata=field.type.tz is None)
        elif declared.zone:
            field = replace(field, caveat=f"is declared in the unknown zone {declared.zone!r}, so is in UTC")
        int96 = metadata.schema.column(field.leaves[0]).physical_type == "INT96"
        if int96 and _by_fastparquet(metadata) and declared.unit not in (None, "ns"):
            caveat = (
                f"was written by fastparquet as INT96 from the unit {declared.unit!r}, which it may take "
            )
            field = replace(
                field, caveat=caveat + "for nanoseconds. Check that its times are not all in 1970"
            )
    if declared.categorical and not pa.types.is_dictionary(field.type):
        field = replace(field, type=pa.dictionary(pa.int32(), field.type))
    return field


def _by_fastparquet(metadata: pq.FileMetaData) -> bool:
    return bool((metadata.created_by or "").startswith("fastparquet"))


def read_declared_order(place: Place, field: Field) -> tuple[Any, ...] | None:
    """See `Column.declared_order`. Writers list the levels in the first dictionary page, in their order."""
    # A file that cannot be read is reported when its rows are.
    with contextlib.suppress(DataError, StopIteration), place.reading(), OpenFile(place) as file:
        if is_text(getattr(field.type, "value_type", field.type)):
            leaves = list(field.leaves)
            reader = pq.ParquetFile(
                file.native or place.filesystem.open_input_file(place.path),
                read_dictionary=leaves,
                pre_buffer=False,
                buffer_size=_PEEK_BYTES,
            )
            groups = [n for n in range(reader.num_row_groups) if reader.metadata.row_group(n).num_rows]
            first = next(reader.reader.iter_batches(1, groups[:1], column_indices=leaves, use_threads=False))
            if len(levels := first.column(0).dictionary):
                return unsorted_levels(levels)
    return None if field.declared.ordered else ()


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
        # A file whose column is null throughout is never asked for it, so that claim must hold up.
        if count and (
            not 0 < count <= group.num_rows
            or not metadata.schema.column(leaf).max_definition_level
            or (count == group.num_rows and statistics is not None and statistics.has_min_max)
        ):
            return UNKNOWN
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
        check_column_chunks(metadata := parse(footer))
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        wanted = {name: pair for name, pair in request.wanted.items() if _sorted_by_value(pair[0], metadata)}
        return [
            {
                name: bounds
                for name, (field, held) in wanted.items()
                if (bounds := _bounds(_statistics(group, field.leaves[0], metadata.schema), field.type, held))
            }
            for group in groups
        ]


def _sorted_by_value(field: Field, metadata: pq.FileMetaData) -> bool:
    if pa.types.is_decimal(getattr(field.type, "value_type", field.type)):
        return _SORTS_DECIMALS.match(metadata.created_by or "") is not None
    # fastparquet gives the first and the last level of a categorical in their declared order.
    return not (field.declared.categorical and _by_fastparquet(metadata))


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
    """A bound in the terms of the batches: a number's nearest double, or a time rounded outward."""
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
