"""Rows that a table's log has deleted, though their file still holds them."""

import hashlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamsub.sources.base import Chunk, Column, Source
from streamsub.sources.columns import full_batches
from streamsub.sources.parquet.chunk import ParquetChunk


class Deletions:
    """Of one file, in a bit for each row."""

    def __init__(self) -> None:
        self._bits = np.zeros(0, np.uint8)

    def add(self, rows: np.ndarray) -> None:
        if len(rows):
            self._bits = np.pad(self._bits, (0, max(0, int(rows.max()) // 8 + 1 - len(self._bits))))
            np.bitwise_or.at(self._bits, rows // 8, (128 >> rows % 8).astype(np.uint8))

    def among(self, start: int, rows: int) -> np.ndarray:
        own = np.unpackbits(self._bits[start // 8 : (start + rows) // 8 + 1])[start % 8 :][:rows]
        return np.pad(own, (0, rows - len(own))).astype(bool)

    def __len__(self) -> int:
        return int(np.count_nonzero(np.unpackbits(self._bits)))


@dataclass(frozen=True)
class LiveChunk:
    stored: ParquetChunk
    deleted: bytes  # a bit for each stored row
    rows: int

    @property
    def key(self) -> str:
        return self.stored.key

    @property
    def version(self) -> str:
        return f"{self.stored.version}-{hashlib.sha256(self.deleted).hexdigest()[:16]}"

    @property
    def file(self) -> str:
        return self.stored.file

    @property
    def first_row(self) -> int:
        return self.stored.first_row

    def reader_bytes(self, columns: Sequence[Column]) -> int:
        return self.stored.reader_bytes(columns) + 2 * self.stored.rows

    def batches(
        self, columns: Sequence[Column], batch_rows: int, limit: int | None = None
    ) -> Iterator[pa.RecordBatch]:
        live = np.unpackbits(np.frombuffer(self.deleted, np.uint8), count=self.stored.rows) == 0
        if limit is not None and limit < self.rows:
            live = live[: np.flatnonzero(live)[limit]]
        columns = [replace(each, may_be_coded=False) for each in columns]  # so that batches can be joined

        def filtered() -> Iterator[pa.RecordBatch]:
            start = 0
            for batch in self.stored.batches(columns, batch_rows, len(live)):
                own = live[start : (start := start + len(batch))]
                yield batch.filter(pa.array(own)) if columns else batch.slice(0, np.count_nonzero(own))

        return full_batches(filtered(), batch_rows)


def without_deleted(source: Source, deletions: Mapping[str, Deletions]) -> Source:
    """For a source of Parquet files, given by their keys. Metadata no longer describes the rows that stay."""
    if not deletions:
        return source
    chunks: list[Chunk] = []
    for chunk in source.chunks:
        assert isinstance(chunk, ParquetChunk)
        own = deletions.get(chunk.part.key)
        deleted = own.among(chunk.first_row, chunk.rows) if own is not None else np.zeros(0, bool)
        if not deleted.any():
            chunks.append(chunk)
        elif not deleted.all():
            chunks.append(LiveChunk(chunk, np.packbits(deleted).tobytes(), int(np.count_nonzero(~deleted))))

    def regroup(chunks: Any, columns: Sequence[Column]) -> list[Chunk]:
        assert source.regroup is not None
        runs = itertools.groupby(chunks, lambda each: isinstance(each, LiveChunk))
        return [each for live, run in runs for each in (run if live else source.regroup(list(run), columns))]

    rows = source.rows - sum(map(len, deletions.values()))
    return replace(source, chunks=chunks, rows=rows, regroup=regroup, list_values=None, bounds_of=None)
