"""Explicit SIMD vectors, and arrays at raw addresses, for kernels.

LLVM's vectoriser does not keep a block of sums in registers, which a matrix product needs to come near
the processor's peak. These few operations map onto LLVM's portable vector type; the Python bodies say
what they mean, and serve when the JIT is off. Positions count from the start of a contiguous array of
any shape, and are checked only under NUMBA_BOUNDSCHECK.
"""

import ctypes
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy import ndarray


def _has_avx512() -> bool:
    """Of the processor that Numba compiles for, which NUMBA_CPU_NAME and NUMBA_CPU_FEATURES can change."""
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    return "+avx512f" in (codegen.get_host_cpu_features() if features is None else features).split(",")


NARROW = 64 if _has_avx512() else 32  # bytes: one register
WIDE = 128  # several, so that sums do not wait for each other
SHORT = 16  # what a copy of a few bytes moves at once


def lanes_of(array: ndarray) -> int:
    return NARROW // array.itemsize


def load(array: ndarray, position: int) -> Any:
    return array.reshape(-1)[position : position + lanes_of(array)].copy()


def load_wide(array: ndarray, position: int) -> Any:
    return array.reshape(-1)[position : position + WIDE // array.itemsize].copy()


def load_short(array: ndarray, position: int) -> Any:
    return array.reshape(-1)[position : position + SHORT // array.itemsize].copy()


def gather(table: ndarray, places: ndarray, position: int) -> Any:
    """A vector of the table's entries, at the places from this position on."""
    return table[places.reshape(-1)[position : position + lanes_of(table)]]


def store(array: ndarray, position: int, vector: Any) -> None:
    array.reshape(-1)[position : position + len(vector)] = vector


def word_at(array: ndarray, position: int) -> int:
    """The eight bytes from this one on, as a signed little-endian number."""
    return int.from_bytes(array[position : position + 8].tobytes(), "little", signed=True)


def unpack_eight(page: ndarray, position: int, bits: int, out: ndarray, to: int) -> None:
    """Write the eight numbers of up to 16 bits that are packed from this byte on, lowest bits first."""
    packed = int.from_bytes(page[position : position + 16].tobytes(), "little")
    out[to : to + 8] = [packed >> bits * lane & (1 << bits) - 1 for lane in range(8)]


def unpack_long_eight(page: ndarray, position: int, bits: int, out: ndarray, to: int) -> None:
    """The same for up to 28 bits."""
    packed = int.from_bytes(page[position : position + 28].tobytes(), "little")
    out[to : to + 8] = [packed >> bits * lane & (1 << bits) - 1 for lane in range(8)]


def add_to_rows(planes: ndarray, column: int, sums: ndarray, rows: ndarray, span: int) -> None:
    """Add each of a vector's worth of columns, from this one, to the start of its row of `span` sums.

    There are as many planes as a vector has lanes.
    """
    for own in range(column, column + len(planes)):
        sums[rows[own] * span :][: len(planes)] += planes[:, own]


def zeros_like(vector: Any) -> Any:
    return np.zeros_like(vector)


def total(vector: Any) -> Any:
    return vector.sum()


def add_totals(array: ndarray, position: int, first: Any, second: Any, third: Any) -> None:
    """Add each vector's total to one of three consecutive doubles."""
    array.reshape(-1)[position : position + 3] += [first.sum(), second.sum(), third.sum()]


def prefetch(address: int) -> None:
    """A hint that this memory will be read soon. Any address is harmless."""


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype} x {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes)
        )


def define(function: Any, arguments: tuple[Any, ...], result: Callable[..., Any]) -> Callable[[Any], Any]:
    """`result` gives the type of the result from those of the arguments."""
    type_callable(function)(lambda context: result)
    return lower_builtin(function, *arguments)


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any, value: Any, count: int) -> Any:
    """A pointer to a value that starts at this position, and covers `count` of the array's items."""
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for item in (position, builder.add(position, position.type(count - 1))):
            cgutils.do_boundscheck(context, builder, item, array.nitems)
    start = builder.gep(array.data, [position])
    return builder.bitcast(start, context.get_value_type(value).as_pointer())


@define(lanes_of, (types.Array,), lambda array: types.intp)
def _lanes_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_constant(types.intp, NARROW * 8 // signature.args[0].dtype.bitwidth)


@define(load, (types.Array, types.Integer), lambda a, _: _Vector(a.dtype, NARROW * 8 // a.dtype.bitwidth))
@define(load_wide, (types.Array, types.Integer), lambda a, _: _Vector(a.dtype, WIDE * 8 // a.dtype.bitwidth))
@define(
    load_short, (types.Array, types.Integer), lambda a, _: _Vector(a.dtype, SHORT * 8 // a.dtype.bitwidth)
)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = signature.return_type
    address = _address(context, builder, signature.args[0], values[0], values[1], vector, vector.lanes)
    return builder.load(address, align=1, typ=context.get_value_type(vector))


@define(
    gather,
    (types.Array, types.Array, types.Integer),
    lambda table, places, position: _Vector(table.dtype, NARROW * 8 // table.dtype.bitwidth),
)
def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """By single loads: the gather instructions of many processors are slower."""
    (table, places, position), kinds, vector = values, signature.args, signature.return_type
    found, number = ir.Constant(context.get_value_type(vector), None), context.get_value_type(kinds[1].dtype)
    for lane in range(vector.lanes):
        at = builder.add(position, position.type(lane))
        place = builder.load(_address(context, builder, kinds[1], places, at, kinds[1].dtype, 1), typ=number)
        place = context.cast(builder, place, kinds[1].dtype, types.intp)
        address = _address(context, builder, kinds[0], table, place, vector.dtype, 1)
        entry = builder.load(address, typ=found.type.element)
        found = builder.insert_element(found, entry, ir.IntType(32)(lane))
    return found


@define(store, (types.Array, types.Integer, _Vector), lambda array, position, vector: types.none)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = signature.args[2]
    address = _address(context, builder, signature.args[0], values[0], values[1], vector, vector.lanes)
    builder.store(values[2], address, align=1)
    return context.get_dummy_value()


@define(word_at, (types.Array, types.Integer), lambda array, position: types.int64)
def _word_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = _address(context, builder, signature.args[0], values[0], values[1], types.int64, 8)
    return builder.load(address, align=1, typ=ir.IntType(64))


def _lanes(numbers: Iterable[int], bits: int = 32) -> Any:
    values = list(numbers)
    return ir.Constant(ir.VectorType(ir.IntType(bits), len(values)), values)


def _copies(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(
        ir.Constant(ir.VectorType(value.type, lanes), None), value, ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, _lanes([0] * lanes))


def _unpacking(in_a_word: int) -> Callable[..., Any]:
    """So many numbers must fit a word even where they start in the middle of a byte."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        page, position, bits, out, to = values
        word, found, parts = ir.IntType(64), _Vector(types.uint32, 8), []
        for first in range(0, 8, in_a_word):
            bit = builder.mul(bits, word(first))
            start = builder.add(position, builder.lshr(bit, word(3)))
            address = _address(context, builder, signature.args[0], page, start, types.int64, 8)
            own = builder.lshr(builder.load(address, align=1, typ=word), builder.and_(bit, word(7)))
            parts.append(_copies(builder, own, in_a_word))
        while len(parts) > 1:
            both = _lanes(range(2 * parts[0].type.count))
            parts = [builder.shuffle_vector(*parts[n : n + 2], both) for n in range(0, len(parts), 2)]
        shifts = builder.mul(_copies(builder, bits, 8), _lanes((n % in_a_word for n in range(8)), 64))
        mask = _copies(builder, builder.sub(builder.shl(word(1), bits), word(1)), 8)
        numbers = builder.and_(builder.lshr(parts[0], shifts), mask)
        address = _address(context, builder, signature.args[3], out, to, found, 8)
        builder.store(builder.trunc(numbers, context.get_value_type(found)), address, align=1)
        return context.get_dummy_value()

    return lower


for _unpack, _in_a_word in ((unpack_eight, 4), (unpack_long_eight, 2)):
    define(
        _unpack,
        (types.Array, types.Integer, types.Integer, types.Array, types.Integer),
        lambda page, position, bits, out, to: types.none,
    )(_unpacking(_in_a_word))


@define(
    add_to_rows,
    (types.Array, types.Integer, types.Array, types.Array, types.Integer),
    lambda planes, column, sums, rows, span: types.none,
)
def _add_to_rows(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The square is transposed in registers, by swapping the corners of ever larger blocks."""
    planes, column, sums, targets, span = values
    kinds, lanes, word = signature.args, NARROW // 8, ir.IntType(64)
    vector = _Vector(types.float64, lanes)
    kind = context.get_value_type(vector)
    length = cgutils.unpack_tuple(builder, context.make_array(kinds[0])(context, builder, planes).shape)[1]
    places = (builder.add(column, builder.mul(length, word(lane))) for lane in range(lanes))
    rows = [
        builder.load(_address(context, builder, kinds[0], planes, place, vector, lanes), align=1, typ=kind)
        for place in places
    ]
    for bit in (1 << step for step in range(lanes.bit_length() - 1)):
        rows = [
            builder.shuffle_vector(
                rows[n & ~bit],
                rows[n | bit],
                _lanes((m & ~bit | n & bit) + lanes * bool(m & bit) for m in range(lanes)),
            )
            for n in range(lanes)
        ]
    # All addresses come first, since a load may have to wait until every earlier store has its own.
    addresses = []
    for lane in range(lanes):
        own = _address(context, builder, kinds[3], targets, builder.add(column, word(lane)), types.int64, 1)
        place = builder.mul(builder.load(own, typ=word), span)
        addresses.append(_address(context, builder, kinds[2], sums, place, vector, lanes))
    for address, row in zip(addresses, rows, strict=True):
        builder.store(builder.fadd(builder.load(address, align=1, typ=kind), row), address, align=1)
    return context.get_dummy_value()


@define(zeros_like, (_Vector,), lambda vector: vector)
def _zeros_like(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return ir.Constant(values[0].type, None)


def _sum(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        sides = (_lanes(range(n, n + half)) for n in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, side) for side in sides))
    return builder.extract_element(vector, ir.IntType(32)(0))


@define(total, (_Vector,), lambda vector: vector.dtype)
def _total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _sum(builder, values[0])


def _fold_pair(builder: Any, first: Any, second: Any, span: int) -> Any:
    """Add the halves of each `span` lanes. The first vector's sums come before the second's."""
    low = [n for n in range(2 * first.type.count) if n % span < span // 2]
    halves = (builder.shuffle_vector(first, second, _lanes(n + step for n in low)) for step in (0, span // 2))
    return builder.fadd(*halves)


@define(add_totals, (types.Array, types.Integer, *[_Vector] * 3), lambda array, at, a, b, c: types.none)
def _add_totals(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The three are folded together, which takes half as many steps as one by one."""
    first, second, third = values[2:]
    lanes, three = first.type.count, ir.VectorType(ir.DoubleType(), 3)
    pairs = _fold_pair(builder, first, second, lanes), _fold_pair(builder, third, third, lanes)
    folded, span = _fold_pair(builder, *pairs, lanes // 2), lanes // 4
    while span > 1:
        folded, span = _fold_pair(builder, folded, folded, span), span // 2
    sums = builder.shuffle_vector(folded, folded, _lanes(range(3)))
    sums = sums if sums.type == three else builder.fpext(sums, three)
    start = _address(context, builder, signature.args[0], values[0], values[1], _Vector(types.float64, 3), 3)
    builder.store(builder.fadd(builder.load(start, align=1, typ=three), sums), start, align=1)
    return context.get_dummy_value()


@define(prefetch, (types.Integer,), lambda address: types.none)
def _prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    # To read, into the second cache level, as data.
    builder.call(function, [builder.inttoptr(values[0], pointer), flag(0), flag(2), flag(1)])
    return context.get_dummy_value()


def _of_second(left: Any, right: Any) -> Any:
    """A vector, or a number that stands for a vector of copies, on the left of a vector."""
    return right if isinstance(right, _Vector) and left in (right, right.dtype) else None


def _arithmetic(instruction: str) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = values
        if not isinstance(signature.args[0], _Vector):
            left = _copies(builder, left, right.type.count)
        if isinstance(signature.return_type.dtype, types.Integer):
            return getattr(builder, instruction)(left, right)
        return getattr(builder, f"f{instruction}")(left, right, flags=("contract",))

    return lower


for _operation, _instruction in ((operator.add, "add"), (operator.iadd, "add"), (operator.mul, "mul")):
    define(_operation, (_Vector, _Vector), _of_second)(_arithmetic(_instruction))
    lower_builtin(_operation, types.Float, _Vector)(_arithmetic(_instruction))


def doubles_at(address: int, count: int) -> ndarray:
    """The array that lies at an address."""
    return np.ctypeslib.as_array((ctypes.c_double * count).from_address(int(address)))


def singles_at(address: int, count: int) -> ndarray:
    return np.ctypeslib.as_array((ctypes.c_float * count).from_address(int(address)))


def bytes_at(address: int, count: int) -> ndarray:
    return np.ctypeslib.as_array((ctypes.c_uint8 * count).from_address(int(address)))


def ints_at(address: int, count: int) -> ndarray:
    return np.ctypeslib.as_array((ctypes.c_int32 * count).from_address(int(address)))


def longs_at(address: int, count: int) -> ndarray:
    return np.ctypeslib.as_array((ctypes.c_int64 * count).from_address(int(address)))


@define(bytes_at, (types.Integer, types.Integer), lambda address, count: types.uint8[::1])
@define(ints_at, (types.Integer, types.Integer), lambda address, count: types.int32[::1])
@define(longs_at, (types.Integer, types.Integer), lambda address, count: types.int64[::1])
@define(doubles_at, (types.Integer, types.Integer), lambda address, count: types.float64[::1])
@define(singles_at, (types.Integer, types.Integer), lambda address, count: types.float32[::1])
def _array_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.return_type
    array, size = (
        context.make_array(kind)(context, builder),
        context.get_constant(types.intp, kind.dtype.bitwidth // 8),
    )
    data = builder.inttoptr(values[0], array.data.type)
    context.populate_array(array, data=data, shape=[values[1]], strides=[size], itemsize=size, meminfo=None)
    return array._getvalue()
