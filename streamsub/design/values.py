"""Arrow columns as the NumPy arrays that kernels take."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from streamsub.sources.decimals import nearest_doubles

Level = Any  # str, int, float or bool
FLOAT_SIZES = {pa.float64(): 8, pa.float32(): 4}
LARGEST = 1e100  # squares of larger values, summed over many rows, would overflow
_SMALL_RANGE = 256
_HEXADECIMAL = np.frombuffer(bytes(range(256)).hex().encode(), np.uint16)


class Coded(NamedTuple):
    """Categorical values. A label may be unused; a missing row has the code -1."""

    codes: ndarray
    labels: list[Level]


class Decoded:
    """A batch's columns for an expression. Numbers that came with a dictionary are decoded when asked for."""

    def __init__(self, arrays: Mapping[str, pa.Array], rows: int, coded: Collection[str] = ()) -> None:
        """The `coded` columns are categories, and stay so."""
        self._arrays, self._rows, self._coded = dict(arrays), rows, coded

    def __len__(self) -> int:
        return self._rows

    def column(self, name: str) -> pa.Array:
        if isinstance(array := self._arrays[name], pa.DictionaryArray) and name not in self._coded:
            self._arrays[name] = array.dictionary_decode()
        elif is_opaque(array.type):
            self._arrays[name] = _hexadecimal(getattr(array, "storage", array))
        return self._arrays[name]


def is_opaque(held: pa.DataType) -> bool:
    """Bytes of one length, such as a UUID. They can only identify."""
    return bool(pa.types.is_fixed_size_binary(getattr(held, "storage_type", held)))


def _hexadecimal(array: pa.Array) -> pa.Array:
    size = array.type.byte_width
    stored = np.frombuffer(array.buffers()[1] or b"", np.uint8, size * len(array), size * array.offset)
    buffers = [None, pa.py_buffer(_HEXADECIMAL.take(stored))]
    texts = (
        pa.Array.from_buffers(pa.binary(2 * size), len(array), buffers).cast(pa.binary()).view(pa.string())
    )
    return pc.if_else(array.is_valid(), texts, None) if array.null_count else texts


def nulls_of(array: pa.Array) -> ndarray:
    """Straight from the bitmap."""
    if (bitmap := array.buffers()[0]) is None:
        return np.full(len(array), array.null_count > 0)
    bits = np.unpackbits(
        ~np.frombuffer(bitmap, np.uint8)[array.offset // 8 : (array.offset + len(array)) // 8 + 1],
        bitorder="little",
    )
    return bits[array.offset % 8 :][: len(array)].view(bool)


def numbers(array: pa.Array) -> ndarray:
    """Floats with NaN for null, without a copy where the column already is that."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_integer(array.type) and not array.null_count:
        return array.to_numpy().astype(np.float64)
    if pa.types.is_decimal(array.type):
        array = nearest_doubles(array)
    elif array.type not in FLOAT_SIZES:
        array = array.cast(pa.float64(), safe=False)
    return array.to_numpy(zero_copy_only=False)


def missing(array: pa.Array) -> ndarray:
    """The rows that are null or NaN."""
    if pa.types.is_dictionary(array.type) and pa.types.is_floating(array.type.value_type):
        array = array.dictionary_decode()
    return array.is_null(nan_is_null=pa.types.is_floating(array.type)).to_numpy(zero_copy_only=False)


def coded(array: pa.Array) -> Coded:
    """The labels are the values as Python has them."""
    if pa.types.is_dictionary(array.type):
        if pa.types.is_string(array.type.value_type) and not array.dictionary.null_count:
            return _without_repeats(_from_dictionary(array))
        array = array.dictionary_decode()
    if pa.types.is_signed_integer(array.type) and len(array) and not array.null_count:
        # A small range of integers is its own dictionary, which saves hashing every row.
        values = array.to_numpy()
        if (highest := int(values.max())) - (lowest := int(values.min())) < _SMALL_RANGE and abs(
            lowest
        ) < 2**30:
            return Coded(
                np.subtract(values, lowest, dtype=np.int32, casting="unsafe"),
                list(range(lowest, highest + 1)),
            )
    if pa.types.is_floating(array.type) or pa.types.is_null(array.type):
        # Adding zero turns -0.0 into 0.0; from_pandas turns NaN into null.
        array = pa.array(numbers(array) + 0.0, from_pandas=True)
    return _from_dictionary(pc.dictionary_encode(array))


def _from_dictionary(array: pa.DictionaryArray) -> Coded:
    indices = array.indices.fill_null(-1) if array.null_count else array.indices
    return Coded(indices.to_numpy().astype(np.int32, copy=False), array.dictionary.to_pylist())


def _without_repeats(values: Coded) -> Coded:
    if len(set(values.labels)) == len(values.labels):
        return values
    table, labels = distinct(values.labels)
    return Coded(np.append(table, np.int32(-1)).take(values.codes), labels)


def distinct(labels: list[Level]) -> Coded:
    """Each label's position among those that differ."""
    known: dict[Level, int] = {}
    return Coded(np.array([known.setdefault(each, len(known)) for each in labels], np.int32), list(known))


def decoded(array: pa.Array) -> pa.Array:
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def undefined(values: ndarray | Coded) -> ndarray | None:
    """The rows without a value, if there may be any."""
    if isinstance(values, Coded):
        return values.codes < 0 if values.codes.min(initial=0) < 0 else None
    return None if all_finite(values) else ~np.isfinite(values)


def mixed(keys: ndarray) -> ndarray:
    """The first output of the SplitMix64 generator (Steele, Lea and Flood) from each of these seeds."""
    found = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        found ^= found >> np.uint64(shift)
        found *= np.uint64(factor)
    return found ^ found >> np.uint64(31)


def ordinary(values: ndarray) -> bool:
    return float(values @ values) < LARGEST**2


def all_finite(values: ndarray) -> bool:
    """A quick test. It may say no for finite values so large that their squares overflow."""
    return bool(np.isfinite(values @ values))


def plain(table: pa.Table) -> pa.Table:
    """The table with dictionaries decoded, so that its rows can be picked and stored cheaply."""
    if not any(map(pa.types.is_dictionary, table.schema.types)):
        return table
    columns = [
        column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
        for column in table.columns
    ]
    return pa.Table.from_arrays(columns, table.column_names)


def address(values: ndarray) -> tuple[int, int]:
    """Where contiguous floats lie, and their size: a row of the table that `kernels.packing` takes."""
    return values.__array_interface__["data"][0], values.itemsize
