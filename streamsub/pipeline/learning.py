"""Step 1, plan, where a formula has transforms: their states, from all the rows used."""

from typing import Any, Self

import pyarrow as pa

from streamsub.design.frame import ModelFrame
from streamsub.design.row_filter import RowFilter
from streamsub.design.variables import Transformed, Variable
from streamsub.errors import DataError
from streamsub.execution.passes import Collector, Runner, no_rows
from streamsub.execution.records import digest
from streamsub.execution.state import State
from streamsub.sources.base import Chunk, Column

_KEY = "transforms"


def learn_transforms(runner: Runner) -> dict[Variable, Variable]:
    """Each variable that had something to learn, with the one that replaces it, in the runner too.

    A state directory keeps what its first run learnt, so that later runs read only new files.
    """
    unready = [v for v in runner.row_filter.variables if isinstance(v, Transformed) and not v.transform.ready]
    if not unready:
        return {}
    if (states := runner.state.get(_KEY)) is None:
        runner.state.put(states := _learn(runner, unready), _KEY)
    learnt: dict[Variable, Variable] = {each: each.with_state(states[each.key]) for each in unready}
    runner.row_filter = runner.row_filter.substituted(learnt)
    runner.state = _Within(runner.state, digest(states))
    return learnt


def _learn(runner: Runner, variables: list[Transformed]) -> dict[str, Any]:
    full, columns = runner.row_filter, runner.source.columns
    states: dict[str, Any] = {}
    inputs = [each.subject if isinstance(each, Transformed) else each for each in full.variables]
    # The other columns decide which rows are used only if they have gaps.
    deciding = [each for each in inputs if any(_may_be_missing(columns[name]) for name in each.node.columns)]
    while variables:
        summaries = [_Summary(each) for each in variables]
        narrow = RowFilter.over(
            [*(each.subject for each in variables), *deciding],
            columns,
            where=full.where,
            weights=full.weights,
            drop_missing=full.drop_missing,
        )
        if not (tally := runner.run("learn", summaries, row_filter=narrow)).used:
            raise no_rows(runner, tally)
        advanced = [each.learn() for each in summaries]
        states |= {each.key: each.transform.state for each in advanced}
        variables = [each for each in advanced if not each.transform.ready]
    return states


def _may_be_missing(column: Column) -> bool:
    """No metadata counts NaN."""
    return column.nulls != 0 or pa.types.is_floating(column.value_type)


class _Summary(Collector):
    def __init__(self, variable: Transformed) -> None:
        self._variable = variable
        self._total: Any = None

    def identity(self) -> Any:
        return "learn", self._variable

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._variable)

    def add(self, frame: ModelFrame) -> None:
        variable = self._variable
        self.merge(variable.transform.summarise(variable.widened(frame.values[variable.subject.key])), 0)

    def summary(self) -> Any:
        return self._total

    def merge(self, summary: Any, index: int) -> None:
        if summary is not None:
            total = self._total
            self._total = summary if total is None else self._variable.transform.merge(total, summary)

    def learn(self) -> Transformed:
        try:
            return self._variable.with_state(self._variable.transform.learn(self._total))
        except ValueError as error:
            raise DataError(f"{self._variable.label} cannot be taken of the rows used: {error}.") from None


class _Within(State):
    """The entries that go with one set of states. If those are lost, no sum in their units is used again."""

    def __init__(self, state: State, name: str) -> None:
        self._state, self._name = state, name
        self.saved, self.had_entries = state.saved, state.had_entries

    def get(self, *key: str) -> Any:
        return self._state.get(self._name, *key)

    def put(self, value: Any, *key: str) -> None:
        self._state.put(value, self._name, *key)
