"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types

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
    """Compile for exactly these argument types.

    With one signature each, two processes that fill the cache at once write the same files.
    """

    def compile_(function: Callable[..., Any]) -> Any:
        try:
            return _njit(arguments, cache=True, nogil=True, fastmath=fastmath, **_OPTIONS)(function)
        except Exception:
            # No writable cache directory, or a damaged cache. A fault in the kernel is raised again here.
            return _njit(arguments, nogil=True, fastmath=fastmath, **_OPTIONS)(function)

    return compile_


def helper(function: Callable[..., Any]) -> Any:
    """A function that kernels of the same file call."""
    return _njit(fastmath=ORDERED, no_cpython_wrapper=True, **_OPTIONS)(function)
