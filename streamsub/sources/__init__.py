"""Files, tables and queries as planned chunks of Arrow columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

from streamsub.errors import UsageError
from streamsub.options.definitions import CSV_OPTIONS
from streamsub.sources import csv, memory, unsupported
from streamsub.sources.base import Bounds, Chunk, Column, Kind, Mapper, MayMatch, Prune, Source
from streamsub.sources.opening import Opening
from streamsub.sources.parquet import planning as parquet
from streamsub.sources.streams import planning as streams
from streamsub.sources.tables import dataset, delta, iceberg
from streamsub.sources.zarr import group as zarr

__all__ = ["Bounds", "Chunk", "Column", "Kind", "Mapper", "MayMatch", "Prune", "Source", "open_source"]


class SourceFormat(NamedTuple):
    accepts: Callable[[Opening], bool]
    plan: Callable[[Opening], Source]
    name: str = ""
    options: tuple[str, ...] = ()  # that no other data takes


# The first that accepts the data plans it.
FORMATS = [
    SourceFormat(zarr.accepts, zarr.plan),
    SourceFormat(memory.accepts, memory.plan),
    SourceFormat(delta.accepts, delta.plan, "Delta", ("table_version",)),
    SourceFormat(iceberg.accepts, iceberg.plan, "Iceberg", ("table_version",)),
    SourceFormat(dataset.accepts, dataset.plan),
    SourceFormat(streams.accepts, streams.plan),
    SourceFormat(csv.accepts, csv.plan, "CSV", CSV_OPTIONS),
    SourceFormat(parquet.accepts, parquet.plan),
]


def open_source(data: Any, **context: Any) -> Source:
    """Plan a data set, with the fields of `Opening`. Only a format that must be copied reads any rows."""
    opening = Opening(data, **context)
    for each in () if unsupported.is_gridded(data) else FORMATS:
        if each.accepts(opening):
            _refuse_idle_options(each, opening)
            return each.plan(opening)
    raise unsupported.refusal(data)


def _refuse_idle_options(chosen: SourceFormat, opening: Opening) -> None:
    for name in (name for each in FORMATS for name in each.options if name not in chosen.options):
        if getattr(opening.options, name) is not None:
            owners = " or ".join(each.name for each in FORMATS if name in each.options)
            raise UsageError(f"{name} is for {owners} data, which this is not. Leave it out.")
