"""The columns of a design matrix: their names, and which one each combination of levels sets."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from numpy import ndarray

from streamsub import limits
from streamsub.design.formula import Formula, Term, term_name
from streamsub.design.levels import LevelFinder
from streamsub.design.values import Level
from streamsub.design.variables import Variable
from streamsub.errors import DataError, UsageError, suggest

Levels = Mapping[str, Sequence[Level]]  # in the order of their columns, by Variable.key
# A product of factors, each with whether it leaves its reference level out.
_Coding = tuple[tuple[Variable, bool], ...]
Cell = frozenset[tuple[Variable, int]]


@dataclass(frozen=True)
class Block:
    """Columns of one term, of which a row sets at most one."""

    numeric: tuple[Variable, ...]  # multiplied together
    categorical: tuple[Variable, ...]
    columns: range
    cells: tuple[Cell, ...]  # the levels behind each column
    # The column of each combination of levels, the first factor varying fastest. Reference levels point
    # to a hidden column past the model's own.
    table: ndarray


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]
    terms: tuple[int, ...]  # each column's term, by its position in the formula
    blocks: tuple[Block, ...]

    @cached_property
    def dense(self) -> list[Block]:
        return [block for block in self.blocks if not block.categorical]

    @cached_property
    def coded(self) -> list[Block]:
        """Those with numeric factors come first, as the kernels expect."""
        return sorted(
            (block for block in self.blocks if block.categorical), key=lambda block: not block.numeric
        )

    @property
    def indicators(self) -> ndarray:
        """Which columns are those of levels alone."""
        pure = [bool(block.categorical) and not block.numeric for block in self.blocks]
        return np.repeat(pure, [len(block.columns) for block in self.blocks])

    @cached_property
    def padded(self) -> int:
        """The model's columns, the hidden ones, and one spare."""
        return len(self.names) + sum(bool(block.categorical) for block in self.blocks) + 1


def lay_out(formula: Formula, levels: Levels) -> Layout:
    codings = [(number, coding) for number, coding in _codings(formula.terms) if _size(coding, levels)]
    width = sum(_size(coding, levels) for _, coding in codings)
    if width > limits.PARAMETERS:
        number, largest = max(codings, key=lambda pair: _size(pair[1], levels))
        raise DataError(
            f"The model has {width:,} parameters, {_size(largest, levels):,} of them from "
            f"{term_name(formula.terms[number])}; the limit is {limits.PARAMETERS:,}. Group the levels or "
            "drop the term."
        )
    if not width:
        raise DataError(f"The model {formula.text!r} has no columns.")
    names: list[str] = []
    terms: list[int] = []
    blocks: list[Block] = []
    for number, coding in codings:
        hidden = width + sum(bool(block.categorical) for block in blocks)
        own, labels = _blocks(coding, levels, len(names), hidden)
        blocks += own
        names += labels
        terms += [number] * len(labels)
    return Layout(tuple(names), tuple(terms), tuple(blocks))


def reference_code(variable: Variable, levels: Levels) -> int:
    known = levels[variable.key]
    if variable.reference is None:
        return 0
    if (level := LevelFinder(known).written(variable.reference)) is None:
        hint = suggest(str(variable.reference), map(str, known))
        raise UsageError(f"{variable.label} has no level {variable.reference!r} in the rows used. {hint}")
    return known.index(level)


def _size(coding: _Coding, levels: Levels) -> int:
    return prod(len(levels[v.key]) - reduced if v.categorical else len(v.outputs) for v, reduced in coding)


def _choices(variable: Variable, reduced: bool, levels: Levels) -> list[tuple[Variable, int, str]]:
    """For each of a factor's columns: its variable, its level's code or -1, and its name."""
    if not variable.categorical:
        return [(output, -1, output.label) for output in variable.outputs]
    left_out = reference_code(variable, levels)
    return [
        (variable, code, f"{variable.label}[{'T.' if reduced else ''}{level}]")
        for code, level in enumerate(levels[variable.key])
        if not (reduced and code == left_out)
    ]


def _blocks(coding: _Coding, levels: Levels, first: int, hidden: int) -> tuple[list[Block], list[str]]:
    """One for each product of numeric columns. The first factor varies fastest, except that categories
    count as lying side by side, which keeps a block's columns evenly spaced."""
    categorical = tuple(variable for variable, _ in coding if variable.categorical)
    places = [number for number, (variable, _) in enumerate(coding) if variable.categorical]
    backwards = sorted(range(len(coding)), key=lambda n: places[0] if n in places else n)[::-1]
    names: list[str] = []
    found: dict[tuple[Variable, ...], dict[int, Cell]] = defaultdict(dict)
    for picks in itertools.product(*(_choices(*coding[number], levels) for number in backwards)):
        chosen = [pick for _, pick in sorted(zip(backwards, picks, strict=True))]
        numeric = tuple(variable for variable, code, _ in chosen if code < 0)
        found[numeric][first + len(names)] = frozenset((v, code) for v, code, _ in chosen if code >= 0)
        names.append(":".join(label for _, _, label in chosen) or "Intercept")
    blocks = []
    for spare, (numeric, cells) in enumerate(found.items(), hidden):
        table = np.full([len(levels[variable.key]) for variable in categorical[::-1]], spare, np.uint32)
        for column, cell in cells.items():
            table[tuple(map(dict(cell).__getitem__, categorical[::-1]))] = column
        start, *later = cells
        columns = range(start, max(cells) + 1, later[0] - start if later else 1)
        blocks.append(Block(numeric, categorical, columns, tuple(cells.values()), table.ravel()))
    return blocks, names


def _codings(terms: Sequence[Term]) -> Iterator[tuple[int, _Coding]]:
    """Code each term so that the matrix has full rank, by the rule of patsy and formulaic.

    A term spans one piece for each subset of its categorical factors. It contributes the pieces that
    no earlier term spans.
    """
    spanned: set[frozenset[Variable]] = set()
    for number, term in enumerate(terms):
        options = [
            [(variable, True), None] if variable.categorical else [(variable, False)] for variable in term
        ]
        fresh = []
        for chosen in itertools.product(*options):
            piece = tuple(factor for factor in chosen if factor is not None)
            if (members := frozenset(variable for variable, _ in piece)) not in spanned:
                spanned.add(members)
                fresh.append(piece)
        for coding in _merge(fresh):
            yield number, coding


def _merge(pieces: Iterable[_Coding]) -> list[_Coding]:
    """Join A and A:(f without its reference level) into A:(f with every level), wherever possible."""
    merged: list[_Coding] = []
    for piece in sorted(pieces, key=len):
        for other in merged:
            extra = set(piece) - set(other)
            if len(piece) == len(other) + 1 and len(extra) == 1 and next(iter(extra))[1]:
                joined = tuple(
                    (variable, reduced and (variable, reduced) not in extra) for variable, reduced in piece
                )
                merged = _merge([*(kept for kept in merged if kept is not other), joined])
                break
        else:
            merged.append(piece)
    return merged
