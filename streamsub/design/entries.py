"""A variable of one dictionary-encoded column, worked out once for each entry."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub.design.frame import Gathered, Stored
from streamsub.design.nodes import Fault, Lookup
from streamsub.design.transforms.base import Action
from streamsub.design.values import Coded, Decoded, distinct, numbers, ordinary
from streamsub.design.variables import Variable
from streamsub.errors import DataError


class ByEntry(NamedTuple):
    outputs: Mapping[str, ndarray | Coded]
    outside: Sequence[Fault] = ()  # the entries beyond a transform's domain

    @classmethod
    def of(cls, variable: Variable, entries: pa.Array) -> Self | None:
        """None unless every entry has a usable value, or is one whose rows are not kept."""
        bare, faults = isinstance(variable.node, Lookup), list[Fault]()
        if bare and variable.categorical and entries.type == pa.string():
            return cls({variable.key: distinct(entries.to_pylist())})
        if bare and not variable.categorical:
            return cls({variable.key: values}) if ordinary(values := numbers(entries)) else None
        if pa.types.is_floating(entries.type) and not ordinary(numbers(entries)):
            return None
        try:
            found = variable.values(Decoded({variable.node.columns[0]: entries}, len(entries)), faults)
        except DataError:  # no used row need have that entry
            return None
        if any(each.domain is None and each.rows.any() for each in faults):
            return None
        outside = [each for each in faults if each.domain]
        for fault in (each for each in outside if each.domain and each.domain.action is not Action.KEEP):
            found = {key: _zeroed(each, fault.rows) for key, each in found.items()}
        usable = (
            each.codes.min() >= 0 and each.labels if isinstance(each, Coded) else ordinary(each)
            for each in found.values()
        )
        return cls(found, outside) if all(usable) else None

    def for_rows(self, codes: ndarray, faults: list[Fault]) -> dict[str, Stored]:
        for rows, node, (values,), domain in self.outside:
            operand: Any = _ThroughCodes(values, codes)
            faults.append(Fault(rows.take(codes, mode="clip"), node, [operand], domain))
        return {key: Gathered(codes, each) for key, each in self.outputs.items()}


# By variable, the last dictionary and what came of it.
KnownEntries = dict[str, tuple[pa.Array, ByEntry | None]]


def _zeroed(values: ndarray | Coded, entries: ndarray) -> ndarray | Coded:
    if isinstance(values, Coded):
        return Coded(np.where(entries, 0, values.codes), values.labels)
    return np.where(entries, 0.0, values)


@dataclass(frozen=True)
class _ThroughCodes:
    """A row's value, for a message."""

    entries: ndarray
    codes: ndarray

    def __getitem__(self, row: int) -> Any:
        return self.entries[self.codes[row]]
