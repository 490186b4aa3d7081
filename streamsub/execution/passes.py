"""A pass over the data: each chunk becomes small summaries, which are merged in chunk order."""

import abc
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from streamsub.design.screen import Frame, Place, Screen
from streamsub.execution.executor import Executor, checkpoint
from streamsub.execution.progress import Progress
from streamsub.execution.records import digest, storable
from streamsub.execution.state import State
from streamsub.sources.base import Chunk, Source

_BATCH_VALUES = 1 << 20
_MOST_BATCH_ROWS = 32_768
_FEWEST_BATCH_ROWS = 512
# Summaries found in the state wait in memory for the chunks before them; this bounds how many.
_MOST_WAITING = 16


class Collector(abc.ABC):
    """Gathers one thing from a pass. A fresh copy reads each chunk; the original merges the summaries."""

    @abc.abstractmethod
    def identity(self) -> Any:
        """Everything that a chunk's summary depends on, besides the chunk and the job's definition."""

    @abc.abstractmethod
    def spawn(self, index: int, chunk: Chunk) -> Self:
        """An empty, picklable collector for one chunk."""

    @abc.abstractmethod
    def add(self, frame: Frame) -> None: ...

    @abc.abstractmethod
    def summary(self) -> Any:
        """What the frames came to, as a value that can be stored."""

    @abc.abstractmethod
    def merge(self, summary: Any, index: int) -> None: ...

    def accepts(self, summary: Any) -> bool:
        """Whether a stored summary holds enough."""
        return True


@storable
@dataclass
class Tally:
    """What became of the rows that were read."""

    read: int = 0
    used: int = 0
    dropped: int = 0
    missing: dict[str, int] = field(default_factory=dict)

    def add(self, other: "Tally") -> None:
        self.read += other.read
        self.used += other.used
        self.dropped += other.dropped
        if other.missing:
            self.missing = dict(Counter(self.missing) + Counter(other.missing))


class Visit(NamedTuple):
    """A chunk by its position in the source, and how many of its first rows to read."""

    chunk: int
    limit: int | None = None


@dataclass(frozen=True)
class Task:
    chunk: Chunk
    limit: int | None
    screen: Screen
    collectors: Sequence[Collector]

    @property
    def rows(self) -> int:
        return min(self.chunk.rows, self.limit or self.chunk.rows)


def batch_rows(screen: Screen) -> int:
    """Few enough to stay in the last cache level. It depends on the model alone, as the draws do on it."""
    fitting = _BATCH_VALUES // max(1, len(screen.columns), screen.derived)
    return max(_FEWEST_BATCH_ROWS, min(_MOST_BATCH_ROWS, fitting))


def frames(chunk: Chunk, screen: Screen, limit: int | None = None) -> Iterator[Frame]:
    start = 0
    for batch in chunk.batches(screen.columns, batch_rows(screen), limit):
        yield screen.apply(batch, Place(chunk.file, chunk.first_row + start, start))
        start += len(batch)
        checkpoint(len(batch))


def read_chunk(task: Task) -> tuple[Tally, list[Any]]:
    tally = Tally()
    with np.errstate(all="ignore"):
        for frame in frames(task.chunk, task.screen, task.limit):
            tally.add(Tally(len(frame.batch), len(frame), frame.dropped, dict(frame.missing)))
            if len(frame):
                for collector in task.collectors:
                    collector.add(frame)
        return tally, [collector.summary() for collector in task.collectors]


@dataclass
class Runner:
    source: Source
    screen: Screen
    executor: Executor
    state: State
    progress: Progress
    decoded: int = 0  # rows, with the model's full set of columns

    def run(
        self,
        name: str,
        collectors: Sequence[Collector],
        visits: Sequence[Visit] | None = None,
        screen: Screen | None = None,
    ) -> Tally:
        """Merge every visited chunk into the collectors, reading only those that the state lacks."""
        counts_as_read = screen is None or set(self.screen.columns) <= set(screen.columns)
        screen = screen or self.screen
        visits = [Visit(index) for index in range(len(self.source.chunks))] if visits is None else visits
        keys = [digest(each.identity(), screen.columns) if self.state.saved else "" for each in collectors]
        total = Tally()
        with self.progress.reading(name, sum(self._task(visit, screen).rows for visit in visits)) as advance:
            for visit, stored, fresh in self._results(visits, screen, collectors, keys, advance):
                if fresh is not None:
                    tally, summaries = fresh
                    self.decoded += tally.read * counts_as_read
                    absent = [number for number, entry in enumerate(stored) if entry is None]
                    for number, summary in zip(absent, summaries, strict=True):
                        stored[number] = [tally, summary]
                        self.state.put(stored[number], keys[number], *self._name(visit))
                if fresh is None or not self.executor.local:
                    advance(stored[0][0].read)
                total.add(stored[0][0])
                for collector, (_, summary) in zip(collectors, stored, strict=True):
                    collector.merge(summary, visit.chunk)
        return total

    def _results(
        self,
        visits: Sequence[Visit],
        screen: Screen,
        collectors: Sequence[Collector],
        keys: list[str],
        advance: Any,
    ) -> Iterator[tuple[Visit, list[Any], Any]]:
        """For each visit in order: its stored summaries, and the others if any had to be read."""
        waiting: deque[tuple[Visit, list[Any], bool]] = deque()
        remaining = iter(visits)

        def tasks() -> Iterator[Task]:
            unread = 0
            for visit in remaining:
                stored = [self._stored(each, key, visit) for each, key in zip(collectors, keys, strict=True)]
                chunk = self.source.chunks[visit.chunk]
                absent = [
                    each.spawn(visit.chunk, chunk)
                    for each, entry in zip(collectors, stored, strict=True)
                    if not entry
                ]
                waiting.append((visit, stored, bool(absent)))
                unread = 0 if absent else unread + 1
                if absent:
                    yield Task(chunk, visit.limit, screen, absent)
                elif unread >= _MOST_WAITING:
                    return

        while True:
            done = 0
            for fresh in self.executor.map(read_chunk, tasks(), advance):
                while not waiting[0][2]:
                    yield *waiting.popleft()[:2], None
                yield *waiting.popleft()[:2], fresh
                done += 1
            if not done and not waiting:
                return
            while waiting:
                yield *waiting.popleft()[:2], None

    def _task(self, visit: Visit, screen: Screen) -> Task:
        return Task(self.source.chunks[visit.chunk], visit.limit, screen, ())

    def _name(self, visit: Visit) -> tuple[str, ...]:
        chunk = self.source.chunks[visit.chunk]
        return (chunk.key, chunk.version, str(chunk.rows), str(visit.limit)) if self.state.saved else ()

    def _stored(self, collector: Collector, key: str, visit: Visit) -> Any:
        entry = self.state.get(key, *self._name(visit))
        return entry if entry is not None and collector.accepts(entry[1]) else None
