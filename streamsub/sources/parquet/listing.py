"""The values that columns' dictionary pages list, which cost next to nothing to read."""

import itertools
from collections.abc import Sequence

import pyarrow as pa

from streamsub.sources.base import Column
from streamsub.sources.columns import conform, constant
from streamsub.sources.files import OpenFile
from streamsub.sources.parquet.chunk import FOOTERS, ParquetChunk
from streamsub.sources.parquet.dictionary_pages import read_entries
from streamsub.sources.parquet.footers import DAMAGED

# Writers give up on a dictionary near 1 MiB, and one this far below that has all of its chunk's values.
_LARGEST_PAGE = 1 << 18


def listed_values(columns: Sequence[Column], chunks: Sequence[ParquetChunk]) -> list[pa.Array] | None:
    """For chunks of one file, each column's entries with repeats. None if some part has no dictionary."""
    # A CSV file has many copies.
    found = [_listed(columns, list(own)) for _, own in itertools.groupby(chunks, lambda x: x.part.place)]
    lists = [each for each in found if each is not None]
    return list(map(pa.concat_arrays, zip(*lists, strict=True))) if len(lists) == len(found) else None


def _listed(columns: Sequence[Column], chunks: Sequence[ParquetChunk]) -> list[pa.Array] | None:
    part, found = chunks[0].part, []
    groups = dict.fromkeys(group for each in chunks for group in range(each.first_group, each.stop_group))
    with part.place.reading(DAMAGED), OpenFile(part.place) as file:
        metadata = FOOTERS.get(part, file)
        described = [group for group in map(metadata.row_group, groups) if group.num_rows]
        for column in columns:
            if (field := part.layout.fields.get(column.name)) is None:
                found.append(
                    conform(constant(part.layout.constants[column.name], column.type, 1), column.value_type)
                )
                continue
            leaf, pages = field.leaves[0], []
            for stored in (group.column(leaf) for group in described):
                start = stored.dictionary_page_offset if stored.has_dictionary_page else 0
                if not (start > 0 and 0 < stored.data_page_offset - start <= _LARGEST_PAGE):
                    return None
                length = stored.data_page_offset - start
                page = file.read(start, length)
                pages.append((page, stored.compression))
            if (entries := read_entries(pages, metadata.schema.column(leaf), field.type)) is None:
                return None
            found.append(conform(entries, column.value_type))
    return found
