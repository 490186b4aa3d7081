"""Reading a run of a Parquet file's row groups, in bounded memory."""

import contextlib
import functools
import itertools
import re
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.errors import DataError
from streamsub.sources import ranges
from streamsub.sources.base import CHUNK_ROWS, Column
from streamsub.sources.columns import (
    CATEGORY,
    check_readable,
    coded_constant,
    conform,
    constant,
    full_batches,
    is_text,
    make_batch,
    named_batch,
    schema_of,
    spans,
)
from streamsub.sources.files import OpenFile, changed
from streamsub.sources.locations import Place
from streamsub.sources.parquet import direct
from streamsub.sources.parquet.dictionary_pages import HEADER_BYTES, check_codes, first_page, lost_entries
from streamsub.sources.parquet.footer_check import check_column_chunks
from streamsub.sources.parquet.footers import DAMAGED, INT96_UNIT, TINY_BYTES, Field, digest_of, parse
from streamsub.sources.parquet.schemas import ColumnMap

# Pages larger than the buffer are read straight through it. Without one, pyarrow loads whole columns.
_BUFFER_BYTES = 64 * 1024
_PEEK_BUFFER_BYTES = 16 * 1024

# A dictionary page and a data page of the usual 1 MiB, each as stored and as decoded.
_COLUMN_READER_BYTES = 4 * 1024**2
_PARSED_FOOTER_GROWTH = 10
_CACHED_FOOTER_BYTES = 2 * 1024**2


class Arrays(NamedTuple):
    """So many rows of some columns."""

    rows: int
    by_name: dict[str, pa.Array]
    ordinary: Sequence[int] = ()  # as `named_batch` takes it


@dataclass(frozen=True, slots=True)
class ParquetPart:
    """One file as it was when the data set was planned."""

    place: Place
    key: str
    stamp: str
    digest: str
    footer_length: int
    layout: ColumnMap
    first_row: int = 0  # of a copy, in the file that it was made from
    version: str | None = None  # where the file's own stamp does not tell what its rows are


class _FooterCache:
    """The footers last used, so that a file's chunks do not each parse it again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._bytes = 0
        self._footers: OrderedDict[tuple[object, ...], tuple[pq.FileMetaData, int, dict[Any, Any]]] = (
            OrderedDict()
        )

    def get(self, part: ParquetPart, file: OpenFile) -> pq.FileMetaData:
        return self._entry(part, file)[0]

    def leaves(self, part: ParquetPart, file: OpenFile) -> dict[Any, direct.Leaf | None]:
        """Room for what a file's chunks find out about its columns."""
        return self._entry(part, file)[2]

    def _entry(self, part: ParquetPart, file: OpenFile) -> tuple[pq.FileMetaData, int, dict[Any, Any]]:
        key = (part.place.path, part.stamp, part.digest, file.touched)
        with self._lock:
            if key in self._footers:
                self._footers.move_to_end(key)
                return self._footers[key]
        footer = file.read(file.size - part.footer_length, part.footer_length)
        if digest_of(footer) != part.digest:
            raise changed(part.place)
        metadata = parse(footer)
        if file.size <= TINY_BYTES:  # the plan has checked the others
            check_column_chunks(metadata)
        _check_extent(metadata, part.layout, file.size - part.footer_length)
        with self._lock:
            self._bytes += 0 if key in self._footers else len(footer)
            self._footers[key] = entry = metadata, len(footer), dict[Any, Any]()
            # Two always stay, since threads work on both sides of the boundary between files.
            while len(self._footers) > 64 or (len(self._footers) > 2 and self._bytes > _CACHED_FOOTER_BYTES):
                self._bytes -= self._footers.popitem(last=False)[1][1]
        return entry


FOOTERS = _FooterCache()


def _check_extent(metadata: pq.FileMetaData, layout: ColumnMap, footer_start: int) -> None:
    """In a file that has lost bytes from its middle, both decoders would take the footer for values."""
    last = metadata.row_group(metadata.num_row_groups - 1)
    flat = (last.column(field.leaves[0]) for field in layout.fields.values() if not field.type.num_fields)
    if any(first_page(column) + column.total_compressed_size > footer_start for column in flat):
        raise OSError("it is shorter than its footer says")


def _decodes_to_codes(metadata: pq.FileMetaData, groups: Sequence[int], leaf: int) -> bool:
    """pyarrow cannot read delta-encoded text straight into a dictionary."""
    encodings = {name for group in groups for name in metadata.row_group(group).column(leaf).encodings}
    return not encodings & {"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"}


def _has_coded_text(stored: pa.DataType) -> bool:
    if pa.types.is_dictionary(stored):
        return is_text(stored.value_type)
    return any(_has_coded_text(stored.field(index).type) for index in range(stored.num_fields))


def _is_wide_delta(error: Exception, metadata: pq.FileMetaData) -> bool:
    by_duckdb = (metadata.created_by or "").startswith("DuckDB")
    return by_duckdb and re.search("Init(Header|Block) EOF|delta bit width", str(error)) is not None


def _within(piece: pa.RecordBatch, field: Field) -> pa.Array:
    """A field is null wherever its struct is."""
    owner, *inner = field.path or [field.name]
    array = piece.column(owner)
    for name in inner:
        array = array.flatten()[array.type.get_field_index(name)]
    return array


def _by_name(batch: pa.RecordBatch) -> Arrays:
    return Arrays(len(batch), dict(zip(batch.schema.names, batch.columns, strict=True)))


def _after(pieces: Iterator[pa.RecordBatch], skip: int) -> Iterator[pa.RecordBatch]:
    for piece in pieces:
        if skip < len(piece):
            yield piece.slice(skip) if skip > 0 else piece
        skip -= len(piece)


@dataclass(frozen=True, slots=True)
class ParquetChunk:
    part: ParquetPart
    first_group: int
    stop_group: int
    first_row: int
    rows: int
    skip: int = 0  # rows of its one group that come before it

    @property
    def key(self) -> str:
        return f"{self.part.key}#{self.first_row}"

    @property
    def version(self) -> str:
        part = self.part
        return f"{part.version or f'{part.stamp}-{part.digest}'}-{self.rows}"

    @property
    def file(self) -> str:
        return self.part.place.shown

    def reader_bytes(self, columns: Sequence[Column]) -> int:
        stored = sum(column.name in self.part.layout.fields for column in columns)
        held = stored * min(_COLUMN_READER_BYTES, _BUFFER_BYTES + 32 * self.rows)
        if not self.part.place.url and self.rows >= CHUNK_ROWS:
            with self.part.place.reading(DAMAGED), OpenFile(self.part.place) as file:
                wanted = [each for each in columns if each.name in self.part.layout.fields]
                numbers = self._own_fields(file, wanted, self.rows)
            # Our own decoder holds pages as decoded only.
            held -= len(numbers) * _COLUMN_READER_BYTES // 2
        if self.part.place.url:
            held += min(ranges.held_bytes(stored), 16 * stored * self.rows)
        return held + _PARSED_FOOTER_GROWTH * self.part.footer_length

    def batches(
        self, columns: Sequence[Column], batch_rows: int, limit: int | None = None
    ) -> Iterator[pa.RecordBatch]:
        check_readable(columns)
        rows = self.rows if limit is None else min(limit, self.rows)
        if rows <= 0:
            return
        batch_rows = min(batch_rows, rows)
        place, layout = self.part.place, self.part.layout
        stored = {column.name: column for column in columns if column.name in layout.fields}

        with place.reading(DAMAGED), OpenFile(place) as file:
            if file.stamp != self.part.stamp:
                raise changed(place)
            constants = {
                column.name: self.constant(column, batch_rows)
                for column in columns
                if column.name not in stored
            }
            remaining, scanned = rows, all(each.may_be_coded for each in columns)
            try:
                for count, arrays, ordinary in self._stored_batches(
                    file, list(stored.values()), batch_rows, rows
                ):
                    remaining -= count
                    # Checked before the last batch, since a caller need not ask for more after it.
                    if not remaining and file.current_stamp() != file.stamp:
                        raise changed(place)
                    arrays |= {name: array.slice(0, count) for name, array in constants.items()}
                    yield named_batch(
                        {each.name: arrays[each.name] for each in columns}, count, ordinary if scanned else ()
                    )
                    arrays.clear()
                if remaining:
                    raise OSError(f"it holds {remaining:,} fewer rows than its footer says")
            except (OSError, pa.ArrowException) as error:
                if file.current_stamp() != file.stamp:
                    raise changed(place) from None
                if _is_wide_delta(error, FOOTERS.get(self.part, file)):
                    raise DataError(
                        f"Cannot read {place.shown}: with PARQUET_VERSION v2, DuckDB can store 32-bit "
                        "integers as differences of more than 32 bits, which pyarrow does not decode. Write "
                        "it without that option, or with those columns as BIGINT."
                    ) from error
                raise

    def constant(self, column: Column, rows: int) -> pa.Array:
        """A column that the file does not store."""
        value = self.part.layout.constants[column.name]
        if value is None or not (column.may_be_coded or pa.types.is_dictionary(column.type)):
            return constant(value, column.type, rows)
        return coded_constant(value, column.value_type, rows)

    def decodes_directly(self, columns: Sequence[Column]) -> bool:
        stored = [each for each in columns if each.name in self.part.layout.fields]
        with self.part.place.reading(DAMAGED), OpenFile(self.part.place) as file:
            return len(self._own_fields(file, stored, self.rows)) == len(stored)

    def _own_fields(self, file: OpenFile, columns: Sequence[Column], rows: int) -> dict[Column, direct.Pages]:
        """The columns whose first rows our own decoder may take."""
        metadata = FOOTERS.get(self.part, file)
        described = list(map(metadata.row_group, self._groups(metadata, rows)))
        if self.part.place.url or max(each.num_rows for each in described) < direct.FEWEST_GROUP_ROWS:
            return {}
        found, known = {}, FOOTERS.leaves(self.part, file)
        for column in columns:
            if (key := (column.name, column.type, column.may_be_coded)) not in known:
                known[key] = direct.Leaf.of(metadata, self.part.layout.fields[column.name], column)
            if (leaf := known[key]) is not None and (pages := leaf.pages(described)) is not None:
                found[column] = pages
        return found

    def _by_pyarrow(
        self, file: OpenFile, columns: Sequence[Column], batch_rows: int, rows: int
    ) -> Iterator[Arrays]:
        in_file_order = sorted(columns, key=lambda each: self.part.layout.fields[each.name].leaves[0])
        pieces = self._decode(file, in_file_order, batch_rows, self.skip + rows)
        return map(_by_name, full_batches(_after(pieces, self.skip), batch_rows))

    def _stored_batches(
        self, file: OpenFile, columns: Sequence[Column], batch_rows: int, rows: int
    ) -> Iterator[Arrays]:
        """Our own decoder takes the columns that it can. Where it fails on one, pyarrow carries that on."""
        own = self._own_fields(file, columns, rows)
        others = [each for each in columns if each not in own] if len(own) < len(columns) else []
        streams = [self._by_pyarrow(file, others, batch_rows, rows)] if others or not own else []
        if not own:
            yield from streams[0]
            return
        span, failed = range(self.skip, self.skip + rows), set[Column]()
        decoder = direct.Decoder(file.descriptor(), own, span)
        for number, (start, stop) in enumerate(spans(rows, batch_rows)):
            arrays = dict(zip((each.name for each in own), decoder.next(stop - start), strict=True))
            for column in own:
                if arrays[column.name] is None and column not in failed:
                    failed.add(column)
                    streams.append(
                        itertools.islice(self._by_pyarrow(file, [column], batch_rows, rows), number, None)
                    )
            for count, more, _ in (next(stream, Arrays(0, {})) for stream in streams):
                if count != stop - start:
                    return
                arrays |= more
            yield Arrays(stop - start, arrays, decoder.ordinary)

    def _decode(
        self, file: OpenFile, columns: Sequence[Column], batch_rows: int, rows: int
    ) -> Iterator[pa.RecordBatch]:
        """The first rows of stored columns, in their final types but in pieces of any length."""
        metadata = FOOTERS.get(self.part, file)
        schema = schema_of(columns)
        if not columns:
            yield from (make_batch([], schema, stop - start) for start, stop in spans(rows, batch_rows))
            return
        fields = [self.part.layout.fields[column.name] for column in columns]
        leaves, nested = (
            sorted({leaf for field in fields for leaf in field.leaves}),
            any(f.path for f in fields),
        )
        categories = [
            f.leaves[0] for f, c in zip(fields, columns, strict=True) if c.type == CATEGORY and not f.path
        ]
        groups = self._groups(metadata, rows)
        coded = [leaf for leaf in categories if _decodes_to_codes(metadata, groups, leaf)]
        for piece in self._pieces(file, groups, leaves, coded, batch_rows, rows):
            if piece.num_rows > rows:
                piece = piece.slice(0, rows)
            rows -= piece.num_rows
            if categories or nested or piece.schema != schema:
                arrays = [_within(piece, field) for field in fields] if nested else piece.columns
                for array in arrays:
                    check_codes(array)
                arrays = [conform(a, c.type) for a, c in zip(arrays, columns, strict=True)]
                piece = make_batch(arrays, schema, piece.num_rows)
            yield piece
            if not rows:
                return

    def _pieces(
        self,
        file: OpenFile,
        groups: list[int],
        leaves: list[int],
        coded: list[int],
        batch_rows: int,
        rows: int,
    ) -> Iterator[pa.RecordBatch]:
        """What pyarrow decodes. The `coded` leaves come as codes until a dictionary has lost entries."""
        metadata = FOOTERS.get(self.part, file)
        described = [metadata.row_group(group) for group in groups]
        starts = itertools.accumulate((group.num_rows for group in described), initial=0)
        group_at = {row: index for index, row in zip(range(len(groups)), starts, strict=False)}
        pages = [{leaf: first_page(group.column(leaf)) for leaf in coded} for group in described]
        with contextlib.ExitStack() as stack:
            source: Any = file.native
            if self.part.place.url:
                blocks = ranges.plan_blocks(metadata, groups, leaves, rows)
                headers = [start for group in pages for start in group.values()]
                source = stack.enter_context(ranges.RangeReader(file, blocks, headers))
            reader = pq.ParquetFile(
                source,
                metadata=self._reader_metadata(file, set(leaves) - set(coded), len(groups)),
                read_dictionary=coded,
                pre_buffer=False,
                buffer_size=_PEEK_BUFFER_BYTES if rows < self.rows else _BUFFER_BYTES,
                coerce_int96_timestamp_unit=INT96_UNIT,
                page_checksum_verification=True,
            )
            header_at = (
                source.header_at if self.part.place.url else functools.partial(source.read_at, HEADER_BYTES)
            )
            row = 0
            # By position, because pyarrow takes a dot in a name for a path into a nested column.
            for piece in reader.reader.iter_batches(
                batch_rows, groups, column_indices=leaves, use_threads=False
            ):
                if coded and row in group_at:  # a new dictionary always starts a piece
                    shortened = {
                        leaf
                        for leaf, start in pages[group_at[row]].items()
                        if lost_entries(piece[metadata.schema.column(leaf).name], header_at(start))
                    }
                    if shortened:
                        break
                row += piece.num_rows
                yield piece
            else:
                return
        coded = [leaf for leaf in coded if leaf not in shortened]
        yield from self._pieces(file, groups[group_at[row] :], leaves, coded, batch_rows, rows - row)

    def _reader_metadata(self, file: OpenFile, uncoded: set[int], groups: int) -> pq.FileMetaData:
        """The footer, with the writer's Arrow schema hidden if it asks for codes that pyarrow cannot give.

        That is so for text that must be decoded plain, and within lists and structs across row groups.
        """
        types = (
            field.type for field in self.part.layout.fields.values() if uncoded.intersection(field.leaves)
        )
        if any(_has_coded_text(each) and (groups > 1 or not each.num_fields) for each in types):
            footer = file.read(file.size - self.part.footer_length, self.part.footer_length)
            return parse(footer.replace(b"ARROW:schema", b"arrow:hidden"))
        return FOOTERS.get(self.part, file)

    def _groups(self, metadata: pq.FileMetaData, rows: int) -> list[int]:
        """The row groups that hold the chunk's first rows."""
        groups = []
        for index in range(self.first_group, self.stop_group):
            if size := metadata.row_group(index).num_rows:
                groups.append(index)
                rows -= size
            if rows <= 0:
                break
        return groups
