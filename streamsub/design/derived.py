"""A transform's call as a node."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from streamsub.design.arguments import shorten
from streamsub.design.nodes import Fault, Lookup, Node, Type
from streamsub.design.transforms.base import Action, Learnt, Transform
from streamsub.design.values import Coded, Decoded, Level, undefined


@dataclass(frozen=True)
class Derived(Node):
    """Until the transform is ready, it stands for its operand, so that the rows used can be found."""

    operand: Node
    transform: Transform
    source: str  # the call, which names its state

    @property
    def text(self) -> str:
        return shorten(self.source)

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.operand,)

    def exact_columns(self, exact: bool) -> set[str]:
        return self.operand.exact_columns(self.transform.takes_levels)

    @property
    def possible(self) -> Sequence[Level] | None:
        return self.transform.possible if self.transform.ready else None

    def order(self, levels: Sequence[Level]) -> Sequence[Level]:
        return self.transform.order(self.operand.order(levels) if self.transform.takes_levels else levels)

    def with_states(self, states: Mapping[str, Learnt]) -> "Derived":
        transform = replace(self.transform, state=states.get(self.source, self.transform.state))
        return replace(self, operand=self.operand.with_states(states), transform=transform)

    def outputs(self, batch: Decoded, faults: list[Fault]) -> Sequence[Any]:
        """Its columns, or its one category."""
        given: Any = (self.operand.levels if self.transform.takes_levels else self.operand.evaluate)(
            batch, faults
        )
        outside = [(rows, domain) for rows, domain in self.transform.outside(given) if rows.any()]
        faults += [Fault(rows, self, [_shown(given)], domain) for rows, domain in outside]
        if not self.transform.ready:
            absent = given.codes < 0 if isinstance(given, Coded) else np.isnan(given)
            return [
                Coded(-absent.astype(np.int32), [""])
                if self.transform.categorical
                else np.where(absent, np.nan, 0)
            ]
        found = self.transform(given)
        columns = [found] if isinstance(found, Coded) else found
        for rows in (each for each in map(undefined, columns) if each is not None):
            for beyond, domain in outside:
                rows = rows & ~(beyond & (domain.action is not Action.KEEP))
            if (rows := rows & (given.codes >= 0 if isinstance(given, Coded) else ~np.isnan(given))).any():
                faults.append(Fault(rows, self, [_shown(given)]))
        return columns

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        return np.asarray(self.outputs(batch, faults)[0])

    def levels(self, batch: Decoded, faults: list[Fault]) -> Coded:
        found: Coded = (
            self.outputs(batch, faults)[0] if self.type is Type.TEXT else super().levels(batch, faults)
        )
        return found


@dataclass(frozen=True)
class Presence(Node):
    """0 in the rows where another node has a value. What it would refuse is left to the scan."""

    subject: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.subject,)

    def exact_columns(self, exact: bool) -> set[str]:
        return self.subject.exact_columns(False)

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        found = self.zeros_where_known(batch, own := list[Fault]())
        faults += [each for each in own if each.domain and each.domain.action is Action.DROP]
        return found

    def zeros_where_known(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        if isinstance(subject := self.subject, Lookup):  # its column tells
            return np.zeros(len(batch))
        absent = undefined((subject.levels if subject.type is Type.TEXT else subject.evaluate)(batch, faults))
        return np.zeros(len(batch)) if absent is None else np.where(absent, np.nan, np.zeros(len(batch)))


def _shown(values: ndarray | Coded) -> ndarray:
    return np.array([*values.labels, None], object)[values.codes] if isinstance(values, Coded) else values


def calls_in(node: Node) -> list[Derived]:
    """Inner ones first."""
    return [each for each in node.walk() if isinstance(each, Derived)]


def is_ready(node: Node) -> bool:
    return all(each.transform.ready for each in calls_in(node))
