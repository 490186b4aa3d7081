"""The few Arrow types that batches hold, and how every stored type becomes one of them."""

import functools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from streamsub.errors import DataError
from streamsub.sources.base import Column, Kind, Storage
from streamsub.sources.decimals import decimal_type, nearest_doubles
from streamsub.sources.times import NANOSECONDS, counts, find_zone, tick

CATEGORY = pa.dictionary(pa.int32(), pa.string())
_ORDINARY = b"streamsub:ordinary"
_DOUBLE_DIGITS = 15  # decimals of up to so many digits have distinct doubles
_INTEGER_DIGITS = 20  # of the largest in 64 bits


@functools.lru_cache
def coded_type(values: pa.DataType) -> pa.DataType:
    return pa.dictionary(pa.int32(), values)


def is_text(stored: pa.DataType) -> bool:
    return _is_binary(stored) or stored in (pa.string(), pa.large_string(), pa.string_view())


def _is_binary(stored: pa.DataType) -> bool:
    return stored in (pa.binary(), pa.large_binary(), pa.binary_view())


def classify(stored: pa.DataType) -> tuple[Kind, pa.DataType]:
    """A stored type's kind, and the type that batches hold for it."""
    if pa.types.is_float16(stored):
        return Kind.NUMBER, pa.float32()
    if pa.types.is_floating(stored) or pa.types.is_integer(stored):
        return Kind.NUMBER, stored
    if pa.types.is_decimal(stored) or pa.types.is_null(stored):
        return Kind.NUMBER, pa.float64()
    if pa.types.is_boolean(stored):
        return Kind.BOOLEAN, stored
    if pa.types.is_dictionary(stored) and not pa.types.is_null(stored.value_type):
        kind, levels = classify(stored.value_type)
        if kind in (Kind.NUMBER, Kind.BOOLEAN, Kind.TIME):  # as text, 10 would sort before 2
            return Kind.CATEGORY, pa.dictionary(pa.int32(), levels)
    if pa.types.is_dictionary(stored) or is_text(stored):
        return Kind.CATEGORY, CATEGORY
    if pa.types.is_date(stored):
        return Kind.TIME, pa.date32()
    if pa.types.is_timestamp(stored):
        return Kind.TIME, stored
    if pa.types.is_run_end_encoded(stored):
        return classify(stored.value_type)
    return Kind.OTHER, stored


def common_type(stored: Collection[pa.DataType]) -> tuple[Kind, pa.DataType] | None:
    """What holds the values of all these types, or None if they mean different things."""
    classes = {classify(one) for one in stored}
    if len(classes) == 1:
        return classes.pop()
    kinds, types = {kind for kind, _ in classes}, [held for _, held in classes]
    if kinds <= {Kind.NUMBER, Kind.BOOLEAN}:
        types = [held for held in types if held != pa.bool_()]  # any number holds 0 and 1
        if all(map(pa.types.is_unsigned_integer, types)):
            return Kind.NUMBER, pa.uint64()
        whole = all(map(pa.types.is_integer, types)) and pa.uint64() not in types
        return Kind.NUMBER, pa.int64() if whole else pa.float64()
    if Kind.CATEGORY in kinds:
        levels = None if CATEGORY in types else common_type([value_type_of(held) for held in types])
        if levels is not None:
            return Kind.CATEGORY, pa.dictionary(pa.int32(), levels[1])
        return (Kind.CATEGORY, CATEGORY) if len(kinds) == 1 else None
    if kinds == {Kind.TIME}:
        zones = {getattr(held, "tz", None) for held in types}
        if len(zones) == 1 or None not in zones:
            # Nanoseconds would overflow on the far dates that coarser files may hold.
            return Kind.TIME, pa.timestamp("us", zones.pop() if len(zones) == 1 else "UTC")
    return None


def value_type_of(stored: pa.DataType) -> pa.DataType:
    encoded = pa.types.is_dictionary(stored) or pa.types.is_run_end_encoded(stored)
    return value_type_of(stored.value_type) if encoded else stored


def storage_of(stored: Collection[pa.DataType], held: pa.DataType, where: str) -> Storage:
    """What is lost when these types are read as `held`. `where` says which is where."""
    types, held = [value_type_of(one) for one in stored], value_type_of(held)
    if pa.types.is_timestamp(held):
        finer = any(pa.types.is_timestamp(one) and tick(one) < tick(held) for one in types)
        return Storage(exact=NANOSECONDS if finer else None)
    if not pa.types.is_floating(held):
        return Storage()
    floats = {one.bit_width for one in types if pa.types.is_floating(one)}
    decimals = [one for one in types if pa.types.is_decimal(one)]
    digits = [one.precision - one.scale for one in decimals]
    digits += [_INTEGER_DIGITS for one in types if one in (pa.int64(), pa.uint64())]
    scale = max([0, *(one.scale for one in decimals)])
    loses = max(digits, default=0) + scale > _DOUBLE_DIGITS
    exact = None
    # Products of short whole numbers may need all their digits too.
    if digits and not floats and (loses or not scale):
        others = [_INTEGER_DIGITS] * (len(decimals) < len(types))
        exact = decimal_type(max(digits + others), scale)
    return Storage(exact, where if loses and exact is None else None, tuple(sorted(floats - {64})))


def zone_problem(name: str, held: pa.DataType) -> str | None:
    zone = getattr(value_type_of(held), "tz", None)
    if zone and find_zone(zone) is None:
        return f"Column {name!r} has the time zone {zone!r}, which is not known here. Convert it to UTC."
    return None


def type_name(stored: pa.DataType) -> str:
    """A type as messages show it."""
    if pa.types.is_dictionary(stored):
        return "text" if is_text(stored.value_type) else f"categories of {type_name(stored.value_type)}"
    if pa.types.is_floating(stored):
        return f"float{stored.bit_width}"
    return "text" if is_text(stored) else "date" if pa.types.is_date(stored) else str(stored)


def conform(array: pa.Array, target: pa.DataType) -> pa.Array:
    """The same values in the type that batches hold, without a copy where they have it already."""
    if pa.types.is_run_end_encoded(array.type):
        import pyarrow.compute as pc

        array = pc.run_end_decode(array)
    if array.type != target and array.null_count == len(array):
        return pa.nulls(len(array), target)
    if pa.types.is_dictionary(target):
        return _as_category(array, target)
    if array.type == target:
        return array
    if pa.types.is_dictionary(array.type):
        return conform(array.dictionary, target).take(array.indices)
    if pa.types.is_temporal(array.type) or pa.types.is_temporal(target):
        return _as_time(array, target)
    if pa.types.is_decimal(array.type) and pa.types.is_floating(target):
        return nearest_doubles(array)
    if pa.types.is_boolean(array.type):
        array = array.cast(pa.int8())
    return array.cast(target, safe=not pa.types.is_floating(target))


def _as_time(array: pa.Array, target: pa.DataType) -> pa.Array:
    import pyarrow.compute as pc

    if target == NANOSECONDS:
        size = pa.scalar(tick(array.type), pa.decimal128(15, 0))
        return pc.multiply(counts(array).cast(pa.decimal128(19, 0)), size).cast(target)
    if array.type == NANOSECONDS:
        return pa.array([v if v is None else int(v) // tick(target) for v in array.to_pylist()], target)
    return array.cast(options=pc.CastOptions(target, allow_time_truncate=True))


def _as_category(array: pa.Array, target: pa.DataType) -> pa.DictionaryArray:
    if not pa.types.is_dictionary(array.type):
        if array.type in (pa.string_view(), pa.binary_view()):
            array = array.cast(pa.large_binary())
        elif target != CATEGORY:
            array = conform(array, target.value_type)
        array = array.dictionary_encode()
    levels = (
        _as_text(array.dictionary) if target == CATEGORY else conform(array.dictionary, target.value_type)
    )
    if levels.null_count:
        return levels.take(array.indices).dictionary_encode()
    if array.type == target and levels.equals(array.dictionary):
        return array
    return pa.DictionaryArray.from_arrays(array.indices.cast(pa.int32()), levels, safe=False)


def _as_text(values: pa.Array) -> pa.Array:
    try:
        text = values if values.type == pa.string() else values.cast(pa.string())
        text.validate(full=True)
    except pa.ArrowInvalid:
        # Escapes keep values distinct that a replacement character would merge.
        raw = values.cast(pa.large_binary()).to_pylist()
        return pa.array([v if v is None else v.decode(errors="backslashreplace") for v in raw], pa.string())
    except pa.ArrowNotImplementedError:
        return pa.array([v if v is None else str(v) for v in values.to_pylist()], pa.string())
    return text


def constant(value: object, target: pa.DataType, rows: int) -> pa.Array:
    """One value, repeated."""
    if value is None:
        return pa.nulls(rows, target)
    fine = getattr(value, "nanosecond", 0)  # which Arrow would not infer
    one = pa.array([value], pa.timestamp("ns", getattr(value, "tzinfo", None)) if fine else None)
    return conform(one, target).take(np.zeros(rows, np.int32))


def coded_constant(value: object, values: pa.DataType, rows: int) -> pa.Array:
    """The same as a dictionary."""
    buffers = [None, _zeros(1 << (4 * rows).bit_length())]
    return pa.DictionaryArray.from_buffers(coded_type(values), rows, buffers, _entry(value, values))


@functools.lru_cache(maxsize=1024, typed=True)
def _entry(value: object, values: pa.DataType) -> pa.Array:
    return conform(constant(value, coded_type(values), 1), values)


@functools.lru_cache(maxsize=4)
def _zeros(size: int) -> pa.Buffer:
    return pa.py_buffer(bytes(size))


def check_readable(columns: Iterable[Column]) -> None:
    for column in columns:
        if column.problem:
            raise DataError(column.problem)


def schema_of(columns: Sequence[Column]) -> pa.Schema:
    return pa.schema([(column.name, column.type) for column in columns])


def make_batch(arrays: Sequence[pa.Array], schema: pa.Schema, rows: int) -> pa.RecordBatch:
    """A batch that knows its length even when it has no columns, as for a model of the mean alone."""
    if arrays:
        return pa.RecordBatch.from_arrays(arrays, schema=schema)
    return pa.RecordBatch.from_arrays([pa.nulls(rows)], names=["rows"]).select([])


def named_batch(arrays: Mapping[str, pa.Array], rows: int, ordinary: Sequence[int] = ()) -> pa.RecordBatch:
    """With the addresses that `known_ordinary` is to give."""
    if not arrays:
        return make_batch([], pa.schema([]), rows)
    metadata = {_ORDINARY: np.array(ordinary, np.int64).tobytes()} if ordinary else None
    return pa.RecordBatch.from_arrays(list(arrays.values()), names=list(arrays), metadata=metadata)


def known_ordinary(batch: pa.RecordBatch) -> set[int]:
    """Where the floats start in which a decoder saw nothing NaN or huge. A copy, having another address, is
    not vouched for."""
    return set(np.frombuffer((batch.schema.metadata or {}).get(_ORDINARY, b""), np.int64).tolist())


def spans(rows: int, step: int) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of `step` rows."""
    return ((start, min(start + step, rows)) for start in range(0, rows, step))


def full_batches(pieces: Iterable[pa.RecordBatch], batch_rows: int) -> Iterator[pa.RecordBatch]:
    """The same rows in batches of exactly `batch_rows`, but for the last."""
    held: list[pa.RecordBatch] = []
    room = batch_rows
    for piece in pieces:
        while piece.num_rows >= room:
            held.append(piece if piece.num_rows == room else piece.slice(0, room))
            yield held[0] if len(held) == 1 else pa.concat_batches(held)
            piece, held, room = piece.slice(room), [], batch_rows
        if piece.num_rows:
            held.append(piece)
            room -= piece.num_rows
    if held:
        yield held[0] if len(held) == 1 else pa.concat_batches(held)
