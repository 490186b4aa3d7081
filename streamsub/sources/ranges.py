"""Fetching the needed columns of a remote Parquet file: few requests, made ahead, in bounded memory."""

import bisect
import io
import itertools
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import pyarrow.parquet as pq

from streamsub.sources.files import OpenFile
from streamsub.sources.parquet.dictionary_pages import HEADER_BYTES, first_page

REQUESTS_IN_FLIGHT = 16

_MIB = 1024**2
_WINDOW_BYTES = 32 * _MIB  # fetched ahead of the decoder
_GAP_SHARE = 0.05  # of the needed bytes, spent on unneeded ones to join requests
_PAGE_HEADER_BYTES = 16 * 1024  # how far pyarrow looks ahead for one


@dataclass(frozen=True, slots=True)
class ByteRange:
    """One request."""

    start: int
    stop: int
    needed: int  # bytes that the decoder will ask for
    row: float  # about where in the chunk it first will


def _block_bytes(columns: int) -> int:
    """The decoder holds a block of every column at once, so more columns get smaller blocks."""
    return min(max(_WINDOW_BYTES // max(columns, 1), _MIB), 8 * _MIB)


def held_bytes(columns: int) -> int:
    return _WINDOW_BYTES + (columns + 1) * _block_bytes(columns)


def plan_blocks(
    metadata: pq.FileMetaData, groups: Sequence[int], leaves: Sequence[int], rows: int
) -> list[ByteRange]:
    """Requests for the first `rows` rows of these row groups and columns, in order of position."""
    most = _block_bytes(len(leaves))
    pieces = []
    row = 0
    for group in map(metadata.row_group, groups):
        for column in map(group.column, leaves):
            start = first_page(column)
            size = length = column.total_compressed_size
            if rows - row < group.num_rows:
                # Pages are not listed in the footer. The rest of the last one is fetched on demand.
                dictionary = column.data_page_offset - start
                share = (size - dictionary) * (rows - row) // group.num_rows
                length = min(size, dictionary + share + _PAGE_HEADER_BYTES)
            count = -(-length // most)
            cuts = [length * index // count for index in range(count)] + [length]
            for low, high in itertools.pairwise(cuts):
                pieces.append(
                    ByteRange(start + low, start + high, high - low, row + group.num_rows * low / size)
                )
        row += group.num_rows
    return _joined(sorted(pieces, key=lambda piece: piece.start), most)


def _joined(pieces: list[ByteRange], most: int) -> list[ByteRange]:
    """Neighbours as one request, across the smallest gaps that the allowance covers."""
    gaps = [after.start - before.stop for before, after in itertools.pairwise(pieces)]
    allowance = _GAP_SHARE * sum(piece.needed for piece in pieces)
    bridged = set()
    for index in sorted(range(len(gaps)), key=gaps.__getitem__):
        allowance -= max(gaps[index], 0)
        if allowance < 0:
            break
        bridged.add(index)
    blocks = pieces[:1]
    for index, piece in enumerate(pieces[1:]):
        last = blocks[-1]
        if index in bridged and piece.stop - last.start <= most:
            blocks[-1] = ByteRange(
                last.start, piece.stop, last.needed + piece.needed, min(last.row, piece.row)
            )
        else:
            blocks.append(piece)
    return blocks


class RangeReader(io.RawIOBase):
    """A file for pyarrow to decode from. It holds each planned block from just before use until used up."""

    def __init__(self, file: OpenFile, blocks: Sequence[ByteRange], headers: Sequence[int] = ()) -> None:
        self._file = file
        self._headers = dict.fromkeys(headers, b"")  # kept as they pass, to save a request for each
        self._blocks = blocks
        self._starts = [block.start for block in blocks]
        self._unread = [block.needed for block in blocks]
        self._queue = deque(sorted(range(len(blocks)), key=lambda index: blocks[index].row))
        self._fetches: dict[int, Future[bytes]] = {}
        self._ahead: dict[int, int] = {}  # sizes of blocks requested and not yet touched
        self._position = 0
        self._pool = ThreadPoolExecutor(REQUESTS_IN_FLIGHT, thread_name_prefix="streamsub-fetch")
        self._fetch_ahead()

    def _fetch(self, index: int) -> None:
        block = self._blocks[index]
        self._fetches[index] = self._pool.submit(self._file.read, block.start, block.stop - block.start)

    def _fetch_ahead(self) -> None:
        while (
            self._queue
            and len(self._ahead) < 4 * REQUESTS_IN_FLIGHT
            and sum(self._ahead.values()) < _WINDOW_BYTES
        ):
            index = self._queue.popleft()
            if index not in self._fetches and self._unread[index] > 0:
                self._fetch(index)
                self._ahead[index] = self._blocks[index].stop - self._blocks[index].start

    def _piece(self, start: int, stop: int) -> bytes | memoryview:
        """The bytes from `start` to `stop`, or to the edge of a block if that comes first."""
        index = bisect.bisect_right(self._starts, start) - 1
        if index < 0 or start >= self._blocks[index].stop or self._unread[index] <= 0:
            following = self._starts[index + 1] if index + 1 < len(self._starts) else stop
            return self._file.read(start, min(stop, following) - start)
        if index not in self._fetches:
            self._fetch(index)
        if self._ahead.pop(index, 0):
            self._fetch_ahead()
        offset = self._starts[index]
        piece = memoryview(self._fetches[index].result())[start - offset : stop - offset]
        self._unread[index] -= len(piece)
        if self._unread[index] <= 0:
            del self._fetches[index]
        return piece

    def read(self, size: int = -1) -> bytes:
        stop = self._file.size if size < 0 else min(self._position + size, self._file.size)
        start, pieces = self._position, []
        while self._position < stop:
            pieces.append(self._piece(self._position, stop))
            self._position += len(pieces[-1])
        content = b"".join(pieces)
        if start in self._headers:
            self._headers[start] = content[:HEADER_BYTES]
        return content

    def header_at(self, start: int) -> bytes:
        """The first bytes of one of the page headers that were named."""
        return self._headers[start] or self._file.read(start, HEADER_BYTES)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._fetches.clear()
        super().close()
