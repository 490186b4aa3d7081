"""Describing a data set. It stands apart from `api`, since it needs no kernel to be compiled."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any, Literal, TypedDict

from streamsub.execution.executor import Threads
from streamsub.execution.resources import usable_cores
from streamsub.execution.sourcing import opened
from streamsub.options.definitions import DATA_OPTIONS, parse_options
from streamsub.paths import check_inputs
from streamsub.sources.columns import type_name
from streamsub.sources.opening import Wanted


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


def inspect(
    data: Any,
    *,
    table_version: int | str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    na_values: str | Sequence[str | float] | None = None,
    text_columns: str | Sequence[str] | None = None,
    date_format: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    filesystem: Any = None,
) -> Description:
    """A data set's files, rows and columns, with types, null counts and drift.

    It reads metadata alone, but for CSV, queries and streams, which have none.

    Parameters
    ----------
    data
        Anything that `fit` reads. The other arguments are those of `fit` too.

    Examples
    --------
    >>> names = [column["name"] for column in streamsub.inspect("claims/")["columns"]]
    """
    options = parse_options({name: value for name, value in locals().items() if name in DATA_OPTIONS})
    check_inputs(data)
    with (
        closing(Threads(usable_cores())) as threads,
        opened(data, options, threads, wanted=Wanted(rows=False)) as source,
    ):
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
