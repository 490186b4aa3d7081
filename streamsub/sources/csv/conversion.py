"""Files parsed into pieces of Parquet, block by block on several threads, or found in the state."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from streamsub.errors import DataError
from streamsub.sources.base import Mapper
from streamsub.sources.copies import CopiedPiece, Copies
from streamsub.sources.csv.blocks import BadLineError, TextBlock, blocks
from streamsub.sources.csv.cells import Conventions, convert
from streamsub.sources.csv.content import open_content
from streamsub.sources.csv.dialect import Dialect
from streamsub.sources.csv.forms import Form, Parsing, Sighting
from streamsub.sources.discovery import Entry
from streamsub.sources.files import OpenFile, changed

log = logging.getLogger("streamsub")

_SECONDS_BETWEEN_LINES = 30.0
_BYTES_TO_ESTIMATE = 2**25  # of files read, before the size of the whole copy is guessed


@dataclass(eq=False)
class TextFile:
    """Its first fields are known from its head, and the others once it is copied."""

    entry: Entry
    size: int
    stamp: str
    identity: str | None  # changes with its bytes; None where the server gives no way to tell
    dialect: Dialect
    conventions: Conventions
    encoding: str | None
    ends_in_header: bool  # before any line break, so rows may have been lost
    positions: dict[str, int] = field(default_factory=dict)  # of the columns to copy
    keys: Sequence[str] = ()  # those of them that are keys or levels

    folder: Path = Path()
    pieces: list[CopiedPiece] = field(default_factory=list)
    seen: dict[str, dict[Form, Sighting]] = field(default_factory=dict)
    readings: dict[str, set[Parsing]] = field(default_factory=dict)
    unfinished: int = 0  # its last line, if that has no line break
    swallowing: int = 0  # the first line with a quote that may have swallowed rows

    @property
    def key(self) -> tuple[str, ...]:
        how = (self.identity, self.dialect, self.conventions, self.encoding, self.positions, self.keys)
        return "csv", ascii(self.entry.key), ascii(how)

    def record(self) -> list[Any]:
        seen = {name: [[int(form), each] for form, each in own.items()] for name, own in self.seen.items()}
        readings = {name: list(map(int, own)) for name, own in self.readings.items()}
        return [self.pieces, seen, readings, self.unfinished, self.swallowing]

    def restore(self, record: list[Any]) -> None:
        pieces, seen, readings, self.unfinished, self.swallowing = record
        self.pieces = [CopiedPiece(*each) for each in pieces]
        self.seen = {name: {Form(form): Sighting(*each) for form, each in own} for name, own in seen.items()}
        self.readings = {name: set(map(Parsing, own)) for name, own in readings.items()}


def merge(into: dict[Form, Sighting], more: Mapping[Form, Sighting]) -> None:
    for form, each in more.items():
        into[form] = into[form]._replace(cells=into[form].cells + each.cells) if form in into else each


class _Task(NamedTuple):
    file: TextFile
    number: int
    block: TextBlock
    position: int  # how much of the stored file has been read


class _Done(NamedTuple):
    file: TextFile
    piece: CopiedPiece
    lines: int
    seen: dict[str, dict[Form, Sighting]]  # with lines from the block's first
    readings: dict[str, Parsing]
    last: bool
    unfinished: bool
    swallowing: int | None
    position: int


def from_state(file: TextFile, copies: Copies) -> bool:
    if copies.cache is None or file.identity is None or (record := copies.cache.get(*file.key)) is None:
        return False
    file.restore(record)
    file.folder = copies.cache.folder(*file.key)
    return copies.adopt(file.folder, file.pieces)


def copy(files: Sequence[TextFile], copies: Copies, mapper: Mapper, readings: Mapping[str, Parsing]) -> None:
    """A column that has no reading is read in each block as suits that block."""
    chosen = dict(readings)

    def run(task: _Task) -> _Done | tuple[TextFile, BadLineError]:
        file, block = task.file, task.block
        try:
            arrays = block.parse(list(file.positions.values()), file.conventions.markers or ())
        except BadLineError as error:
            return file, error
        found = {}
        for name, raw in zip(file.positions, arrays, strict=True):
            found[name] = convert(raw, file.conventions, chosen.get(name), name in file.keys)
            if found[name].reading is Parsing.TEXT:  # then it is in the whole, most likely
                chosen.setdefault(name, Parsing.TEXT)
        table = pa.table({name: cells.values for name, cells in found.items()})
        seen = {
            name: {form: x._replace(line=block.line_of(x.line, len(table))) for form, x in cells.seen.items()}
            for name, cells in found.items()
        }
        piece = copies.write(table, file.folder, str(task.number))
        stored = {name: cells.reading for name, cells in found.items()}
        return _Done(
            file,
            piece,
            block.lines,
            seen,
            stored,
            block.last,
            block.is_unfinished,
            block.swallowing(len(table)),
            task.position,
        )

    watch, line = _Watch(sum(file.size for file in files), copies), 0
    for done in mapper(run, (task for file in files for task in _tasks(file, copies))):
        file = done[0]
        line = line if file.pieces else file.dialect.first_line
        if not isinstance(done, _Done):
            raise DataError(f"{file.entry.place.shown}, line {line + done[1].line:,}, {done[1].fault}.")
        file.pieces.append(done.piece)
        for name, own in done.seen.items():
            merge(
                file.seen.setdefault(name, {}),
                {form: x._replace(line=line + x.line) for form, x in own.items()},
            )
            file.readings.setdefault(name, set()).add(done.readings[name])
        if done.swallowing is not None:
            file.swallowing = file.swallowing or line + done.swallowing
        line += done.lines
        watch.advance(done)
        if done.last:
            file.unfinished = line if done.unfinished else 0
            if copies.cache is not None:
                copies.cache.put(file.record(), *file.key)
    watch.finish(len(files))


def _tasks(file: TextFile, copies: Copies) -> Iterator[_Task]:
    place = file.entry.place
    file.folder, file.pieces, file.seen, file.readings = copies.new_folder(*file.key), [], {}, {}
    with place.reading(), OpenFile(place) as opened, open_content(opened, file.encoding) as content:
        for number, block in enumerate(blocks(content, file.dialect)):
            if opened.stamp != file.stamp or (block.last and opened.current_stamp() != file.stamp):
                raise changed(place)
            yield _Task(file, number, block, file.size if block.last else content.position)


class _Watch:
    """Logs progress, and refuses early a copy that will not fit on the disk."""

    def __init__(self, total: int, copies: Copies) -> None:
        self._total, self._copies = total, copies
        self._finished = self._rows = self._written = 0
        self._next_estimate = _BYTES_TO_ESTIMATE
        self._start = self._logged = time.monotonic()

    def advance(self, done: _Done) -> None:
        read = self._finished + done.position
        self._finished += done.file.size * done.last
        self._rows, self._written = self._rows + done.piece.rows, self._written + done.piece.size
        if read >= self._next_estimate:
            self._next_estimate = 2 * read
            self._copies.check_room(self._written * (self._total - read) // read, done.file.folder)
        if (now := time.monotonic()) - self._logged > _SECONDS_BETWEEN_LINES:
            self._logged, left = now, (now - self._start) * (self._total - read) / read
            log.info(f"parse: {read / self._total:.0%} of {self._total / 1e9:,.1f} GB, {left:.0f} s left")

    def finish(self, files: int) -> None:
        seconds = time.monotonic() - self._start
        log.info(
            f"parse: {self._rows:,} rows of {files:,} file(s) in {seconds:.2f} s",
            extra={"stage": "parse", "rows": self._rows},
        )
