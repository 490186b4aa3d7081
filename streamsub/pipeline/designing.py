"""A model's design as the model file has it."""

from collections.abc import Mapping

import numpy as np

from streamsub.design.clocks import clocks_in
from streamsub.design.derived import calls_in
from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model
from streamsub.design.values import Decoded
from streamsub.design.variables import Transformed, Variable
from streamsub.model_file import schema
from streamsub.objective.cells import CellCounts

_SPAN = (0.001, 0.5, 0.999)  # quantiles, so that an outlier does not set a plot's axis
_ROWS_FOR_A_SPAN = 8192


def level_rows(cells: CellCounts) -> dict[Variable, np.ndarray]:
    return {factors[0]: table.sum(axis=1) for factors, table in cells.tables.items() if len(factors) == 1}


def design_record(
    model: Model, rows: Mapping[Variable, np.ndarray], frame: ModelFrame, weight: np.ndarray
) -> schema.Design:
    """Enough to build the same columns from other data, and to draw each term. The factors' levels have these
    `rows`, and the weighted frame stands for the data."""
    formula = model.formula
    variables = [x for x in formula.variables if x != formula.response or any(x in t for t in formula.terms)]
    number = {each: position for position, each in enumerate(variables)}
    return schema.Design(
        variables=[_variable(each, model, rows, frame, weight) for each in variables],
        terms=[[number[each] for each in term] for term in formula.terms],
        offsets=[number[each] for each in formula.offsets],
    )


def _variable(
    variable: Variable,
    model: Model,
    rows: Mapping[Variable, np.ndarray],
    frame: ModelFrame,
    weight: np.ndarray,
) -> schema.DesignVariable:
    whole = variable.node if isinstance(variable, Transformed) else None
    inner = (each for each in calls_in(variable.node) if each is not whole)
    drawn = not (variable.categorical or variable.is_offset)
    return schema.DesignVariable(
        label=variable.label,
        source=variable.source,
        levels=model.levels.get(variable.key),
        state=None if whole is None else whole.transform.state,
        inner_states={x.source: x.transform.state for x in inner if x.transform.state is not None} or None,
        rows=rows[variable].tolist() if variable.categorical else None,
        span=_span(variable, frame, weight) if drawn else None,
        clocks=clocks_in(variable.node) or None,
    )


def _span(variable: Variable, frame: ModelFrame, weight: np.ndarray) -> list[float]:
    if isinstance(variable, Transformed):
        values = variable.node.operand.evaluate(Decoded(frame.arrays, len(frame.batch)), [])
    else:
        values = frame.values[variable.key]
    some = slice(None, None, 1 + len(weight) // _ROWS_FOR_A_SPAN)
    # NumPy's weighted quantile takes several times as long.
    mass = np.abs(weight[some])[order := values[some].argsort()].cumsum()
    found = values[some][order[np.searchsorted(mass, np.multiply(_SPAN, mass[-1]))]]
    return list(map(float, found if found[0] < found[-1] else (values.min(), found[1], values.max())))
