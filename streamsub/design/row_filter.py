"""Which rows of a batch a model uses, and their checked values."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.conditions import MatchText
from streamsub.design.entries import ByEntry, KnownEntries
from streamsub.design.frame import BatchOrigin, Gathered, InPlace, ModelFrame, Stored, Values
from streamsub.design.nodes import Apply, Fault, Lookup, Node, Type
from streamsub.design.transforms.base import Action, Learnt
from streamsub.design.values import LARGEST, Coded, Decoded, missing, nulls_of, numbers, ordinary, undefined
from streamsub.design.variables import Variable
from streamsub.errors import DataError
from streamsub.families.base import Family
from streamsub.kernels.packing import sums_of_squares
from streamsub.sources.base import Column, Kind
from streamsub.sources.columns import known_ordinary

_READ_IN_PLACE = {
    pa.float64(): (8, False),
    pa.float32(): (4, False),
    pa.int64(): (8, True),
    pa.int32(): (4, True),
}
_FOUR_BYTES = {pa.bool_(), pa.int8(), pa.int16(), pa.int32(), pa.float32()}  # as values, or as codes
_WIDENED = {pa.int8(), pa.int16(), pa.int32(), pa.int64(), pa.uint8(), pa.uint16(), pa.uint32(), pa.float64()}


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
    long_rows: int = 0  # of a batch, where its readers can take more than usual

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

    def with_states(self, states: Mapping[str, Learnt]) -> "RowFilter":
        variables, factors = (
            tuple(v.with_states(states) for v in each) for each in (self.variables, self.factors)
        )
        return replace(self, variables=variables, factors=factors)

    @property
    def meanings(self) -> list[tuple[str, str]]:
        """The columns, without what further files can change and leave every value as it was."""
        return [(each.name, "number" if each.type in _WIDENED else str(each.type)) for each in self.columns]

    @property
    def caveats(self) -> list[str]:
        """What the source has to say of the columns that are read."""
        return list(dict.fromkeys(text for column in self.columns for text in column.caveats))

    @property
    def row_bytes(self) -> int:
        """Memory for one row of a frame, with a spare copy of each value that is computed."""
        widths = (4 if each.kind is Kind.CATEGORY or each.type in _FOUR_BYTES else 8 for each in self.columns)
        computed = (len(each.outputs) for each in self.variables if not isinstance(each.node, Lookup))
        return sum(widths) + 2 * 8 * sum(computed)

    @cached_property
    def coded_columns(self) -> tuple[Column, ...]:
        """Those to ask for. What depends on one alone is worked out once for each entry of a dictionary."""
        return tuple(replace(column, may_be_coded=True) for column in self.columns)

    def apply(
        self, batch: pa.RecordBatch, origin: BatchOrigin, known: KnownEntries | None = None
    ) -> ModelFrame:
        """`known` carries over from one batch of a chunk to the next, which mostly has the same
        dictionaries."""
        known = {} if known is None else known
        arrays = dict(zip(self._names, batch.columns, strict=True))
        stored, faults, rest = self._in_place(arrays, known_ordinary(batch)), list[Fault](), []
        decoded = Decoded(arrays, len(batch), self._coded_anyway)
        for variable in self.variables:
            if variable.key not in stored:
                if (found := self._by_entry(variable, arrays, known, faults)) is None:
                    rest.append(variable)
                stored.update(found or variable.values(decoded, faults))
        frame = ModelFrame(origin, values := Values(batch, stored), arrays, self.weights, self.extra)
        wanted = None
        if self.where is not None:
            wanted = np.broadcast_to(self.where.evaluate(decoded, []) == 1, len(batch))
            frame.absent = [each for match in self._text_matches for each in match.absent(decoded)]
        if self.weights is not None and not values.superset(self.weights.key).all():
            weighs = values.at(self.weights.key) != 0
            if nulls := [arrays[name] for name in self.weights.node.required if arrays[name].null_count]:
                weighs |= np.any(list(map(nulls_of, nulls)), axis=0)
            wanted = weighs if wanted is None else wanted & weighs
        gaps, extremes = self._inspect(decoded, stored, rest)
        for name in self._deciding:
            if name not in gaps and arrays[name].null_count:
                gaps[name] = nulls_of(arrays[name])
        gaps = {name: gaps[name] for name in self._deciding if name in gaps} | self._unfilled(stored, gaps)
        if wanted is not None or gaps:
            frame = self._drop(frame, wanted, gaps)
        if faults:
            frame = self._keep_to_domains(frame, [each for each in faults if each.domain])
        self._check(frame, rest, extremes, [each for each in faults if not each.domain])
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
    def _names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def _text_matches(self) -> list[MatchText]:
        return [each for each in (self.where.walk() if self.where else ()) if isinstance(each, MatchText)]

    @cached_property
    def _sources(self) -> dict[str, tuple[str, ...]]:
        return {variable.key: variable.node.columns for variable in self.variables}

    @cached_property
    def _deciding(self) -> list[str]:
        """The columns in which a missing value drops the row."""
        return list(dict.fromkeys(name for variable in self.variables for name in variable.node.required))

    @cached_property
    def _optional(self) -> dict[str, list[str]]:
        """By variable, the other columns. It may have a value without theirs."""
        found = {
            v.key: [name for name in v.node.columns if name not in self._deciding] for v in self.variables
        }
        return {key: names for key, names in found.items() if names}

    def _unfilled(self, stored: Mapping[str, Any], gaps: Mapping[str, ndarray]) -> dict[str, ndarray]:
        """By optional column, the rows that its gaps do leave without a value."""
        found: dict[str, ndarray] = {}
        for variable in (each for each in self.variables if each.key in self._optional):
            names, values = (
                [name for name in self._optional[variable.key] if name in gaps],
                stored[variable.outputs[0].key],
            )
            if names and not isinstance(values, Gathered) and (rows := undefined(values)) is not None:
                found |= {name: found.get(name, False) | gaps[name] & rows for name in names}
        return found

    @cached_property
    def _coded_anyway(self) -> set[str]:
        return {column.name for column in self.columns if pa.types.is_dictionary(column.type)}

    @cached_property
    def _bare(self) -> list[tuple[str, str, pa.DataType, int, bool]]:
        """The variables that kernels can read as they lie: key, name, type, size, and whether integers."""
        known = {column.name: (column.name, column.type) for column in self.columns}
        bare = [
            (v.key, *known[v.node.name])
            for v in self.variables
            if isinstance(v.node, Lookup) and not v.categorical
        ]
        return [(*each, *_READ_IN_PLACE[each[2]]) for each in bare if each[2] in _READ_IN_PLACE]

    @cached_property
    def _numeric(self) -> set[str]:
        return {column.name for column in self.columns if column.kind is Kind.NUMBER}

    def _in_place(self, arrays: Mapping[str, pa.Array], checked: set[int]) -> dict[str, Stored]:
        """Whole numbers, and floats with no NaN or extreme, which one call finds however many there are."""
        found, rows = {}, 0
        for key, name, kind, size, integers in self._bare:
            if (array := arrays[name]).type == kind and (rows := len(array)):
                found[key] = InPlace(array.buffers()[1].address + size * array.offset, size, integers, array)
        if floats := [key for key, each in found.items() if not (each.integers or each.address in checked)]:
            sums_of_squares(
                np.array([found[key][:2] for key in floats], np.int64), rows, squares := np.empty(len(floats))
            )
            for key in itertools.compress(floats, (~(squares < LARGEST**2)).tolist()):
                del found[key]
        return dict(found)

    def _by_entry(
        self, variable: Variable, arrays: Mapping[str, pa.Array], known: KnownEntries, faults: list[Fault]
    ) -> dict[str, Stored] | None:
        """None unless it depends on one coded column, of which every entry has a usable value."""
        names = self._sources[variable.key]
        if len(names) != 1 or not isinstance(array := arrays[names[0]], pa.DictionaryArray):
            return None
        if variable.key in self._optional and array.null_count:
            return None
        entries, last = array.dictionary, known.get(variable.key)
        if last is None or not entries.equals(last[0]):
            usable = 0 < len(entries) <= len(array) and not entries.null_count
            last = known[variable.key] = entries, ByEntry.of(variable, entries) if usable else None
        if last[1] is None:
            return None
        return last[1].for_rows(
            np.frombuffer(array.buffers()[1], np.int32, len(array), 4 * array.offset), faults
        )

    def _inspect(
        self, batch: Decoded, values: Mapping[str, Any], variables: Sequence[Variable]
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
                if not ordinary(found):
                    gaps[name], extremes[name] = np.isnan(found), found
        return gaps, extremes

    def _drop(self, frame: ModelFrame, wanted: ndarray | None, gaps: Mapping[str, ndarray]) -> ModelFrame:
        used = np.ones(len(frame), bool) if wanted is None else wanted.copy()
        before = int(np.count_nonzero(used))
        for name, gap in gaps.items():
            lost = gap if wanted is None else gap & wanted
            if count := int(np.count_nonzero(lost)):
                if not self.drop_missing:
                    raise DataError(
                        f"Column {name!r} has a missing value in {frame.locate(int(lost.argmax()))}. "
                        "Use missing='drop' (--missing drop) to leave such rows out."
                    )
                frame.missing[name] = count
                used &= ~lost
        frame.dropped = before - (after := int(np.count_nonzero(used)))
        return frame.using(used) if after < len(used) else frame

    def _keep_to_domains(self, frame: ModelFrame, faults: Sequence[Fault]) -> ModelFrame:
        """Rows that lie outside a transform's domain are dropped, refused or kept, in that order."""
        used = np.ones(len(frame.batch), bool) if frame.used is None else frame.used
        for action in (Action.DROP, Action.REFUSE, Action.KEEP):
            for rows, node, (values,), domain in faults:
                if domain is None or domain.action is not action or not (rows := rows & used).any():
                    continue
                if action is Action.REFUSE or (action is Action.DROP and not self.drop_missing):
                    row = int(rows.argmax())
                    raise DataError(
                        f"{node.text} meets the value {_shown(values[row])} in {frame.origin.locate(row)}, "
                        f"which is outside {domain.extent}. {domain.advice}, or leave such rows out with "
                        "--where."
                    )
                count = int(np.count_nonzero(rows))
                # The same call may be part of several variables.
                frame.outside[f"lie outside {domain.extent} of {node.text}, and {domain.effect}"] = count
                if action is Action.DROP:
                    frame.missing[node.text] += count
                    frame.dropped, used = frame.dropped + count, used & ~rows
        return frame if used is frame.used or used.all() else frame.using(used)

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
                rule = fault.node.operation.rule if isinstance(fault.node, Apply) else ""
                raise DataError(
                    f"{fault.node.text} has no finite value for {inputs} (column {columns}) in "
                    f"{frame.locate(row)}. {rule}Correct the data, or leave such rows out with --where."
                )
        for variable in (output for each in variables for output in each.outputs):
            computed = not variable.categorical and not isinstance(variable.node, Lookup)
            if computed and not ordinary(frame.values.superset(variable.key)):
                _refuse_extreme(frame, variable.label, frame.values[variable.key])
        if self.weights is not None:
            subject = f"The weights column {self.weights.label!r}"
            _refuse_among(frame, subject, self.weights.key, lambda w: w < 0, "A weight must be zero or more.")
        if self.response is not None and self.family is not None and not self.response.categorical:
            rule = f"A {self.family.name} response must be {self.family.responses}."
            subject = f"The response {self.response.label!r}"
            _refuse_among(frame, subject, self.response.key, self.family.invalid, rule)


def _refuse_among(
    frame: ModelFrame, subject: str, key: str, test: Callable[[ndarray], ndarray | None], rule: str
) -> None:
    if (wrong := test(values := frame.values.superset(key))) is not None and wrong.any():
        whole = (
            frame.used is not None
            and len(values) == len(frame.used)
            and not isinstance(frame.values.stored[key], Gathered)
        )
        if not whole or (wrong & frame.used).any():
            _refuse(frame, subject, frame.values[key], test, rule)


def _shown(value: Any) -> str:
    return repr(value) if isinstance(value, str) else f"{value:.15g}"


def _refuse_extreme(frame: ModelFrame, subject: str, values: ndarray) -> None:
    rule = f"Values must be finite and below {LARGEST:g} in size: correct it, or leave it out with --where."
    _refuse(frame, subject, values, lambda x: np.abs(x) >= np.float64(LARGEST), rule)


def _refuse(
    frame: ModelFrame, subject: str, values: ndarray, test: Callable[[ndarray], ndarray | None], rule: str
) -> None:
    wrong = test(values)
    if wrong is not None and wrong.any():
        row = int(wrong.argmax())
        raise DataError(f"{subject} has the value {values[row]:g} in {frame.locate(row)}. {rule}")
