"""One batch's checked values. They stay as they were decoded, with every row, until they are asked for."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.taken import Taken, take
from streamsub.design.values import Coded
from streamsub.design.variables import Variable
from streamsub.kernels.packing import TALLIES, tally_codes
from streamsub.lazy import cached_property
from streamsub.sources.base import Chunk, members

_ALL_ROWS = np.zeros(0, bool)


@dataclass(frozen=True)
class BatchOrigin:
    """Where a batch lies."""

    # The chunk's files, each with the position of its first row in the chunk and in itself.
    files: tuple[tuple[str, int, int], ...] = (("the sample", 0, 0),)
    start: int = 0  # in the chunk

    @classmethod
    def of(cls, chunk: Chunk) -> "BatchOrigin":
        pieces = members(chunk)
        starts = itertools.accumulate((each.rows for each in pieces), initial=0)
        return cls(
            tuple((each.file, start, each.first_row) for each, start in zip(pieces, starts, strict=False))
        )

    @property
    def file(self) -> str:
        return self._holding(0)[0]

    def _holding(self, position: int) -> tuple[str, int, int]:
        return next(each for each in reversed(self.files) if each[1] <= self.start + position)

    def locate(self, position: int) -> str:
        file, start, first_row = self._holding(position)
        return f"{file}, row {first_row + self.start + position - start} (counted from 0)"


class InPlace(NamedTuple):
    """A column of the batch whose numbers kernels can read where they lie."""

    address: int
    size: int
    integers: bool
    array: pa.Array

    @property
    def values(self) -> ndarray:
        """A null row may have any."""
        kind = f"{'i' if self.integers else 'f'}{self.size}"
        return np.frombuffer(self.array.buffers()[1], kind, len(self.array), self.size * self.array.offset)


class Gathered(NamedTuple):
    """Values that were worked out once for each entry of a dictionary. A null row may have any code."""

    codes: ndarray
    entries: ndarray | Coded


Stored = ndarray | Coded | InPlace | Gathered


class Values(dict[str, Any]):
    """Numbers or Coded of the used rows, by Variable.key."""

    def __init__(self, batch: pa.RecordBatch, stored: dict[str, Stored], used: ndarray | None = None) -> None:
        self.batch, self.stored, self.used = batch, stored, used
        self.count = len(batch) if used is None else int(np.count_nonzero(used))
        self._counts: dict[str, ndarray] = {}

    @classmethod
    def of(cls, stored: dict[str, Stored], rows: int) -> "Values":
        """Without a batch behind them."""
        return cls(pa.record_batch({"": pa.nulls(rows)}), stored)

    @cached_property
    def kept(self) -> ndarray | None:
        """Positions in the batch."""
        return None if self.used is None else np.flatnonzero(self.used)

    def __missing__(self, key: str) -> ndarray | Coded:
        self[key] = self.at(key, self.kept)
        return self[key]

    def at(self, key: str, rows: ndarray | None = None) -> Any:
        """Of some rows of the batch, or of all. Those that are not used may have any value."""
        found, chosen = self.stored[key], slice(None) if rows is None else rows
        if isinstance(found, InPlace):
            return found.values[chosen].astype(np.float64) if found.integers else found.values[chosen]
        if isinstance(found, Coded):
            return Coded(found.codes[chosen], found.labels)
        if not isinstance(found, Gathered):
            return found[chosen]
        codes, entries = found.codes[chosen], found.entries
        if isinstance(entries, Coded):
            return Coded(entries.codes.take(codes, mode="clip"), entries.labels)
        return entries.take(codes, mode="clip")

    def categories(self, key: str) -> tuple[ndarray, Coded]:
        """A code for every row of the batch, and the level of each code."""
        found: Any = self.stored[key]
        if isinstance(found, Gathered) and isinstance(found.entries, Coded):
            return found.codes, found.entries
        return found.codes, Coded(np.arange(len(found.labels)), found.labels)

    def by_entry(self, key: str) -> tuple[ndarray, Coded] | None:
        """A category's used rows as positions in a dictionary, if they have not been looked up yet."""
        if key in self or not isinstance(self.stored[key], Gathered):
            return None
        codes, entries = self.categories(key)
        return codes if self.kept is None else codes[self.kept], entries

    def superset(self, key: str) -> ndarray:
        """An array that has every number of the used rows, and is quick to get."""
        found = self.stored[key]
        return found.entries if isinstance(found, Gathered) else self.at(key)  # type: ignore[return-value]

    def counted(self, key: str) -> tuple[Any, ndarray] | None:
        """A dictionary's entries, and how many used rows have each. None for values that have no
        dictionary."""
        if not isinstance(found := self.stored[key], Gathered):
            return None
        if key not in self._counts:
            size = len(found.entries.codes if isinstance(found.entries, Coded) else found.entries)
            counts = np.zeros((TALLIES, size), np.int64)
            tally_codes(found.codes, _ALL_ROWS if self.used is None else self.used, counts)
            self._counts[key] = counts.sum(axis=0)
        return found.entries, self._counts[key]


@dataclass
class ModelFrame:
    """The used rows of one batch."""

    origin: BatchOrigin
    values: Values
    arrays: dict[str, pa.Array]  # the batch's columns
    weights: Variable | None = None
    extras: tuple[Variable, ...] = ()
    dropped: int = 0  # for missing values
    missing: Counter[str] = field(default_factory=Counter)
    outside: Counter[str] = field(default_factory=Counter)  # of a transform's domain, by what became of them
    absent: Sequence[tuple[str, str]] = ()  # columns, with text that the filter looks for and the batch lacks
    # What one reader of the frame has worked out for a model, for the next: its rows, its counts by cell,
    # and its null model's totals.
    encoded: Any = None
    counts: dict[int, Any] = field(default_factory=dict)
    null_totals: dict[tuple[int, bytes], ndarray] = field(default_factory=dict)

    @property
    def batch(self) -> pa.RecordBatch:
        """As read, with every row."""
        return self.values.batch

    @property
    def used(self) -> ndarray | None:
        """None for all."""
        return self.values.used

    @property
    def kept(self) -> ndarray | None:
        return self.values.kept

    def __len__(self) -> int:
        return self.values.count

    @property
    def weight(self) -> ndarray | None:
        return None if self.weights is None else np.asarray(self.values[self.weights.key], np.float64)

    @property
    def extra(self) -> dict[str, Any]:
        """The values of `RowFilter.extra`, by name."""
        return {variable.label: self.values[variable.key] for variable in self.extras}

    def using(self, used: ndarray | None) -> "ModelFrame":
        """With other rows of the batch."""
        return replace(
            self, values=Values(self.batch, self.values.stored, used), encoded=None, counts={}, null_totals={}
        )

    def having(self, key: str, values: ndarray | Coded) -> "ModelFrame":
        """With other values of one variable, for the used rows."""
        frame = self.using(self.used)
        frame.values.stored = {name: each for name, each in self.values.stored.items() if name != key}
        frame.values.update({**self.values, key: values})
        return frame

    def subset(self, rows: ndarray) -> "ModelFrame":
        """The values of some used rows, copied, without the columns that they were read from."""
        positions = self.positions(rows)
        stored: dict[str, Stored] = {
            key: Gathered(each.codes[positions], each.entries)
            if isinstance(each, Gathered)
            else self.values.at(key, positions)
            for key, each in self.values.stored.items()
        }
        return ModelFrame(self.origin, Values.of(stored, len(rows)), {}, self.weights, self.extras)

    def positions(self, rows: ndarray) -> ndarray:
        return rows if self.kept is None else self.kept[rows]

    def take(self, rows: ndarray) -> Taken | pa.Table:
        """A copy of these used rows as they were read."""
        return take(list(self.arrays), list(self.arrays.values()), self.positions(rows))

    def locate(self, row: int) -> str:
        return self.origin.locate(row if self.kept is None else int(self.kept[row]))
