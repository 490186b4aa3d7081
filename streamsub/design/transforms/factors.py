"""Transforms of a category: `lump`, and the list of levels that `C` can take."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from streamsub import limits
from streamsub.design.categories import as_text, numbers_first, relabelled
from streamsub.design.levels import LevelFinder
from streamsub.design.transforms.base import (
    Action,
    Domain,
    Learnt,
    Transform,
    empty_levels,
    in_order,
    is_count,
    is_number,
)
from streamsub.design.values import Coded, Level
from streamsub.sources.partitions import as_number
from streamsub.sources.times import parse_moment

_COUNTERS = 200_000  # some 40 MB while two summaries merge; every postcode of most countries
_Summary = tuple[list[Level], ndarray, int]  # levels, their counts, and how far any count may fall short


def _check_levels(levels: object, what: str) -> None:
    listed = isinstance(levels, list | tuple) and len(levels) <= limits.LEVELS
    values = list(levels) if listed and isinstance(levels, list | tuple) else [None]
    alike = all(isinstance(each, str) for each in values) or all(map(is_number, values))
    if not alike or len(set(values)) < len(values):
        raise ValueError(f"{what} must be a list of up to {limits.LEVELS:,} distinct texts, or numbers")


@dataclass(frozen=True)
class Lump(Transform):
    """Past so many levels, all counts are lowered together (Misra and Gries, "Finding Repeated Elements",
    1982). That keeps every level that may be frequent, and a second pass counts those exactly."""

    min_rows: int
    other: str = "other"

    takes_levels = categorical = True

    def __post_init__(self) -> None:
        if not is_count(self.min_rows, 1, 2**62) or not isinstance(self.other, str):
            raise ValueError("it needs the fewest rows that a level must have, as in lump(g, 1000)")
        if self.ready:
            _check_levels((self.state or {})["kept"], "the levels that it keeps")

    @property
    def ready(self) -> bool:
        return self.state is not None and "candidates" not in self.state

    @cached_property
    def _candidates(self) -> set[Level] | None:
        return None if self.state is None else set(self.state["candidates"])

    def summarise(self, values: Coded) -> _Summary:
        return self.summarise_counted(values, np.ones(len(values.codes), np.int64))

    def summarise_counted(self, values: Coded, counts: ndarray) -> _Summary:
        totals, found = (
            np.bincount(values.codes, counts, len(values.labels)).astype(np.int64),
            Counter[Level](),
        )
        for level, count in zip(values.labels, totals.tolist(), strict=True):
            if count and (self._candidates is None or level in self._candidates):
                found[level] += count
        return _bounded(found, 0)

    def merge(self, earlier: _Summary, later: _Summary) -> _Summary:
        found = Counter(dict(zip(earlier[0], earlier[1].tolist(), strict=True)))
        found.update(dict(zip(later[0], later[1].tolist(), strict=True)))
        return _bounded(found, earlier[2] + later[2])

    def learn(self, summary: _Summary) -> Learnt:
        levels, counts, shortfall = summary
        if shortfall >= self.min_rows:
            raise ValueError(
                f"it has over {_COUNTERS:,} levels, among which only those with more than {shortfall:,} rows "
                "can be found. Ask for more rows"
            )
        if (sure := np.count_nonzero(counts >= self.min_rows)) >= limits.LEVELS:
            raise ValueError(
                f"{sure:,} levels have that many rows; the limit is {limits.LEVELS:,}. Ask for more"
            )
        chosen = sorted(levels[n] for n in np.flatnonzero(counts + shortfall >= self.min_rows))
        return {"kept" if len(chosen) == sure else "candidates": chosen}

    @cached_property
    def _kept(self) -> dict[Level, str]:
        return {level: as_text(level) for level in (self.state or {})["kept"]}

    @cached_property
    def _finder(self) -> LevelFinder:
        return LevelFinder(list(self._kept))

    @property
    def possible(self) -> Sequence[Level]:
        return list(dict.fromkeys([*self._kept.values(), self.other]))

    def order(self, levels: Sequence[Level]) -> Sequence[Level]:
        texts = not self.ready or all(isinstance(each, str) for each in self._kept)
        return levels if texts else numbers_first(levels)

    @cached_property
    def _takes(self) -> tuple[bool, bool]:
        """Whether a number could be a level that it keeps, and whether any text could."""
        texts = [each for each in self._kept if isinstance(each, str)]
        spelt = any(as_number(each) is not None or each.lower() in ("true", "false") for each in texts)
        return spelt or not texts, bool(texts) or not self._kept

    def outside(self, values: Coded) -> Iterator[tuple[ndarray, Domain]]:
        """Values of another kind would all pass for rare ones."""
        if not self.ready or not values.labels or self._takes[is_text := isinstance(values.labels[0], str)]:
            return
        strays = [
            not is_text or (as_number(str(x)), self._finder.written(x)) == (None, None) for x in values.labels
        ]
        extent = f"its levels, which are {'numbers' if is_text else 'text'}"
        yield (
            np.array([*strays, False])[values.codes],
            Domain(extent, Action.REFUSE, advice="Convert the column"),
        )

    def __call__(self, values: Coded) -> Coded:
        labels, first = values.labels, next(iter(self._kept), "")
        plain_text = isinstance(first, str) and parse_moment(first) is None
        if not (plain_text and all(isinstance(each, str) for each in labels[:1])):
            labels = list(map(self._finder.written, labels))  # they may be stored in another type
        return relabelled(values, [self._kept.get(label, self.other) for label in labels])


def _bounded(found: Counter[Level], shortfall: int) -> _Summary:
    levels, counts = list(found), np.array(list(found.values()), np.int64)
    if len(levels) <= _COUNTERS:
        return levels, counts, shortfall
    least = int(np.partition(counts, -_COUNTERS - 1)[-_COUNTERS - 1])
    left = np.flatnonzero(counts > least)
    return [levels[n] for n in left], counts[left] - least, shortfall + least


@dataclass(frozen=True)
class ListedLevels(Transform):
    """`C(g, levels=[...])`. As in formulaic, any other value counts as missing."""

    levels: tuple[Level, ...]

    takes_levels = categorical = True

    @property
    def ready(self) -> bool:
        return True

    @property
    def may_drop(self) -> bool:
        return True

    def __post_init__(self) -> None:
        _check_levels(self.levels or None, "levels")

    @property
    def possible(self) -> Sequence[Level]:
        return self.levels

    def warnings(self, levels: Sequence[Level]) -> Sequence[str]:
        return empty_levels(self.possible, levels)

    def order(self, levels: Sequence[Level]) -> Sequence[Level]:
        return in_order(levels, self.levels)

    def _listed(self, labels: Sequence[Level]) -> list[Level | None]:
        """A value is found as `Treatment` finds it, and named as the list has it."""
        finder = LevelFinder(labels)
        names = {finder.written(level): level for level in self.levels}
        return [names.get(label) for label in labels]

    def outside(self, values: Coded) -> Iterator[tuple[ndarray, Domain]]:
        strays = np.array([*(each is None for each in self._listed(values.labels)), False])
        if strays.any():
            yield strays[values.codes], Domain("the levels", Action.DROP, advice="Add it to the list")

    def __call__(self, values: Coded) -> Coded:
        return relabelled(values, self._listed(values.labels))
