"""What a writer says of its columns besides their types: an index, a categorical and its order, a zone."""

import base64
import functools
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from streamsub.sources.base import Role
from streamsub.sources.columns import classify, conform

PANDAS_ROW_LABELS = re.compile(r"__index_level_\d+__|__null_dask_index__")
# fastparquet gives an unnamed index the names that `reset_index` would.
_FASTPARQUET_ROW_LABELS = re.compile(r"index|level_\d+")


@dataclass(frozen=True, slots=True)
class Declared:
    role: Role = Role.DATA
    categorical: bool = False
    listed: bool = False  # its levels are listed in an order that the user chose
    ordered: bool = False  # and that order is a ranking
    zone: str | None = None
    unit: str | None = None  # of a timestamp, before it was written


def declarations(metadata: Mapping[bytes, bytes] | None) -> Mapping[str, Declared]:
    """By column name, from the metadata of a Parquet file or an Arrow table."""
    found = metadata or {}
    return _declarations(found.get(b"ARROW:schema", b""), found.get(b"pandas", b""), b"r" in found)


@functools.lru_cache(maxsize=4)
def _declarations(arrow: bytes, pandas: bytes, from_r: bool) -> dict[str, Declared]:
    try:
        found = _from_pandas(json.loads(pandas)) if pandas else {}
    except (ValueError, LookupError, TypeError, AttributeError):  # the columns can be read without it
        found = {}
    # Tools that change a table carry its pandas metadata along, so Arrow's word on a type is the later one.
    for field in pa.ipc.read_schema(pa.py_buffer(base64.b64decode(arrow))) if arrow else ():
        known, categorical = found.get(field.name, Declared()), pa.types.is_dictionary(field.type)
        ordered, values = categorical and field.type.ordered, field.type
        values = values.value_type if categorical else values
        listed = categorical and (known.listed or ordered or from_r)
        zone, unit = getattr(values, "tz", None), getattr(values, "unit", None)
        found[field.name] = Declared(known.role, categorical, listed, ordered, zone, unit)
    return found


def _from_pandas(described: Any) -> dict[str, Declared]:
    found = {}
    for column in described["columns"]:
        details, categorical = column.get("metadata") or {}, column["pandas_type"] == "categorical"
        unit = re.match(r"datetime64\[(\w+)", str(column.get("numpy_type")))
        found[column.get("field_name", column["name"])] = Declared(
            categorical=categorical,
            listed=categorical,
            ordered=bool(details.get("ordered")),
            zone=str(details["timezone"]) if details.get("timezone") else None,
            unit=unit[1] if unit else None,
        )
    by_fastparquet = (described.get("creator") or {}).get("library") == "fastparquet"
    for name in described["index_columns"]:
        if isinstance(name, str):  # a range is described, and not stored
            unnamed = PANDAS_ROW_LABELS.fullmatch(name) or (
                by_fastparquet and _FASTPARQUET_ROW_LABELS.fullmatch(name)
            )
            role = Role.ROW_LABELS if unnamed else Role.STORED_INDEX
            found[name] = replace(found.get(name, Declared()), role=role)
    return found


def unsorted_levels(levels: pa.Array) -> tuple[Any, ...]:
    """The levels as a model has them, or none if they are in sorted order."""
    import pyarrow.compute as pc

    held = classify(pa.dictionary(pa.int32(), levels.type))[1]
    levels = conform(levels, held).dictionary_decode().drop_null()
    if not pc.less(levels[1:], levels[:-1]).true_count:
        return ()
    return tuple((levels.cast(pa.string()) if pa.types.is_temporal(levels.type) else levels).to_pylist())
