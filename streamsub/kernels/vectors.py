"""Explicit SIMD vectors, and arrays at raw addresses, for kernels.

LLVM's vectoriser does not keep a block of sums in registers, which a matrix product needs to come near
the processor's peak. These few operations map onto LLVM's portable vector type; the Python bodies say
what they mean, and serve when the JIT is off. Positions count from the start of a contiguous array of
any shape, and are checked only under NUMBA_BOUNDSCHECK.
"""

import ctypes
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy import ndarray

NARROW = 32  # bytes: one AVX register
WIDE = 128  # four of them


def lanes_of(array: ndarray) -> int:
    return NARROW // array.itemsize


def load(array: ndarray, position: int) -> Any:
    return array.reshape(-1)[position : position + lanes_of(array)].copy()


def load_wide(array: ndarray, position: int) -> Any:
    return array.reshape(-1)[position : position + WIDE // array.itemsize].copy()


def store(array: ndarray, position: int, vector: Any) -> None:
    array.reshape(-1)[position : position + len(vector)] = vector


def word_at(array: ndarray, position: int) -> int:
    """The eight bytes from this one on, as a signed little-endian number."""
    return int.from_bytes(array[position : position + 8].tobytes(), "little", signed=True)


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


def _define(function: Any, arguments: tuple[Any, ...], result: Callable[..., Any]) -> Callable[[Any], Any]:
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


@_define(lanes_of, (types.Array,), lambda array: types.intp)
def _lanes_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_constant(types.intp, NARROW * 8 // signature.args[0].dtype.bitwidth)


@_define(load, (types.Array, types.Integer), lambda a, _: _Vector(a.dtype, NARROW * 8 // a.dtype.bitwidth))
@_define(load_wide, (types.Array, types.Integer), lambda a, _: _Vector(a.dtype, WIDE * 8 // a.dtype.bitwidth))
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = signature.return_type
    address = _address(context, builder, signature.args[0], values[0], values[1], vector, vector.lanes)
    return builder.load(address, align=1, typ=context.get_value_type(vector))


@_define(store, (types.Array, types.Integer, _Vector), lambda array, position, vector: types.none)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = signature.args[2]
    address = _address(context, builder, signature.args[0], values[0], values[1], vector, vector.lanes)
    builder.store(values[2], address, align=1)
    return context.get_dummy_value()


@_define(word_at, (types.Array, types.Integer), lambda array, position: types.int64)
def _word_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = _address(context, builder, signature.args[0], values[0], values[1], types.int64, 8)
    return builder.load(address, align=1, typ=ir.IntType(64))


@_define(zeros_like, (_Vector,), lambda vector: vector)
def _zeros_like(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return ir.Constant(values[0].type, None)


def _sum(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        sides = (
            ir.Constant(ir.VectorType(ir.IntType(32), half), list(range(n, n + half))) for n in (0, half)
        )
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, side) for side in sides))
    return builder.extract_element(vector, ir.IntType(32)(0))


@_define(total, (_Vector,), lambda vector: vector.dtype)
def _total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _sum(builder, values[0])


@_define(add_totals, (types.Array, types.Integer, *[_Vector] * 3), lambda array, at, a, b, c: types.none)
def _add_totals(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start = _address(context, builder, signature.args[0], values[0], values[1], types.float64, 3)
    for step, vector in enumerate(values[2:]):
        place = builder.gep(start, [ir.IntType(64)(step)])
        amount = context.cast(builder, _sum(builder, vector), signature.args[2].dtype, types.float64)
        builder.store(builder.fadd(builder.load(place, typ=ir.DoubleType()), amount), place)
    return context.get_dummy_value()


@_define(prefetch, (types.Integer,), lambda address: types.none)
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
            first = builder.insert_element(ir.Constant(right.type, None), left, ir.IntType(32)(0))
            everywhere = ir.Constant(ir.VectorType(ir.IntType(32), right.type.count), None)
            left = builder.shuffle_vector(first, first, everywhere)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    return lower


for _operation, _instruction in ((operator.add, "fadd"), (operator.iadd, "fadd"), (operator.mul, "fmul")):
    _define(_operation, (_Vector, _Vector), _of_second)(_arithmetic(_instruction))
    lower_builtin(_operation, types.Float, _Vector)(_arithmetic(_instruction))


def doubles_at(address: int, count: int) -> ndarray:
    """The array that lies at an address."""
    return np.ctypeslib.as_array((ctypes.c_double * count).from_address(int(address)))


def singles_at(address: int, count: int) -> ndarray:
    return np.ctypeslib.as_array((ctypes.c_float * count).from_address(int(address)))


@_define(doubles_at, (types.Integer, types.Integer), lambda address, count: types.float64[::1])
@_define(singles_at, (types.Integer, types.Integer), lambda address, count: types.float32[::1])
def _array_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.return_type
    array, size = (
        context.make_array(kind)(context, builder),
        context.get_constant(types.intp, kind.dtype.bitwidth // 8),
    )
    data = builder.inttoptr(values[0], array.data.type)
    context.populate_array(array, data=data, shape=[values[1]], strides=[size], itemsize=size, meminfo=None)
    return array._getvalue()
