"""CSV and TSV files, parsed once into a copy of the columns that a job uses."""

import re

from streamsub.sources.base import Source
from streamsub.sources.discovery import Entry
from streamsub.sources.foreign import PARQUET_SUFFIX, is_csv, is_named_like_data
from streamsub.sources.opening import Opening
from streamsub.sources.parquet.footers import MAGIC


def accepts(opening: Opening) -> bool:
    """Beside Parquet, CSV files are taken for its originals or its paperwork."""
    if opening.locations is None or any(PARQUET_SUFFIX.search(x.place.name) for x in opening.listing.entries):
        return False
    own = _entries(opening)
    others = set(opening.listing.entries).difference(own[1:])
    return bool(own) and not any(map(_is_parquet, others))


def plan(opening: Opening) -> Source:
    from streamsub.sources.csv import planning  # with pyarrow.compute, which is slow to import

    return planning.plan(opening, _entries(opening))


def _entries(opening: Opening) -> list[Entry]:
    """A delimiter says that files without a telling name are CSV too."""
    given, found = opening.options.delimiter is not None, []
    for entry in opening.listing.entries:
        name = entry.place.name
        if (
            (is_csv(name) or given)
            if entry.named
            else is_named_like_data(name) and (is_csv(name) or (given and "." not in name))
        ):
            found.append(entry)
    plain = [each for each in found if each.named or not re.search(r"\.txt(\.\w+)?$", each.place.name, re.I)]
    return plain or found


def _is_parquet(entry: Entry) -> bool:
    place = entry.place
    if place.is_http and is_csv(place.name):
        return False
    with place.reading(), place.request(lambda: place.filesystem.open_input_file(place.path)) as file:
        return file.read(len(MAGIC)) == MAGIC
