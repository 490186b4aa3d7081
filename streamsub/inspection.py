"""Describing a data set. It stands apart from `api`, since it needs no kernel to be compiled."""

from contextlib import closing
from typing import Any, TypedDict

from streamsub.execution.executor import Threads
from streamsub.execution.resources import usable_cores
from streamsub.paths import check_inputs
from streamsub.sources import open_source
from streamsub.sources.columns import type_name


class ColumnDescription(TypedDict):
    name: str
    type: str
    kind: str
    nulls: int | None  # without NaN; None where the metadata does not say
    drift: str | None
    problem: str | None


class Description(TypedDict):
    data: str
    format: str
    files: int
    rows: int
    chunks: int
    columns: list[ColumnDescription]
    groups: dict[str, list[str]]
    warnings: list[str]  # those of a job that uses every column


def inspect(data: Any) -> Description:
    """A data set's files, rows and columns, with types, null counts and drift, from its metadata alone.

    Parameters
    ----------
    data
        Anything that `fit` reads.

    Examples
    --------
    >>> names = [column["name"] for column in streamsub.inspect("claims/")["columns"]]
    """
    check_inputs(data)
    with closing(Threads(usable_cores())) as threads:
        source = open_source(data, mapper=threads.map)
    columns = source.columns.values()
    return Description(
        data=source.label,
        format=source.format,
        files=source.files,
        rows=source.rows,
        chunks=len(source.chunks),
        columns=[
            ColumnDescription(
                name=each.name,
                type=type_name(each.type),
                kind=each.kind.value,
                nulls=each.nulls,
                drift=each.drift,
                problem=each.problem,
            )
            for each in columns
        ],
        groups={name: list(members) for name, members in source.groups.items()},
        warnings=[*source.warnings, *dict.fromkeys(text for each in columns for text in each.caveats)],
    )
