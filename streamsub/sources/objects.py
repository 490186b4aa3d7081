"""NumPy arrays of Python objects as Arrow columns."""

import datetime
import decimal
import numbers
from typing import Any

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.sources.decimals import EXACT_BELOW, decimal_type

# By what pandas infers of the values.
_TYPES = {"string": pa.string(), "bytes": pa.binary(), "boolean": pa.bool_(), "floating": pa.float64()}
_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)


def object_types(values: ndarray) -> tuple[list[pa.DataType], str]:
    """The Arrow types that the values have between them, if any; and pandas' word for them."""
    import pandas as pd

    found = pd.api.types.infer_dtype(values, skipna=True)
    if found in _TYPES:
        return [_TYPES[found]], found
    present = values[~pd.isna(values)]
    if not len(present):
        return [pa.null()], found
    found, classes = pd.api.types.infer_dtype(present), set(map(type, present))
    if found in _TYPES:
        return [_TYPES[found]], found
    if all(issubclass(one, _NUMBERS) for one in classes):
        return _number_types(present, found == "integer"), found
    if all(issubclass(one, datetime.date) for one in classes):
        return _time_types(present, classes), "naive and zoned time"
    return [pa.array(present[:1]).type] if found == "datetime64" else [], found


def _number_types(present: ndarray, integers: bool) -> list[pa.DataType]:
    if integers:
        low, high = int(present.min()), int(present.max())
        if low >= -(2**63) and high < 2**63:
            return [pa.int64()]
        if low >= 0 and high < 2**64:
            return [pa.uint64()]
    nearest = present.astype(np.float64)
    largest = np.abs(nearest).max()
    if largest < EXACT_BELOW:
        return [pa.float64()]
    whole = np.isfinite(largest) and all(value == int(value) for value in present)
    wide = decimal_type(len(str(int(largest))) + 1, 0) if whole else None
    return [pa.int64(), pa.float64()] if wide is None else [wide]


def _time_types(present: ndarray, classes: set[type]) -> list[pa.DataType]:
    if not any(issubclass(one, datetime.datetime) for one in classes):
        return [pa.date32()]
    if len({getattr(value, "tzinfo", None) is None for value in present}) > 1:
        return []
    zone = getattr(pa.array(present[:1]).type, "tz", None)
    fine = any(getattr(value, "nanosecond", 0) for value in present)
    return [pa.timestamp("ns" if fine else "us", zone)]


def convert_objects(values: ndarray, held: pa.DataType) -> pa.Array:
    """Numbers or times in this type. Arrow would take a type from the first value, and cut others to it."""
    import pandas as pd

    missing = np.ma.getmaskarray(values) | pd.isna(np.asarray(values))
    values = np.where(missing, np.array(None), values)
    if pa.types.is_floating(held):
        return pa.array(values.astype(np.float64), mask=missing)
    if pa.types.is_integer(held):
        return pa.array(values, held)
    convert = _as_datetime if pa.types.is_timestamp(held) else int
    return pa.array([None if value is None else convert(value) for value in values], held)


def _as_datetime(value: Any) -> Any:
    return datetime.datetime.combine(value, datetime.time()) if type(value) is datetime.date else value
