"""The numbers behind each term's panel."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import special

from streamsub.design.expression import Parsed
from streamsub.design.variables import Transformed
from streamsub.errors import listing
from streamsub.model_file.schema import FitRecord
from streamsub.prediction.outline import Outline, TermOutline
from streamsub.report.charts import MOST_SERIES, Effect

MOST_PANELS = 60  # a page of more takes long to draw, and longer to read
_GRID_POINTS, _ROUNDING = 101, 1e-9
_OLD_FILE = "This model file predates the counts of levels and the ranges of numbers. Fit again to show them."


class Mark(NamedTuple):
    label: str
    series: str
    estimate: float
    lower: float
    upper: float


class Curve(NamedTuple):
    series: str
    x: ndarray
    estimate: ndarray
    lower: ndarray
    upper: ndarray


@dataclass
class Panel:
    name: str
    marks: list[Mark] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    references: set[str] = field(default_factory=set)
    rows: dict[str, int] = field(default_factory=dict)  # by label
    axis: str = ""  # what a curve runs along
    notes: dict[str, None] = field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(each.label for each in self.marks))

    @property
    def series(self) -> list[str]:
        return list(dict.fromkeys([*(x.series for x in self.marks), *(x.series for x in self.curves)]))

    @property
    def strength(self) -> float:
        """In proportion to its largest |z|."""
        parts = [np.array(each[2:], float).reshape(3, -1) for each in (*self.marks, *self.curves)]
        estimate, lower, upper = np.hstack(parts)
        return float(
            np.max(
                np.abs(estimate) / np.where(upper > lower, upper - lower, np.inf),
                initial=0,
                where=~np.isnan(estimate),
            )
        )


def panels(fits: Mapping[str, tuple[FitRecord, Sequence[Effect]]]) -> tuple[list[Panel], list[str]]:
    """Those of all the models, in the order of their terms; and sentences on what is not drawn."""
    found: dict[str, Panel] = {}
    omissions: dict[str, None] = {}
    for record, effects in fits.values():
        outline = Outline(record)
        if any(
            each.rows is None and each.span is None
            for n, each in enumerate(record.design.variables)
            if n not in record.design.offsets
        ):
            omissions[_OLD_FILE] = None
        for term in (each for each in outline.terms if each.variables or len(outline.terms) == 1):
            panel = found.setdefault(term.name, Panel(term.name))
            wider = (each.variables for each in outline.terms if set(each.variables) > set(term.variables))
            if others := dict.fromkeys(x.label for each in wider for x in each if x not in term.variables):
                panel.notes[f"It interacts with {listing(others)}, here at the reference level or 0."] = None
            for start in range(0, len(effects), outline.width):
                _add(panel, outline, term, effects[start : start + outline.width], record, start)
    drawn = list(found.values())
    for panel in drawn:
        if len(series := panel.series) > MOST_SERIES:
            panel.notes[f"The first {MOST_SERIES} of {len(series):,} are drawn."] = None
    if len(drawn) > MOST_PANELS:
        chosen = {each.name for each in sorted(drawn, key=lambda each: -each.strength)[:MOST_PANELS]}
        omissions[f"Of {len(drawn):,} terms, the {MOST_PANELS} with the largest |z| are drawn."] = None
        drawn = [each for each in drawn if each.name in chosen]
    return drawn, list(omissions)


def _add(
    panel: Panel,
    outline: Outline,
    term: TermOutline,
    effects: Sequence[Effect],
    record: FitRecord,
    start: int,
) -> None:
    """`effects` are one class's, from this coefficient on."""
    series, numbers = effects[0].series, [each for each in term.variables if not each.categorical]
    if lacking := sum(math.isnan(effects[each].estimate) for each in term.positions):
        panel.notes[f"{lacking:,} of its coefficients {'has' if lacking == 1 else 'have'} no estimate."] = (
            None
        )
    span = outline.entries[numbers[0].label].span if len(numbers) == 1 else None
    # Many slopes are clearer as marks than as lines.
    slopes = len(term.positions) > MOST_SERIES and len(set(term.outputs)) == 1
    if levels := list(outline.levels(term)):
        for level, position, rows in levels:
            panel.marks.append(
                Mark(str(level), series, *((0.0,) * 3 if position is None else effects[position][2:]))
            )
            panel.references |= {str(level)} if position is None else set()
            panel.rows |= {} if rows is None else {str(level): rows}
    elif span is None or span[0] == span[-1] or slopes or lacking == len(term.positions):
        panel.marks += [
            Mark(_cell_name(outline, term, n) or effects[each].term, *effects[each][1:])
            for n, each in enumerate(term.positions)
        ]
    else:
        _add_curves(panel, outline, term, record, start, series, span)
        if not (panel.curves or panel.marks):
            panel.marks += [Mark(effects[each].term, *effects[each][1:]) for each in term.positions]


def _cell_name(outline: Outline, term: TermOutline, number: int) -> str:
    """Its levels, where they tell the term's coefficients apart."""
    codes = dict(term.cells[number])
    levels = [str(outline.model.levels[each.key][codes[each]]) for each in term.variables if each in codes]
    return " : ".join(levels) if len(set(term.outputs)) == 1 else ""


def _add_curves(
    panel: Panel,
    outline: Outline,
    term: TermOutline,
    record: FitRecord,
    start: int,
    series: str,
    span: Sequence[float],
) -> None:
    """The term's part of the linear predictor, less its value at the median. There is one for each cell."""
    (number,) = (each for each in term.variables if not each.categorical)
    x = np.union1d(np.linspace(span[0], span[-1], _GRID_POINTS), [span[1]])
    with np.errstate(all="ignore"):
        columns = dict(
            zip(
                number.outputs,
                np.array(number.transform(x)) if isinstance(number, Transformed) else [x],
                strict=True,
            )
        )
    panel.axis = number.label if not isinstance(number, Transformed) else _first_argument(number.source)
    panel.notes[f"Against the median, {span[1]:.4g}."] = None
    for cell in dict.fromkeys(term.cells):
        own = [n for n, each in enumerate(term.cells) if each == cell]
        known = ~np.isnan([record.coefficients[start + term.positions[n]].estimate for n in own])
        values = outline.to_user[[start + term.positions[n] for n in own]] @ record.internal.coefficients
        # A column that was dropped is held at zero, and the others still give the curve.
        if not known.any() or np.abs(values[~known]).max(initial=0) > _ROUNDING * np.abs(values).max():
            continue
        basis = np.array([columns[term.outputs[n][0]] for n in own]).T
        basis -= basis[np.searchsorted(x, span[1])]
        internal = basis @ outline.to_user[[start + term.positions[n] for n in own]]
        used = np.flatnonzero(internal.any(axis=0))
        variance = (
            (internal[:, used] @ record.internal.covariance.matrix[np.ix_(used, used)]) * internal[:, used]
        ).sum(axis=1)
        estimate, reach = (
            internal @ record.internal.coefficients,
            -special.ndtri(0.025) * np.sqrt(np.maximum(variance, 0)),
        )
        levels = (
            str(outline.model.levels[each.key][dict(cell)[each]])
            for each in term.variables
            if each in dict(cell)
        )
        panel.curves.append(
            Curve(" ".join(filter(None, [series, *levels])), x, estimate, estimate - reach, estimate + reach)
        )
    if (
        0
        < len(set(term.cells))
        < math.prod(len(outline.model.levels[x.key]) for x in term.variables if x.categorical)
    ):
        panel.notes["These are differences from the reference level's curve."] = None


def _first_argument(call: str) -> str:
    parsed = Parsed(call, {})
    return parsed.source(getattr(parsed.root, "args", [parsed.root])[0])
