"""Levels as values: which of a model's levels a value is, however it was stored or written."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from streamsub.design.values import Level
from streamsub.sources.base import Column, Storage
from streamsub.sources.decimals import EXACT_BELOW
from streamsub.sources.partitions import as_number
from streamsub.sources.times import parse_moment

_NARROW_BITS = (32, 16)
# A float widened from 0.1 shows many more digits than it was written with. 100.25 is just itself.
_ARTEFACT_DIGITS = 4


def narrowed(value: float, bits: int) -> float:
    """The value as a float of so many bits holds it, or itself if that has no room for it."""
    with np.errstate(over="ignore"):
        stored = float(np.dtype(f"float{bits}").type(value))
    return stored if math.isfinite(stored) and (stored or not value) else value


def as_written(value: float, widths: Sequence[int]) -> float:
    """0.1 for the 0.10000000149011612 that a narrow float of one of these widths makes of it."""
    for bits in widths:
        if math.isfinite(value) and value % 1 and narrowed(value, bits) == value:
            short = float(str(np.dtype(f"float{bits}").type(value)))
            if len(repr(value)) >= len(repr(short)) + _ARTEFACT_DIGITS:
                return short
    return value


class LevelFinder:
    """Finds a value among levels that came from other storage. Where two would do, it finds neither."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self._levels = {level: level for level in levels}
        self._are_text = any(isinstance(level, str) for level in levels)

    @cached_property
    def _by_mark(self) -> dict[Hashable, set[Level]]:
        found = defaultdict(set)
        for level in self._levels:
            for mark in _marks(level):
                found[mark].add(level)
        return found

    def _find(self, marks: Iterable[Hashable]) -> Level | None:
        found = next(filter(None, map(self._by_mark.get, marks)), ())
        return next(iter(found)) if len(found) == 1 else None

    def written(self, value: Level) -> Level | None:
        """The level that a formula means by this literal."""
        if value in self._levels:
            return self._levels[value]
        if not isinstance(value, str):
            return self._find([("spelt", value), *_sought_number(value)])
        number = None if self._are_text else _spelt_number(value)
        return self._find(_sought_time(value)) if number is None else self.written(number)

    def stored(self, label: Level, column: Column | None) -> Level | None:
        """The level of a label from this column, or from an expression."""
        storage = Storage() if column is None else column.storage
        if self._are_text and label in storage.key_texts:
            # A key's type depends on which partitions were named, and its text does not.
            label = storage.key_texts[label]
            return self._levels.get(label, self._find(_sought_time(label)))
        if label in self._levels:
            return self._levels[label]
        if isinstance(label, str):
            is_time = column is not None and pa.types.is_temporal(column.value_type)
            return self.written(label) if is_time or label in storage.key_texts else None
        return self._find([*_sought_number(label), *([_roughly(label)] if storage.exact else [])])


def _roughly(value: float) -> Hashable:
    """Model files may hold long decimals as doubles that are a unit or two off in the last place."""
    return "roughly", f"{value:.15g}" if abs(value) < EXACT_BELOW else float(value)


def _spelt_number(text: str) -> int | float | None:
    return {"true": True, "false": False}.get(text.lower(), as_number(text))


def _marks(level: Level) -> Iterator[Hashable]:
    """What a level may be sought by."""
    if isinstance(level, float):
        yield _roughly(level)
        for bits in _NARROW_BITS:
            yield ("rounds to", narrowed(level, bits))
            if as_written(level, [bits]) != level:
                yield ("narrow", level)
    elif isinstance(level, str):
        if (number := _spelt_number(level)) is not None:
            yield ("spelt", number)
        if moment := parse_moment(level):
            yield ("clock", moment.clock)
            yield ("zoneless", moment.clock) if moment.offset is None else ("instant", moment.instant)


def _sought_number(value: Level) -> Iterator[Hashable]:
    if isinstance(value, float) and value % 1:
        for bits in _NARROW_BITS:
            yield ("narrow", narrowed(value, bits))
        if as_written(value, _NARROW_BITS) != value:
            yield ("rounds to", value)


def _sought_time(text: str) -> list[Hashable]:
    """Two times with zones are the same instant or not. Otherwise they are compared as clocks show them."""
    if (moment := parse_moment(text)) is None:
        return []
    if moment.offset is None:
        return [("clock", moment.clock)]
    return [("instant", moment.instant), ("zoneless", moment.clock)]
