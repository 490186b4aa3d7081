"""The executor that runs tasks on the workers of a Dask cluster."""

import asyncio
import concurrent.futures
import contextlib
import itertools
import pickle
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any

from streamsub._version import __version__
from streamsub.errors import DataError, StreamsubError, UsageError, listing
from streamsub.execution.batching import map_in_batches, pack
from streamsub.execution.connection import connected
from streamsub.execution.progress import log
from streamsub.execution.worker import installation
from streamsub.sources.access import AccessCheck

_SECONDS_BETWEEN_COUNTS = 2.0
# Long enough for a nanny or a job queue to replace the workers.
_SECONDS_WITHOUT_WORKERS = 60.0
_SECONDS_FOR_ABANDONED_TASKS = 30.0
_INSTALL = f"Install streamsub {__version__} on every worker, and restart them."
_RESUME = "With --state, the next run continues from where this one stopped."


class Cluster:
    local = False

    def __init__(self, scheduler: str | None, client: Any, threads: int) -> None:
        self.threads = threads
        self.slots = 1
        self._name, self._numbers = f"streamsub-{uuid.uuid4().hex}", itertools.count()
        self._uncollected: dict[Any, Any] = {}
        self._counted = self._staffed = time.monotonic()
        with contextlib.ExitStack() as stack:
            self._client = stack.enter_context(connected(scheduler, client, threads))
            workers = self._count_workers()
            self._check_installations()
            log.info(f"Running on {workers:,} Dask worker(s) with {self.slots:,} thread(s) in all.")
            self._stack = stack.pop_all()

    def map(
        self,
        function: Callable[[Any], Any],
        items: Iterable[Any],
        on_rows: Callable[[int], None] | None = None,
    ) -> Generator[Any, None, None]:
        if isinstance(function, AccessCheck):
            return (self._on_every_worker(function, item) for item in items)
        return map_in_batches(self, function, items)

    def close(self) -> None:
        with self._stack, contextlib.suppress(StreamsubError):
            if self._uncollected and self._client.status == "running":
                self._await_abandoned_tasks()

    def submit(self, batch: bytes) -> Any:
        # Dask would otherwise derive the key from the contents, and reorder tasks sent close together.
        key = (self._name, next(self._numbers))
        with self._explaining_losses():
            future = self._client.submit(_sealed(batch), key=key, pure=False, fifo_timeout="0ms")
        self._uncollected[key] = future
        return future

    def collect(self, futures: Sequence[Any]) -> list[bytes]:
        async def gather() -> Any:
            return await self._client.gather(list(futures), asynchronous=True)

        with self._explaining_losses():
            # Dask waits for ever on a cluster that has lost all its workers, so this thread keeps watch.
            gathering = asyncio.run_coroutine_threadsafe(gather(), self._client.loop.asyncio_loop)
            try:
                while not concurrent.futures.wait([gathering], _SECONDS_BETWEEN_COUNTS).done:
                    self._count_workers()
                replies = gathering.result()
            finally:
                gathering.cancel()
        for future in futures:
            del self._uncollected[future.key]
        if time.monotonic() - self._counted > _SECONDS_BETWEEN_COUNTS:
            self._count_workers()
        for reply in replies:
            if isinstance(reply, str):
                raise UsageError(f"A Dask worker that joined during the job {reply}. {_INSTALL}")
        return replies

    def _await_abandoned_tasks(self) -> None:
        """Dask cannot stop a running task, and one may be writing where the caller is about to clean up."""
        keys = set(self._uncollected)
        while self._uncollected:
            self._uncollected.popitem()[1].release()

        def holds_any(dask_worker: Any) -> bool:
            return not keys.isdisjoint(dask_worker.state.tasks)

        deadline = time.monotonic() + _SECONDS_FOR_ABANDONED_TASKS
        with self._explaining_losses():
            while time.monotonic() < deadline:
                if True not in self._client.run(holds_any, on_error="ignore").values():
                    return
                time.sleep(0.05)

    def _count_workers(self) -> int:
        with self._explaining_losses():
            threads = self._client.nthreads()
        self._counted = time.monotonic()
        if threads:
            self.slots, self._staffed = sum(threads.values()), self._counted
        elif self._counted - self._staffed > _SECONDS_WITHOUT_WORKERS:
            raise DataError(
                f"The Dask cluster lost all its workers, and none came in {_SECONDS_WITHOUT_WORKERS:.0f} "
                f"seconds. See their logs for why. {_RESUME}"
            )
        return len(threads)

    def _check_installations(self) -> None:
        code, libraries = installation()
        found = self._on_every_worker(installation, None)
        if others := [address for address, (theirs, _) in found.items() if theirs != code]:
            raise UsageError(
                f"{_workers(others)} has streamsub {__version__} with other code than this process, as from "
                "another commit. Install the same build on every worker, and restart them."
            )
        for name, version in libraries.items():
            if others := [address for address, (_, theirs) in found.items() if theirs[name] != version]:
                log.warning(
                    f"{_workers(others)} has {name} {found[others[0]][1][name]}, and this process has "
                    f"{version}. The last digits of the result may differ from a local run's."
                )

    def _on_every_worker(self, function: Callable[[Any], Any], item: Any) -> dict[str, Any]:
        """Results by address. This bypasses the queue, so it is prompt on a busy cluster too."""
        task = _sealed(pack(function, [item]))

        async def off_the_event_loop() -> bytes | str:
            import asyncio

            return await asyncio.to_thread(task)

        with self._explaining_losses():
            answers = self._client.run(off_the_event_loop, on_error="return")
        results: dict[str, Any] = {}
        failures: dict[str, BaseException] = {}
        for address, answer in sorted(answers.items()):
            if isinstance(answer, bytes):
                reply = pickle.loads(answer)
                if reply.error is None:
                    results[address] = reply.results[0]
                else:
                    failures[address] = reply.error
            elif isinstance(answer, str):
                failures[address] = UsageError(f"{answer}. {_INSTALL}")
            elif not isinstance(answer, OSError):  # a worker that has just gone will get no tasks
                failures[address] = answer
        for error in failures.values():
            alike = _workers([address for address, other in failures.items() if str(other) == str(error)])
            if isinstance(error, StreamsubError):
                raise type(error)(f"{alike} {error}")
            raise UsageError(f"{alike} cannot run streamsub: {error!r}. Give it this process's environment.")
        return results

    @contextlib.contextmanager
    def _explaining_losses(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker as error:
            raise DataError(
                f"Each Dask worker that tried a task died, the last at {error.last_worker.address}. "
                f"See their logs, and give each thread more memory if it ran out. {_RESUME}"
            ) from None
        except Exception as error:
            lost = isinstance(error, OSError | concurrent.futures.CancelledError)
            if isinstance(error, StreamsubError) or (self._client.status == "running" and not lost):
                raise
            raise DataError(
                f"The Dask scheduler went away or cancelled the job. See its log for why. {_RESUME}"
            ) from error


def _workers(addresses: Sequence[str]) -> str:
    if len(addresses) == 1:
        return f"The Dask worker at {addresses[0]}"
    return f"Each of the Dask workers at {listing(addresses, 3)}"


def _sealed(batch: bytes) -> Callable[[], bytes | str]:
    """A task that gives the batch's reply, or says what is wrong with the worker's streamsub.

    Dask logs a task's arguments, and a batch may hold a URL with credentials, so it goes in a closure.
    A closure is also sent as code, which a scheduler or worker can load without having streamsub.
    """
    expected = __version__

    def run() -> bytes | str:
        try:
            from streamsub._version import __version__ as found

            if found != expected:
                return f"has streamsub {found}, not {expected}"
            from streamsub.execution.worker import run_batch
        except ImportError as error:
            return f"cannot import streamsub ({error})"
        return run_batch(batch)

    return run
