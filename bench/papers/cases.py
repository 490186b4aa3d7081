"""Pieces that the papers' data sets share."""

import zlib
from typing import Any

import numpy as np
import pyarrow as pa
from numpy import ndarray
from scipy.special import expit

import streamsub
from bench.papers.study import Case
from bench.papers.trials import QUIETLY, coefficients


def seed_of(*names: object) -> int:
    """Seeds follow from names, so none is chosen and none depends on the order of the runs."""
    return zlib.crc32("/".join(map(str, names)).encode())


def generator(*names: object) -> np.random.Generator:
    return np.random.default_rng(seed_of(*names))


def equicorrelated(rng: np.random.Generator, rows: int, columns: int) -> ndarray:
    """Standard normal columns, each pair with correlation 0.5."""
    return (rng.standard_normal((columns, rows)) + rng.standard_normal(rows)).T * np.sqrt(0.5)


def bernoulli(rng: np.random.Generator, log_odds: ndarray) -> ndarray:
    return (rng.random(len(log_odds)) < expit(log_odds)).astype(np.int8)


def as_table(x: ndarray, y: ndarray) -> pa.Table:
    return pa.table({f"x{n}": np.ascontiguousarray(column) for n, column in enumerate(x.T, 1)} | {"y": y})


def linear_case(
    x: ndarray,
    y: ndarray,
    family: str,
    *,
    intercept: bool = True,
    target: ndarray | None = None,
    **options: Any,
) -> Case:
    """Every column as a main effect. The target is the full-data fit unless one is given."""
    table = as_table(x, y)
    formula = f"y ~ {int(intercept)} + " + " + ".join(table.column_names[:-1])
    if target is None:
        target = coefficients(
            [streamsub.fit(table, formula, family, exact=True, seed=0, **options, **QUIETLY)]
        )
    return Case(table, formula, family, target, options)
