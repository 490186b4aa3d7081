"""Chunks of a size that suits a task: huge row groups in parts, small ones in runs, tiny files in bundles."""

import hashlib
import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.sources.base import CHUNK_ROWS, LONG_CHUNK_ROWS, Chunk, Column
from streamsub.sources.columns import check_readable, conform, full_batches, make_batch, schema_of, spans
from streamsub.sources.files import local_stamp, stamped_size
from streamsub.sources.parquet.chunk import ParquetChunk
from streamsub.sources.parquet.footers import INT96_UNIT, digest_of, parse

# pyarrow's largest usual row group stays whole. Each part walks past the headers of all earlier pages, which
# with this many parts costs less than decoding its own.
_LARGEST_WHOLE, _MOST_PARTS = 1 << 21, 32
# A task costs about as much as a few thousand rows. With fewer such files than this, that does not show.
_TINY_ROWS, MANY_FILES = 4096, 512
_TINY_BYTES = 1 << 20  # a file that is read whole, whichever columns are wanted
_FILES_A_BUNDLE = 64  # on average
# From this many rows, data has a chunk for each of a scan's 32 groups even where chunks are that long.
_MANY_ROWS = 32 * LONG_CHUNK_ROWS


def regroup(chunks: Sequence[ParquetChunk], columns: Sequence[Column]) -> list[Chunk]:
    found: list[Chunk] = []
    many = sum(map(_is_tiny, chunks)) >= MANY_FILES
    if sum(each.rows for each in chunks) >= _MANY_ROWS:
        chunks = list(_joined(chunks))
    for tiny, run in itertools.groupby(chunks, lambda chunk: many and _is_tiny(chunk)):
        own = list(run)
        found += _bundles(own) if tiny else (part for chunk in own for part in _parts(chunk, columns))
    return found


def _joined(chunks: Sequence[ParquetChunk]) -> Iterator[ParquetChunk]:
    """Neighbours in a local file. A remote chunk's reader would hold more of it at once."""
    held = chunks[0]
    for chunk in chunks[1:]:
        follows = (
            chunk.part is held.part and chunk.first_group == held.stop_group and not chunk.part.place.url
        )
        if follows and held.rows + chunk.rows <= LONG_CHUNK_ROWS:
            held = replace(held, stop_group=chunk.stop_group, rows=held.rows + chunk.rows)
        else:
            yield held
            held = chunk
    yield held


def _is_tiny(chunk: ParquetChunk) -> bool:
    return (
        chunk.rows < _TINY_ROWS and not chunk.part.place.url and stamped_size(chunk.part.stamp) <= _TINY_BYTES
    )


def _parts(chunk: ParquetChunk, columns: Sequence[Column]) -> list[ParquetChunk]:
    """Only our own decoder can start in the middle of a row group."""
    if chunk.rows <= _LARGEST_WHOLE or not chunk.decodes_directly(columns):
        return [chunk]
    step = max(2 * CHUNK_ROWS, -(-chunk.rows // _MOST_PARTS))
    return [
        replace(chunk, skip=start, first_row=chunk.first_row + start, rows=stop - start)
        for start, stop in spans(chunk.rows, step)
    ]


def _bundles(chunks: Sequence[ParquetChunk]) -> Iterator["Bundle"]:
    """A file's name decides whether it starts one, so that new files leave the other bundles as they were."""
    held: list[ParquetChunk] = []
    for chunk in chunks:
        starts = hashlib.blake2b(os.fsencode(chunk.key), digest_size=1).digest()[0] % _FILES_A_BUNDLE == 0
        if held and (starts or len(held) >= 4 * _FILES_A_BUNDLE):
            yield Bundle(tuple(held), sum(each.rows for each in held))
            held = []
        held.append(chunk)
    yield Bundle(tuple(held), sum(each.rows for each in held))


@dataclass(frozen=True)
class Bundle:
    bundled: tuple[ParquetChunk, ...]
    rows: int

    @property
    def key(self) -> str:
        return self.bundled[0].key

    @property
    def version(self) -> str:
        return digest_of(ascii([(each.key, each.version) for each in self.bundled]).encode())

    @property
    def file(self) -> str:
        return self.bundled[0].file

    @property
    def first_row(self) -> int:
        return self.bundled[0].first_row

    def reader_bytes(self, columns: Sequence[Column]) -> int:
        return self.bundled[0].reader_bytes(columns) + _TINY_BYTES

    def batches(
        self, columns: Sequence[Column], batch_rows: int, limit: int | None = None
    ) -> Iterator[pa.RecordBatch]:
        check_readable(columns)
        columns = [replace(each, may_be_coded=False) for each in columns]  # so that all files give one type
        left = self.rows if limit is None else limit
        for batch in full_batches(self._pieces(columns, batch_rows, left), batch_rows):
            if left > 0:
                yield batch.slice(0, left)
            left -= len(batch)

    def _pieces(self, columns: Sequence[Column], batch_rows: int, rows: int) -> Iterator[pa.RecordBatch]:
        """Files with the same columns and constants are converted together."""
        starts = itertools.accumulate((each.rows for each in self.bundled), initial=0)
        wanted = [each for each, start in zip(self.bundled, starts, strict=False) if start < rows]
        for _, run in itertools.groupby(
            wanted, lambda each: (id(each.part.layout.fields), each.part.layout.constants)
        ):
            members = list(run)
            layout = members[0].part.layout
            fields = {each.name: layout.fields[each.name] for each in columns if each.name in layout.fields}
            leaves = sorted(leaf for field in fields.values() for leaf in field.leaves)
            # pyarrow can misread the codes of a dictionary, which `ParquetChunk` sees to.
            simple = fields and not any(
                pa.types.is_dictionary(each.type) or each.type.num_fields or each.path
                for each in fields.values()
            )
            tables = [_read_whole(each, leaves) for each in members] if simple else [None]
            if any(each is None for each in tables):
                yield from (batch for each in members for batch in each.batches(columns, batch_rows))
                continue
            table = pa.concat_tables(tables).combine_chunks()
            arrays = [
                conform(table[fields[each.name].name].chunk(0), each.type)
                if each.name in fields
                else members[0].constant(each, len(table))
                for each in columns
            ]
            yield make_batch(arrays, schema_of(columns), len(table))


def _read_whole(chunk: ParquetChunk, leaves: list[int]) -> pa.Table | None:
    """In the fewest calls. None if anything is amiss, which the usual way then explains."""
    part = chunk.part
    try:
        with open(part.place.path, "rb", buffering=0) as file:
            content = file.read(stamped_size(part.stamp))
            if (
                local_stamp(os.fstat(file.fileno())) != part.stamp
                or digest_of(content[-part.footer_length :]) != part.digest
            ):
                return None
        reader = pq.ParquetReader()
        reader.open(
            # Without the footer, which a file that has lost bytes would give as values.
            pa.BufferReader(content[: -part.footer_length]),
            metadata=parse(content[-part.footer_length :]),
            coerce_int96_timestamp_unit=INT96_UNIT,
            page_checksum_verification=True,
        )
        table = reader.read_row_groups(range(chunk.first_group, chunk.stop_group), leaves, use_threads=False)
    except (OSError, pa.ArrowException):
        return None
    return table if len(table) == chunk.rows else None
