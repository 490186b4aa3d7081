"""A table's files planned as Parquet, with the columns that the table declares and not those stored."""

import dataclasses
import decimal
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from streamsub.errors import DataError
from streamsub.sources.base import Bounds, Column, Kind, Role, Source
from streamsub.sources.columns import (
    classify,
    common_type,
    storage_of,
    type_name,
    value_type_of,
    zone_problem,
)
from streamsub.sources.discovery import Entry
from streamsub.sources.locations import Place
from streamsub.sources.opening import Opening
from streamsub.sources.parquet.footers import UNKNOWN, Field, Footer, digest_of, read_declared_order
from streamsub.sources.parquet.planning import part_of, read_footers, source_of
from streamsub.sources.parquet.schemas import ColumnMap
from streamsub.sources.tables.live import Deletions, without_deleted


@dataclass(frozen=True)
class TableColumn:
    """A column, or a field of a struct at any depth."""

    name: str
    type: pa.DataType
    stored_names: Sequence[str]  # what a file without ids may call it
    id: int | None = None
    default: Any = None  # its value in files from before it was added
    role: Role = Role.DATA


@dataclass(frozen=True)
class TableFile:
    place: Place
    key: str
    rows: int | None  # as the log has it, deleted ones included
    partition: Mapping[str, Any]  # by the names of the columns
    deletions: Deletions | None = None
    rough: Mapping[str, Any] = field(default_factory=dict)  # partition values for columns that it lacks


@dataclass(frozen=True)
class ListedTable:
    label: str
    format: str
    roots: tuple[str, ...]
    columns: Sequence[TableColumn]
    files: Sequence[TableFile]
    warnings: tuple[str, ...] = ()
    ignores_case: bool = False  # of the names in its files


@dataclass
class _Stored:
    """What the files have of one column."""

    types: dict[pa.DataType, Place] = field(default_factory=dict)  # each with a file that has it
    first: tuple[Place, Field] | None = None
    nulls: int | None = 0


def plan_table(opening: Opening, table: ListedTable) -> Source:
    declared = {each.name: each for each in table.columns}
    columns = {name: _column(each, _Stored()) for name, each in declared.items()}
    files = sorted(table.files, key=lambda each: each.key)
    partitions = {
        file.key: {name: _constant(value, columns[name]) for name, value in file.partition.items()}
        for file in files
    }
    if opening.prune is not None:
        may_match = opening.prune(columns)[1]
        files = [
            file
            for file in files
            if file.rows is None
            or may_match({name: Bounds(x, x) for name, x in partitions[file.key].items() if x is not None})
        ]
    stored, parts = {name: _Stored() for name in declared}, []
    located = functools.cache(lambda number: _locate(table, schemas[number]))
    footers = _footers(opening, files)
    schemas = {id(footer.fields): footer for footer in footers}
    wanted = [name for name in declared if name in opening.wanted]
    for file, footer in zip(files, footers, strict=True):
        positions = located(id(footer.fields))
        known = {name: x for name, x in file.rough.items() if name not in positions} | partitions[file.key]
        layout = _layout(footer, positions, known, declared, columns, stored)
        # A commit can give a name to another column, and leave every file as it is.
        meaning = [
            (name, getattr(layout.fields.get(name), "leaves", layout.constants.get(name))) for name in wanted
        ]
        version = f"{footer.stamp}-{footer.digest}-{digest_of(ascii(meaning).encode())}"
        parts.append((part_of(footer, file.key, layout, version=version), footer.group_rows))

    deletions = {file.key: file.deletions for file in files if file.deletions is not None}
    columns = {name: _column(each, stored[name], counted=not deletions) for name, each in declared.items()}
    source = without_deleted(source_of(opening, table.label, table.format, columns, parts), deletions)
    read = {file.key for file in files}
    pruned = sum((file.rows or 0) - len(file.deletions or ()) for file in table.files if file.key not in read)
    return dataclasses.replace(
        source, files=len(table.files), rows=source.rows + pruned, warnings=table.warnings, roots=table.roots
    )


def _footers(opening: Opening, files: Sequence[TableFile]) -> list[Footer]:
    entries = [Entry(file.place, file.key, True) for file in files]
    found = {entry.key: footer for entry, footer in read_footers(entries, opening.mapper)[0]}
    for file in files:
        if file.key not in found:
            raise DataError(f"{file.place.shown} is part of the table, and is empty or not Parquet.")
        if file.rows not in (None, rows := sum(found[file.key].group_rows)):
            raise DataError(f"{file.place.shown} has {rows:,} rows, and the table's log says {file.rows:,}.")
    return [found[file.key] for file in files]


def _locate(table: ListedTable, footer: Footer) -> dict[str, int]:
    """The position among a file's fields of each column that it has."""
    by_id = {each.id: n for n, each in enumerate(footer.fields) if each.id is not None}
    by_name = {each.name.casefold(): n for n, each in enumerate(footer.fields) if table.ignores_case}
    by_name |= {each.name: n for n, each in enumerate(footer.fields)}
    names, found = {name for column in table.columns for name in column.stored_names}, {}
    for column in table.columns:
        if by_id and column.id is not None:
            position = by_id.get(column.id)
        else:
            near = (
                by_name.get(x, by_name.get(x.casefold() if table.ignores_case else x))
                for x in column.stored_names
            )
            taken = names.difference(column.stored_names)
            position = next((n for n in near if n is not None and footer.fields[n].name not in taken), None)
        if position is not None:
            found[column.name] = position
    if not found and not by_id and any(footer.group_rows):
        raise DataError(f"{footer.place.shown} has none of the columns of {table.label}, by id or by name.")
    return found


def _layout(
    footer: Footer,
    positions: Mapping[str, int],
    partition: Mapping[str, Any],
    declared: Mapping[str, TableColumn],
    columns: Mapping[str, Column],
    stored: Mapping[str, _Stored],
) -> ColumnMap:
    """It adds what the file has to `stored`."""
    fields, constants, rows = {}, {}, sum(footer.group_rows)
    for name, own in stored.items():
        position = None if name in partition else positions.get(name)
        if position is None:
            constants[name] = (
                partition[name] if name in partition else _constant(declared[name].default, columns[name])
            )
            nulls = rows * (constants[name] is None)
        elif (nulls := footer.nulls[position]) == rows:
            constants[name] = None
        else:
            fields[name] = footer.fields[position]
            own.first = own.first or (footer.place, fields[name])
            own.types.setdefault(fields[name].type, footer.place)
        own.nulls = None if own.nulls is None or nulls == UNKNOWN else own.nulls + nulls
    return ColumnMap(fields, constants)


def _constant(value: Any, column: Column) -> Any:
    """As a filter compares it."""
    if isinstance(value, decimal.Decimal):
        return int(value) if value == int(value) and column.storage.exact else float(value)
    if isinstance(value, bytes) and column.kind is Kind.CATEGORY:
        return value.decode(errors="backslashreplace")
    return None if isinstance(value, float) and value != value else value


def _column(declared: TableColumn, stored: _Stored, counted: bool = False) -> Column:
    name, (kind, held) = declared.name, classify(declared.type)
    problem = zone_problem(name, held)
    for found, place in stored.types.items():
        fits = classify(value_type_of(found))[0] is classify(getattr(held, "value_type", held))[
            0
        ] or common_type([found, declared.type])
        if not fits or (kind is Kind.OTHER and _members(found) != _members(declared.type)):
            problem = (
                f"Column {name!r} is {type_name(found)} in {place.shown}, and the table says "
                f"{type_name(declared.type)}. Rewrite that file, or use the fields of a struct one by one."
            )
    types = {declared.type, *(each for each in stored.types if pa.types.is_floating(each))}
    column = Column(
        name,
        kind,
        held,
        stored.nulls if counted else None,
        problem,
        storage=storage_of(types, held, "of several types"),
        role=declared.role,
    )
    if pa.types.is_dictionary(declared.type) and stored.first and stored.first[1].declared.listed:
        column = dataclasses.replace(
            column, declared_order=functools.partial(read_declared_order, *stored.first)
        )
    if stored.first and stored.first[1].declared.role is Role.STORED_INDEX and declared.id is None:
        column = dataclasses.replace(column, role=Role.STORED_INDEX)
    return column


def _members(nested: pa.DataType) -> list[Any]:
    """The names within a type, which a cast would match its values by."""
    children = [nested.field(number) for number in range(nested.num_fields)]
    return [(each.name if pa.types.is_struct(nested) else "", _members(each.type)) for each in children]
