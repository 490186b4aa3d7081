"""Reading a run of rows from a Zarr group, decoding each stored chunk once."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from streamsub.sources.arrays import split_columns
from streamsub.sources.base import CHUNK_ROWS, Column
from streamsub.sources.columns import check_readable, conform, make_batch, schema_of, spans
from streamsub.sources.files import changed
from streamsub.sources.locations import Place
from streamsub.sources.ranges import REQUESTS_IN_FLIGHT
from streamsub.sources.zarr.decoding import Decoding
from streamsub.sources.zarr.stamps import current_stamps, stamp

DAMAGED = "If it is damaged, write it again."

_SLAB_BYTES = 32 * 1024**2  # of all arrays together, unless their stored chunks are larger


@dataclass(frozen=True, eq=False)
class ZarrArray:
    """One array of the group."""

    place: Place
    array: Any = field(repr=False)
    axis: int  # the one that runs over rows
    decoding: Decoding
    spelled: bool = False  # whether its second axis runs over the characters of one text

    @property
    def stored_rows(self) -> int:
        """The rows that are decoded together: a chunk's, also within a shard."""
        return max(min(self.array.chunks[self.axis], self.array.shape[self.axis]), 1)

    @property
    def width(self) -> int:
        return 1 if self.array.ndim == 1 else self.array.shape[1 - self.axis]

    @property
    def shown_fill(self) -> str:
        """What a chunk that is not stored reads as."""
        fill = self.array.fill_value
        stored = np.zeros(1, self.array.dtype) if fill is None else np.full(1, fill, self.array.dtype)
        (value,) = stored.tolist()
        return f"{value!r} (missing)" if value != value or stored[0] in self.decoding.missing else repr(value)

    @property
    def row_bytes(self) -> int:
        return self.width * (64 if self.array.dtype.kind in "TO" else self.array.dtype.itemsize)


@dataclass(frozen=True, eq=False)
class ZarrTable:
    place: Place
    variables: Sequence[ZarrArray]
    members: Mapping[str, tuple[int, int]]  # each column's variable, and its position in that
    digest: str
    archive: tuple[Place, int] | None  # a zip file, and its stamp


class _Cursor:
    """Some columns of one array, handed out in order from slabs that end where stored chunks do."""

    def __init__(
        self, variable: ZarrArray, members: list[int], start: int, stop: int, slab_rows: int
    ) -> None:
        self._variable, self._members = variable, members
        self._position, self._stop, self._slab_rows = start, stop, slab_rows
        self._held = np.empty((0, 0))
        self._across: slice | list[int] = slice(None)
        if variable.array.ndim == 2 and not variable.spelled:
            step = variable.array.chunks[1 - variable.axis]
            needed = {member // step for member in members}
            if len(needed) * step < variable.width:
                self._across = [index for index in range(variable.width) if index // step in needed]
                self._members = [self._across.index(member) for member in members]

    def _next_slab(self) -> np.ndarray:
        variable, step = self._variable, self._variable.stored_rows
        stop = min(-(-(self._position + self._slab_rows) // step) * step, self._stop)
        rows, self._position = slice(self._position, stop), stop
        if variable.array.ndim == 1:
            return variable.array[rows][:, np.newaxis]
        if variable.spelled:
            return np.ascontiguousarray(variable.array[rows]).view(f"S{variable.width}")
        selection = (rows, self._across) if variable.axis == 0 else (self._across, rows)
        slab = variable.array[selection] if self._across == slice(None) else variable.array.oindex[selection]
        return slab if variable.axis == 0 else slab.T

    def take(self, rows: int) -> list[pa.Array]:
        with self._variable.place.reading(DAMAGED):
            pieces = []
            while rows:
                if not len(self._held):
                    self._held = np.empty((0, 0))  # an empty view would keep the last slab alive
                    self._held = self._next_slab()
                pieces.append(self._held[:rows])
                self._held, rows = self._held[rows:], rows - len(pieces[-1])
            block = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
            return [self._variable.decoding.apply(values) for values in split_columns(block, self._members)]


@dataclass(frozen=True, eq=False, slots=True)
class ZarrChunk:
    table: ZarrTable
    first_row: int
    rows: int
    stamps: np.ndarray | None  # by variable, where the store can be listed

    @property
    def key(self) -> str:
        return f"zarr#{self.first_row}"

    @property
    def version(self) -> str:
        return f"{self.table.digest}-{self.rows}-{0 if self.stamps is None else int(self.stamps.sum()):x}"

    @property
    def file(self) -> str:
        return self.table.place.shown

    def _wanted(self, columns: Sequence[Column]) -> dict[int, list[str]]:
        wanted = defaultdict(list)
        for column in columns:
            if column.name in self.table.members:
                wanted[self.table.members[column.name][0]].append(column.name)
        return wanted

    def _slab_rows(self, variables: Sequence[ZarrArray]) -> int:
        return min(CHUNK_ROWS, _SLAB_BYTES // max(sum(v.row_bytes for v in variables), 1) + 1)

    def reader_bytes(self, columns: Sequence[Column]) -> int:
        variables = [self.table.variables[index] for index in self._wanted(columns)]
        slab_rows = self._slab_rows(variables)
        slabs = [
            v.row_bytes * v.stored_rows * -(-min(slab_rows, self.rows) // v.stored_rows) for v in variables
        ]
        # While a slab is filled, its chunks exist as stored and as decoded too.
        return sum(slabs) + 2 * (sum(slabs) if self.table.place.url else max(slabs, default=0))

    def batches(
        self, columns: Sequence[Column], batch_rows: int, limit: int | None = None
    ) -> Iterator[pa.RecordBatch]:
        check_readable(columns)
        rows = self.rows if limit is None else min(limit, self.rows)
        table, schema, wanted = self.table, schema_of(columns), self._wanted(columns)
        slab_rows = self._slab_rows([table.variables[index] for index in wanted])
        cursors = [
            _Cursor(
                table.variables[index],
                [table.members[name][1] for name in names],
                self.first_row,
                self.first_row + rows,
                slab_rows,
            )
            for index, names in wanted.items()
        ]
        with contextlib.ExitStack() as stack:
            each: Any = map
            if table.place.url:  # the wait is latency, so the arrays are asked for together
                each = stack.enter_context(ThreadPoolExecutor(REQUESTS_IN_FLIGHT)).map
            for start, stop in spans(rows, batch_rows):
                arrays: dict[str, pa.Array] = {}
                taken = each(_Cursor.take, cursors, [stop - start] * len(cursors))
                for names, values in zip(wanted.values(), taken, strict=True):
                    arrays.update(zip(names, values, strict=True))
                if stop == rows:
                    list(each(self._check_unchanged, wanted))
                yield make_batch([conform(arrays[c.name], c.type) for c in columns], schema, stop - start)

    def _check_unchanged(self, index: int) -> None:
        variable = self.table.variables[index]
        with variable.place.reading():
            if self.table.archive:
                archive, planned = self.table.archive
                if stamp(archive, archive.info()) != planned:
                    raise changed(archive)
            elif self.stamps is not None:
                span = self.first_row, self.first_row + self.rows
                if current_stamps(variable.place, variable.array, variable.axis, *span) != self.stamps[index]:
                    raise changed(variable.place)
