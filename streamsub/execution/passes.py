"""A pass over the data: each chunk becomes small summaries, which are merged in chunk order."""

import abc
import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from streamsub.design.entries import KnownEntries
from streamsub.design.frame import BatchOrigin, ModelFrame
from streamsub.design.row_filter import RowFilter
from streamsub.errors import DataError, OutputError, listing
from streamsub.execution.executor import Executor, checkpoint
from streamsub.execution.footprint import FOOTPRINT
from streamsub.execution.progress import Progress
from streamsub.execution.records import digest, storable
from streamsub.execution.state import State
from streamsub.sources.base import LONG_CHUNK_ROWS, Chunk, Source

_BATCH_VALUES = 1 << 21
_MOST_BATCH_ROWS = 180_000  # so that the usual row groups, of about 2^17 rows, are one batch
_FEWEST_BATCH_ROWS = 512
LONG_BATCH_BYTES = 40 * 10**6  # for readers that know what they hold. Two then keep a job under 500 MB.
_WARM_HEAP_BYTES = 12 << 20
# A task reads a chunk more for each so many bytes of its sums, which then travel once, while a pass still has
# this many tasks.
_BYTES_A_CHUNK, _FEWEST_TASKS = 50_000, 32


class Collector(abc.ABC):
    """Gathers one thing from a pass. A fresh copy reads each chunk; the original merges the summaries."""

    @abc.abstractmethod
    def identity(self) -> Any:
        """Everything that a chunk's summary depends on, besides the chunk and the job's definition."""

    @abc.abstractmethod
    def spawn(self, index: int, chunk: Chunk) -> Self:
        """An empty, picklable collector for one chunk."""

    @abc.abstractmethod
    def add(self, frame: ModelFrame) -> None: ...

    @abc.abstractmethod
    def summary(self) -> Any:
        """What the frames came to, as a value that can be stored."""

    @abc.abstractmethod
    def merge(self, summary: Any, index: int) -> None: ...

    def accepts(self, summary: Any) -> bool:
        """Whether a stored summary holds enough."""
        return True

    @property
    def row_bytes(self) -> float:
        """What it holds for each row of a frame. It is finite for those that read the columns in place."""
        return math.inf

    @property
    def pooled_bytes(self) -> int:
        """The size of the part of a summary that `pool` adds up."""
        return 0

    def group(self, index: int) -> Hashable:
        """Only the summaries of chunks of one group are pooled."""
        return None

    def pool(self, earlier: Any, later: Any) -> tuple[Any, Any]:
        """The same summaries, with the first one's large sums moved into the second."""
        return earlier, later


@storable
@dataclass
class Tally:
    """What became of the rows that were read."""

    read: int = 0
    used: int = 0
    dropped: int = 0
    missing: dict[str, int] = field(default_factory=dict)
    outside: dict[str, int] = field(default_factory=dict)  # as `ModelFrame.outside`
    absent: Sequence[Sequence[str]] = ()  # as `ModelFrame.absent`, from every batch

    @classmethod
    def of(cls, frame: ModelFrame) -> "Tally":
        counts = len(frame.batch), len(frame), frame.dropped
        return cls(*counts, dict(frame.missing), dict(frame.outside), frame.absent)

    def add(self, other: "Tally") -> None:
        if not self.read:
            self.absent = other.absent
        elif self.absent and other.read:
            self.absent = sorted(set(map(tuple, self.absent)) & set(map(tuple, other.absent)))
        self.read += other.read
        self.used += other.used
        self.dropped += other.dropped
        if other.missing:
            self.missing = dict(Counter(self.missing) + Counter(other.missing))
        if other.outside:
            self.outside = dict(Counter(self.outside) + Counter(other.outside))

    def warnings(self, source: Source) -> list[str]:
        found = [f"{count:,} row(s) {outcome}." for outcome, count in self.outside.items()]
        if absent := sorted(set(map(tuple, self.absent)) - source.uniform_texts):
            named = listing([f"{text!r} in {name!r}" for name, text in absent])
            found.append(f"The filter names text that no row that was read has: {named}. Check the spelling.")
        if self.dropped > self.used and self.missing:
            name = max(self.missing, key=self.missing.__getitem__)
            found.append(
                f"Most rows were dropped: {self.dropped:,} of {self.dropped + self.used:,}, and "
                f"{self.missing[name]:,} lack {name!r}. If that has a meaning, such as 0, fill it in."
            )
        return found


class Visit(NamedTuple):
    """A chunk by its position in the source, and how many of its first rows to read."""

    chunk: int
    limit: int | None = None


@dataclass(frozen=True)
class Task:
    chunk: Chunk
    limit: int | None
    row_filter: RowFilter
    collectors: Sequence[Collector]


Result = tuple[Tally, list[Any]]  # with each collector's summary


def batch_rows(row_filter: RowFilter) -> int:
    """Enough that the interpreter's share is small. It depends on the model alone, as the draws do on it."""
    fitting = _BATCH_VALUES // max(1, len(row_filter.columns), row_filter.derived)
    return max(_FEWEST_BATCH_ROWS, min(_MOST_BATCH_ROWS, fitting), row_filter.long_rows)


def _with_long_batches(row_filter: RowFilter, collectors: Sequence[Collector]) -> RowFilter:
    a_row = max(1, row_filter.row_bytes + sum(each.row_bytes for each in collectors))
    return replace(row_filter, long_rows=int(min(LONG_CHUNK_ROWS, LONG_BATCH_BYTES / a_row)))


def frames(chunk: Chunk, row_filter: RowFilter, limit: int | None = None) -> Iterator[ModelFrame]:
    """Batches are of equal size, since a short last one would cost the interpreter as much as any other."""
    origin, known, count = BatchOrigin.of(chunk), KnownEntries(), -(-chunk.rows // batch_rows(row_filter))
    for batch in chunk.batches(row_filter.coded_columns, -(-chunk.rows // count), limit):
        yield row_filter.apply(batch, origin, known)
        origin = replace(origin, start=origin.start + len(batch))
        checkpoint(len(batch))
        del batch  # so that the next can take its memory, which is still in cache


def _runs(collectors: Sequence[Collector], visits: Sequence[Visit]) -> list[range]:
    """Positions of the visits that are pooled. They depend on the plan alone, and so does the rounding."""
    size = sum(each.pooled_bytes for each in collectors)
    most, runs = max(1, min(size // _BYTES_A_CHUNK, len(visits) // _FEWEST_TASKS)), list[range]()
    for _, alike in itertools.groupby(
        range(len(visits)), lambda n: [each.group(visits[n].chunk) for each in collectors]
    ):
        positions = list(alike)
        runs += [range(start, min(start + most, positions[-1] + 1)) for start in positions[::most]]
    return runs


def _pooled(collectors: Sequence[Collector], results: Iterable[Result]) -> list[Result]:
    found: list[Result] = []
    for tally, summaries in results:
        for number, collector in enumerate(collectors if found else ()):
            before = found[-1][1]
            before[number], summaries[number] = collector.pool(before[number], summaries[number])
        found.append((tally, summaries))
    return found


def read_chunks(tasks: list[Task]) -> list[Result]:
    """Each task is let go when it is done, and with it its sums."""
    return _pooled(tasks[0].collectors, (read_chunk(tasks.pop(0)) for _ in range(len(tasks))))


def read_chunk(task: Task) -> Result:
    tally = Tally()
    # Freeing a block this large makes glibc keep a batch's temporaries, not fault them in anew each time.
    np.empty(_WARM_HEAP_BYTES, np.uint8)
    with np.errstate(all="ignore"):
        for frame in frames(task.chunk, task.row_filter, task.limit):
            tally.add(Tally.of(frame))
            if len(frame):
                for collector in task.collectors:
                    collector.add(frame)
            del frame
        FOOTPRINT.end_read()  # Arrow's allocator hands back only the calling thread's memory
        return tally, [collector.summary() for collector in task.collectors]


@dataclass
class Runner:
    source: Source
    row_filter: RowFilter
    executor: Executor
    state: State
    progress: Progress
    decoded: int = 0  # rows, with the model's full set of columns
    _versions: dict[int, str] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        """Those that pruning has left."""
        return sum(chunk.rows for chunk in self.source.chunks)

    def size_batches(self, derived: int) -> None:
        """For readers that compute so many values for each row."""
        self.row_filter = replace(self.row_filter, derived=derived)

    def run(
        self,
        name: str,
        collectors: Sequence[Collector],
        visits: Sequence[Visit] | None = None,
        row_filter: RowFilter | None = None,
    ) -> Tally:
        """Merge every visited chunk into the collectors, reading only those that the state lacks."""
        counts_as_read = row_filter is None or set(self.row_filter.columns) <= set(row_filter.columns)
        row_filter = _with_long_batches(row_filter or self.row_filter, collectors)
        visits = [Visit(index) for index in range(len(self.source.chunks))] if visits is None else visits
        keys = [
            digest(each.identity(), row_filter.meanings) if self.state.saved else "" for each in collectors
        ]
        chunks, total = self.source.chunks, Tally()

        def stored(number: int, visit: Visit) -> Any:
            entry = self.state.get(keys[number], *self._name(visit))
            return entry if entry is not None and collectors[number].accepts(entry[1]) else None

        def task(visit: Visit, numbers: Sequence[int]) -> Task:
            chunk = chunks[visit.chunk]
            return Task(
                chunk, visit.limit, row_filter, [collectors[n].spawn(visit.chunk, chunk) for n in numbers]
            )

        # Stored summaries are loaded again at their turn, so that they do not pile up in memory.
        every = range(len(collectors))
        absent = [
            [n for n in every if not stored(n, visit)] if self.state.saved else every for visit in visits
        ]
        runs = _runs(collectors, visits)

        def entries(positions: range, results: Iterator[list[Result]]) -> Iterator[Result]:
            """From the state, which keeps every chunk's own sums."""
            for visit, numbers in ((visits[n], absent[n]) for n in positions):
                found = self._keep(next(results)[0], numbers, keys, visit) if numbers else {}
                own = [found.get(number) or stored(number, visit) for number in every]
                if not all(own):
                    raise OutputError("The state was changed while the job was using it. Run the job again.")
                yield own[-1][0], [entry[1] for entry in own]

        if self.state.saved:
            work = ([task(*each)] for each in zip(visits, absent, strict=True) if each[1])
        else:
            work = ([task(visits[n], every) for n in positions] for positions in runs)
        rows = [min(chunks[index].rows, limit or chunks[index].rows) for index, limit in visits]
        kept = sum(count for count, numbers in zip(rows, absent, strict=True) if not numbers)
        with (
            self.progress.reading(name, sum(rows), kept) as advance,
            contextlib.closing(self.executor.map(read_chunks, work, advance)) as results,
        ):
            for positions in runs:
                found = (
                    _pooled(collectors, entries(positions, results)) if self.state.saved else next(results)
                )
                for position, (tally, summaries) in zip(positions, found, strict=True):
                    for collector, summary in zip(collectors, summaries, strict=True):
                        collector.merge(summary, visits[position].chunk)
                    total.add(tally)
                    self.decoded += tally.read * bool(absent[position] and counts_as_read)
                    if not (absent[position] and self.executor.local):
                        advance(tally.read)
        return total

    def _keep(self, result: Result, numbers: Sequence[int], keys: list[str], visit: Visit) -> dict[int, Any]:
        entries = {number: [result[0], summary] for number, summary in zip(numbers, result[1], strict=True)}
        for number, entry in entries.items() if self.state.saved else ():
            self.state.put(entry, keys[number], *self._name(visit))
        return entries

    def _name(self, visit: Visit) -> tuple[str, ...]:
        chunk = self.source.chunks[visit.chunk]
        return chunk.key, self.version(visit.chunk), str(chunk.rows), str(visit.limit)

    def label(self, index: int) -> str:
        """Names a chunk as it is now, for a later run."""
        return digest(self.source.chunks[index].key, self.version(index)) if self.state.saved else ""

    def version(self, index: int) -> str:
        """A chunk's version, worked out once: for a table in memory it is a hash of the rows."""
        if index not in self._versions:
            self._versions[index] = self.source.chunks[index].version
        return self._versions[index]


def no_rows(runner: Runner, tally: Tally) -> DataError:
    source, causes = runner.source, [f"{count:,} lack {name!r}" for name, count in tally.missing.items()]
    if excluded := source.rows - tally.dropped:
        causes.append(f"{excluded:,} fail the filter or have zero weight")
    return DataError(f"No rows are left of the {source.rows:,} in {source.label}: {'; '.join(causes)}.")
