"""A batch's values as levels."""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streamsub.design.exact import Exact
from streamsub.design.levels import as_written
from streamsub.design.values import Coded, Level, coded
from streamsub.errors import DataError
from streamsub.sources.base import Column
from streamsub.sources.decimals import EXACT_BELOW
from streamsub.sources.partitions import as_number
from streamsub.sources.times import counts, spell, tick


def stored_levels(array: pa.Array, column: Column) -> Coded:
    """Levels are spelt as the column's own type has them, whichever type it was read in."""
    held, storage = column.value_type, column.storage
    if pa.types.is_temporal(held):
        array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
        codes, labels = coded(counts(array))
        return Coded(codes, [spell(int(count) * tick(array.type), held) for count in labels])
    codes, labels = coded(array)
    if storage.exact is not None:
        stored, labels = (
            labels,
            [int(x) if abs(x) >= EXACT_BELOW and x == int(x) else float(x) for x in labels],
        )
        if len(set(labels)) < len(set(stored)):
            raise DataError(
                f"Column {column.name!r} has values that differ only past the 15 or so digits that a level "
                "keeps. Round them, or store them as text."
            )
    elif storage.narrow_floats and (held == pa.float64() or len(storage.narrow_floats) > 1):  # mixed widths
        labels = [as_written(label, storage.narrow_floats) for label in labels]
    return Coded(codes, labels)


def computed_levels(values: Exact, rows: int, smallest_integer: float) -> Coded:
    """Levels of at least that size are named 2 rather than 2.0."""
    nearest = np.broadcast_to(values.nearest, rows)
    codes, labels = coded(pa.array(np.where(np.isfinite(nearest), nearest, np.nan)))
    if values.rest is not None:
        rests, places = np.unique(np.broadcast_to(values.rest, rows), return_inverse=True)
        codes, pairs = coded(pa.array(codes.astype(np.int64) * len(rests) + places, mask=codes < 0))
        parts = ((labels[pair // len(rests)], int(rests[pair % len(rests)])) for pair in pairs)
        labels = [int(near) + rest if rest else near for near, rest in parts]
    return Coded(codes, [int(label) if abs(label) >= smallest_integer else label for label in labels])


def as_text(level: Level) -> str:
    """For a level that joins texts. A whole number is spelt the same however it was stored."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def relabelled(values: Coded, labels: Sequence[Level | None]) -> Coded:
    """With another label for each, or None to make its rows missing. Several may become one."""
    distinct = {label: code for code, label in enumerate(dict.fromkeys(x for x in labels if x is not None))}
    table = np.array([*(distinct.get(label, -1) for label in labels), -1], np.int32)
    return Coded(table[values.codes], list(distinct))


def numbers_first(levels: Sequence[str]) -> list[str]:
    """Texts that spell numbers in their order, and then the others as they came."""
    return sorted(levels, key=lambda level: math.inf if (number := as_number(level)) is None else number)
