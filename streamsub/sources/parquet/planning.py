"""Parquet files and directories, planned as runs of row groups."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pyarrow as pa

from streamsub.sources.access import check_access
from streamsub.sources.base import CHUNK_ROWS, Bounds, Column, Kind, Mapper, Prune, Source, members
from streamsub.sources.discovery import Entry
from streamsub.sources.opening import Opening
from streamsub.sources.parquet.chunk import ParquetChunk, ParquetPart
from streamsub.sources.parquet.footers import BoundsRequest, Footer, Skimmer, Skipped, read_bounds, summarise
from streamsub.sources.parquet.listing import listed_values
from streamsub.sources.parquet.passed_over import (
    backup_warnings,
    nothing_to_read,
    passed_over_warnings,
    unread_data,
)
from streamsub.sources.parquet.regrouping import MANY_FILES, regroup
from streamsub.sources.parquet.schemas import ColumnMap, FileSchema, unify
from streamsub.sources.partitions import partition_texts
from streamsub.sources.ranges import REQUESTS_IN_FLIGHT

_FILES_PER_TASK = 64


def accepts(opening: Opening) -> bool:
    return opening.locations is not None


def plan(opening: Opening) -> Source:
    found = opening.listing
    parts, empty, skipped = read_footers(found.entries, opening.mapper)
    unread = unread_data(skipped, [entry.place for entry, _ in parts])
    if not parts:
        raise nothing_to_read(opening.label, found, unread, empty)
    warnings = passed_over_warnings(found, unread, empty) + backup_warnings([entry for entry, _ in parts])

    # Writers often give a file with no rows a schema that is stale, or has no types.
    filled = [(entry, footer) for entry, footer in parts if any(footer.group_rows)] or parts[:1]
    texts = functools.cache(partition_texts)
    columns, layouts = unify(
        [FileSchema(entry.place.shown, footer, texts(found.directory_of(entry))) for entry, footer in filled]
    )
    files = [
        (part_of(footer, entry.key, layout), footer.group_rows)
        for (entry, footer), layout in zip(filled, layouts, strict=True)
    ]
    source = source_of(opening, opening.label, "parquet", columns, files)
    return dataclasses.replace(
        source, files=len(parts), warnings=(*found.warnings, *warnings), roots=found.roots
    )


def part_of(
    footer: Footer, key: str, layout: ColumnMap, first_row: int = 0, version: str | None = None
) -> ParquetPart:
    return ParquetPart(
        footer.place, key, footer.stamp, footer.digest, footer.length, layout, first_row, version
    )


def source_of(
    opening: Opening,
    label: str,
    format: str,
    columns: Mapping[str, Column],
    files: Sequence[tuple[ParquetPart, Sequence[int]]],
) -> Source:
    """Each file comes with the rows of its groups."""
    prune = opening.prune
    kept = _kept_groups([file for file, _ in files], columns, opening.mapper, prune) if prune else {}
    chunks = [chunk for index, file in enumerate(files) for chunk in _chunks(*file, kept.get(index, True))]
    return Source(
        label,
        format,
        columns,
        chunks,
        len(files),
        sum(sum(groups) for _, groups in files),
        list_values=listed_values,
        stored_types=functools.partial(_stored_types, chunks),
        bounds_of=_chunk_bounds,
        regroup=regroup,
    )


def _stored_types(chunks: Sequence[ParquetChunk], name: str) -> set[pa.DataType | None]:
    """A partition key has none, and a file that lacks the column does not count."""
    return {
        layout.fields[name].type if name in layout.fields else None
        for layout in (chunk.part.layout for chunk in chunks)
        if name in layout.fields or layout.constants.get(name) is not None
    }


def _chunk_bounds(column: Column, chunks: Sequence[Any], mapper: Mapper) -> list[Bounds] | None:
    """See `Source.bounds_of`."""
    pieces: list[Any] = list(map(members, chunks))
    parts = {id(each.part): each.part for own in pieces for each in own}
    if not all(column.name in part.layout.fields for part in parts.values()):
        return None
    requests = [
        BoundsRequest(
            part.place,
            part.footer_length,
            part.digest,
            {column.name: (part.layout.fields[column.name], column.type)},
        )
        for part in parts.values()
    ]
    groups = dict(
        zip(parts, _map_files(mapper, functools.partial(_run_task, read_bounds), requests), strict=True)
    )
    found = []
    for own in pieces:
        known = [
            each for piece in own for each in groups[id(piece.part)][piece.first_group : piece.stop_group]
        ]
        if not all(known):
            return None
        ends = [each[column.name] for each in known]
        found.append(Bounds(min(each.low for each in ends), max(each.high for each in ends)))
    return found


def _summarise(entries: Sequence[Entry]) -> list[Any]:
    return _run_task(summarise, entries)


def _skim(entries: Sequence[Entry]) -> list[Any]:
    return _run_task(Skimmer(), entries)


def _run_task(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    if not items[0].place.url:
        return [function(item) for item in items]
    with ThreadPoolExecutor(REQUESTS_IN_FLIGHT) as pool:  # the wait is latency, not work
        return list(pool.map(function, items))


def _map_files(mapper: Mapper, task: Callable[[Any], list[Any]], items: Sequence[Any]) -> Iterator[Any]:
    """A task takes several files, since one footer is too little work to send to a worker."""
    remote = any(item.place.url for item in items)
    step = min(max(len(items) // 16, REQUESTS_IN_FLIGHT if remote else 1), _FILES_PER_TASK)
    tasks = [items[start : start + step] for start in range(0, len(items), step)]
    for results in mapper(task, tasks):
        yield from results


def read_footers(
    entries: Sequence[Entry], mapper: Mapper
) -> tuple[list[tuple[Entry, Footer]], list[str], list[Entry]]:
    """The Parquet files with their summaries, the names of parts of zero bytes, and the other files."""
    check_access(list(dict.fromkeys(entry.place for entry in (*entries[:1], *entries[-1:]))), mapper)
    parts, empty, skipped = [], [], []
    schemas: dict[Any, Any] = {}
    fields = None
    for entry, footer in zip(
        entries, _map_files(mapper, _skim if len(entries) >= MANY_FILES else _summarise, entries), strict=True
    ):
        if not isinstance(footer, Skipped):
            if footer.fields != fields:  # comparing Arrow types is far cheaper than hashing them
                fields = schemas.setdefault(footer.fields, footer.fields)
            parts.append((entry, dataclasses.replace(footer, fields=fields or ())))
        elif footer.empty:
            empty.append(entry.place.shown)
        else:
            skipped.append(entry)
    return parts, empty, skipped


def _kept_groups(
    files: Sequence[ParquetPart], columns: Mapping[str, Column], mapper: Mapper, prune: Prune
) -> dict[int, bool | list[bool]]:
    """By file, whether its rows may pass the filter: as a whole, or for each row group.

    The filter's columns are known only once all schemas are, so their statistics take a second look
    at the footers. Keeping every column's from the first would not fit in memory.
    """
    names, may_match = prune(columns)
    usable = [c for c in map(columns.get, names) if c and not c.problem and c.kind is not Kind.OTHER]
    kept: dict[int, bool | list[bool]] = {}
    pending, requests = [], []
    for index, file in enumerate(files if usable else ()):
        values = {column.name: file.layout.constants.get(column.name) for column in usable}
        known = {name: Bounds(value, value) for name, value in values.items() if value is not None}
        wanted = {
            c.name: (file.layout.fields[c.name], c.type) for c in usable if c.name in file.layout.fields
        }
        if known and not may_match(known):
            kept[index] = False
        elif wanted:
            pending.append((index, known))
            requests.append(BoundsRequest(file.place, file.footer_length, file.digest, wanted))
    for (index, known), groups in zip(
        pending, _map_files(mapper, functools.partial(_run_task, read_bounds), requests), strict=True
    ):
        kept[index] = [may_match(known | bounds) for bounds in groups]
    return kept


def _chunks(file: ParquetPart, group_rows: Sequence[int], kept: bool | list[bool]) -> Iterator[ParquetChunk]:
    start, first_row, rows = 0, file.first_row, 0
    for index, size in enumerate(group_rows):
        keep = kept if isinstance(kept, bool) else kept[index]
        if rows and (not keep or rows + size > CHUNK_ROWS):
            yield ParquetChunk(file, start, index, first_row, rows)
            start, first_row, rows = index, first_row + rows, 0
        if keep:
            rows += size
        else:
            start, first_row = index + 1, first_row + size
    if rows:
        yield ParquetChunk(file, start, len(group_rows), first_row, rows)
