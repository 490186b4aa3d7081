"""A query's result, copied as it arrives and planned as one source."""

import contextlib
import dataclasses
import itertools
import logging
import time
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from streamsub.errors import DataError, StreamsubError
from streamsub.sources import memory, unsupported
from streamsub.sources.base import CHUNK_ROWS, Column, Kind, Source
from streamsub.sources.columns import full_batches, schema_of
from streamsub.sources.copies import CopiedPiece, Copies, Original, not_copied, rehearse_guess
from streamsub.sources.declarations import PANDAS_ROW_LABELS
from streamsub.sources.locations import Place, explain
from streamsub.sources.opening import Opening
from streamsub.sources.streams.queries import Query, adapter

_PIECE_VALUES = 2**22  # 32 MiB of doubles
_PIECES_IN_HAND = 4  # the room that must be left: the size of the whole is not known


def accepts(opening: Opening) -> bool:
    return adapter(opening.data) is not None and not unsupported.is_known(opening.data)


def plan(opening: Opening) -> Source:
    read = adapter(opening.data)
    assert read is not None
    with _failures(f"the {type(opening.data).__name__}"):
        query = read(opening.data)
    label, wanted, start = query.label, opening.wanted, time.monotonic()
    outline = memory.plan(Opening(query.empty), label)
    if query.typed:
        wanted.rehearse(outline)
    else:
        rehearse_guess(opening, outline)

    names = {name for name in outline.columns if name in wanted and not PANDAS_ROW_LABELS.fullmatch(name)}
    owners = {name[:stop] for name in names for stop, sign in enumerate(f"{name}.") if sign == "."}
    positions = [n for n, name in enumerate(query.names) if str(name) in owners] or [0]
    copier = _Copier(opening, query, names or {next(iter(outline.columns))})
    with _failures(label):
        query.run(positions, opening.options.threads or pa.cpu_count(), copier)
    pieces = [piece for _, own in sorted(copier.pieces.items()) for piece in own]
    if not pieces:
        return dataclasses.replace(outline, format="stream")
    rows = sum(piece.rows for piece in pieces)
    logging.getLogger("streamsub").info(
        f"copy: {rows:,} rows in {time.monotonic() - start:.2f} s", extra={"stage": "copy", "rows": rows}
    )

    columns = {
        name: each if each.problem or each.kind is Kind.OTHER else not_copied(name, label)
        for name, each in outline.columns.items()
        if not PANDAS_ROW_LABELS.fullmatch(name)
    }
    original = Original(Place(label, ""), "stream", {}, copier.folder, pieces)
    for name, copied in copier.copies.columns([original]).items():
        first = copier.first[name]
        columns[name] = dataclasses.replace(
            copied, drift=None, role=first.role, declared_order=first.declared_order, caveats=first.caveats
        )
    columns |= copier.refused
    return dataclasses.replace(copier.copies.source(label, "stream", columns), files=0)


@contextlib.contextmanager
def _failures(label: str) -> Iterator[None]:
    try:
        yield
    except (StreamsubError, MemoryError):
        raise
    except Exception as error:  # the query is the user's, and may raise anything
        raise DataError(f"Cannot read {label}: {explain(error)}.") from error


class _Copier:
    """The sink of a query."""

    def __init__(self, opening: Opening, query: Query, names: set[str]) -> None:
        self._label, self._names, self._kept = query.label, names, opening.wanted.kept
        self.copies = Copies(opening)
        self.folder = self.copies.new_folder("stream")
        self.pieces: dict[int, list[CopiedPiece]] = {}
        self.first: dict[str, Column] = {}
        self.refused: dict[str, Column] = {}

    def __call__(self, part: int, tables: Iterable[Any]) -> None:
        pieces = self.pieces[part] = []
        rows = min(CHUNK_ROWS, _PIECE_VALUES // len(self._names))
        batches = (batch for table in tables for batch in self._batches(table, rows))
        # Pieces of one length give a seed the same sample, however the library cuts its batches.
        for _, run in itertools.groupby(batches, lambda batch: batch.schema):
            for batch in full_batches(run, rows):
                self.copies.check_room(_PIECES_IN_HAND * batch.nbytes, self.folder)
                pieces.append(self.copies.write(pa.table(batch), self.folder, f"{part}-{len(pieces)}"))

    def _batches(self, table: Any, rows: int) -> Iterator[pa.RecordBatch]:
        source, columns = memory.plan(Opening(table), self._label), []
        for name, column in source.columns.items() if source.rows else ():
            if name in self._names and column.problem:
                self.refused[name] = column
            elif name in self._names:
                self.first.setdefault(name, column)
                if column.kind is not Kind.OTHER or self._kept is None or name in self._kept:
                    columns.append(_as_stored(column, source))
        for chunk in source.chunks:
            if columns:
                yield from chunk.batches(columns, rows)
            else:  # the rows are counted all the same
                name = next(each for each in source.columns if each in self._names)
                self.refused.setdefault(name, source.columns[name])
                yield pa.record_batch(
                    [pa.nulls(chunk.rows)], schema_of([Column(name, Kind.OTHER, pa.null())])
                )


def _as_stored(column: Column, source: Source) -> Column:
    """In a type that loses nothing of a key."""
    (stored,) = source.stored_types(column.name)
    if stored is not None and (pa.types.is_decimal(stored) or stored in (pa.binary(), pa.large_binary())):
        return dataclasses.replace(column, type=stored)
    return column.exactly()
