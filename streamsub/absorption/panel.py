"""The stored rows, a partition at a time. A group is a level of the largest factor, and lies in one."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
from numpy import ndarray

from streamsub.absorption.gathering import Stored
from streamsub.design.frame import BatchOrigin, ModelFrame, Values
from streamsub.design.identifiers import KeyTable, label_keys
from streamsub.design.matrix import Matrix
from streamsub.design.model import Model, Rows
from streamsub.design.values import Coded
from streamsub.design.variables import Variable
from streamsub.execution.executor import Threads
from streamsub.execution.spill import KeyedRows, Partitions
from streamsub.kernels.products import TILE
from streamsub.lazy import cached_property

_T = TypeVar("_T")
BLOCK_BYTES = 48 * 2**20  # of a block's rows and all that is worked out for them
_WORKING_VALUES = 12  # a row, besides three copies of its columns


def block_rows(stored: Stored, shown: int = 0) -> int:
    """`shown` columns have a value each in the last pass."""
    return max(1, BLOCK_BYTES // (8 * (max(3 * stored.width, 2 * shown) + _WORKING_VALUES)))


class Dropped(NamedTuple):
    """The levels whose rows are left out."""

    groups: Sequence[ndarray]  # by partition
    levels: dict[Variable, ndarray]  # of the other absorbed factors


@dataclass
class PanelData:
    partitions: Partitions
    stored: Stored
    model: Model  # with dummies for the other absorbed factors
    weights: Variable | None
    threads: Threads
    dropped: Dropped = field(default_factory=lambda: Dropped((), {}))
    # With this, each group's first row is taken off its dense columns, which alters only its effect. It is
    # for columns that vary so much more between groups than within that their sums would lose the latter.
    recentres: bool = False
    separated: dict[int, list[ndarray]] = field(default_factory=dict)  # a bit a row, by partition and block

    @cached_property
    def finders(self) -> dict[Variable, KeyTable]:
        found = {each: KeyTable(expected=len(self.model.levels[each.key])) for each in self.stored.factors}
        for factor, table in found.items():
            table.number(label_keys(self.model.levels[factor.key]))
        return found

    @property
    def others(self) -> list[Variable]:
        return [each for each in self.model.formula.absorbed if each != self.stored.largest]

    def map(self, work: Callable[["PanelPart"], _T], step: int = 1) -> Iterator[_T]:
        """Over the partitions that have rows, in order; or over one in so many."""

        def run(number: int) -> _T:
            with np.errstate(all="ignore"):
                return work(PanelPart(self, number))

        return self.threads.map(run, filter(self.partitions.rows_in, range(0, len(self.partitions), step)))


class PanelPart:
    """Its blocks, which are read again for each sweep unless there is one only."""

    def __init__(self, panel: PanelData, number: int) -> None:
        self.panel, self.number, known = panel, number, panel.dropped.groups
        self.table = KeyTable(len(known[number]), len(known[number])) if known else KeyTable()
        self._most = block_rows(panel.stored, int(panel.model.shown.sum()))
        self._held: list[RowBlock] | None = None
        self._origins = np.zeros((len(panel.model.layout.dense) - 1, 0))
        self.is_small = panel.partitions.rows_in(number) <= self._most

    def __iter__(self) -> Iterator["RowBlock"]:
        blocks = (
            RowBlock(self, *each) for each in enumerate(self.panel.partitions.blocks(self.number, self._most))
        )
        if self.is_small and self._held is None:
            self._held = list(blocks)
        return iter(self._held or blocks)

    def recentre(self, matrix: Matrix, group: ndarray) -> None:
        """Groups are numbered as they come, so a new one has the highest number yet."""
        known, padded = self._origins.shape[1], np.resize(group, matrix.dense[:, 0].shape)
        first = np.flatnonzero(
            np.diff(np.maximum.accumulate(np.maximum(group, known - 1)), prepend=known - 1)
        )
        columns = matrix.dense[:, 1 : 1 + len(self._origins)]
        self._origins = np.hstack([self._origins, columns[first // TILE, :, first % TILE].T])
        columns -= self._origins[:, padded].transpose(1, 0, 2)

    def at_origins(self, coefficients: ndarray) -> ndarray | float:
        """What recentring has taken off each group's linear predictors."""
        dense = [each.columns[0] for each in self.panel.model.layout.dense[1:]]
        return coefficients[dense] @ self._origins if self.panel.recentres else 0.0

    @property
    def dropped(self) -> ndarray:
        """By group, once they have been counted."""
        return self.panel.dropped.groups[self.number]


class RowBlock:
    def __init__(self, partition: PanelPart, position: int, rows: KeyedRows) -> None:
        self._panel, self._number, self._keyed = partition.panel, partition.number, rows
        self._partition = weakref.proxy(partition)  # which holds its blocks
        self.group = partition.table.number(rows.keys)
        stored, model = self._panel.stored, self._panel.model
        self._words = rows.columns[len(stored.numbers) :].view(np.uint64)
        self.codes = {
            x: self._panel.finders[x].find(keys) for x, keys in zip(stored.factors, self._words, strict=False)
        }
        self._numbers = {each.key: column for each, column in zip(stored.numbers, rows.columns, strict=False)}
        self.y = self._numbers[model.formula.variables[0].key]
        self.kept = self._kept(position)  # None for all
        self._eta: ndarray | None = None

    def __len__(self) -> int:
        return len(self.group)

    def _kept(self, position: int) -> ndarray | None:
        groups, levels = self._panel.dropped
        found = [each[self.codes[factor]] for factor, each in levels.items() if each.any()]
        found += [groups[self._number][self.group]] if groups and groups[self._number].any() else []
        if self._panel.separated:
            found.append(
                np.unpackbits(self._panel.separated[self._number][position], count=len(self)).view(bool)
            )
        return ~np.logical_or.reduce(found) if found else None

    def only_kept(self, eta: ndarray) -> ndarray:
        """With 0 in the other rows, whose loss is then finite."""
        return eta if self.kept is None else np.where(self.kept, eta, 0.0)

    def of_kept(self, values: ndarray) -> ndarray:
        return values if self.kept is None else values.compress(self.kept, axis=-1)

    def cluster_keys(self, cluster: Variable) -> ndarray:
        stored = self._panel.stored
        others = stored.others
        return (
            self._words[len(stored.factors) + others.index(cluster)]
            if cluster in others
            else self._keyed.keys
        )

    @cached_property
    def rows(self) -> Rows:
        """One that is left out has the weight 0."""
        model = self._panel.model
        coded = {x.key: Coded(codes, list(model.levels[x.key])) for x, codes in self.codes.items()}
        frame = ModelFrame(
            BatchOrigin(), Values.of({**self._numbers, **coded}, len(self)), {}, self._panel.weights
        )
        rows = model.encode(frame, keep=True)
        if self._panel.recentres:
            self._partition.recentre(rows.matrix, self.group)
        return rows if self.kept is None else rows._replace(weight=rows.weighted(1.0 * self.kept))

    def predictor(self, coefficients: ndarray) -> ndarray:
        """Without the groups' effects. A block serves one pass, and so one set of coefficients."""
        if self._eta is None:
            rows = self.rows
            eta = (
                rows.predictor(coefficients)
                if coefficients.any()
                else rows.with_offset(np.zeros((1, len(self))))
            )[0]
            self._eta = self.only_kept(eta)
        return self._eta
