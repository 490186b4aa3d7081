"""Where tasks run. The default is threads of our own."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

from streamsub.execution.footprint import FOOTPRINT

_running = threading.local()


class Executor(Protocol):
    local: bool  # tasks run in this process, and report their rows as they go
    threads: int  # how many tasks run at once in this process

    def map(
        self,
        function: Callable[[Any], Any],
        items: Iterable[Any],
        on_rows: Callable[[int], None] | None = None,
    ) -> Generator[Any, None, None]:
        """Results in the order of the items, which are taken only as there is room for them.

        The function and the items must be picklable.
        """

    def close(self) -> None: ...


class _CancelledError(Exception):
    pass


def checkpoint(rows: int) -> None:
    """Called by a task after each batch: reports progress, and ends a task that is no longer wanted."""
    watch = getattr(_running, "watch", None)
    if watch is not None:
        stop, on_rows = watch
        if stop.is_set():
            raise _CancelledError
        if on_rows is not None:
            on_rows(rows)


class Threads:
    local = True

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool: tuple[int, ThreadPoolExecutor] | None = None

    def map(
        self,
        function: Callable[[Any], Any],
        items: Iterable[Any],
        on_rows: Callable[[int], None] | None = None,
    ) -> Generator[Any, None, None]:
        stop = threading.Event()

        def run(item: Any) -> Any:
            _running.watch = (stop, on_rows)
            return function(item)

        if self._pool is None or self._pool[0] != self.threads:
            self.close()
            self._pool = (self.threads, ThreadPoolExecutor(self.threads, "streamsub", FOOTPRINT.count_thread))
        pending: deque[Future[Any]] = deque()
        try:
            for item in items:
                pending.append(self._pool[1].submit(run, item))
                if len(pending) > 2 * self.threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            stop.set()
            for future in pending:
                future.cancel()
            if on_rows is not None:
                FOOTPRINT.end_read()

    def close(self) -> None:
        if self._pool is not None:
            self._pool[1].shutdown(cancel_futures=True)
            self._pool = None
