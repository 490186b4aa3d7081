"""Rows held in memory, and the collectors that bring them there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.row_filter import RowFilter
from streamsub.design.taken import Taken, as_table, concatenate
from streamsub.design.values import plain
from streamsub.execution.passes import Collector, Runner, Visit
from streamsub.execution.records import digest, storable
from streamsub.objective.variance import CERTAINTY
from streamsub.sources.base import Chunk, Column

_ROW_BITS = 36  # an identifier holds the row in these, and its chunk above them


def identify(chunk: ndarray, row: ndarray) -> ndarray:
    return chunk << _ROW_BITS | row


@storable
@dataclass(frozen=True)
class Sample:
    """Rows with the weights that make their sums estimate those of the data."""

    table: pa.Table  # its text may be coded
    chunk: ndarray
    row: ndarray  # within the chunk
    weight: ndarray
    probability: ndarray  # of being picked in one draw
    stratum: ndarray  # from 0; or POOLED_PILOT; or CERTAINTY

    def __len__(self) -> int:
        return len(self.row)

    @property
    def identifiers(self) -> ndarray:
        return identify(self.chunk, self.row)

    @property
    def is_random(self) -> bool:
        return bool((self.stratum >= 0).any())

    def take(self, rows: ndarray) -> "Sample":
        return Sample(self.table.take(rows), *(array[rows] for array in self._arrays))

    def scaled(self, factor: float) -> "Sample":
        return replace(self, weight=self.weight * factor)

    @property
    def _arrays(self) -> tuple[ndarray, ...]:
        return self.chunk, self.row, self.weight, self.probability, self.stratum

    @staticmethod
    def join(samples: Sequence["Sample"]) -> "Sample":
        arrays = zip(*(sample._arrays for sample in samples), strict=True)
        return Sample(concatenate(sample.table for sample in samples), *map(np.concatenate, arrays))


class Gather(Collector):
    """Every used row of the visited chunks, or just the wanted ones."""

    def __init__(self, wanted: dict[int, ndarray] | None = None) -> None:
        self._wanted = wanted
        self._own: ndarray | None = None
        self._parts: list[tuple[int, ndarray, Taken | pa.Table]] = []

    def identity(self) -> Any:
        return "gather", digest(self._wanted)

    def spawn(self, index: int, chunk: Chunk) -> Self:
        part = type(self)()
        part._own = None if self._wanted is None else self._wanted[index]
        return part

    def add(self, frame: ModelFrame) -> None:
        if self._own is None:
            rows = np.arange(len(frame))
        else:
            first, last = np.searchsorted(self._own, [frame.origin.start, frame.origin.start + len(frame)])
            rows = self._own[first:last] - frame.origin.start
        if len(rows):
            self._parts.append(
                (0, frame.positions(rows).astype(np.int64) + frame.origin.start, frame.take(rows))
            )

    def summary(self) -> list[Any]:
        return [[rows, table] for _, rows, table in self._parts]

    def merge(self, summary: list[Any], index: int) -> None:
        self._parts += [(index, rows, table) for rows, table in summary]

    def sample(self) -> Sample | None:
        """The rows at weight 1, or None if there are none."""
        if not self._parts:
            return None
        chunk = np.concatenate([np.full(len(rows), index) for index, rows, _ in self._parts])
        row = np.concatenate([rows for _, rows, _ in self._parts])
        table = as_table([table for _, _, table in self._parts])
        return Sample(
            table,
            chunk,
            row,
            np.ones(len(row)),
            np.full(len(row), 1 / len(row)),
            np.full(len(row), CERTAINTY),
        )


def fetch(runner: Runner, chunk: ndarray, row: ndarray, columns: Sequence[Column]) -> pa.Table:
    """These rows in this order. Only chunks that hold one are read, each up to its last."""
    unique, order = np.unique(identify(chunk, row), return_inverse=True)
    indices, starts = np.unique(unique >> _ROW_BITS, return_index=True)
    wanted = dict(zip(indices.tolist(), np.split(unique & (1 << _ROW_BITS) - 1, starts[1:]), strict=True))
    gather = Gather(wanted)
    visits = [Visit(index, int(rows[-1]) + 1) for index, rows in wanted.items()]
    runner.run("fetch", [gather], visits, RowFilter((), tuple(columns)))
    found = gather.sample()
    if found is None:
        raise ValueError("No rows were asked for")
    return plain(found.table.take(order))
