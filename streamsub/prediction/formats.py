"""One file of predictions, as Parquet or CSV, written in bounded memory."""

import contextlib
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.errors import UsageError
from streamsub.output import sync
from streamsub.sources.columns import CATEGORY, conform, is_text, value_type_of
from streamsub.sources.locations import Place
from streamsub.text import spreadsheet_text

GROUP_BYTES = 8 * 2**20
_MARK = b"streamsub.predictions"
_CODECS = {"gz": "gzip", "zst": "zstd", "bz2": "bz2"}  # each reads on through parts that are joined
_PLAIN_TEXT = r"^[A-Za-z][ -~]{5,}$"  # which needs no closer look: it is too long for true or false


class FileFormat(Protocol):
    def check(self, schema: pa.Schema) -> None:
        """Refuse what it cannot hold."""

    def write(self, place: Place, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> int:
        """One part. Returns its size."""

    def join(self, parts: Sequence[Place], whole: Place, schema: pa.Schema) -> Place:
        """The parts as one file, which is `whole` unless one of them will do."""

    def is_earlier(self, place: Place, schema: pa.Schema) -> bool:
        """Whether the file holds predictions, and so may be replaced."""


def file_format(name: str) -> FileFormat | None:
    """That which the name of one file asks for."""
    if match := re.search(rf"\.(csv|tsv)(?:\.({'|'.join(_CODECS)}))?$", name.lower()):
        return Csv("," if match[1] == "csv" else "\t", _CODECS.get(match[2]))
    return Parquet() if name.lower().endswith((".parquet", ".parq", ".pq")) else None


def _sync(place: Place) -> None:
    if not place.url:
        with open(place.path, "r+b") as file:
            sync(file.fileno())


class Parquet:
    """Marked as streamsub's."""

    def check(self, schema: pa.Schema) -> None:
        """It holds whatever can be kept."""

    def write(self, place: Place, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> int:
        # Looking for repeats among floats takes longer than the rest of the writing, and finds few.
        repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
        with place.filesystem.open_output_stream(place.path, compression=None) as stream:
            with pq.ParquetWriter(stream, schema, use_dictionary=repeating) as writer:
                held: list[pa.RecordBatch] = []
                size = 0
                for batch in filter(len, batches):
                    held.append(batch)
                    if (size := size + batch.nbytes) >= GROUP_BYTES:
                        writer.write_table(pa.Table.from_batches(held))
                        held, size = [], 0
                if held:
                    writer.write_table(pa.Table.from_batches(held))
                writer.add_key_value_metadata({_MARK: b"1"})
            written = int(stream.tell())
        _sync(place)
        return written

    def join(self, parts: Sequence[Place], whole: Place, schema: pa.Schema) -> Place:
        if len(parts) == 1:
            return parts[0]
        self.write(whole, schema, _read_parquet(parts))
        return whole

    def is_earlier(self, place: Place, schema: pa.Schema) -> bool:
        try:
            with place.filesystem.open_input_file(place.path) as stream:
                return _MARK in (pq.read_metadata(stream).metadata or {})
        except pa.ArrowInvalid:
            return False


def _read_parquet(places: Iterable[Place]) -> Iterator[pa.RecordBatch]:
    for place in places:
        with place.filesystem.open_input_file(place.path) as stream:
            file = pq.ParquetFile(stream)
            for group in range(file.num_row_groups):
                yield from file.read_row_group(group, use_threads=False).to_batches()


@dataclass(frozen=True)
class Csv:
    """Its parts have no header."""

    delimiter: str
    codec: str | None

    def check(self, schema: pa.Schema) -> None:
        for field in schema:
            if field.type.num_fields or isinstance(field.type, pa.BaseExtensionType | pa.FixedSizeBinaryType):
                raise UsageError(f"CSV cannot hold {field.name!r}, which is {field.type}. Write Parquet.")

    def _encoded(self, batch: pa.RecordBatch, header: bool) -> pa.Buffer:
        import pyarrow.csv

        sink, names = pa.BufferOutputStream(), list(map(spreadsheet_text, batch.schema.names))
        options = pyarrow.csv.WriteOptions(include_header=header, delimiter=self.delimiter)
        pyarrow.csv.write_csv(pa.record_batch(list(map(_cells, batch.columns)), names), sink, options)
        if batch.num_columns == 1 and batch.column(0).null_count:  # most readers skip a blank line
            return pa.py_buffer(re.sub(rb"(?m)^\n", b'""\n', sink.getvalue().to_pybytes()))
        return sink.getvalue()

    def _header(self, schema: pa.Schema) -> pa.Buffer:
        return self._encoded(pa.RecordBatch.from_pylist([], schema), True)

    def _packed(self, content: pa.Buffer) -> pa.Buffer:
        if self.codec is None:
            return content
        with pa.CompressedOutputStream(sink := pa.BufferOutputStream(), self.codec) as stream:
            stream.write(content)
        return sink.getvalue()

    def write(self, place: Place, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> int:
        with place.filesystem.open_output_stream(place.path, compression=None) as stream:
            for batch in filter(len, batches):
                stream.write(self._packed(self._encoded(batch, False)))
            return int(stream.tell())

    def join(self, parts: Sequence[Place], whole: Place, schema: pa.Schema) -> Place:
        with whole.filesystem.open_output_stream(whole.path, compression=None) as stream:
            stream.write(self._packed(self._header(schema)))
            for part in parts:
                with part.filesystem.open_input_stream(part.path, compression=None) as own:
                    shutil.copyfileobj(own, stream, GROUP_BYTES)
        _sync(whole)
        return whole

    def is_earlier(self, place: Place, schema: pa.Schema) -> bool:
        """CSV has no room for a mark, so the same header stands for one."""
        header = self._header(schema).to_pybytes()
        with (
            contextlib.suppress(OSError),
            place.filesystem.open_input_stream(place.path, self.codec) as stream,
        ):
            return bool(stream.read(len(header)) == header)
        return False


def _cells(values: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    plain = value_type_of(values.type)
    if not is_text(plain):
        return conform(values, plain)
    coded = conform(values, CATEGORY)
    risky = pc.invert(pc.match_substring_regex(coded.dictionary, _PLAIN_TEXT))
    safe = pa.array(map(spreadsheet_text, coded.dictionary.filter(risky).to_pylist()), pa.string())
    return pc.replace_with_mask(coded.dictionary, risky, safe).take(coded.indices)
