"""Step 1, plan, where a formula has transforms: their states, from all the rows used."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.derived import Derived, calls_in, is_ready
from streamsub.design.frame import ModelFrame
from streamsub.design.nodes import Fault, Lookup, Node, Type
from streamsub.design.row_filter import RowFilter
from streamsub.design.transforms.base import Action, Learnt
from streamsub.design.values import Coded, Decoded, undefined
from streamsub.design.variables import Variable
from streamsub.errors import DataError
from streamsub.execution.passes import Collector, Runner, Visit, no_rows
from streamsub.execution.records import digest
from streamsub.execution.state import State
from streamsub.sources.base import Chunk, Column

_KEY = "transforms"


def learn_transforms(runner: Runner) -> dict[str, Learnt]:
    """The state of each call that has something to learn. The runner's filter gets them too.

    A state directory keeps what its first run learnt, so that later runs read only new files.
    """
    if all(is_ready(each.node) for each in runner.row_filter.variables):
        return {}
    if (states := runner.state.get(_KEY)) is None:
        runner.state.put(states := _learn(runner), _KEY)
    runner.row_filter = runner.row_filter.with_states(states)
    runner.state = _Within(runner.state, digest(states))
    return dict(states)


def _learn(runner: Runner) -> dict[str, Learnt]:
    """Calls learn side by side, but for those that wait on another within them."""
    states: dict[str, Learnt] = {}
    while True:
        full = runner.row_filter.with_states(states)
        every = {call.source: call for each in full.variables for call in calls_in(each.node)}
        calls = [each for each in every.values() if not each.transform.ready and is_ready(each.operand)]
        if not calls:
            return states
        narrow = RowFilter.over(
            [*map(_subject, calls), *_deciding(full, runner)],
            runner.source.columns,
            where=full.where,
            weights=full.weights,
            drop_missing=full.drop_missing,
        )
        summaries = _from_extreme_chunks(runner, calls, narrow, digest(states))
        if summaries is None:
            summaries = [_Summary(each, digest(states)) for each in calls]
            if not (tally := runner.run("learn", summaries, row_filter=narrow)).used:
                raise no_rows(runner, tally)
        states |= {each.call.source: each.learn() for each in summaries}


def _from_extreme_chunks(
    runner: Runner, calls: Sequence[Derived], narrow: RowFilter, stage: str
) -> list["_Summary"] | None:
    """Where only ranges are wanted, metadata tells which chunks hold their ends. None unless the rows that
    are used there reach them."""
    source, ends, chunks = runner.source, [], set[int]()
    for call in calls:
        if not (call.transform.needs_only_range and isinstance(call.operand, Lookup) and source.bounds_of):
            return None
        if (bounds := source.bounds_of(call.operand.column, source.chunks, runner.executor.map)) is None:
            return None
        lows, highs = np.array([(each.low, each.high) for each in bounds], float).T
        ends.append((lows.min(), highs.max()))
        chunks |= {int(lows.argmin()), int(highs.argmax())}
    summaries = [_Summary(each, stage) for each in calls]
    runner.run("learn", summaries, list(map(Visit, sorted(chunks))), narrow)
    reached = [tuple((each.summary() or ())[:2]) for each in summaries]
    return summaries if reached == ends else None


def _subject(call: Derived) -> Variable:
    return Variable(call.text, f"operand of {call.source}", call.operand, call.transform.takes_levels)


def _deciding(full: RowFilter, runner: Runner) -> list[Variable]:
    """The least that tells which rows the model uses."""
    found, columns = [], runner.source.columns
    for node, key in ((each.node, each.key) for each in full.variables):
        gaps = [
            each for each in node.walk() if isinstance(each, Lookup) and _may_be_missing(columns[each.name])
        ]
        if any(each.name not in node.required for each in gaps) or any(
            each.transform.may_drop for each in calls_in(node)
        ):
            found.append(Variable(key, f"presence of {key}", _Presence(Type.REAL, node), False))
        else:
            for each in gaps:
                numeric = each.type not in (Type.TEXT, Type.TIME)
                found.append(
                    Variable(
                        each.name,
                        f"gaps of {each.name}",
                        each if numeric else _Presence(Type.REAL, each),
                        False,
                    )
                )
    return found


def _may_be_missing(column: Column) -> bool:
    """No metadata counts NaN."""
    return column.nulls != 0 or pa.types.is_floating(column.value_type)


@dataclass(frozen=True)
class _Presence(Node):
    """0 in the rows where another node has a value. What it would refuse is left to the scan."""

    subject: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.subject,)

    def exact_columns(self, exact: bool) -> set[str]:
        return self.subject.exact_columns(False)

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        own, subject = list[Fault](), self.subject
        if isinstance(subject, Lookup):  # its column tells
            return np.zeros(len(batch))
        absent = undefined((subject.levels if subject.type is Type.TEXT else subject.evaluate)(batch, own))
        faults += [each for each in own if each.domain and each.domain.action is Action.DROP]
        return np.zeros(len(batch)) if absent is None else np.where(absent, np.nan, np.zeros(len(batch)))


class _Summary(Collector):
    def __init__(self, call: Derived, stage: str) -> None:
        """`stage` names all that has been learnt so far."""
        self.call, self._stage, self._key = call, stage, _subject(call).key
        self._total: Any = None

    def identity(self) -> Any:
        return "learn", self.call.source, self._stage

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self.call, self._stage)

    def add(self, frame: ModelFrame) -> None:
        transform = self.call.transform
        if (counted := frame.values.counted(self._key)) is None:
            values = frame.values[self._key]
            self.merge(
                transform.summarise(
                    values if isinstance(values, Coded) else values.astype(float, copy=False)
                ),
                0,
            )
            return
        entries, used = counted[0], counted[1] > 0
        values = (
            Coded(entries.codes[used], entries.labels)
            if isinstance(entries, Coded)
            else entries[used].astype(float)
        )
        self.merge(transform.summarise_counted(values, counted[1][used]), 0)

    def summary(self) -> Any:
        return self._total

    def merge(self, summary: Any, index: int) -> None:
        if summary is not None:
            total = self._total
            self._total = summary if total is None else self.call.transform.merge(total, summary)

    def learn(self) -> Learnt:
        try:
            state = self.call.transform.learn(self._total)
            self.call.with_states({self.call.source: state})  # which checks it
        except ValueError as error:
            raise DataError(f"{self.call.text} cannot be taken of the rows used: {error}.") from None
        return state


class _Within(State):
    """The entries that go with one set of states. If those are lost, no sum in their units is used again."""

    def __init__(self, state: State, name: str) -> None:
        self._state, self._name = state, name
        self.saved, self.had_entries = state.saved, state.had_entries

    def get(self, *key: str) -> Any:
        return self._state.get(self._name, *key)

    def put(self, value: Any, *key: str) -> None:
        self._state.put(value, self._name, *key)
