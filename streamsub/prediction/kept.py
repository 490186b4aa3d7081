"""Columns that are copied from the input to the predictions."""

from dataclasses import replace

import pyarrow as pa

from streamsub.errors import DataError, UsageError, suggest
from streamsub.sources import Column, Source


def kept_column(name: str, source: Source) -> tuple[Column, pa.Field]:
    """The column to read, and the field that it is written as.

    A model takes decimals as floats and bytes as text, which would spoil a key. So where all files agree
    on a type, the column is read in that.
    """
    if name not in source.columns:
        raise UsageError(f"There is no column {name!r} to keep. {suggest(name, source.columns)}")
    column = source.columns[name]
    if column.problem:
        raise DataError(column.problem)
    types = source.stored_types(name)
    stored = types.pop() if len(types) == 1 else None
    if stored is not None and pa.types.is_dictionary(stored):
        if stored.value_type in (pa.string(), pa.large_string()):
            return column, pa.field(name, column.type)
        stored = stored.value_type
    # Arrow cannot filter views and runs, and not every version writes them.
    if (
        stored is None
        or stored in (pa.string_view(), pa.binary_view())
        or pa.types.is_run_end_encoded(stored)
    ):
        # Its type would merge large whole numbers. The model may need the exact one for times too.
        exact = column.exactly()
        whole = pa.types.is_floating(column.value_type) and getattr(exact.value_type, "scale", None) == 0
        return exact, pa.field(name, exact.value_type if whole else column.value_type)
    return replace(column, type=stored), pa.field(name, stored)
