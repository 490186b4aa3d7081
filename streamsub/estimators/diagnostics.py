"""Summaries of the sample that help to judge a fit. They are sums over many rows, never rows."""

from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import linalg, sparse

from streamsub.design.compact import Square, times
from streamsub.estimators.outcome import Outcome
from streamsub.objective.linear_algebra import TINY, Cholesky
from streamsub.objective.moments import assemble

_BINS = 20  # as many points as a plot shows well
_ROWS_FOR_EDGES = 20_000  # gives each bin its share to a few percent
_FEWEST_IN_A_BIN = 25  # for a mean to be near normal, and to give no single row away
_WIDTH_FOR_LANCZOS = 200  # below it, all eigenvalues are quicker than importing the iteration
_LANCZOS_PRECISION = 1e-4  # a condition number is read to two digits


def diagnose(outcome: Outcome) -> dict[str, Any]:
    design = outcome.inputs.design
    family, rows = design.model.family, design.rows
    eta = rows.predictor(outcome.coefficients)

    def of_columns() -> dict[str, Any]:
        gram = design.for_each_predictor(rows.matrix.grams(design.weight[None])[0])
        return {"condition_number": float(np.sqrt(_condition(outcome, gram)))}

    def of_information() -> dict[str, Any]:
        curvature = family.information(eta, family.losses(eta, rows.y)) * design.total_weight
        gram = assemble(rows.matrix.grams(curvature), family.predictors)
        return {"information_condition_number": _condition(outcome, gram)}

    def of_residuals() -> dict[str, Any]:
        mean, observed = family.mean(eta), family.observed(rows.y)
        weight = np.tile(design.total_weight, len(mean))
        return {
            "residual_norm": float(np.sqrt(((observed - mean) ** 2).sum(axis=0) @ design.weight)),
            "calibration": calibration_bins(mean.ravel(), observed.ravel(), weight),
        }

    parts = design.side_by_side(of_residuals, of_information, of_columns)
    return reduce(or_, parts, {"parameters": outcome.space.size})


def _condition(outcome: Outcome, matrix: Square) -> float:
    """Of a Gram matrix in the user's columns. Its smallest eigenvalue is taken from its inverse, since
    it may be far below the rounding error of the largest."""
    space, model = outcome.space, outcome.space.model
    if not np.isfinite(matrix.sum()):
        return np.inf
    inverse = space.covariance_to_user(space.embed(Cholesky(space.restrict(matrix)).inverse))
    columns = model.to_internal if space.kept.all() else model.to_internal[:, np.flatnonzero(space.kept)]
    if model.family.predictors > 1:
        columns = sparse.kron(sparse.eye_array(model.family.predictors), columns)
    return _largest(times(columns.T, times(columns.T, matrix).T)) * _largest(inverse)


def _largest(matrix: Square) -> float:
    if not np.isfinite(matrix.sum()):
        return np.inf
    if len(matrix) < _WIDTH_FOR_LANCZOS or not matrix.diagonal().any():
        return float(linalg.eigvalsh(np.asarray(matrix))[-1])
    from scipy.sparse.linalg import LinearOperator, eigsh  # slow to import

    product = LinearOperator(matrix.shape, matrix.__matmul__, dtype=float)
    return float(
        eigsh(
            product, 1, v0=np.linspace(1, 2, len(matrix)), tol=_LANCZOS_PRECISION, return_eigenvectors=False
        )[0]
    )


def calibration_bins(predicted: ndarray, observed: ndarray, weight: ndarray) -> list[dict[str, float]]:
    """Mean prediction and mean response in bins of about equal weight, ordered by prediction."""
    bins = min(_BINS, len(predicted) // _FEWEST_IN_A_BIN)
    if not bins or not np.isfinite(predicted).all():
        return []
    some = slice(None, None, 1 + len(predicted) // _ROWS_FOR_EDGES)
    edges = np.quantile(
        predicted[some], np.arange(1, bins) / bins, weights=weight[some] + TINY, method="inverted_cdf"
    )
    number = np.searchsorted(np.unique(edges), predicted)
    mass, count = np.bincount(number, weight), np.bincount(number)
    means = [np.bincount(number, weight * values) / mass for values in (predicted, observed)]
    spread = np.bincount(number, (weight * (observed - predicted - (means[1] - means[0])[number])) ** 2)
    return [
        {
            "predicted": means[0][k],
            "observed": means[1][k],
            "error": np.sqrt(spread[k]) / mass[k],
            "weight": mass[k],
        }
        for k in np.flatnonzero((count >= _FEWEST_IN_A_BIN // 2) & (mass > 0))
    ]
