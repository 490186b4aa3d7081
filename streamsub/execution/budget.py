"""Keeping a job within its memory limit."""

import heapq
import math
from collections.abc import Callable, Sequence

from streamsub.errors import UsageError
from streamsub.execution.executor import Executor
from streamsub.execution.resources import resident_memory, usable_memory
from streamsub.sources import Column, Source

# Measured: what the libraries and allocators take on beyond the arrays that a job counts.
_OVERHEAD = 40 * 10**6
# Past the most, the disk is used however much memory is free, so that a job's memory does not grow.
_LEAST_ROOM, _MOST_ROOM, _ROOM_SHARE = 16 * 2**20, 512 * 2**20, 0.75
_CHUNKS_ASKED = 3  # asking may open a file, and the largest need the most
# A limit that is offered has room for the process to differ a little next time, and is a round number.
_HEADROOM, _STEP_MEGABYTES = 1.02, 10


class Budget:
    def __init__(self, limit: int | None) -> None:
        self._limit, self._fixed = limit or usable_memory() or math.inf, resident_memory() + _OVERHEAD

    def threads(self, need: Callable[[int], int], most: int) -> int:
        """The most threads whose need, in bytes, fits; 0 if one does not."""
        return next((count for count in range(most, 0, -1) if self._fixed + need(count) <= self._limit), 0)

    def room(self, executor: Executor, reading: int, summary: int, fixed: int) -> int:
        """For a pass whose results can go to disk: set the threads, and give the bytes to hold them in.

        A task needs `reading` bytes besides its summary, and two summaries wait for each thread.
        """

        def need(threads: int) -> int:
            return fixed + _LEAST_ROOM + threads * reading * executor.local + (2 * threads + 1) * summary

        if not (threads := self.threads(need, executor.threads)):
            raise self.refusal("job", need(1), "")
        executor.threads = threads
        return int(min(_MOST_ROOM, _LEAST_ROOM + _ROOM_SHARE * (self._limit - self._fixed - need(threads))))

    def refusal(self, job: str, need: int, advice: str) -> UsageError:
        least = math.ceil(_HEADROOM * (self._fixed + need) / 1e6 / _STEP_MEGABYTES) * _STEP_MEGABYTES
        has = f"{self._limit / 1e6:.0f}MB" if self._limit >= 1e6 else f"{self._limit:,} bytes"
        return UsageError(
            f"This {job} needs a memory limit of at least {least}MB, and has {has}. Raise the limit{advice}."
        )


def reader_bytes(source: Source, columns: Sequence[Column]) -> int:
    """What one thread holds to read these columns, besides the batches."""
    largest = heapq.nlargest(_CHUNKS_ASKED, source.chunks, lambda chunk: chunk.rows)
    return max((chunk.reader_bytes(columns) for chunk in largest), default=0)
