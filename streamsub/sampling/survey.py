"""The levels of categorical variables."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa

from streamsub import limits
from streamsub.design.frame import ModelFrame
from streamsub.design.row_filter import RowFilter
from streamsub.design.values import Level
from streamsub.design.variables import Variable
from streamsub.errors import DataError
from streamsub.execution.passes import Collector, Runner, Visit
from streamsub.kernels.packing import mark_used
from streamsub.sources.base import Chunk, members

# Below this, opening a chunk costs about as much as reading all of its codes.
_ROWS_WORTH_A_GLANCE = 20_000


class TooManyLevelsError(DataError):
    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class Survey(Collector):
    """The levels that used rows have."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self._variables = [variable for variable in variables if variable.categorical]
        self._found: dict[str, set[Level]] = {variable.key: set() for variable in self._variables}

    def identity(self) -> Any:
        return "survey", list(self._found)

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._variables)

    def add(self, frame: ModelFrame) -> None:
        for variable in self._variables:
            codes, entries = frame.values.categories(variable.key)
            used = np.zeros(len(entries.codes), bool)
            mark_used(codes, np.zeros(0, bool) if frame.used is None else frame.used, used)
            self._extend(variable, [entries.labels[code] for code in np.unique(entries.codes[used])])

    def summary(self) -> dict[str, list[Level]]:
        return {key: sorted(found) for key, found in self._found.items()}

    def merge(self, summary: Mapping[str, Sequence[Level]], index: int) -> None:
        for variable in self._variables:
            self._extend(variable, summary[variable.key])

    def _extend(self, variable: Variable, levels: Sequence[Level]) -> None:
        found = self._found[variable.key]
        found.update(levels)
        if len(found) > limits.LEVELS:
            raise TooManyLevelsError(
                f"{variable.label} has at least {len(found):,} levels; the limit is {limits.LEVELS:,}. If it "
                "is an identifier or a measurement, leave it out or use it as a number. Only least squares "
                "and Poisson's log link can absorb a larger factor, as in 'y ~ x | user'.",
                variable.key,
            )


def levels_in(frame: ModelFrame, variables: Sequence[Variable]) -> dict[str, list[Level]]:
    found = Survey(variables)
    found.add(frame)
    return found.summary()


def survey(
    runner: Runner, chunks: Sequence[int] | None = None, factors: Sequence[Variable] | None = None
) -> dict[str, list[Level]]:
    """Read just the categorical columns, and those of the filter."""
    full, variables = runner.row_filter, runner.row_filter.factors if factors is None else factors
    found = Survey(variables)
    if variables:
        visits = None if chunks is None else list(map(Visit, chunks))
        runner.run(
            "survey", [found], visits, RowFilter.over(variables, runner.source.columns, where=full.where)
        )
    return found.summary()


def glance(runner: Runner, factors: Sequence[Variable]) -> dict[str, list[Level]] | None:
    """A guess at the levels from the files' dictionaries, or None where a survey is the better way.

    The caller must check the guess: a dictionary may list unused levels, and may lack used ones.
    """
    source, full = runner.source, runner.row_filter
    names = [variable.node.columns for variable in factors]
    pieces = [each for chunk in source.chunks for each in members(chunk)]
    large = runner.rows >= _ROWS_WORTH_A_GLANCE * len(pieces)
    if not (large and source.list_values and full.where is None and set(map(len, names)) == {1}):
        return None
    columns = [each for each in full.columns if (each.name,) in names]
    files = [list(chunks) for _, chunks in itertools.groupby(pieces, lambda chunk: chunk.file)]
    listed = list(runner.executor.map(partial(source.list_values, columns), files))
    if any(each is None for each in listed):
        return None
    found = Survey(factors)
    try:
        for number, column in enumerate(columns):
            entries = pa.chunked_array([each[number] for each in listed]).unique()
            own = [variable for variable in factors if variable.node.columns == (column.name,)]
            if column.nulls != 0:  # which `fillna` makes a level
                entries = pa.concat_arrays([entries, pa.nulls(1, entries.type)])
            for variable in own:
                frame = RowFilter((variable,), (column,)).frame(pa.table({column.name: entries}))
                found.merge(dict.fromkeys(found.summary(), ()) | levels_in(frame, [variable]), 0)
    except DataError:
        return None
    return found.summary() if all(found.summary().values()) else None
