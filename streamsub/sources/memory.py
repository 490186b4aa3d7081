"""Tables that are already in memory or mapped into it. Rows are converted a batch at a time."""

import datetime
import functools
import hashlib
import pickle
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from streamsub.errors import DataError, UsageError
from streamsub.sources.arrays import arrow_type, common_length, member_names, split_columns, to_arrow
from streamsub.sources.base import CHUNK_ROWS, Column, Kind, Role, Source
from streamsub.sources.columns import (
    check_readable,
    classify,
    common_type,
    conform,
    make_batch,
    schema_of,
    spans,
    storage_of,
    zone_problem,
)
from streamsub.sources.decimals import EXACT_BELOW
from streamsub.sources.declarations import Declared, declarations, unsorted_levels
from streamsub.sources.libraries import is_a
from streamsub.sources.objects import convert_objects, object_types
from streamsub.sources.opening import Opening

LABEL = "the table in memory"

_CONVERSION_ERRORS = (pa.ArrowException, TypeError, ValueError, ArithmeticError)


def accepts(opening: Opening) -> bool:
    data = opening.data
    return (
        isinstance(data, pa.Table | pa.RecordBatch | Mapping)
        or (isinstance(data, np.ndarray) and data.dtype.names is not None)
        or is_a(data, "pandas", "DataFrame")
        or is_a(data, "polars", "DataFrame")
    )


def plan(opening: Opening, label: str = LABEL) -> Source:
    data, prune = opening.data, opening.prune
    arrays: dict[str, Any] = {}
    columns: dict[str, Column] = {}
    members: dict[str, tuple[str, int]] = {}
    groups: dict[str, tuple[str, ...]] = {}
    index = _named_index(data)
    declared = declarations(data.schema.metadata if isinstance(data, pa.Table | pa.RecordBatch) else None)
    for name, given in [*_items(data), *index.items()]:
        values = arrays[name] = _sliceable(name, given)
        names: tuple[str, ...] = (name,)
        if isinstance(values, np.ndarray) and values.ndim == 2:
            names = groups[name] = member_names(name, values.shape[1])
            members |= {member: (name, number) for number, member in enumerate(names)}
        column = _describe(name, values, Declared(Role.INDEX) if name in index else declared.get(name), label)
        for one in names:
            repeated = one in columns and f"Column {one!r} appears more than once in {label}. Rename one."
            columns[one] = replace(column, name=one, problem=repeated or column.problem)
    for name, values in [each for owner in arrays.items() for each in _struct_fields(*owner)]:
        if name not in columns:
            arrays[name], columns[name] = values, _describe(name, values, Declared(Role.FIELD), label)
    if not columns:
        raise DataError("The table has no columns. Check how it was built.")

    rows = common_length({name: len(values) for name, values in arrays.items()}, label)
    if prune:
        prune(columns)
    chunks = [MemoryChunk(arrays, members, a, a, b - a, label) for a, b in spans(rows, CHUNK_ROWS)]
    types = partial(_arrow_types, arrays)
    return Source(label, "memory", columns, chunks, 0, rows, groups, cheap_versions=False, stored_types=types)


def _struct_fields(name: str, values: Any) -> Iterator[tuple[str, Any]]:
    """At any depth. They share the struct's memory."""
    members: list[tuple[str, Any]] = []
    if is_a(values, "pandas.arrays", "ArrowExtensionArray"):
        values = values.__arrow_array__()
    if isinstance(values, pa.Array | pa.ChunkedArray) and pa.types.is_struct(values.type):
        members = list(zip((each.name for each in values.type), values.flatten(), strict=True))
    elif is_a(values, "polars", "Series") and str(values.dtype).startswith("Struct"):
        members = [(each, _sliceable(each, values.struct.field(each))) for each in values.struct.fields]
    for own, member in members:
        yield f"{name}.{own}", member
        yield from _struct_fields(f"{name}.{own}", member)


def _arrow_types(arrays: Mapping[str, Any], name: str) -> set[pa.DataType | None]:
    return {arrays[name].type if isinstance(arrays.get(name), pa.Array | pa.ChunkedArray) else None}


def _items(data: Any) -> list[tuple[str, Any]]:
    if isinstance(data, pa.Table | pa.RecordBatch):
        return list(zip(data.schema.names, data.columns, strict=True))
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names or ()]
    if is_a(data, "polars", "DataFrame"):
        return [(series.name, series) for series in data.get_columns()]
    return [(str(name), values) for name, values in data.items()]


def _named_index(data: Any) -> dict[str, Any]:
    """The levels of a DataFrame's index that have names of their own, which Parquet would store."""
    if not is_a(data, "pandas", "DataFrame"):
        return {}
    taken = set(map(str, data.columns))
    return {
        str(name): data.index.get_level_values(number)
        for number, name in enumerate(data.index.names)
        if name is not None and str(name) not in taken
    }


def _sliceable(name: str, values: Any) -> Any:
    """The values as something that `[start:stop]` takes a view of, by position."""
    if is_a(values, "polars", "Series"):
        # Arrow has no integers of 128 bits. Past 38 digits they are left, and refused if they are used.
        wide = str(values.dtype).endswith("Int128") and max(values.max() or 0, -(values.min() or 0)) < 10**38
        return values.cast(sys.modules["polars"].Decimal(38, 0)) if wide else values
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if is_a(values, "pandas", "Series") or is_a(values, "pandas", "Index"):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if is_a(values, "pandas.api.extensions", "ExtensionArray"):
        return values
    try:
        array = np.asanyarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
        # NumPy would spell NaN and numbers as text, and round large integers that lie beside NaN.
        if isinstance(values, list | tuple) and (
            array.dtype.kind in "US" or (array.dtype.kind == "f" and (np.abs(array) >= EXACT_BELOW).any())
        ):
            array = np.array(values, dtype=object)
    except ValueError:
        array = np.empty(())
    if array.ndim not in (1, 2):
        found = f"has {array.ndim} dimensions" if array.ndim else f"is a {type(values).__name__}"
        raise UsageError(f"{name!r} {found}. Each entry must be an array with one or two dimensions.")
    return array


def _describe(name: str, values: Any, declared: Declared | None, label: str) -> Column:
    declared = declared or Declared()
    types, found = _stored_types(values)
    if (unified := common_type(types) if types else None) is None:
        problem = f"Column {name!r} of {label} holds {found} values. Convert it to numbers or to text."
        return Column(name, Kind.OTHER, pa.null(), problem=problem, role=declared.role)
    kind, held = unified
    counted = isinstance(values, pa.Array | pa.ChunkedArray) and kind is not Kind.CATEGORY
    column = Column(
        name,
        kind,
        held,
        values.null_count if counted else None,
        zone_problem(name, held),
        storage=storage_of(types, held, f"whole numbers and fractions in {label}"),
        role=declared.role,
    )
    if pa.types.is_timestamp(held) and declared.zone not in (None, held.tz):
        caveat = (
            f"Column {name!r} has the type {held}, and is used so, though the table's pandas metadata gives "
            f"it the zone {declared.zone}. To use that zone, pass the table's to_pandas() or its file."
        )
        column = replace(column, caveats=(caveat,))
    if pa.types.is_dictionary(types[0]) and len(values):
        listed = types[0].ordered or declared.listed or hasattr(values, "categories")
        order = unsorted_levels(_to_arrow(values[:1]).dictionary) if listed else ()
        column = replace(column, declared_order=functools.partial(tuple, order))
    return column


def _stored_types(values: Any) -> tuple[list[pa.DataType], str]:
    """The Arrow types of the values, if they have any; and a word for them."""
    found = str(getattr(values, "dtype", ""))
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return [values.type], found
    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        return [] if (stored := arrow_type(values.dtype)) is None else [stored], found
    try:
        if isinstance(values, np.ndarray):
            return object_types(values.ravel())
        return [] if found == "Object" else [_to_arrow(values[:0]).type], found
    except _CONVERSION_ERRORS:
        return [], found


def _to_arrow(values: Any) -> pa.Array:
    if isinstance(values, np.ndarray):
        return to_arrow(values)
    if is_a(values, "polars", "Series"):
        values = values.to_arrow()
    elif not isinstance(values, pa.Array | pa.ChunkedArray):
        if hasattr(values, "categories"):  # as text, since Arrow has no type for mixed or interval levels
            levels = values.categories.infer_objects()
            plain = (levels.dtype.kind in "biufM" and not hasattr(levels, "left")) or (
                len(levels) and all(type(level) is datetime.date for level in levels)
            )
            dictionary = pa.array(levels) if plain else pa.array(list(map(str, levels)), pa.string())
            return pa.DictionaryArray.from_arrays(pa.array(values.codes, mask=values.codes < 0), dictionary)
        values = pa.array(values.to_dense() if hasattr(values, "to_dense") else values, from_pandas=True)
    if isinstance(values, pa.ChunkedArray):
        return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    return values


def _column(values: Any, held: pa.DataType) -> pa.Array:
    if isinstance(values, pa.ChunkedArray) and values.num_chunks > 1:
        # Converted first: narrow dictionary codes may not reach all the levels of several pieces.
        return pa.concat_arrays([conform(piece, held) for piece in values.chunks])
    objects = isinstance(values, np.ndarray) and values.dtype.kind == "O"
    if objects and (classify(held)[0] is Kind.NUMBER or pa.types.is_timestamp(held)):
        return convert_objects(values, held)
    return conform(_to_arrow(values), held)


def _detached(values: Any) -> Any:
    """A slice that pickles without the rest of its array."""
    if isinstance(values, np.ndarray):
        return values
    if isinstance(values, pa.ChunkedArray):
        return pa.chunked_array([pa.concat_arrays([piece]) for piece in values.chunks], values.type)
    try:
        return pa.concat_arrays([_to_arrow(values)])
    except _CONVERSION_ERRORS:  # a column with a problem, which is never read
        return pa.nulls(len(values))


@dataclass(frozen=True, eq=False)
class MemoryChunk:
    arrays: Mapping[str, Any] = field(repr=False)
    members: Mapping[str, tuple[str, int]] = field(repr=False)  # a 2-D array's columns
    offset: int  # of the first row in `arrays`
    first_row: int
    rows: int
    file: str

    @property
    def key(self) -> str:
        return f"memory#{self.first_row}"

    @property
    def version(self) -> str:
        """A hash of the rows, since memory has no time stamp. It costs a pass over them."""
        digest = hashlib.sha256()
        for name, values in self._own_rows().items():
            digest.update(name.encode())
            if isinstance(values, np.ndarray):
                raw = values.dtype.kind not in "OTV" and not np.ma.isMaskedArray(values)
                digest.update(values.dtype.str.encode())
                digest.update(values.tobytes() if raw else repr(values.tolist()).encode())
            else:
                digest.update(pickle.dumps(values))
        return digest.hexdigest()[:16]

    def reader_bytes(self, columns: Sequence[Column]) -> int:
        return 0

    def batches(
        self, columns: Sequence[Column], batch_rows: int, limit: int | None = None
    ) -> Iterator[pa.RecordBatch]:
        check_readable(columns)
        wanted = defaultdict(list)
        for column in columns:
            if column.name in self.members:
                wanted[self.members[column.name][0]].append(column.name)
        schema = schema_of(columns)
        for start, stop in spans(self.rows if limit is None else min(limit, self.rows), batch_rows):
            rows = slice(self.offset + start, self.offset + stop)
            split: dict[str, np.ndarray] = {}
            for group, names in wanted.items():
                indices = [self.members[name][1] for name in names]
                split.update(zip(names, split_columns(self.arrays[group][rows], indices), strict=True))
            arrays = []
            for column in columns:
                values = split[column.name] if column.name in split else self.arrays[column.name][rows]
                try:
                    arrays.append(_column(values, column.type))
                except _CONVERSION_ERRORS as error:
                    raise DataError(
                        f"Cannot read column {column.name!r} of {self.file}: {error}. Give its values one "
                        "type."
                    ) from error
            yield make_batch(arrays, schema, stop - start)

    def _own_rows(self) -> dict[str, Any]:
        rows = slice(self.offset, self.offset + self.rows)
        return {name: _detached(values[rows]) for name, values in self.arrays.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return MemoryChunk, (self._own_rows(), self.members, 0, self.first_row, self.rows, self.file)
