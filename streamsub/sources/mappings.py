"""Memory for decoded batches, which is used again from one to the next.

The allocators would make all of a buffer resident through huge pages, and fault in fresh pages for every
batch.
"""

import contextlib
import mmap
import threading
import weakref
from collections.abc import Callable

import numpy as np

_Known = list[tuple[mmap.mmap, Callable[[], object]]]  # each with the array that was last made of it
_ROOM_TO_GROW = 2  # pages that are never touched cost nothing


class _Mappings:
    def __init__(self) -> None:
        self._lock, self._known = threading.Lock(), {False: _Known(), True: _Known()}

    def take(self, size: int, filled: bool = False) -> np.ndarray:
        """Bytes that nothing refers to any more, or new ones. Huge pages pay where they will be `filled`."""
        with self._lock:
            known = self._known[filled]
            free = [each for each in known if each[1]() is None]
            fitting = [each for each in free if size <= len(each[0])]
            for each in fitting[-1:] or free:
                known.remove(each)
            memory = fitting[-1][0] if fitting else mmap.mmap(-1, _ROOM_TO_GROW * size, mmap.MAP_PRIVATE)
            if filled and not fitting and hasattr(mmap, "MADV_HUGEPAGE"):
                with contextlib.suppress(OSError):
                    memory.madvise(mmap.MADV_HUGEPAGE)
            array = np.frombuffer(memory, np.uint8, size)
            known.append((memory, weakref.ref(array)))
        return array

    def release(self) -> None:
        """Those in use go when their arrays do."""
        with self._lock:
            for known in self._known.values():
                known.clear()


MAPPINGS = _Mappings()
