"""Two of the papers' algorithms in plain NumPy, step by step as they are printed. None of it uses streamsub.

Where a finding does not come out, these tell a fault of ours from one of the setting or the paper.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy import ndarray
from scipy.special import expit, softmax

from bench.papers.study import Case, Run
from bench.papers.trials import COUNTED, FAILED

_STEPS, _CLOSE = 200, 1e-12
Loss = Callable[[ndarray, ndarray], tuple[ndarray, ndarray, ndarray]]  # with its two derivatives


def squared_hinge(eta: ndarray, y: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    slack = np.maximum(1 - (2 * y - 1) * eta, 0)
    return slack**2, -2 * (2 * y - 1) * slack, 2.0 * (slack > 0)


def logistic(eta: ndarray, y: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    mean = expit(eta)
    return np.logaddexp(0, eta) - y * eta, mean - y, mean * (1 - mean)


def minimise(
    loss: Loss, x: ndarray, y: ndarray, w: ndarray, ridge: ndarray | float = 0, start: ndarray | None = None
) -> ndarray:
    """Newton's method with halving, on the weighted mean loss."""
    beta, w = np.zeros(x.shape[1]) if start is None else start, w / w.sum()
    penalty = np.broadcast_to(ridge, len(beta))
    for _ in range(_STEPS):
        value, slope, curvature = loss(x @ beta, y)
        gradient = x.T @ (w * slope) + penalty * beta
        step = np.linalg.solve((x.T * (w * curvature)) @ x + np.diag(penalty), gradient)
        if gradient @ step < _CLOSE:
            return beta - step
        now = w @ value + penalty @ beta**2 / 2
        while w @ loss(x @ (beta - step), y)[0] + penalty @ (beta - step) ** 2 / 2 > now:
            step /= 2
        beta = beta - step
    raise np.linalg.LinAlgError("no convergence")


@cache
def _arrays(case: Case) -> tuple[ndarray, ndarray]:
    *columns, y = (each.to_numpy() for each in case.table.columns)
    ones = [np.ones(len(y))] * (not case.formula.startswith("y ~ 0"))
    return np.column_stack([*ones, *columns]), y.astype(float)


def _svm_ridge(case: Case) -> ndarray:
    return case.options.get("ridge", 0) * (np.arange(_arrays(case)[0].shape[1]) > 0)


@cache
def _full_svm(case: Case) -> ndarray:
    x, y = _arrays(case)
    return minimise(squared_hinge, x, y, np.ones(len(y)), _svm_ridge(case))


@dataclass(frozen=True)
class Mvrs:
    """Wang, Wang and Hu, Algorithm 1, for the squared hinge."""

    optimal: bool
    strata: int
    pilot: int

    def __call__(self, case: Case, size: int, seed: int) -> Run:
        (x, y), ridge, rng = _arrays(case), _svm_ridge(case), np.random.default_rng(seed)
        first = rng.integers(len(y), size=self.pilot)
        try:
            pilot = minimise(squared_hinge, x[first], y[first], np.ones(self.pilot), ridge)
            _, slope, curvature = squared_hinge(x @ pilot, y)
            inverse = np.linalg.inv((x[first].T * curvature[first]) @ x[first] / self.pilot + np.diag(ridge))
            scores = np.abs(slope) * np.linalg.norm(x @ inverse, axis=1) if self.optimal else np.ones(len(y))
            influence = slope[first, None] * x[first] @ inverse
            leading = np.linalg.eigh(influence.T @ influence)[1][:, -1]
            rows, weights = self._draw(rng, scores / scores.sum(), slope * (x @ (inverse @ leading)), size)
            # The weights estimate sums over all rows, so the penalty is scaled to match their mean.
            found = minimise(squared_hinge, x[rows], y[rows], weights, ridge * len(y) / weights.sum(), pilot)
        except np.linalg.LinAlgError:
            return {"status": FAILED}
        return {"status": COUNTED, "error": float(np.sum((found - _full_svm(case)) ** 2))}

    def _draw(
        self, rng: np.random.Generator, pi: ndarray, along: ndarray, size: int
    ) -> tuple[ndarray, ndarray]:
        stratum = np.searchsorted(np.quantile(along, np.arange(1, self.strata) / self.strata), along)
        rows, weights = [], []
        for own in (np.flatnonzero(stratum == number) for number in range(self.strata)):
            if count := int(size * (mass := pi[own].sum()) + 0.5):
                rows.append(rng.choice(own, count, p=pi[own] / mass))
                weights.append(mass / count / pi[rows[-1]])
        return np.concatenate(rows), np.concatenate(weights)


def _averaged(x: ndarray, y: ndarray, w: ndarray, rows: int) -> tuple[ndarray, ndarray]:
    """Over the nested models, and for the last of them. With all rows, the criterion is the usual AIC."""
    estimates, criteria, beta = np.zeros((x.shape[1],) * 2), [], np.zeros(0)
    for width in range(1, x.shape[1] + 1):
        own = x[:, :width]
        beta = estimates[width - 1, :width] = minimise(logistic, own, y, w, start=np.append(beta, 0))
        value, slope, curvature = logistic(own @ beta, y)
        sandwich = np.linalg.solve((own.T * (w * curvature)) @ own, (own.T * (w * slope) ** 2) @ own)
        criteria.append(2 * w @ value + 2 * np.trace(sandwich) * (len(y) < rows) + 2 * width * len(y) / rows)
    return softmax(-np.array(criteria) / 2) @ estimates, beta


@cache
def _full_average(case: Case) -> tuple[ndarray, ndarray]:
    x, y = _arrays(case)
    return _averaged(x, y, np.ones(len(y)), len(y))


@dataclass(frozen=True)
class Mass:
    """Yu, Wang and Ai, Algorithm S.1 with (10) and (12), for nested logistic models."""

    score: Callable[[ndarray, ndarray, ndarray], ndarray]  # of the rows, their losses and their slopes
    shrinkage: float
    pilot: int

    def __call__(self, case: Case, size: int, seed: int) -> Run:
        (x, y), rng = _arrays(case), np.random.default_rng(seed)
        first = rng.integers(len(y), size=self.pilot)
        try:
            pilot = minimise(logistic, x[first], y[first], np.ones(self.pilot))
            scores = self.score(x, *logistic(x @ pilot, y)[:2])
            relative = (1 - self.shrinkage) * scores / scores.mean() + self.shrinkage
            second = rng.choice(len(y), size, p=relative / relative.sum())
            rows, w = np.r_[first, second], np.r_[np.ones(self.pilot), 1 / relative[second]]
            found = _averaged(x[rows], y[rows], w, len(y))
        except np.linalg.LinAlgError:
            return {"status": FAILED}
        error, full_error = np.abs(np.subtract(found, _full_average(case))).sum(axis=1).tolist()
        return {"status": COUNTED, "error": error, "full_error": full_error}


def by_loss(x: ndarray, loss: ndarray, slope: ndarray) -> ndarray:
    """(13)."""
    return loss


def by_gradient(x: ndarray, loss: ndarray, slope: ndarray) -> ndarray:
    """OSMAC under L-optimality, as their section 5.1 gives it."""
    return np.abs(slope) * np.sqrt(np.einsum("ij,ij->i", x, x))
