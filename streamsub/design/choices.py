"""Nodes that take each row's value from one of two others: `where` and `fillna`."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.design.categories import as_text, numbers_first, relabelled
from streamsub.design.conditions import Compare
from streamsub.design.exact import Exact
from streamsub.design.nodes import Fault, Node, Type
from streamsub.design.values import Coded, Decoded, Level


@dataclass(frozen=True)
class Text(Node):
    value: str

    def levels(self, batch: Decoded, faults: list[Fault]) -> Coded:
        return Coded(np.zeros(len(batch), np.int32), [self.value])

    @property
    def possible(self) -> Sequence[Level]:
        return [self.value]


class CompareLevels(Compare):
    """Whether two texts are equal, where one is computed."""

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        left, right = (side.levels(batch, faults) for side in self.operands)
        codes = {label: code for code, label in enumerate(left.labels)}
        theirs = np.array([*(codes.get(label, len(codes)) for label in right.labels), -1])[right.codes]
        holds = (left.codes == theirs) == (self.comparison is operator.eq)
        return np.where((left.codes < 0) | (theirs < 0), np.nan, holds)


@dataclass(frozen=True)
class Choice(Node):
    """What goes wrong on the side that a row does not take is of no account."""

    first: Node
    second: Node

    def _takes_first(self, batch: Decoded, faults: list[Fault], absent: ndarray) -> ndarray:
        """1, 0, or NaN where that is unknown. `absent` has the rows for which the first has no value."""
        raise NotImplementedError

    def exact_columns(self, exact: bool) -> set[str]:
        return {
            name for child in self.children for name in child.exact_columns(exact or self.type is Type.TEXT)
        }

    @property
    def whole(self) -> bool:
        sides = self.first, self.second
        return any(each.whole for each in [side for side in sides if side.columns] or sides)

    @property
    def possible(self) -> Sequence[Level] | None:
        first, second = self.first.possible, self.second.possible
        if self.type is not Type.TEXT or first is None or second is None:
            return super().possible
        return list(dict.fromkeys(map(as_text, [*first, *second])))

    def order(self, levels: Sequence[Level]) -> Sequence[Level]:
        if self.type is not Type.TEXT:
            return levels
        if self.first.type is not Type.TEXT or self.second.type is not Type.TEXT:
            return numbers_first(levels)
        return self.first.order(self.second.order(levels))

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        own: tuple[list[Fault], list[Fault]] = [], []
        first, second = self.first.evaluate(batch, own[0]), self.second.evaluate(batch, own[1])
        return _pick(self._decide(batch, faults, np.isnan(first), own), first, second, np.nan)

    def exact(self, batch: Decoded, faults: list[Fault]) -> Exact:
        own: tuple[list[Fault], list[Fault]] = [], []
        first, second = self.first.exact(batch, own[0]), self.second.exact(batch, own[1])
        choice = self._decide(batch, faults, np.isnan(first.nearest), own)
        nearest = _pick(choice, first.nearest, second.nearest, np.nan)
        if first.rest is None and second.rest is None:
            return Exact(nearest)
        rests = (np.zeros(()) if side.rest is None else side.rest for side in (first, second))
        return Exact(nearest, _pick(choice, next(rests), next(rests), 0))

    def levels(self, batch: Decoded, faults: list[Fault]) -> Coded:
        if self.type is not Type.TEXT:
            return super().levels(batch, faults)
        own: tuple[list[Fault], list[Fault]] = [], []
        first, second = self.first.levels(batch, own[0]), self.second.levels(batch, own[1])
        later = np.where(second.codes < 0, -1, second.codes + len(first.labels))
        codes = _pick(self._decide(batch, faults, first.codes < 0, own), first.codes, later, -1)
        labels = [*first.labels, *second.labels]
        return relabelled(Coded(codes, labels), list(map(as_text, labels)))

    def _decide(
        self, batch: Decoded, faults: list[Fault], absent: ndarray, own: Sequence[Sequence[Fault]]
    ) -> ndarray:
        choice = self._takes_first(batch, faults, absent)
        for side, found in zip((1, 0), own, strict=True):
            faults += [each._replace(rows=each.rows & (choice == side)) for each in found]
        return choice


def _pick(choice: ndarray, first: ndarray, second: ndarray, unknown: float) -> ndarray:
    return np.where(choice == 1, first, np.where(choice == 0, second, unknown))


@dataclass(frozen=True)
class Where(Choice):
    condition: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return self.condition, self.first, self.second

    @property
    def required(self) -> tuple[str, ...]:
        both = (name for name in self.first.required if name in self.second.required)
        return tuple(dict.fromkeys([*self.condition.required, *both]))

    def _takes_first(self, batch: Decoded, faults: list[Fault], absent: ndarray) -> ndarray:
        return self.condition.evaluate(batch, faults)


class FillNa(Choice):
    @property
    def children(self) -> tuple[Node, ...]:
        return self.first, self.second

    @property
    def required(self) -> tuple[str, ...]:
        return ()

    @property
    def is_category(self) -> bool:
        return super().is_category or self.first.is_category

    def _takes_first(self, batch: Decoded, faults: list[Fault], absent: ndarray) -> ndarray:
        return ~absent
