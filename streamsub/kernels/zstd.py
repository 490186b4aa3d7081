"""Calling zstd from a kernel. Going back to Python for each page would make the threads take turns."""

import ctypes
import functools
import importlib.machinery
import importlib.util
from typing import Any

from llvmlite import ir
from numba import types

from streamsub.kernels.vectors import define

ZSTD_BLOCK = 1 << 17  # as much as must be decompressed for any of it


@functools.cache
def zstd_address() -> int:
    """Of ZSTD_decompress in Numcodecs, which Zarr needs too; or 0 where its build hides that.

    The library is loaded without its package, whose import takes as long as reading a million rows.
    """
    try:
        package: Any = importlib.util.find_spec("numcodecs")
        module: Any = importlib.machinery.PathFinder.find_spec("zstd", package.submodule_search_locations)
        return ctypes.cast(ctypes.CDLL(module.origin).ZSTD_decompress, ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


def call_zstd(address: int, target: int, room: int, source: int, size: int) -> int:
    """The bytes written, or a negative number for an error."""
    function = ctypes.CFUNCTYPE(ctypes.c_ssize_t, *[ctypes.c_size_t] * 4)(address)
    return int(function(target, room, source, size))


@define(call_zstd, (types.Integer,) * 5, lambda address, target, room, source, size: types.int64)
def _call_zstd(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    word = ir.IntType(64)
    return builder.call(
        builder.inttoptr(values[0], ir.FunctionType(word, [word] * 4).as_pointer()), values[1:]
    )
