"""Rows in partitions by their keys, held in memory while there is room and otherwise on disk.

The file has no name, so the system frees it however the process ends.
"""

import contextlib
import os
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from streamsub.execution.records import storable
from streamsub.kernels.keyed import BUCKET_BITS, deal, transpose
from streamsub.scratch import using_disk

MOST_PARTITIONS = 2**BUCKET_BITS
_READ_BYTES = 2**20  # at once, so that they are transposed while in cache


@storable
@dataclass(frozen=True)
class Dealt:
    """Rows of 64-bit words in the order of their keys' buckets. A row's first word is its key."""

    rows: ndarray
    starts: ndarray

    @classmethod
    def of(cls, keys: ndarray, columns: ndarray, salt: int = 0) -> Self:
        """Keys that share a bucket do not under another salt."""
        rows = np.empty((len(keys), 1 + len(columns)), np.uint64)
        deal(keys, columns.view(np.uint64), salt, starts := np.empty(MOST_PARTITIONS + 1, np.int64), rows)
        return cls(rows, starts)


class KeyedRows(NamedTuple):
    keys: ndarray
    columns: ndarray  # of doubles, as (columns, rows)


class Partitions:
    """All the rows of a key are in one, in the order in which they came."""

    def __init__(self, count: int, room: int) -> None:
        """The count is a power of two, and the room is in bytes."""
        self._room, self._held_bytes, self._words = room, 0, 0
        self._held: list[list[ndarray]] = [[] for _ in range(count)]
        self._written: list[list[tuple[int, int]]] = [[] for _ in range(count)]  # places and rows
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._held)

    def add(self, dealt: Dealt) -> None:
        edges, self._words = dealt.starts[:: MOST_PARTITIONS // len(self)].tolist(), dealt.rows.shape[1]
        for held, start, stop in zip(self._held, edges, edges[1:], strict=False):
            held += [dealt.rows[start:stop]] * (start < stop)
        self._held_bytes += dealt.rows.nbytes
        if self._held_bytes > self._room:
            self._write()

    def finish(self) -> None:
        """Free the memory, if the disk is in use anyway."""
        if self._file is not None:
            self._write()

    def _write(self) -> None:
        with using_disk():
            file = self._file = self._file or tempfile.TemporaryFile(prefix="streamsub-")  # noqa: SIM115
            for held, written in (each for each in zip(self._held, self._written, strict=True) if each[0]):
                written.append((file.tell(), len(rows := np.concatenate(held))))
                file.write(rows.data)
                held.clear()
            file.flush()
        self._held_bytes = 0

    def rows_in(self, number: int) -> int:
        return sum(rows for _, rows in self._written[number]) + sum(map(len, self._held[number]))

    def blocks(self, number: int, most: int) -> Iterator[KeyedRows]:
        """Of equal size, wherever the rows lie. Several threads may ask at once."""
        left = self.rows_in(number)
        pieces: list[tuple[Any, int]] = [*self._written[number], *((x, len(x)) for x in self._held[number])]
        pieces.reverse()
        for remaining in range(-(-left // most), 0, -1):
            columns, filled = np.empty((self._words, left // remaining), np.uint64), 0
            while filled < columns.shape[1]:
                place, count = pieces.pop()
                taken = min(count, columns.shape[1] - filled, max(1, _READ_BYTES // (8 * self._words)))
                rows = self._read(place, taken) if isinstance(place, int) else place[:taken]
                transpose(rows, filled, columns)
                rest = place + rows.nbytes if isinstance(place, int) else place[taken:]
                pieces += [(rest, count - taken)] * (count > taken)
                filled += taken
            left -= filled
            yield KeyedRows(columns[0], columns[1:].view(np.float64))

    def _read(self, place: int, rows: int) -> ndarray:
        assert self._file is not None
        out = np.empty((rows, self._words), np.uint64)
        with using_disk():
            if hasattr(os, "preadv"):
                count = os.preadv(self._file.fileno(), [out.data], place)
            else:
                with self._lock:
                    self._file.seek(place)
                    count = self._file.readinto(out.data)  # type: ignore[attr-defined]
            if count < out.nbytes:
                raise OSError("it ends early")
        return out

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):  # a full disk has been reported
                self._file.close()
