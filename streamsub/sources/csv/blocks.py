"""A file's rows in blocks that threads can parse apart, and the line of whatever is wrong in one."""

import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamsub.sources.csv.content import Content
from streamsub.sources.csv.dialect import Dialect

# Half a chunk's rows, for a usual table. With twice this, the allocator's gaps add 200 MB to the peak.
BLOCK_BYTES = 4 * 2**20
LONGEST_ROW = 16 * 2**20  # past this, a quote was surely left open
_TAIL_BYTES = 2**16
_QUOTE, _LINE_FEED, _RETURN, _SPACE = b'"\n\r '
_FILLER = b" \t\x1a\0"  # what a blank line may hold; DOS ended files with the third


class BadLineError(Exception):
    """`line` counts from the block's first, as 0."""

    def __init__(self, line: int, fault: str) -> None:
        self.line, self.fault = line, fault


@dataclass(frozen=True)
class TextBlock:
    data: bytes
    dialect: Dialect
    last: bool = False
    overlong: bool = False  # it is the start of a row with no end in reach

    @functools.cached_property
    def _bytes(self) -> np.ndarray:
        return np.frombuffer(self.data, np.uint8)

    @functools.cached_property
    def lines(self) -> int:
        return int(np.count_nonzero(self._bytes == self.dialect.newline[0]))

    @property
    def is_unfinished(self) -> bool:
        return self.data.rstrip(_FILLER)[-1:] not in (b"", b"\n", b"\r")

    def line_of(self, row: int, rows: int) -> int:
        if rows == self.lines + self.is_unfinished:
            return row
        starts = self._rows[0][self._rows[2]]
        return self._line_at(starts[min(row, len(starts) - 1)])

    def swallowing(self, rows: int) -> int | None:
        """The first line of a quoted field whose lines all have the delimiters of a whole row."""
        if rows >= self.lines or _QUOTE not in self.data or len(self.dialect.names) == 1:
            return None
        ends = np.flatnonzero(self._bytes == self.dialect.newline[0])
        delimiters = np.flatnonzero(self._bytes == ord(self.dialect.delimiter))
        counts = np.diff(np.searchsorted(delimiters, ends), prepend=0, append=len(delimiters))
        unlike = np.cumsum(np.append(0, counts != len(self.dialect.names) - 1))
        first, last = (np.searchsorted(ends, each) for each in self._quotes)
        found = first[(first < last) & (unlike[first] == unlike[last + 1])]
        return int(found[0]) if len(found) else None

    def parse(self, positions: Sequence[int], markers: Sequence[str]) -> list[pa.Array]:
        """These fields as bytes, with nulls for empty cells and the markers."""
        if self.overlong:
            self._check_quotes()
            raise BadLineError(0, f"is longer than {LONGEST_ROW // 2**20} MiB. Check the file's line endings")
        try:
            arrays = self._parsed(self.data, positions, markers)
        except pa.ArrowInvalid:
            self._check_quotes()
            arrays = self._parsed(self._without_blanks(), positions, markers)
        if _QUOTE in self.data and (self.last or len(arrays[0]) != self.lines):
            self._check_quotes()
        return arrays

    def _parsed(self, data: bytes, positions: Sequence[int], markers: Sequence[str]) -> list[pa.Array]:
        if not data:
            return [pa.array([], pa.binary()) for _ in positions]
        wanted = list(map(str, positions))
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(data) + 1,
                column_names=list(map(str, range(len(self.dialect.names)))),
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.dialect.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=len(self.dialect.names) > 1,
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.binary()),
                null_values=["", *markers],
                strings_can_be_null=True,
            ),
        )
        return [each.chunk(0) if each.num_chunks == 1 else each.combine_chunks() for each in table.columns]

    @functools.cached_property
    def _quotes(self) -> tuple[np.ndarray, np.ndarray]:
        return _quoted_spans(self._bytes, self.dialect.delimiter)

    def _outside(self, positions: np.ndarray) -> np.ndarray:
        opened, closed = self._quotes
        return positions[np.searchsorted(opened, positions) == np.searchsorted(closed, positions)]

    def _line_at(self, position: int) -> int:
        return self.data.count(self.dialect.newline, 0, position)

    @functools.cached_property
    def _breaks(self) -> np.ndarray:
        return np.flatnonzero((self._bytes == _LINE_FEED) | (self._bytes == _RETURN))

    @functools.cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each starts and stops, and whether it has the header's number of fields."""
        stops = np.append(self._outside(self._breaks), len(self.data))
        starts = np.append(0, stops[:-1] + 1)
        starts, stops = starts[starts < stops], stops[starts < stops]
        return starts, stops, self._fields(starts, stops) == len(self.dialect.names)

    def _fields(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        delimiters = self._outside(np.flatnonzero(self._bytes == ord(self.dialect.delimiter)))
        return np.searchsorted(delimiters, stops) - np.searchsorted(delimiters, starts) + 1

    def _without_blanks(self) -> bytes:
        starts, stops, sound = self._rows
        data = bytearray(self.data)
        for start, stop in zip(starts[~sound], stops[~sound], strict=True):
            if self.data[start:stop].strip(_FILLER):
                found, wanted = self._fields(start, stop), len(self.dialect.names)
                final = self.last and found < wanted and not self.data[stop:].strip()
                advice = (
                    "The file may be cut short"
                    if final
                    else "Mend the line or the header, or check --delimiter"
                )
                raise BadLineError(
                    self._line_at(start), f"has {found} field(s), and the header has {wanted}. {advice}"
                )
            data[start:stop] = b"\n" * (stop - start)
        return bytes(data)

    def _check_quotes(self) -> None:
        """A stray quote swallows lines up to the next one, and the row may still have the right width."""
        opened, closed = self._quotes
        spans_lines = np.searchsorted(self._breaks, opened[: len(closed)]) < np.searchsorted(
            self._breaks, closed
        )
        after = self._bytes[np.minimum(closed + 1, len(self.data) - 1)]
        ends_field = np.isin(after, (ord(self.dialect.delimiter), _LINE_FEED, _RETURN, _QUOTE))
        for start in (*opened[: len(closed)][spans_lines & ~ends_field][:1], *opened[len(closed) :]):
            cut = ", or the file is cut short" if self.last and self._line_at(start) + 1 >= self.lines else ""
            raise BadLineError(
                self._line_at(start),
                f'has a quote that is not closed{cut}. A field with a quote is quoted, and has "" for it',
            )


def _quoted_spans(data: np.ndarray, delimiter: str) -> tuple[np.ndarray, np.ndarray]:
    """Where quoted fields open and close, as pyarrow reads them, for bytes that start outside any.

    A run of quotes of even length changes nothing. An odd one at the start of a field opens it, or closes
    one that is open. An odd one elsewhere closes any that is open, and is otherwise text.
    """
    quotes = np.flatnonzero(data == _QUOTE)
    firsts = np.flatnonzero(np.diff(quotes, prepend=-2) > 1)
    lengths = np.diff(firsts, append=len(quotes))
    starts, lengths = quotes[firsts[lengths % 2 == 1]], lengths[lengths % 2 == 1]
    toggles = np.isin(data[starts - 1], (ord(delimiter), _LINE_FEED, _RETURN)) | (starts == 0)
    count = np.cumsum(toggles)
    inside = (count - np.maximum.accumulate(np.where(toggles, 0, count))) % 2
    change = np.diff(inside, prepend=0)
    return starts[change > 0], (starts + lengths - 1)[change < 0]


def _end_of_rows(data: bytes, dialect: Dialect) -> int:
    """The length of the whole rows that the bytes begin with."""
    stop = data.rfind(dialect.newline)
    if _QUOTE not in data:
        return stop + 1
    # No field is open after such a quote, so what comes before it need not be looked at.
    closing = re.compile(b'[^"\r\n%b]"[^"]' % re.escape(dialect.delimiter.encode()))
    found = closing.search(data, max(0, stop - _TAIL_BYTES), max(0, stop))
    for start in (found.end() - 1, 0) if found else (0,):
        tail = np.frombuffer(data, np.uint8)[start:]
        opened, closed = _quoted_spans(tail, dialect.delimiter)
        ends = np.flatnonzero(tail == dialect.newline[0])
        if len(ends := ends[np.searchsorted(opened, ends) == np.searchsorted(closed, ends)]):
            return start + int(ends[-1]) + 1
    return 0


def blocks(content: Content, dialect: Dialect) -> Iterator[TextBlock]:
    """At least one."""
    held, skip = b"", dialect.start
    while skip and (more := content.read(skip)):
        held, skip = more[skip:], max(0, skip - len(more))
    more = content.read(BLOCK_BYTES)
    while following := content.read(BLOCK_BYTES):
        data, more = held + more, following
        if stop := _end_of_rows(data, dialect):
            yield TextBlock(data[:stop], dialect)
        elif len(data) > LONGEST_ROW:
            yield TextBlock(data, dialect, overlong=True)
            return
        held = data[stop:]
    yield TextBlock(held + more, dialect, last=True)
