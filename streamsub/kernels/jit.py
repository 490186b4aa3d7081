"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types

from streamsub.kernels.cache import cache_for

# Multiplications may fuse with additions, and nothing else: NaN, infinity and the order of sums stay.
ORDERED = {"contract"}
# Sums may be reordered too, which a reduction needs to vectorise.
REORDERED = {"nsz", "contract", "reassoc"}

_njit: Any = numba.njit
# Kernels allocate nothing. Without reference counts they compile in half the time, and slices are free.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def given(dtype: types.Type, dimensions: int = 1) -> types.Array:
    """A contiguous array that the kernel only reads. Writable arrays are accepted too."""
    return types.Array(dtype, dimensions, "C", readonly=True)


def filled(dtype: types.Type, dimensions: int = 1) -> types.Array:
    """A contiguous array that the kernel writes."""
    return types.Array(dtype, dimensions, "C")


def kernel(*arguments: types.Type, fastmath: set[str] = ORDERED) -> Callable[[Callable[..., Any]], Any]:
    """Compile for exactly these argument types, or load what an earlier run compiled."""

    def compile_(function: Callable[..., Any]) -> Any:
        dispatcher = _njit(nogil=True, fastmath=fastmath, **_OPTIONS)(function)
        if dispatcher is not function:  # as it is when the JIT is off
            dispatcher._cache = cache_for(function)
            dispatcher.compile(arguments)
            dispatcher.disable_compile()
        return dispatcher

    return compile_


def helper(function: Callable[..., Any]) -> Any:
    """A function that kernels call."""
    return _njit(fastmath=ORDERED, no_cpython_wrapper=True, **_OPTIONS)(function)
