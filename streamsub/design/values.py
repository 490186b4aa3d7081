"""Arrow columns as the NumPy arrays that kernels take."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

Level = Any  # str, int, float or bool
FLOAT_SIZES = {pa.float64(): 8, pa.float32(): 4}


class Coded(NamedTuple):
    """Categorical values. A label may be unused; a missing row has the code -1."""

    codes: ndarray
    labels: list[Level]


def numbers(array: pa.Array) -> ndarray:
    """Floats with NaN for null, without a copy where the column already is that."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_integer(array.type) and not array.null_count:
        return array.to_numpy().astype(np.float64)
    if array.type not in FLOAT_SIZES:
        array = array.cast(pa.float64(), safe=False)
    return array.to_numpy(zero_copy_only=False)


def coded(array: pa.Array) -> Coded:
    if pa.types.is_dictionary(array.type):
        if pa.types.is_string(array.type.value_type) and not array.dictionary.null_count:
            return _from_dictionary(array)
        array = array.dictionary_decode()
    if pa.types.is_temporal(array.type):
        array = array.cast(pa.string())
    elif pa.types.is_floating(array.type) or pa.types.is_decimal(array.type) or pa.types.is_null(array.type):
        # Adding zero turns -0.0 into 0.0; from_pandas turns NaN into null.
        array = pa.array(numbers(array) + 0.0, from_pandas=True)
    return _from_dictionary(pc.dictionary_encode(array))


def _from_dictionary(array: pa.DictionaryArray) -> Coded:
    indices = array.indices.fill_null(-1) if array.null_count else array.indices
    return Coded(indices.to_numpy().astype(np.int32, copy=False), array.dictionary.to_pylist())


def all_finite(values: ndarray) -> bool:
    """A quick test. It may say no for finite values so large that their squares overflow."""
    return bool(np.isfinite(values @ values))


def plain(table: pa.Table) -> pa.Table:
    """The table with dictionaries decoded, so that its rows can be picked and stored cheaply."""
    if not any(map(pa.types.is_dictionary, table.schema.types)):
        return table
    types = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in table.schema.types]
    return table.cast(pa.schema(zip(table.column_names, types, strict=True)))


def address(values: ndarray) -> tuple[int, int]:
    """Where contiguous floats lie, and their size: a row of the table that `kernels.packing` takes."""
    return values.__array_interface__["data"][0], values.itemsize
