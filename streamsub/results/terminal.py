"""A page as text that fits the terminal."""

import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from rich.cells import cell_len

from streamsub.report.tables import Page, Table
from streamsub.text import abbreviations, legible, wrap

_LINE = 80
_GUTTER = "  "
# A call other than C or I, a chosen reference, or a constraint.
_CALL = re.compile(r"(^|:)[\w.]{2,}\(|Treatment\(| = ")
# Fewer columns than this say too little of a name, so the table runs over instead.
_NARROWEST_NAME = 12
_SHORTENED = "Long names are shortened. A wider terminal or --json shows them whole."


class _Grid(NamedTuple):
    """A table's header and rows, with every cell as it will be printed."""

    rows: list[list[str]]
    shortened: bool = False
    above: Mapping[int, str] = MappingProxyType({})  # by row, a name that has a line of its own

    @property
    def widths(self) -> list[int]:
        return [max(map(cell_len, column)) for column in zip(*self.rows, strict=True)]

    @property
    def width(self) -> int:
        return sum(self.widths) + len(_GUTTER) * (len(self.widths) - 1)

    def lines(self, width: int) -> list[str]:
        first, *others = self.widths
        first += width - self.width
        found = []
        for number, (name, *cells) in enumerate(self.rows):
            figures = (" " * (w - cell_len(cell)) + cell for cell, w in zip(cells, others, strict=True))
            found += wrap(self.above[number], width) if number in self.above else []
            found.append(_GUTTER.join([name + " " * (first - cell_len(name)), *figures]))
        return found


def as_text(page: Page) -> str:
    """80 columns wide, or as much wider as the names need and the terminal allows."""
    room = max(_LINE, shutil.get_terminal_size((_LINE, 0)).columns)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    # A term has one label in all tables of coefficients.
    fitted = {
        kind: iter(_grids([table for table in page.tables if table.about_models == kind], room, encoding))
        for kind in {table.about_models for table in page.tables}
    }
    grids = [next(fitted[table.about_models]) for table in page.tables]
    width = max([_LINE, *(grid.width for grid in grids)])
    indent = max((len(name) for name, _ in page.facts), default=0) + len(":" + _GUTTER)
    lines = [page.title, *["=" * width] * bool(page.facts)]
    for name, value in page.facts:
        first, *more = wrap(legible(value, encoding), width - indent)
        lines += [f"{name and name + ':':<{indent}}{first}", *(" " * indent + line for line in more)]
    for grid in grids:
        header, *rows = grid.lines(width)
        lines += ["=" * width, header, "-" * width, *rows]
    lines.append("=" * width)
    for remark in [_SHORTENED] * any(grid.shortened for grid in grids) + list(page.remarks):
        lines += wrap(legible(remark, encoding), width)
    return "\n".join(lines)


def _grids(tables: Sequence[Table], room: int, encoding: str) -> list[_Grid]:
    wholes = [
        _Grid([[legible(cell, encoding) for cell in row] for row in (table.header, *table.rows)])
        for table in tables
    ]
    most = min(_name_width(grid, table.names, room) for grid, table in zip(wholes, tables, strict=True))
    names = (name for table in tables for row in (table.header, *table.rows) for name in row[: table.names])
    labels = abbreviations(names, most, encoding)
    return [_fitted(*each, labels) for each in zip(tables, wholes, strict=True)]


def _fitted(table: Table, whole: _Grid, labels: Mapping[str, str]) -> _Grid:
    """Some names stay whole, since a band, a spline's product or a contrast cut short reads as another."""
    rows, above = [], {}
    for number, (given, row) in enumerate(zip((table.header, *table.rows), whole.rows, strict=True)):
        names = [labels[name] for name in given[: table.names]]
        if number and table.names == 1 and names[0] != row[0] and _CALL.search(row[0]):
            names, above[number] = [""], row[0]
        rows.append(names + row[table.names :])
    shortened = any(n not in above and row != whole.rows[n] for n, row in enumerate(rows))
    return _Grid(rows, shortened, above)


def _name_width(grid: _Grid, names: int, room: int) -> int:
    """The widest that each of the first `names` columns may be for the grid to fit."""
    widths = sorted(grid.widths[:names])
    left = room - (grid.width - sum(widths))
    while len(widths) > 1 and widths[0] * len(widths) <= left:
        left -= widths.pop(0)
    return max(_NARROWEST_NAME, left // len(widths))
