"""Combinations of levels as combinations of a model's columns."""

from collections import Counter
from collections.abc import Iterator

from streamsub.design.layout import Cell, Layout, Levels, reference_code
from streamsub.design.variables import Variable

Combination = dict[int, float]  # a factor for each of some of the user's columns


class Indicators:
    """Writes a cell's indicator, times a product of numeric variables, as a signed sum of columns."""

    def __init__(self, layout: Layout, levels: Levels, numeric: tuple[Variable, ...] = ()) -> None:
        self._levels = levels
        self._known: dict[Cell, Combination | None] = {}
        blocks = [block for block in layout.blocks if set(block.numeric) == set(numeric)]
        for block in blocks:
            self._known |= {
                cell: {column: 1.0} for column, cell in zip(block.columns, block.cells, strict=True)
            }
        for block in blocks:
            # Where a block has every level of some factors, their sums are the indicators of the rest.
            present = Counter(variable for variable, _ in frozenset().union(*block.cells))
            whole = {variable for variable, count in present.items() if count == len(levels[variable.key])}
            for summed in ({frozenset([each]) for each in whole} | {frozenset(whole)}) if whole else ():
                sums: dict[Cell, Combination] = {}
                for column, cell in zip(block.columns, block.cells, strict=True):
                    sums.setdefault(frozenset(each for each in cell if each[0] not in summed), {})[column] = (
                        1.0
                    )
                self._known = {**sums, **self._known}

    def of(self, cell: Cell) -> Combination | None:
        """None if the columns do not span it."""
        if cell not in self._known:
            self._known[cell] = next(self._as_remainder(cell), None)
        return self._known[cell]

    def _as_remainder(self, cell: Cell) -> Iterator[Combination]:
        """A reference level is everything that the other levels are not."""
        for variable, code in sorted(cell, key=lambda member: member[0].key):
            if code != reference_code(variable, self._levels):
                continue
            rest = cell - {(variable, code)}
            others = (
                rest | {(variable, other)}
                for other in range(len(self._levels[variable.key]))
                if other != code
            )
            total: Combination = {}
            for number, piece in enumerate((rest, *others)):
                if (found := self.of(piece)) is None:
                    break
                for column, value in found.items():
                    total[column] = total.get(column, 0.0) + (-value if number else value)
            else:
                yield {column: value for column, value in total.items() if value}
