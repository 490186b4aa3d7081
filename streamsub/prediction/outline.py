"""Which term, and which level of it, each of a record's coefficients belongs to. It needs no data."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from streamsub.design.formula import Term, term_name
from streamsub.design.layout import Cell, reference_code
from streamsub.design.variables import Variable
from streamsub.model_file.schema import DesignVariable, FitRecord, Level
from streamsub.prediction.restore import model_without_data


class LevelOf(NamedTuple):
    level: Level
    position: int | None  # among one class's coefficients; None for the reference
    rows: int | None  # None in a file that does not have them


@dataclass(frozen=True)
class TermOutline:
    name: str
    variables: Term
    positions: list[int]  # among one class's coefficients
    cells: list[Cell]  # the levels behind each
    outputs: list[tuple[Variable, ...]]  # and its numeric factors


class Outline:
    def __init__(self, record: FitRecord) -> None:
        self._record, self.model = record, model_without_data(record)
        columns = {name: number for number, name in enumerate(self.model.layout.names)}
        self.width = len(record.coefficients) // self.model.family.predictors
        # A candidate has only some of its design's columns.
        whole = self.width == self.model.width
        self._columns = (
            list(range(self.width))
            if whole
            else [columns[row.term] for row in record.coefficients[: self.width]]
        )
        self.entries: dict[str, DesignVariable] = {each.label: each for each in record.design.variables}

    @cached_property
    def terms(self) -> list[TermOutline]:
        layout, positions = self.model.layout, defaultdict(list)
        parts = {
            n: (cell, block.numeric)
            for block in layout.blocks
            for n, cell in zip(block.columns, block.cells, strict=True)
        }
        for position, column in enumerate(self._columns):
            positions[layout.terms[column]].append(position)
        return [
            TermOutline(
                term_name(term := self.model.formula.terms[number]),
                term,
                own,
                [parts[self._columns[each]][0] for each in own],
                [parts[self._columns[each]][1] for each in own],
            )
            for number, own in positions.items()
        ]

    def levels(self, term: TermOutline) -> Iterator[LevelOf]:
        """In order, for a term that is one factor alone. None for any other."""
        if len(term.variables) != 1 or not (factor := term.variables[0]).categorical:
            return
        positions = {
            code: position for position, ((_, code),) in zip(term.positions, term.cells, strict=True)
        }
        rows, reference = self.entries[factor.label].rows, reference_code(factor, self.model.levels)
        for code, level in enumerate(self.model.levels[factor.key]):
            if code in positions or code == reference:
                yield LevelOf(level, positions.get(code), None if rows is None else rows[code])

    def in_every_class(self, positions: list[int]) -> ndarray:
        return (np.arange(self.model.family.predictors)[:, None] * self.width + positions).ravel()

    @cached_property
    def to_user(self) -> Any:
        """The coefficients are this times the internal ones."""
        own = self.model.to_user.tocsr()[self._columns]
        return sparse.kron(sparse.eye_array(self.model.family.predictors), own, format="csr")
