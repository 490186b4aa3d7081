"""Which rows of a batch a model uses, and their checked values."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.nodes import Fault, Lookup, Node, Type
from streamsub.design.values import Coded, all_finite, coded, numbers, plain
from streamsub.design.variables import Variable
from streamsub.errors import DataError
from streamsub.families.base import Family
from streamsub.sources.base import Column, Kind

# Squares of larger values, summed over many rows, would overflow.
_LARGEST = 1e100


@dataclass(frozen=True)
class Place:
    """Where a batch lies."""

    file: str = "the sample"
    first_row: int = 0  # in the file
    start: int = 0  # in the chunk


@dataclass
class Frame:
    """The used rows of one batch."""

    batch: pa.RecordBatch  # as read, with every row
    place: Place
    kept: ndarray | None  # positions in the batch; None for all
    values: dict[str, Any]  # numbers or Coded, by Variable.key
    weight: ndarray | None
    dropped: int = 0  # for missing values
    missing: Counter[str] = field(default_factory=Counter)
    encoded: Any = None  # the last design's rows, for the next reader of the same design

    def __len__(self) -> int:
        return len(self.batch) if self.kept is None else len(self.kept)

    def positions(self, rows: ndarray) -> ndarray:
        return rows if self.kept is None else self.kept[rows]

    def take(self, rows: ndarray) -> pa.Table:
        """A copy of these used rows as they were read."""
        return plain(pa.Table.from_batches([self.batch.take(self.positions(rows))]))

    def locate(self, row: int) -> str:
        position = row if self.kept is None else int(self.kept[row])
        return _locate(self.place, position)


@dataclass(frozen=True)
class Screen:
    """Filters rows, drops those with missing values, and refuses values that no model can use."""

    variables: tuple[Variable, ...]
    columns: tuple[Column, ...]  # everything to read
    where: Node | None = None
    weights: Variable | None = None
    response: Variable | None = None
    family: Family | None = None
    drop_missing: bool = True
    derived: int = 0  # values that readers compute for each row, beyond its columns

    @classmethod
    def over(cls, variables: Sequence[Variable], columns: Mapping[str, Column], **rules: Any) -> "Screen":
        where, weights = rules.get("where"), rules.get("weights")
        every = tuple(dict.fromkeys([*variables, *([weights] if weights else [])]))
        names = [name for variable in every for name in variable.node.columns]
        names += where.columns if where else []
        return cls(every, tuple(columns[name] for name in dict.fromkeys(names)), **rules)

    def apply(self, batch: pa.RecordBatch, place: Place) -> Frame:
        faults: list[Fault] = []
        values = {variable.key: variable.evaluate(batch, faults) for variable in self.variables}
        wanted = None
        if self.where is not None:
            wanted = np.broadcast_to(self.where.evaluate(batch, []) == 1, len(batch))
        weight = None if self.weights is None else np.asarray(values[self.weights.key], np.float64)
        if weight is not None and not weight.all():
            wanted = weight != 0 if wanted is None else wanted & (weight != 0)
        frame = Frame(batch, place, None, values, weight)
        gaps, extremes = self._inspect(batch, values)
        if wanted is not None or gaps:
            used = np.ones(len(batch), bool) if wanted is None else wanted
            self._drop(frame, used, gaps)
        self._check(frame, extremes, faults)
        return frame

    def frame(self, table: pa.Table) -> Frame:
        """The values of rows that were taken from frames."""
        arrays = [column.combine_chunks() for column in table.columns]
        return self.apply(pa.RecordBatch.from_arrays(arrays, names=table.column_names), Place())

    def _inspect(
        self, batch: pa.RecordBatch, values: Mapping[str, Any]
    ) -> tuple[dict[str, ndarray], dict[str, ndarray]]:
        """For each column that has any, its missing rows; and the columns that may hold extreme values."""
        gaps, extremes, seen = {}, {}, set()
        kinds = {column.name: column for column in self.columns}
        for variable in self.variables:
            for name in variable.node.columns:
                if name in seen:
                    continue
                seen.add(name)
                if isinstance(variable.node, Lookup):
                    found = values[variable.key]
                else:
                    found = (numbers if kinds[name].kind is Kind.NUMBER else coded)(batch.column(name))
                if isinstance(found, Coded):
                    if len(found.codes) and found.codes.min() < 0:
                        gaps[name] = found.codes < 0
                    if variable.node.type is not Type.REAL or not isinstance(variable.node, Lookup):
                        continue
                    found = numbers(batch.column(name))
                if not float(found @ found) < _LARGEST**2:
                    gaps[name], extremes[name] = np.isnan(found), found
        return gaps, extremes

    def _drop(self, frame: Frame, wanted: ndarray, gaps: Mapping[str, ndarray]) -> None:
        used = wanted.copy()
        for name, gap in gaps.items():
            lost = gap & wanted
            if count := int(np.count_nonzero(lost)):
                if not self.drop_missing:
                    raise DataError(
                        f"Column {name!r} has a missing value in {frame.locate(int(lost.argmax()))}. "
                        "Use missing='drop' (--missing drop) to leave such rows out."
                    )
                frame.missing[name] = count
                used &= ~lost
        kept = np.flatnonzero(used)
        frame.dropped = int(np.count_nonzero(wanted)) - len(kept)
        if len(kept) < len(used):
            frame.kept = kept
            frame.weight = None if frame.weight is None else frame.weight[kept]
            for key, found in frame.values.items():
                frame.values[key] = (
                    Coded(found.codes[kept], found.labels) if isinstance(found, Coded) else found[kept]
                )

    def _check(self, frame: Frame, extremes: Mapping[str, ndarray], faults: Sequence[Fault]) -> None:
        def used(values: ndarray) -> ndarray:
            values = np.broadcast_to(values, len(frame.batch))
            return values if frame.kept is None else values[frame.kept]

        for name, found in extremes.items():
            _refuse_extreme(frame, f"Column {name!r}", used(found))
        for fault in faults:
            if (rows := used(fault.rows)).any():
                row = int(rows.argmax())
                inputs = " and ".join(f"{used(operand)[row]:g}" for operand in fault.operands)
                columns = ", ".join(map(repr, fault.node.columns)) or "none"
                raise DataError(
                    f"{fault.node.text} has no finite value for {inputs} (column {columns}) in "
                    f"{frame.locate(row)}. Correct the data, or leave such rows out with --where."
                )
        for variable in self.variables:
            if not variable.categorical and not isinstance(variable.node, Lookup):
                found = frame.values[variable.key]
                if not (all_finite(found) and found @ found < _LARGEST**2):
                    _refuse_extreme(frame, variable.label, found)
        if self.weights is not None and frame.weight is not None:
            subject = f"The weights column {self.weights.label!r}"
            _refuse(frame, subject, frame.weight, lambda w: w < 0, "A weight must be zero or more.")
        if self.response is not None and self.family is not None and not self.response.categorical:
            rule = f"A {self.family.name} response must be {self.family.responses}."
            subject = f"The response {self.response.label!r}"
            _refuse(frame, subject, frame.values[self.response.key], self.family.invalid, rule)


def _refuse_extreme(frame: Frame, subject: str, values: ndarray) -> None:
    rule = f"Values must be finite and below {_LARGEST:g} in size: correct it, or leave it out with --where."
    _refuse(frame, subject, values, lambda x: np.abs(x) >= np.float64(_LARGEST), rule)


def _refuse(
    frame: Frame, subject: str, values: ndarray, test: Callable[[ndarray], ndarray | None], rule: str
) -> None:
    wrong = test(values)
    if wrong is not None and wrong.any():
        row = int(wrong.argmax())
        raise DataError(f"{subject} has the value {values[row]:g} in {frame.locate(row)}. {rule}")


def _locate(place: Place, position: int) -> str:
    return f"{place.file}, row {place.first_row + position} (counted from 0)"
