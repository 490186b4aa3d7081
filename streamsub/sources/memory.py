"""Tables that are already in memory or mapped into it. Rows are converted a batch at a time."""

import hashlib
import pickle
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from streamsub.errors import DataError, UsageError
from streamsub.sources.arrays import arrow_type, common_length, member_names, split_columns, to_arrow
from streamsub.sources.base import CHUNK_ROWS, Column, Kind, Mapper, Prune, Source
from streamsub.sources.columns import check_readable, classify, conform, make_batch, schema_of, spans

LABEL = "the table in memory"

_CONVERSION_ERRORS = (pa.ArrowException, TypeError, ValueError, OverflowError)

# By what pandas infers of an array of Python objects.
_OBJECT_TYPES = {
    "string": pa.string(),
    "bytes": pa.binary(),
    "boolean": pa.bool_(),
    "integer": pa.int64(),
    "integer-na": pa.float64(),
    "floating": pa.float64(),
    "mixed-integer-float": pa.float64(),
    "decimal": pa.float64(),
    "empty": pa.null(),
    "date": pa.date32(),
}


def _is_a(data: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the caller has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name, ()))


def accepts(data: Any) -> bool:
    return (
        isinstance(data, pa.Table | pa.RecordBatch | Mapping)
        or (isinstance(data, np.ndarray) and data.dtype.names is not None)
        or _is_a(data, "pandas", "DataFrame")
        or _is_a(data, "polars", "DataFrame")
    )


def plan(data: Any, mapper: Mapper, prune: Prune | None) -> Source:
    arrays: dict[str, Any] = {}
    columns: dict[str, Column] = {}
    members: dict[str, tuple[str, int]] = {}
    groups: dict[str, tuple[str, ...]] = {}
    for name, given in _items(data):
        values = arrays[name] = _sliceable(name, given)
        names: tuple[str, ...] = (name,)
        if isinstance(values, np.ndarray) and values.ndim == 2:
            names = groups[name] = member_names(name, values.shape[1])
            members |= {member: (name, index) for index, member in enumerate(names)}
        kind, held, problem = _describe(name, values)
        nulls = values.null_count if isinstance(values, pa.Array | pa.ChunkedArray) else None
        for one in names:
            repeated = one in columns and f"Column {one!r} appears more than once in {LABEL}. Rename one."
            columns[one] = Column(
                one, kind, held, None if kind is Kind.CATEGORY else nulls, repeated or problem
            )
    if not columns:
        raise DataError("The table has no columns. Check how it was built.")

    rows = common_length({name: len(values) for name, values in arrays.items()}, LABEL)
    if prune:
        prune(columns)
    chunks = [MemoryChunk(arrays, members, a, a, b - a) for a, b in spans(rows, CHUNK_ROWS)]
    return Source(LABEL, "memory", columns, chunks, 0, rows, groups)


def _items(data: Any) -> list[tuple[str, Any]]:
    if isinstance(data, pa.Table | pa.RecordBatch):
        return list(zip(data.schema.names, data.columns, strict=True))
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names or ()]
    if _is_a(data, "polars", "DataFrame"):
        return [(series.name, series) for series in data.get_columns()]
    return [(str(name), values) for name, values in data.items()]


def _sliceable(name: str, values: Any) -> Any:
    """The values as something that `[start:stop]` takes a view of, by position."""
    if isinstance(values, pa.Array | pa.ChunkedArray) or _is_a(values, "polars", "Series"):
        return values
    if _is_a(values, "pandas", "Series") or _is_a(values, "pandas", "Index"):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if _is_a(values, "pandas.api.extensions", "ExtensionArray"):
        return values
    try:
        array = np.asanyarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
        if isinstance(values, list | tuple) and array.dtype.kind in "US":
            array = np.array(values, dtype=object)  # or NumPy would spell NaN and numbers as text
    except ValueError:
        array = np.empty(())
    if array.ndim not in (1, 2):
        found = f"has {array.ndim} dimensions" if array.ndim else f"is a {type(values).__name__}"
        raise UsageError(f"{name!r} {found}. Each entry must be an array with one or two dimensions.")
    return array


def _describe(name: str, values: Any) -> tuple[Kind, pa.DataType, str | None]:
    """A column's kind and type, and why it cannot be read if so."""
    stored: pa.DataType | None
    found = str(getattr(values, "dtype", ""))
    if isinstance(values, pa.Array | pa.ChunkedArray):
        stored = values.type
    elif isinstance(values, np.ndarray) and values.dtype.kind != "O":
        stored = arrow_type(values.dtype)
    else:
        try:
            if isinstance(values, np.ndarray):
                stored, found = _object_type(values.ravel())
            else:
                stored = None if found == "Object" else _to_arrow(values[:0]).type
        except _CONVERSION_ERRORS:
            stored = None
    if stored is None:
        problem = f"Column {name!r} of {LABEL} holds {found} values. Convert it to numbers or to text."
        return Kind.OTHER, pa.null(), problem
    return *classify(stored), None


def _object_type(values: np.ndarray) -> tuple[pa.DataType | None, str]:
    import pandas as pd

    found = pd.api.types.infer_dtype(values, skipna=True)
    if found not in _OBJECT_TYPES or found == "date":
        present = values[~pd.isna(values)]
        if found.startswith("datetime"):
            return pa.array(present[:1]).type, found
        found = pd.api.types.infer_dtype(present)
    return _OBJECT_TYPES.get(found), found


def _to_arrow(values: Any) -> pa.Array:
    if isinstance(values, np.ndarray):
        return to_arrow(values)
    if _is_a(values, "polars", "Series"):
        values = values.to_arrow()
    elif not isinstance(values, pa.Array | pa.ChunkedArray):
        if hasattr(values, "categories"):  # as text, since Arrow has no type for mixed or interval levels
            levels = values.categories.infer_objects()
            plain = levels.dtype.kind in "biufM" and not hasattr(levels, "left")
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

    @property
    def file(self) -> str:
        return LABEL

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
                        f"Cannot read column {column.name!r} of {LABEL}: {error}. Give its values one type."
                    ) from error
            yield make_batch(arrays, schema, stop - start)

    def _own_rows(self) -> dict[str, Any]:
        rows = slice(self.offset, self.offset + self.rows)
        return {name: _detached(values[rows]) for name, values in self.arrays.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return MemoryChunk, (self._own_rows(), self.members, 0, self.first_row, self.rows)
