"""Which rows of a batch a model uses, and their checked values."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from streamsub.design.nodes import Fault, Lookup, Node, Type
from streamsub.design.values import FLOAT_SIZES, Coded, missing, numbers
from streamsub.design.variables import Variable
from streamsub.errors import DataError
from streamsub.families.base import Family
from streamsub.kernels.packing import sums_of_squares
from streamsub.sources.base import Column, Kind

# Squares of larger values, summed over many rows, would overflow.
_LARGEST = 1e100
_WIDENED = {pa.int8(), pa.int16(), pa.int32(), pa.int64(), pa.uint8(), pa.uint16(), pa.uint32(), pa.float64()}


@dataclass(frozen=True)
class BatchOrigin:
    """Where a batch lies."""

    file: str = "the sample"
    first_row: int = 0  # in the file
    start: int = 0  # in the chunk


class Values(dict[str, Any]):
    """Numbers or Coded, by Variable.key. Clean float columns stay in the batch until they are asked for."""

    def __init__(self, batch: pa.RecordBatch) -> None:
        self._batch = batch
        self.in_place: dict[str, tuple[int, int, int]] = {}  # address, size, and position in the batch

    def __missing__(self, key: str) -> ndarray:
        self[key] = numbers(self._batch.column(self.in_place[key][2]))
        return self[key]

    def has(self, key: str) -> bool:
        return key in self or key in self.in_place

    def keep(self, rows: ndarray) -> None:
        for key in {*self, *self.in_place}:
            found = self[key]
            self[key] = Coded(found.codes[rows], found.labels) if isinstance(found, Coded) else found[rows]
        self.in_place = {}


@dataclass
class ModelFrame:
    """The used rows of one batch."""

    batch: pa.RecordBatch  # as read, with every row
    origin: BatchOrigin
    kept: ndarray | None  # positions in the batch; None for all
    values: Values
    weight: ndarray | None
    dropped: int = 0  # for missing values
    missing: Counter[str] = field(default_factory=Counter)
    extra: dict[str, Any] = field(default_factory=dict)  # the values of `RowFilter.extra`, by name
    encoded: Any = None  # the last design's rows, for the next reader of the same design

    def __len__(self) -> int:
        return len(self.batch) if self.kept is None else len(self.kept)

    def positions(self, rows: ndarray) -> ndarray:
        return rows if self.kept is None else self.kept[rows]

    def take(self, rows: ndarray) -> pa.Table:
        """A copy of these used rows as they were read. `values.plain` makes them fit to keep."""
        return pa.Table.from_batches([pc.take(self.batch, self.positions(rows), boundscheck=False)])

    def locate(self, row: int) -> str:
        position = row if self.kept is None else int(self.kept[row])
        return _locate(self.origin, position)


@dataclass(frozen=True)
class RowFilter:
    """Filters rows, drops those with missing values, and refuses values that no model can use."""

    variables: tuple[Variable, ...]
    columns: tuple[Column, ...]  # everything to read
    factors: tuple[Variable, ...] = ()  # the formulas' categorical variables
    where: Node | None = None
    weights: Variable | None = None
    extra: tuple[Variable, ...] = ()  # read and checked, but in no formula
    response: Variable | None = None
    family: Family | None = None
    drop_missing: bool = True
    derived: int = 0  # values that readers compute for each row, beyond its columns

    @classmethod
    def over(cls, variables: Sequence[Variable], columns: Mapping[str, Column], **rules: Any) -> "RowFilter":
        where, weights = rules.get("where"), rules.get("weights")
        every = tuple(dict.fromkeys([*variables, *([weights] if weights else []), *rules.get("extra", ())]))
        names = [name for variable in every for name in variable.node.columns]
        names += where.columns if where else []
        exact = where.exact_columns(False) if where else set()
        exact = exact.union(*(variable.node.exact_columns(variable.categorical) for variable in every))
        read = (columns[name].exactly() if name in exact else columns[name] for name in dict.fromkeys(names))
        factors = tuple(variable for variable in dict.fromkeys(variables) if variable.categorical)
        return cls(every, tuple(read), factors, **rules)

    def substituted(self, new: Mapping[Variable, Variable]) -> "RowFilter":
        variables, factors = (tuple(new.get(v, v) for v in group) for group in (self.variables, self.factors))
        return replace(self, variables=variables, factors=factors)

    @property
    def meanings(self) -> list[tuple[str, str]]:
        """The columns, without what further files can change and leave every value as it was."""
        return [(each.name, "number" if each.type in _WIDENED else str(each.type)) for each in self.columns]

    @property
    def caveats(self) -> list[str]:
        """What the source has to say of the columns that are read."""
        return list(dict.fromkeys(text for column in self.columns for text in column.caveats))

    def apply(self, batch: pa.RecordBatch, origin: BatchOrigin) -> ModelFrame:
        faults: list[Fault] = []
        values = self._clean_floats(batch)
        rest = [variable for variable in self.variables if variable.key not in values.in_place]
        for variable in rest:
            values.update(variable.values(batch, faults))
        wanted = None
        if self.where is not None:
            wanted = np.broadcast_to(self.where.evaluate(batch, []) == 1, len(batch))
        weight = None if self.weights is None else np.asarray(values[self.weights.key], np.float64)
        if weight is not None and not weight.all():
            wanted = weight != 0 if wanted is None else wanted & (weight != 0)
        frame = ModelFrame(batch, origin, None, values, weight)
        gaps, extremes = self._inspect(batch, values, rest)
        if wanted is not None or gaps:
            used = np.ones(len(batch), bool) if wanted is None else wanted
            self._drop(frame, used, gaps)
        self._check(frame, rest, extremes, faults)
        frame.extra = {variable.label: values[variable.key] for variable in self.extra}
        return frame

    def frame(self, table: pa.Table) -> ModelFrame:
        """The values of rows that were taken from frames."""
        names = [column.name for column in self.columns]
        arrays = [
            column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            for column in table.select(names).columns
        ]
        return self.apply(pa.RecordBatch.from_arrays(arrays, names=names), BatchOrigin())

    @cached_property
    def _floats(self) -> list[tuple[str, int, int]]:
        """The variables that are float columns as they stand: key, size, and position in a batch."""
        known = {column.name: (FLOAT_SIZES.get(column.type), n) for n, column in enumerate(self.columns)}
        bare = [
            (v.key, *known[v.node.name])
            for v in self.variables
            if isinstance(v.node, Lookup) and not v.categorical
        ]
        return [(key, size, position) for key, size, position in bare if size]

    @cached_property
    def _numeric(self) -> set[str]:
        return {column.name for column in self.columns if column.kind is Kind.NUMBER}

    def _clean_floats(self, batch: pa.RecordBatch) -> Values:
        """Find those with nothing missing or extreme, in one call however many there are."""
        values, arrays, found = Values(batch), batch.columns, {}
        for key, size, position in self._floats if len(batch) else ():
            array = arrays[position]
            if not array.null_count and FLOAT_SIZES.get(array.type) == size:
                found[key] = (array.buffers()[1].address + size * array.offset, size, position)
        if found:
            squares = np.empty(len(found))
            sums_of_squares(np.array(list(found.values()), np.int64), len(batch), squares)
            values.in_place = dict(itertools.compress(found.items(), (squares < _LARGEST**2).tolist()))
        return values

    def _inspect(
        self, batch: pa.RecordBatch, values: Values, variables: Sequence[Variable]
    ) -> tuple[dict[str, ndarray], dict[str, ndarray]]:
        """For each column that has any, its missing rows; and the columns that may hold extreme values."""
        gaps, extremes, seen = {}, {}, set()
        for variable in variables:
            for name in variable.node.columns:
                if name in seen:
                    continue
                seen.add(name)
                if isinstance(variable.node, Lookup):
                    found = values[variable.key]
                elif name in self._numeric:
                    found = numbers(batch.column(name))
                else:
                    if (gap := missing(batch.column(name))).any():
                        gaps[name] = gap
                    continue
                if isinstance(found, Coded):
                    if len(found.codes) and found.codes.min() < 0:
                        gaps[name] = found.codes < 0
                    if variable.node.type is not Type.REAL or not isinstance(variable.node, Lookup):
                        continue
                    found = numbers(batch.column(name))
                if not float(found @ found) < _LARGEST**2:
                    gaps[name], extremes[name] = np.isnan(found), found
        return gaps, extremes

    def _drop(self, frame: ModelFrame, wanted: ndarray, gaps: Mapping[str, ndarray]) -> None:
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
            frame.values.keep(kept)

    def _check(
        self,
        frame: ModelFrame,
        variables: Sequence[Variable],
        extremes: Mapping[str, ndarray],
        faults: Sequence[Fault],
    ) -> None:
        def used(values: ndarray) -> ndarray:
            values = np.broadcast_to(values, len(frame.batch))
            return values if frame.kept is None else values[frame.kept]

        for name, found in extremes.items():
            _refuse_extreme(frame, f"Column {name!r}", used(found))
        for fault in faults:
            if (rows := used(fault.rows)).any():
                row = int(rows.argmax())
                inputs = " and ".join(_shown(used(operand)[row]) for operand in fault.operands)
                columns = ", ".join(map(repr, fault.node.columns)) or "none"
                raise DataError(
                    f"{fault.node.text} has no finite value for {inputs} (column {columns}) in "
                    f"{frame.locate(row)}. Correct the data, or leave such rows out with --where."
                )
        for variable in (output for each in variables for output in each.outputs):
            if not variable.categorical and not isinstance(variable.node, Lookup):
                found = frame.values[variable.key]
                if not found @ found < _LARGEST**2:
                    _refuse_extreme(frame, variable.label, found)
        if self.weights is not None and frame.weight is not None:
            subject = f"The weights column {self.weights.label!r}"
            _refuse(frame, subject, frame.weight, lambda w: w < 0, "A weight must be zero or more.")
        if self.response is not None and self.family is not None and not self.response.categorical:
            rule = f"A {self.family.name} response must be {self.family.responses}."
            subject = f"The response {self.response.label!r}"
            _refuse(frame, subject, frame.values[self.response.key], self.family.invalid, rule)


def _shown(value: Any) -> str:
    return repr(value) if isinstance(value, str) else f"{value:g}"


def _refuse_extreme(frame: ModelFrame, subject: str, values: ndarray) -> None:
    rule = f"Values must be finite and below {_LARGEST:g} in size: correct it, or leave it out with --where."
    _refuse(frame, subject, values, lambda x: np.abs(x) >= np.float64(_LARGEST), rule)


def _refuse(
    frame: ModelFrame, subject: str, values: ndarray, test: Callable[[ndarray], ndarray | None], rule: str
) -> None:
    wrong = test(values)
    if wrong is not None and wrong.any():
        row = int(wrong.argmax())
        raise DataError(f"{subject} has the value {values[row]:g} in {frame.locate(row)}. {rule}")


def _locate(origin: BatchOrigin, position: int) -> str:
    return f"{origin.file}, row {origin.first_row + position} (counted from 0)"
