"""A pyarrow Dataset of whole Parquet files, which are read where they lie."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from streamsub.sources.base import Role, Source
from streamsub.sources.columns import value_type_of
from streamsub.sources.connecting import store_of
from streamsub.sources.declarations import PANDAS_ROW_LABELS
from streamsub.sources.libraries import is_a
from streamsub.sources.locations import Place, is_url
from streamsub.sources.opening import Opening
from streamsub.sources.streams import planning as streams
from streamsub.sources.tables.planning import ListedTable, TableColumn, TableFile, plan_table


def accepts(opening: Opening) -> bool:
    data = opening.data
    return is_a(data, "pyarrow.dataset", "FileSystemDataset") and is_a(
        data.format, "pyarrow.dataset", "ParquetFileFormat"
    )


def plan(opening: Opening) -> Source:
    """A dataset that filters, casts or decrypts its files is scanned by pyarrow."""
    if (table := _table(opening.data)) is None:
        return streams.plan(opening)
    return plan_table(opening, table)


def _table(dataset: Any) -> ListedTable | None:
    import pyarrow.dataset as ds

    schema, filesystem = dataset.schema, dataset.filesystem
    # One that gives its files as buffers, or through a table's log, may hold more than their bytes say.
    if (
        filesystem is None
        or isinstance(filesystem, pa.fs.SubTreeFileSystem)
        or len(set(schema.names)) < len(schema)
    ):
        return None
    if isinstance(filesystem, pa.fs.PyFileSystem) and not hasattr(filesystem.handler, "fs"):
        return None
    store, files = store_of(filesystem), []
    with contextlib.suppress(ValueError, OSError, pa.ArrowException):  # the first if it has a filter
        top = os.path.dirname(os.path.commonprefix(dataset.files))  # noqa: RUF071
        while "=" in os.path.basename(top):
            top = os.path.dirname(top)
        for fragment in dataset.get_fragments():
            keys = ds.get_partition_keys(fragment.partition_expression)
            # Datasets can hold thousands of footers, so the fragment itself is not made to keep one.
            whole = dataset.format.make_fragment(fragment.path, filesystem)
            stored = {each.name: each.type for each in whole.physical_schema}
            if (
                any(stored.get(x.name, x.type) != x.type for x in schema)
                or fragment.num_row_groups != whole.num_row_groups
            ):
                return None
            url = (
                fragment.path
                if store is None or is_url(fragment.path)
                else f"{store.scheme}://{fragment.path}"
            )
            keys = {
                name: pa.scalar(value).cast(value_type_of(schema.field(name).type)).as_py()
                for name, value in keys.items()
                if name in schema.names
            }
            files.append(
                TableFile(
                    Place.of(url, store), fragment.path[len(top) :].lstrip("/"), whole.metadata.num_rows, keys
                )
            )
        if len({file.key for file in files}) == len(files):
            columns = [
                x
                for field in schema
                if not PANDAS_ROW_LABELS.fullmatch(field.name)
                for x in _columns(field.name, field.type, Role.DATA)
            ]
            roots = tuple(dict.fromkeys(file.place.resolved for file in files))
            return ListedTable("the pyarrow Dataset", "parquet", roots, columns, files)
    return None


def _columns(name: str, stored: pa.DataType, role: Role) -> Iterator[TableColumn]:
    yield TableColumn(name, stored, [name], role=role)
    for member in stored if pa.types.is_struct(stored) else ():
        yield from _columns(f"{name}.{member.name}", member.type, Role.FIELD)
