"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock

from streamsub.kernels.cache import cache_for
from streamsub.kernels.notice import announce_compiling
from streamsub.kernels.pipelines import ApartCompiler, HelperCompiler, KernelCompiler

# Multiplications may fuse with additions, and nothing else: NaN, infinity and the order of sums stay.
ORDERED = {"contract"}
# Sums may be reordered too, which a reduction needs to vectorise.
REORDERED = {"nsz", "contract", "reassoc"}

_njit: Any = numba.njit
# Kernels allocate nothing. Without reference counts they compile in half the time, and slices are free.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_PENDING: dict[Any, tuple[types.Type, ...]] = {}
AWAITED: dict[Any, Any] = {}  # by kernel, another process that is compiling it


def given(dtype: types.Type, dimensions: int = 1) -> types.Array:
    """A contiguous array that the kernel only reads. Writable arrays are accepted too."""
    return types.Array(dtype, dimensions, "C", readonly=True)


def filled(dtype: types.Type, dimensions: int = 1) -> types.Array:
    """A contiguous array that the kernel writes."""
    return types.Array(dtype, dimensions, "C")


def kernel(
    *arguments: types.Type, fastmath: set[str] = ORDERED, brief: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """For exactly these argument types. The first call loads what an earlier run compiled, or else compiles,
    so that a job waits only for the kernels that it uses.

    A `brief` one keeps the interpreter's lock, since getting that back would take longer than the work.
    """

    def compile_(function: Callable[..., Any]) -> Any:
        dispatcher = _njit(nogil=not brief, fastmath=fastmath, pipeline_class=KernelCompiler, **_OPTIONS)(
            function
        )
        if dispatcher is not function:  # as it is when the JIT is off
            dispatcher._cache = cache_for(function)
            _PENDING[dispatcher] = arguments
            dispatcher._compile_for_args = lambda *_: compiled(dispatcher)
        return dispatcher

    return compile_


def missing_from_cache(dispatcher: Any) -> bool:
    """False also where there is no cache to put it in."""
    arguments = _PENDING.get(dispatcher)
    return arguments is not None and dispatcher._cache.lacks(arguments, dispatcher.targetctx)


def compiled(dispatcher: Any) -> Any:
    if (process := AWAITED.get(dispatcher)) is not None:
        announce_compiling(cached=True)
        process.wait()
    with global_compiler_lock:
        if dispatcher in _PENDING:
            dispatcher.compile(_PENDING[dispatcher])
            dispatcher.disable_compile()
            del _PENDING[dispatcher]
    return dispatcher


def compile_all() -> None:
    """Every kernel that has been imported."""
    for dispatcher in list(_PENDING):
        compiled(dispatcher)


def helper(function: Callable[..., Any], compiler: Any = HelperCompiler) -> Any:
    """A function that kernels call."""
    dispatcher = _njit(fastmath=ORDERED, no_cpython_wrapper=True, pipeline_class=compiler, **_OPTIONS)(
        function
    )
    if dispatcher is not function:
        # Numba would compile it again for each constant that it is called with.
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda given, named: template(
            tuple(map(types.unliteral, given)), named
        )
    return dispatcher


def apart(function: Callable[..., Any]) -> Any:
    """A helper with a long loop. Copied into a large kernel, it would have to share the registers."""
    return helper(function, ApartCompiler)
