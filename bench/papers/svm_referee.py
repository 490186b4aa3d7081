"""What strata can gain for an SVM, from the variance formula of Wang, Wang and Hu in plain NumPy.

The gain is too small for a few hundred fits to show, but given a pilot it is a sum over the rows.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

import streamsub
from bench.papers.cases import generator
from bench.papers.estimates import estimate
from bench.papers.markdown import table, with_error
from bench.papers.study import Case, Panel, Run
from bench.papers.trials import COUNTED, QUIETLY, coefficients

_PILOTS = 10
_STRATA = 10
_COLUMNS = {
    "uniform": "MVRS-U / UNIF",
    "shrunk": "MVRS-O / OPT, both with shrinkage 0.2",
    "unseen": "Share of the variance in rows that OPT scores 0",
}


def variance_ratios(panels: Sequence[Panel], pilot_size: int) -> str:
    rows = []
    for panel in panels:
        runs = _over_pilots(panel.load(), pilot_size, generator("referee", panel.name))
        rows.append([panel.name, *(with_error(estimate(runs, name)) for name in _COLUMNS)])
    return table(["Asymptotic variance", *_COLUMNS.values()], rows)


def _over_pilots(case: Case, size: int, rng: np.random.Generator) -> list[Run]:
    *columns, y = (column.to_numpy() for column in case.table.columns)
    signed = np.column_stack([np.ones(len(y)), *columns]) * (2.0 * y - 1)[:, None]
    true, runs = _influence(signed, case.target, np.arange(len(y))), []
    squares, uniform = np.sum(true**2, axis=1), np.full(len(y), 1 / len(y))
    for _ in range(_PILOTS):
        pilot = rng.integers(len(y), size=size)
        fit = streamsub.fit(case.table.take(pilot), case.formula, "svm", seed=0, **QUIETLY)
        guessed = _influence(signed, coefficients([fit]), pilot)
        leading = guessed @ np.linalg.svd(guessed[pilot], full_matrices=False).Vh[0]
        strata = np.searchsorted(np.quantile(leading, np.arange(1, _STRATA) / _STRATA), leading)
        scores = np.linalg.norm(guessed, axis=1)
        run = {"status": COUNTED, "unseen": squares[scores == 0].sum() / squares.sum()}
        for name, chance in {
            "uniform": uniform,
            "shrunk": 0.8 * scores / scores.sum() + 0.2 * uniform,
        }.items():
            members = (strata == stratum for stratum in np.unique(strata))
            between = sum(np.sum((rows @ true) ** 2) / chance[rows].sum() for rows in members)
            run[name] = 1 - between / np.sum(squares / chance)
        runs.append(run)
    return runs


def _influence(signed: ndarray, at: ndarray, rows: ndarray) -> ndarray:
    """Of every row, up to a constant, with the Hessian of the given rows."""
    shortfall = np.maximum(1 - signed @ at, 0)
    inside = signed[rows[shortfall[rows] > 0]]
    return signed @ np.linalg.inv(inside.T @ inside) * shortfall[:, None]
