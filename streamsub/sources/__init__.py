"""Parquet, Zarr and in-memory tables as planned chunks of Arrow columns."""

from collections.abc import Callable
from typing import Any

from streamsub.sources import memory, unsupported
from streamsub.sources.base import Bounds, Chunk, Column, Kind, Mapper, MayMatch, Prune, Source
from streamsub.sources.parquet import planning as parquet_planning
from streamsub.sources.zarr import group as zarr_group

__all__ = ["Bounds", "Chunk", "Column", "Kind", "Mapper", "MayMatch", "Prune", "Source", "open_source"]

# The first format that accepts the data plans it.
FORMATS: list[tuple[Callable[[Any], bool], Callable[[Any, Mapper, Prune | None], Source]]] = [
    (zarr_group.accepts, zarr_group.plan),
    (memory.accepts, memory.plan),
    (parquet_planning.accepts, parquet_planning.plan),
]


def open_source(data: Any, *, mapper: Mapper = map, prune: Prune | None = None) -> Source:
    """Plan a data set from its metadata, without reading any rows.

    `mapper` runs the check of access and the reads of Parquet footers. `prune` is called once with the
    unified columns, and rows that its test of bounds rules out are left out of the chunks.
    """
    for accepts, plan in () if unsupported.is_gridded(data) else FORMATS:
        if accepts(data):
            return plan(data, mapper, prune)
    raise unsupported.refusal(data)
