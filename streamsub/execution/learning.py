"""The states of a formula's transforms, from all the rows used."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.choices import Choice
from streamsub.design.derived import Derived, Presence, calls_in, is_ready
from streamsub.design.frame import ModelFrame
from streamsub.design.nodes import Fault, Lookup, Node, Type
from streamsub.design.row_filter import RowFilter
from streamsub.design.transforms.base import Learnt
from streamsub.design.values import Coded, Decoded
from streamsub.design.variables import Variable
from streamsub.errors import DataError, listing
from streamsub.execution.passes import Collector, Runner, Visit, no_rows
from streamsub.execution.records import digest
from streamsub.execution.state import State
from streamsub.sources.base import Chunk, Column


def learn_transforms(runner: Runner, selection: str = "") -> dict[str, Learnt]:
    """The state of each call that has something to learn. The runner's filter gets them too.

    A state directory keeps what a call first learnt under this `selection` of rows, whatever else changes.
    So later runs read only new files, and their coefficients mean the same.
    """
    states: dict[str, Learnt] = {}
    lasting, recalled = runner.state.lasting, list[str]()
    while calls := _next_calls(runner.row_filter.with_states(states)):
        kept = {each.source: _recall(lasting, each, selection) for each in calls}
        if found := {text: state for text, state in kept.items() if state and state != states.get(text)}:
            states |= found
            recalled += found
            continue
        states |= _learn(runner, calls, states)
        for call in (each for each in calls if each.with_states(states).transform.ready):
            lasting.put(states[call.source], *_key(call, selection))
    if recalled:
        runner.progress.note(f"What {listing(recalled)} learnt is kept from an earlier run.")
    if states:
        runner.row_filter = runner.row_filter.with_states(states)
        runner.state = _Within(runner.state, digest(sorted(states.items())))
    return states


def _next_calls(full: RowFilter) -> list[Derived]:
    """Calls learn side by side, but for those that wait on another within them."""
    every = {call.source: call for each in full.variables for call in calls_in(each.node)}
    return [each for each in every.values() if not each.transform.ready and is_ready(each.operand)]


def _key(call: Derived, selection: str) -> tuple[str, ...]:
    return "learnt", call.source, call.operand.type.name if call.transform.takes_levels else "", selection


def _recall(lasting: State, call: Derived, selection: str) -> Learnt | None:
    state = lasting.get(*_key(call, selection))
    try:
        return state if state and call.with_states({call.source: state}).transform.ready else None
    except (ValueError, LookupError, TypeError):  # another version wrote it
        return None


def _learn(runner: Runner, calls: Sequence[Derived], states: dict[str, Learnt]) -> dict[str, Learnt]:
    """What one more pass teaches them."""
    full, stage = runner.row_filter.with_states(states), digest(sorted(states.items()))
    choices = (node for each in full.variables for node in each.node.walk() if isinstance(node, Choice))
    optional = {call.source for each in choices for x in (each.first, each.second) for call in calls_in(x)}
    subjects = [_Subject.of(each, each.source in optional) for each in calls]
    narrow = RowFilter.over(
        [*(variable for each in subjects for variable in each.variables), *_deciding(full, runner)],
        runner.source.columns,
        where=full.where,
        weights=full.weights,
        drop_missing=full.drop_missing,
    )
    if (summaries := _from_extreme_chunks(runner, subjects, narrow, stage)) is None:
        summaries = [_Summary(each, stage) for each in subjects]
        if not (tally := runner.run("learn", summaries, row_filter=narrow)).used:
            raise no_rows(runner, tally)
    return {each.call.source: each.learn() for each in summaries}


def _from_extreme_chunks(
    runner: Runner, subjects: Sequence["_Subject"], narrow: RowFilter, stage: str
) -> list["_Summary"] | None:
    """Where only ranges are wanted, metadata tells which chunks hold their ends. None unless the rows that
    are used there reach them."""
    source, ends, chunks = runner.source, [], set[int]()
    for call in (each.call for each in subjects):
        if not (call.transform.needs_only_range and isinstance(call.operand, Lookup) and source.bounds_of):
            return None
        if (bounds := source.bounds_of(call.operand.column, source.chunks, runner.executor.map)) is None:
            return None
        lows, highs = np.array([(each.low, each.high) for each in bounds], float).T
        ends.append((lows.min(), highs.max()))
        chunks |= {int(lows.argmin()), int(highs.argmax())}
    summaries = [_Summary(each, stage) for each in subjects]
    runner.run("learn", summaries, list(map(Visit, sorted(chunks))), narrow)
    reached = [tuple((each.summary() or ())[:2]) for each in summaries]
    return summaries if reached == ends else None


class _Subject(NamedTuple):
    call: Derived
    variables: list[Variable]  # its operand; then, if a row may do without that, whether the row has it

    @classmethod
    def of(cls, call: Derived, optional: bool) -> Self:
        operand, levels = call.operand, call.transform.takes_levels
        if not optional:
            return cls(call, [Variable(call.text, f"operand of {call.source}", operand, levels)])
        filled, known = _Filled(operand.type, operand), _Known(Type.REAL, operand)
        return cls(
            call,
            [
                Variable(call.text, f"filled operand of {call.source}", filled, levels),
                Variable(call.text, f"known operand of {call.source}", known, False),
            ],
        )


@dataclass(frozen=True)
class _Filled(Node):
    """Another node, with some value in the rows where that has none. No row is dropped or refused for it."""

    subject: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.subject,)

    @property
    def required(self) -> tuple[str, ...]:
        return ()

    def exact_columns(self, exact: bool) -> set[str]:
        return self.subject.exact_columns(exact)

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        return np.nan_to_num(self.subject.evaluate(batch, []), posinf=0, neginf=0)

    def levels(self, batch: Decoded, faults: list[Fault]) -> Coded:
        codes, labels = self.subject.levels(batch, [])
        return Coded(np.maximum(codes, 0), labels or [""])


class _Known(_Filled):
    """1 in the rows where it has a value."""

    def evaluate(self, batch: Decoded, faults: list[Fault]) -> ndarray:
        if self.subject.type in (Type.TEXT, Type.TIME):
            return 1.0 * (self.subject.levels(batch, []).codes >= 0)
        return 1.0 * np.isfinite(self.subject.evaluate(batch, []))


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
            found.append(Variable(key, f"presence of {key}", Presence(Type.REAL, node), False))
        else:
            for each in gaps:
                numeric = each.type not in (Type.TEXT, Type.TIME)
                found.append(
                    Variable(
                        each.name,
                        f"gaps of {each.name}",
                        each if numeric else Presence(Type.REAL, each),
                        False,
                    )
                )
    return found


def _may_be_missing(column: Column) -> bool:
    """No metadata counts NaN."""
    return column.nulls != 0 or pa.types.is_floating(column.value_type)


class _Summary(Collector):
    def __init__(self, subject: _Subject, stage: str) -> None:
        """`stage` names all that has been learnt so far."""
        self.call, self._subject, self._stage = subject.call, subject, stage
        self._total: Any = None

    def identity(self) -> Any:
        return "learn", self.call.source, self._stage

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._subject, self._stage)

    def add(self, frame: ModelFrame) -> None:
        transform, (key, *known) = self.call.transform, (each.key for each in self._subject.variables)
        if known:
            if (rows := frame.values[known[0]] > 0).any():
                self.merge(transform.summarise(_of_rows(frame.values[key], rows)), 0)
        elif (counted := frame.values.counted(key)) is None:
            self.merge(transform.summarise(_of_rows(frame.values[key], slice(None))), 0)
        else:
            used = counted[1] > 0
            self.merge(transform.summarise_counted(_of_rows(counted[0], used), counted[1][used]), 0)

    def summary(self) -> Any:
        return self._total

    def merge(self, summary: Any, index: int) -> None:
        if summary is not None:
            total = self._total
            self._total = summary if total is None else self.call.transform.merge(total, summary)

    def learn(self) -> Learnt:
        try:
            if self._total is None:
                raise ValueError("none of them has a value for it")
            state = self.call.transform.learn(self._total)
            self.call.with_states({self.call.source: state})  # which checks it
        except ValueError as error:
            raise DataError(f"{self.call.text} cannot be taken of the rows used: {error}.") from None
        return state


def _of_rows(values: ndarray | Coded, rows: ndarray | slice) -> ndarray | Coded:
    if isinstance(values, Coded):
        return Coded(values.codes[rows], values.labels)
    return values[rows].astype(float, copy=False)


class _Within(State):
    """The entries that go with one set of states. If those are lost, no sum in their units is used again."""

    def __init__(self, state: State, name: str) -> None:
        self._state, self._name = state, name
        self.saved, self.had_entries = state.saved, state.had_entries

    def get(self, *key: str) -> Any:
        return self._state.get(self._name, *key)

    def put(self, value: Any, *key: str) -> None:
        self._state.put(value, self._name, *key)
