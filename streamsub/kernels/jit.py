"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types

# Without nnan and ninf: missing values and overflow must stay visible.
FASTMATH = {"nsz", "arcp", "contract", "reassoc"}
# For code whose order of operations is part of its meaning.
ORDERED = {"contract"}

_njit: Any = numba.njit


def given(dtype: types.Type, dimensions: int = 1) -> types.Array:
    """A contiguous array that the kernel only reads. Writable arrays are accepted too."""
    return types.Array(dtype, dimensions, "C", readonly=True)


def filled(dtype: types.Type, dimensions: int = 1) -> types.Array:
    """A contiguous array that the kernel writes."""
    return types.Array(dtype, dimensions, "C")


def kernel(*arguments: types.Type, fastmath: set[str] = FASTMATH) -> Callable[[Callable[..., Any]], Any]:
    """Compile for exactly these argument types.

    With one signature each, two processes that fill the cache at once write the same files.
    """

    def compile_(function: Callable[..., Any]) -> Any:
        options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
        try:
            return _njit(arguments, cache=True, **options)(function)
        except Exception:
            # No writable cache directory, or a damaged cache. A fault in the kernel is raised again here.
            return _njit(arguments, **options)(function)

    return compile_


def helper(fastmath: set[str] = FASTMATH) -> Callable[[Callable[..., Any]], Any]:
    """A function that kernels of the same file call."""
    return _njit(fastmath=fastmath, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
