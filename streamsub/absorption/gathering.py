"""The one read: the model's values, dealt into partitions by the factor that has the most levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub import limits
from streamsub.design.frame import ModelFrame
from streamsub.design.identifiers import KeyTable, frame_keys, frame_labels, label_keys, presence
from streamsub.design.nodes import Lookup, Type
from streamsub.design.row_filter import RowFilter
from streamsub.design.taken import concatenate
from streamsub.design.variables import Variable
from streamsub.errors import DataError, listing
from streamsub.execution.passes import Collector, Runner, Visit
from streamsub.execution.spill import MOST_PARTITIONS, Dealt, Partitions
from streamsub.sources.base import Chunk

_PROBED_CHUNKS, _PROBED_ROWS = 8, 8192  # enough to see more levels than there may be parameters
_TYPICAL_A_BATCH, _MOST_TYPICAL = 512, 16_384  # rows, for the basis and for the ranges of the plots
_SURELY_OVER = 1.05  # five standard deviations of the count from one bucket, at the limit


@dataclass(frozen=True)
class Stored:
    """The columns of a stored row. Its key is that of the largest factor's level."""

    largest: Variable
    numbers: tuple[Variable, ...]
    factors: tuple[Variable, ...]  # as the keys of their labels
    clusters: tuple[Variable, ...]  # as their keys

    @property
    def others(self) -> list[Variable]:
        """The clusters that need a column."""
        return [each for each in self.clusters if each.key != self.largest.key]

    @property
    def width(self) -> int:
        return len(self.numbers) + len(self.factors) + len(self.others)

    @property
    def key_type(self) -> type | None:
        """Where the keys are the levels themselves."""
        if not isinstance(node := self.largest.node, Lookup) or node.type is not Type.INTEGER:
            return None
        return np.uint64 if node.column.value_type == pa.uint64() else np.int64


@dataclass
class _Gathered:
    dealt: list[Dealt] = field(default_factory=list)
    typical: list[pa.Table] = field(default_factory=list)
    labels: list[pa.Table] = field(default_factory=list)  # of the largest factor, with their keys


class Gathering(Collector):
    """Nothing in a summary depends on other chunks, so a state keeps it whatever levels come later."""

    def __init__(self, stored: Stored, partitions: Partitions | None = None) -> None:
        self._stored, self._partitions, self.found = stored, partitions, _Gathered()
        self._labelled, self._first_bucket, self._thinning = KeyTable(), KeyTable(), 1

    def identity(self) -> Any:
        return "gathering", self._stored

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._stored)

    def add(self, frame: ModelFrame) -> None:
        stored, keys = self._stored, frame_keys(self._stored.largest, frame)
        columns = np.empty((stored.width, len(frame)))
        for column, variable in zip(columns, stored.numbers, strict=False):
            column[:] = frame.values[variable.key]
        words = iter(columns[len(stored.numbers) :].view(np.uint64))
        for codes, labels in (frame.values[each.key] for each in stored.factors):
            label_keys(labels).take(codes, out=next(words), mode="clip")
        for variable in stored.others:
            next(words)[:] = frame_keys(variable, frame)
        self.found.dealt.append(Dealt.of(keys, columns))
        some = np.arange(0, len(frame), -(-len(frame) // _TYPICAL_A_BATCH))
        self.found.typical.append(concatenate([frame.take(some)]))
        if stored.key_type is None and len(rows := self._unlabelled(keys)):
            labels = frame_labels(stored.largest, frame, rows)
            self.found.labels.append(pa.table({"key": keys[rows], "level": labels}))

    def _unlabelled(self, keys: ndarray) -> ndarray:
        """The first row of each key that has not come before."""
        known = len(self._labelled)
        highest = np.maximum.accumulate(np.maximum(self._labelled.number(keys), known - 1))
        return np.flatnonzero(np.diff(highest, prepend=known - 1))

    def summary(self) -> list[Any]:
        return [self.found.dealt, self.found.typical, self.found.labels]

    def merge(self, summary: list[Any], index: int) -> None:
        assert self._partitions is not None
        found, (dealt, typical, labels) = self.found, summary
        for each in dealt:
            self._partitions.add(each)
            self._first_bucket.number(np.ascontiguousarray(each.rows[: each.starts[1], 0]))
        check_levels(self._stored.largest, int(len(self._first_bucket) * MOST_PARTITIONS / _SURELY_OVER))
        found.labels += [each.take(self._unlabelled(each["key"].to_numpy())) for each in labels]
        found.typical += [each.take(np.arange(0, len(each), self._thinning)) for each in typical]
        if sum(map(len, found.typical)) > _MOST_TYPICAL:
            whole = concatenate(found.typical)
            found.typical, self._thinning = [whole.take(np.arange(0, len(whole), 2))], 2 * self._thinning

    def levels_of(self, keys: ndarray) -> pa.Array:
        if (kind := self._stored.key_type) is not None:
            return pa.array(keys.view(kind))
        parts = pa.concat_tables(self.found.labels, promote_options="permissive")
        return parts["level"].take(self._labelled.find(keys)).combine_chunks()


def check_levels(factor: Variable, count: int) -> None:
    if count > limits.ABSORBED_LEVELS:
        raise DataError(
            f"{factor.label} has over {limits.ABSORBED_LEVELS:,} levels, the limit for an absorbed effect. "
            f'Fit some of them, as with --where "fold({factor.label}, 10) == 0".'
        )


class _Distinct(Collector):
    def __init__(self, factors: Sequence[Variable]) -> None:
        self._factors, self.tables = factors, [KeyTable() for _ in factors]

    def identity(self) -> Any:
        return "distinct", self._factors

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._factors)

    def add(self, frame: ModelFrame) -> None:
        self.merge([frame_keys(each, frame) for each in self._factors], 0)

    def summary(self) -> list[ndarray]:
        return [each.keys for each in self.tables]

    def merge(self, summary: list[ndarray], index: int) -> None:
        for table, keys in zip(self.tables, summary, strict=True):
            table.number(keys)


def probably_largest(runner: Runner, factors: Sequence[Variable]) -> int:
    """Its position, going by the first rows of some chunks."""
    if len(factors) == 1:
        return 0
    chunks = np.unique(np.linspace(0, len(runner.source.chunks) - 1, _PROBED_CHUNKS).astype(int)).tolist()
    narrow = RowFilter.over(
        list(map(presence, factors)), runner.source.columns, where=runner.row_filter.where
    )
    runner.run("survey", [distinct := _Distinct(factors)], [Visit(n, _PROBED_ROWS) for n in chunks], narrow)
    counts = list(map(len, distinct.tables))
    if sum(counts) - max(counts) > limits.PARAMETERS:
        raise too_many_levels([each for each, count in zip(factors, counts, strict=True) if count > 1])
    return int(np.argmax(counts))


def too_many_levels(factors: Sequence[Variable]) -> DataError:
    return DataError(
        f"{listing(each.label for each in factors)} have too many levels together. One absorbed factor may "
        f"have {limits.ABSORBED_LEVELS:,}. The levels of the others count as parameters, of which there may "
        f"be {limits.PARAMETERS:,}."
    )
