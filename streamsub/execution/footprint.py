"""The memory that the process holds, and handing back what a job has freed."""

import contextlib
import ctypes
import functools
import gc
import os
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa

from streamsub.errors import StreamsubError
from streamsub.sources.mappings import MAPPINGS

# A first job pages in code and fills caches, which the next one reuses: 15 to 30 MB, measured. Every
# job's budget has an allowance for that, and this must not be more than the allowance.
WARM_UP = 40 * 10**6
# Less growth than this is not worth a walk through the heaps, which takes some milliseconds.
_WORTH_RELEASING = 4 * 10**6
_USUAL_GROWTH = 200 * 10**6  # with the imports and the next step, it keeps a process under 500 MB
_SECONDS_TO_DOUBLE = 0.05  # no process doubles its memory so fast
# Together they fill one of glibc's 64 MiB heaps, and each is small enough to come from a heap.
_FILLER_BLOCKS, _FILLER_BYTES = 8, 8 * 2**20 - 2**16
# From macOS's sys/proc_info.h: the flavour of proc_pidinfo, and its 64-bit words. The second is resident.
_TASK_INFO, _TASK_INFO_WORDS = 4, 12


class Footprint:
    def __init__(self) -> None:
        self._released_at = 0  # the least that was resident since the last release
        self._cold: int | None = None  # resident before the first job
        self._warm_up = 0
        self._limit: int | None = None
        self._next_look = 0.0
        self._lock, self._jobs, self._pool = threading.Lock(), 0, pa.default_memory_pool()
        self._threads = 0  # started since a job last ended

    def count_thread(self) -> None:
        self._threads += 1

    def held(self) -> int:
        """The bytes that a job must count besides its own budget."""
        resident = self._settled()
        if self._cold is not None and resident - self._cold > 2 * WARM_UP:
            resident = self._release()  # what the caller freed within a heap has made no change to see
        # What has been freed since, such as an earlier result, was no warm-up.
        return resident - max(0, min(self._warm_up, resident - (self._cold or 0)))

    def end_read(self) -> None:
        """What a read freed in Arrow's allocator is of no use to NumPy's. Far from the limit, let it be."""
        if self._limit is None or (now := time.monotonic()) < self._next_look:
            return
        if 2 * _resident() > self._limit:
            self._settled()
        else:
            self._next_look = now + _SECONDS_TO_DOUBLE

    def change_step(self) -> None:
        """What the readers freed is of no use to the fit, nor the reverse. Each would come on top of it.

        In a job of usual size, most of what the heaps keep is used again, and faulting it in anew is slow.
        """
        MAPPINGS.release()
        resident = _resident()
        if resident - (self._cold or 0) > _USUAL_GROWTH or 2 * resident > (self._limit or 0):
            self._settled()

    @contextlib.contextmanager
    def job(self, limit: int | None) -> Iterator[None]:
        """However the block ends, the system gets back the memory that it no longer uses."""
        before, self._limit = self._settled(), limit
        self._cold = before if self._cold is None else min(self._cold, before)
        try:
            with self._one_allocator():
                yield
        except (StreamsubError, KeyboardInterrupt) as error:
            # A notebook keeps the last exception, and through its traceback the job's arrays and files.
            traceback.clear_frames(error.__traceback__)
            raise
        finally:
            threads, self._threads = self._threads, 0
            if threads and _has_glibc() and _resident() - before > _WORTH_RELEASING:
                _shrink_arenas(threads)
                self._release()
            if self._settled() - before > WARM_UP:
                gc.collect()
                self._release()
            self._warm_up = max(0, min(WARM_UP, self._warm_up + _resident() - before))

    @contextlib.contextmanager
    def _one_allocator(self) -> Iterator[None]:
        """While any job runs, Arrow shares NumPy's. Its own would keep 40 to 90 MB more, measured."""
        with self._lock:
            if not self._jobs:
                self._pool = pa.default_memory_pool()
                pa.set_memory_pool(pa.system_memory_pool())
            self._jobs += 1
        try:
            yield
        finally:
            with self._lock:
                self._jobs -= 1
                if not self._jobs:
                    pa.set_memory_pool(self._pool)

    def _settled(self) -> int:
        self._released_at = min(self._released_at, resident := _resident())
        return self._release() if resident - self._released_at > _WORTH_RELEASING else resident

    def _release(self) -> int:
        """Allocators keep freed memory for later, and until they give it up it counts as resident."""
        MAPPINGS.release()
        pa.default_memory_pool().release_unused()
        if _has_glibc():
            _libc().malloc_trim(0)
        self._released_at = _resident()
        return self._released_at


FOOTPRINT = Footprint()


def _shrink_arenas(count: int) -> None:
    """glibc gives each thread an arena, whose free end, about 10 MB here, malloc_trim leaves alone.

    It drops that end only once it is large. New threads inherit the arenas of those that have ended, so
    each of these makes one large with blocks that it never touches.
    """
    malloc = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_size_t)(("malloc", _libc()))
    together = threading.Barrier(count, timeout=1)

    def shrink() -> None:
        for block in [malloc(_FILLER_BYTES) for _ in range(_FILLER_BLOCKS)]:
            _libc().free(ctypes.c_void_p(block))
        together.wait()  # or the next thread would inherit the same arena

    # The system may have no more threads to give.
    with contextlib.suppress(RuntimeError), ThreadPoolExecutor(count) as pool:
        for _ in range(count):
            pool.submit(shrink)


def _has_glibc() -> bool:
    return sys.platform == "linux" and hasattr(_libc(), "malloc_trim")


def _resident() -> int:
    """0 where the system does not say."""
    if sys.platform == "darwin":
        info = (ctypes.c_uint64 * _TASK_INFO_WORDS)()
        _libc().proc_pidinfo(os.getpid(), _TASK_INFO, ctypes.c_uint64(0), info, ctypes.sizeof(info))
        return int(info[1])
    try:
        with open("/proc/self/statm", "rb", buffering=0) as file:
            return int(file.read(256).split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
