"""Rows that can be read only once, or slowly, kept as pieces of Parquet for the passes of a job."""

import dataclasses
import hashlib
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from streamsub import scratch
from streamsub.errors import DataError, StreamsubError
from streamsub.sources.access import check_access
from streamsub.sources.base import Column, Kind, Source
from streamsub.sources.columns import CATEGORY
from streamsub.sources.discovery import Entry
from streamsub.sources.files import local_stamp
from streamsub.sources.locations import Place
from streamsub.sources.opening import Opening
from streamsub.sources.parquet.chunk import ParquetPart
from streamsub.sources.parquet.footers import Footer, summarise
from streamsub.sources.parquet.planning import part_of, source_of
from streamsub.sources.parquet.schemas import FileSchema, unify

_OTHER_TYPES = ((Kind.NUMBER, pa.float64()), (Kind.CATEGORY, CATEGORY), (Kind.TIME, pa.timestamp("us")))


class CopiedPiece(NamedTuple):
    name: str  # in its folder
    rows: int
    size: int
    stamp: str
    digest: str  # of its bytes, in a job with state


class Original(NamedTuple):
    """What some pieces are a copy of."""

    place: Place
    key: str
    partition: Mapping[str, str | None]
    folder: Path
    pieces: Sequence[CopiedPiece]


class Copies:
    """Writes pieces from any thread, and plans them as one source."""

    def __init__(self, opening: Opening) -> None:
        self._opening = opening
        self.cache = opening.cache() if opening.cache else None
        self._temporary = None if self.cache else opening.stack.enter_context(scratch.private_directory())
        self._footers: dict[Path, Footer] = {}
        self._schemas: dict[Any, Any] = {}
        self._files: list[tuple[ParquetPart, Sequence[int]]] = []

    def new_folder(self, *key: str) -> Path:
        if self.cache is None:
            with scratch.using_disk():
                return Path(tempfile.mkdtemp(dir=self._temporary))
        folder = self.cache.folder(*key)
        with scratch.using_disk(folder.parent):
            shutil.rmtree(folder, ignore_errors=True)
            folder.unlink(missing_ok=True)
            folder.mkdir(0o700)
        return folder

    def check_room(self, size: int, folder: Path) -> None:
        if self._opening.wanted.rows:
            scratch.check_disk(size, "A copy of the model's columns", folder=self._chosen(folder))

    def _chosen(self, folder: Path) -> Path | None:
        return folder.parent if self.cache else None

    def write(self, table: pa.Table, folder: Path, name: str) -> CopiedPiece:
        # Not .parquet, or other tools would take it for data where the state lies among the data.
        path, sink = folder / f"{name}.piece", pa.BufferOutputStream()
        # It is read once or twice, so compressing it, or looking for repeats among floats, would not pay.
        pq.write_table(
            table,
            sink,
            row_group_size=max(len(table), 1),
            compression="none",
            use_dictionary=[field.name for field in table.schema if not pa.types.is_floating(field.type)],
            # Those of text are slow to find, and only a description needs their counts of nulls.
            write_statistics=[
                x.name for x in table.schema if not (self._opening.wanted.rows and x.type == CATEGORY)
            ],
            write_page_checksum=self.cache is not None,
        )
        content = sink.getvalue()
        with scratch.using_disk(self._chosen(folder)):
            with open(path, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(content)
                if self.cache:
                    file.flush()
                    os.fsync(file.fileno())
            stamp = _stamp(path)
            self._summarise(path, [each.name for each in table.schema if pa.types.is_dictionary(each.type)])
            if not self._opening.wanted.rows:
                path.unlink()
        digest = hashlib.sha256(content).hexdigest() if self.cache else ""
        return CopiedPiece(path.name, len(table), len(content), stamp, digest)

    def adopt(self, folder: Path, pieces: Iterable[CopiedPiece]) -> bool:
        """Take the pieces that an earlier job wrote, if they are all as it left them."""
        try:
            for piece in pieces:
                if _stamp(path := folder / piece.name) != piece.stamp:
                    with path.open("rb") as file:
                        if hashlib.file_digest(file, "sha256").hexdigest() != piece.digest:
                            return False
                self._summarise(path)
        except (OSError, DataError):
            return False
        return True

    def _summarise(self, path: Path, categories: Sequence[str] = ()) -> None:
        footer = summarise(Entry(Place(str(path), str(path)), path.name, True))
        if not isinstance(footer, Footer):
            raise OSError(f"{path.name} is not as it was written")
        # pyarrow restores only categories of text.
        fields = tuple(
            dataclasses.replace(each, type=pa.dictionary(pa.int32(), each.type))
            if each.name in categories and not pa.types.is_dictionary(each.type)
            else each
            for each in footer.fields
        )
        self._footers[path] = dataclasses.replace(footer, fields=self._schemas.setdefault(fields, fields))

    def columns(self, originals: Sequence[Original]) -> dict[str, Column]:
        """Unify the pieces, which `source` then plans."""
        every = []
        for original in originals:
            row = 0
            for piece in original.pieces:
                every.append((original, piece, row, self._footers[original.folder / piece.name]))
                row += piece.rows
        filled = [each for each in every if each[1].rows] or every[:1]
        columns, layouts = unify(
            [
                FileSchema(own.place.shown, dataclasses.replace(footer, place=own.place), own.partition)
                for own, _, _, footer in filled
            ]
        )
        for (own, piece, row, footer), layout in zip(filled, layouts, strict=True):
            shown = dataclasses.replace(footer, place=Place(own.place.shown, footer.place.path))
            version = piece.digest and f"{piece.digest[:32]}-{sorted(own.partition.items())}"
            self._files.append((part_of(shown, own.key, layout, row, version or None), footer.group_rows))
        return columns

    def source(self, label: str, format: str, columns: Mapping[str, Column]) -> Source:
        try:
            check_access([self._files[0][0].place], self._opening.mapper)
        except DataError as error:
            raise DataError(
                f"{error} That is our copy of {label}: set TMPDIR, or give a state directory, on a disk that "
                "all workers share."
            ) from None
        return source_of(self._opening, label, format, columns, self._files)


def _stamp(path: Path) -> str:
    status = path.stat()
    return f"{local_stamp(status)}-{status.st_ctime_ns}"


def not_copied(name: str, label: str) -> Column:
    problem = f"Column {name!r} of {label} was not read, since the job did not seem to name it."
    return Column(name, Kind.OTHER, pa.null(), problem=problem)


def rehearse_guess(opening: Opening, guess: Source) -> None:
    """Raise what the job would, unless another type for a column that the error names could mend it."""
    try:
        opening.wanted.rehearse(guess)
    except StreamsubError as error:
        named = [name for name in guess.columns if _mentions(str(error), name)]
        for name, (kind, held) in itertools.product(named, _OTHER_TYPES):
            columns = {**guess.columns, name: Column(name, kind, held)}
            other = _failure(opening, dataclasses.replace(guess, columns=columns))
            if other is None or not _mentions(other, name):
                return
        raise


def _mentions(message: str, name: str) -> bool:
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", message) is not None


def _failure(opening: Opening, source: Source) -> str | None:
    try:
        opening.wanted.rehearse(source)
    except StreamsubError as error:
        return str(error)
    return None
