"""What a source's metadata says of it, ready for JSON."""

from typing import Any

from streamsub.sources.base import Source
from streamsub.sources.columns import type_name


def describe(source: Source) -> dict[str, Any]:
    """The size of the data and its columns. A column's `nulls` leaves out NaN, and is None if unknown.

    The warnings are those of a job that uses every column.
    """
    return {
        "data": source.label,
        "format": source.format,
        "files": source.files,
        "rows": source.rows,
        "chunks": len(source.chunks),
        "columns": [
            {
                "name": column.name,
                "type": type_name(column.type),
                "kind": column.kind.value,
                "nulls": column.nulls,
                "drift": column.drift,
                "problem": column.problem,
            }
            for column in source.columns.values()
        ],
        "groups": {name: list(members) for name, members in source.groups.items()},
        "warnings": [
            *source.warnings,
            *dict.fromkeys(text for column in source.columns.values() for text in column.caveats),
        ],
    }
