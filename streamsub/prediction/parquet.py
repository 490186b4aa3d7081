"""One Parquet file of predictions, written in bounded memory and marked as streamsub's."""

from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.output import sync
from streamsub.sources.locations import Place

GROUP_BYTES = 8 * 2**20
_MARK = b"streamsub.predictions"


def write_parquet(place: Place, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> int:
    """Returns the size of the file."""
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
    if not place.url:
        with open(place.path, "r+b") as file:
            sync(file.fileno())
    return written


def read_parquet(places: Iterable[Place]) -> Iterator[pa.RecordBatch]:
    for place in places:
        with place.filesystem.open_input_file(place.path) as stream:
            file = pq.ParquetFile(stream)
            for group in range(file.num_row_groups):
                yield from file.read_row_group(group, use_threads=False).to_batches()


def is_marked(place: Place) -> bool:
    try:
        with place.filesystem.open_input_file(place.path) as stream:
            return _MARK in (pq.read_metadata(stream).metadata or {})
    except pa.ArrowInvalid:
        return False
