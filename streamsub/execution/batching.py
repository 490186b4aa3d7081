"""An ordered map over other processes: items leave in pickled batches, a bounded number at a time."""

import itertools
import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from streamsub.errors import UsageError

_BATCH_SECONDS = 0.25
# A batch costs the driver and the scheduler a few milliseconds, so more threads get longer batches.
_BATCH_SECONDS_A_SLOT = 0.005
_BATCH_BYTES = 8 * 2**20
_COLLECTED_BYTES = 16 * 2**20
# One running and two ready or waiting their turn, so that a slow batch does not idle the other threads.
_BATCHES_A_SLOT = 3

# An item carries what was merged before it was taken, and returns the fewer rows the more that is.
# Holding the items in flight to a multiple of those merged bounds all their results together.
_FIRST_ITEMS = 16
_AHEAD_OF_MERGED = 4


class Reply(NamedTuple):
    """What came of a batch."""

    results: list[Any]  # of the items before the first that failed
    error: BaseException | None
    seconds: float


class Workers(Protocol):
    @property
    def slots(self) -> int:
        """How many batches can run at once."""

    def submit(self, batch: bytes) -> Any:
        """Start a pickled function and list of items. The future that it gives has `done` and `release`."""

    def collect(self, futures: Sequence[Any]) -> list[bytes]:
        """Wait for their pickled replies."""


@dataclass
class _Cost:
    """Of one item, in the last batch that came back."""

    seconds: float = float("inf")
    size: float = float("inf")  # bytes, there and back

    def items_a_batch(self, slots: int) -> int:
        seconds = max(_BATCH_SECONDS, _BATCH_SECONDS_A_SLOT * slots)
        return max(1, int(min(seconds / max(self.seconds, 1e-6) + 1, _BATCH_BYTES / self.size)))


class _Sent(NamedTuple):
    future: Any
    items: int
    size: int


def map_in_batches(
    workers: Workers, function: Callable[[Any], Any], items: Iterable[Any]
) -> Generator[Any, None, None]:
    """Results in the order of the items, up to the first failure, which is raised as itself."""
    remaining, cost = iter(items), _Cost()
    pending: deque[_Sent] = deque()
    taken = merged = 0

    def top_up() -> None:
        nonlocal taken
        allowed = _FIRST_ITEMS + _AHEAD_OF_MERGED * merged
        size = min(cost.items_a_batch(workers.slots), max(1, allowed // (2 * workers.slots)))
        while len(pending) < _BATCHES_A_SLOT * workers.slots and taken - merged + size <= allowed:
            if not (batch := list(itertools.islice(remaining, size))):
                return
            packed = pack(function, batch)
            pending.append(_Sent(workers.submit(packed), len(batch), len(packed)))
            taken += len(batch)

    try:
        top_up()
        while pending:
            for packed in workers.collect(_next_futures(pending, cost)):
                sent = pending.popleft()
                sent.future.release()
                reply: Reply = pickle.loads(packed)
                yield from reply.results
                if reply.error is not None:
                    raise reply.error
                merged += sent.items
                cost = _Cost(reply.seconds / sent.items, (sent.size + len(packed)) / sent.items)
                top_up()
    finally:
        for sent in pending:
            sent.future.release()


def pack(function: Callable[[Any], Any], items: list[Any]) -> bytes:
    try:
        return pickle.dumps((function, items), pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise UsageError(
            f"The data cannot be sent to the cluster's workers: {error}. Name it by a path or URL."
        ) from error


def _next_futures(pending: deque[_Sent], cost: _Cost) -> list[Any]:
    """The first, and the finished ones behind it, since each collection costs a round trip."""
    futures: list[Any] = []
    size = 0.0
    for sent in pending:
        size += sent.items * cost.size
        if futures and (size > _COLLECTED_BYTES or not sent.future.done()):
            break
        futures.append(sent.future)
    return futures
