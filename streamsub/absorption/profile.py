"""Newton's method on the loss with each group's effect at its best, for which there is a formula.

With c for a row's curvature and z for its columns, that loss has the Hessian
sum c z z' - sum over groups of (sum c z)(sum c z)' / sum c, which is that of the columns demeaned by group.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import linalg, sparse
from scipy.linalg import lapack

from streamsub.absorption.panel import BLOCK_BYTES, PanelData, PanelPart, RowBlock
from streamsub.errors import FitError, listing
from streamsub.families.base import Losses
from streamsub.kernels.groups import sums_by_group
from streamsub.objective.linear_algebra import TINY, Cholesky
from streamsub.objective.subspace import Subspace

_DENSE_WIDTH = 400  # beyond which most of a group's totals are zero
# Shares of a column's sum of squares that the effects and the earlier columns leave. Rounding leaves 1e-14.
_ABSORBED, _LOSES_DIGITS = 1e-12, 1e-4
# A first estimate comes from one partition in so many, where there are that many: a random sample of groups.
_FIRST_SHARE, _FIRST_STEPS = 16, 6
_FAR_EFFECT = 600  # near where exp leaves the range of a double
_NO_MEAN = 1e-8  # of the dispersion. The separated rows together have a hundredth of it when Newton stops.
_MOST_PASSES = 100  # separation gains a factor of e in each
_STILL_GROWING = 1.5  # as in `solvers.newton`
_SETTLED, _ROUNDING = 1e-10, 1e-13  # a squared step in standard errors; a share of the loss


def group_effects(partition: PanelPart, coefficients: ndarray) -> ndarray:
    """0 for those that are dropped."""
    family, size = partition.panel.model.family, len(partition.dropped)

    def beside(start: ndarray | None) -> ndarray:
        sums = np.zeros(1)
        for block in partition:
            eta = block.predictor(coefficients)
            eta = eta if start is None else block.only_kept(eta + start[block.group])
            top, bottom = family.intercept_terms(eta, block.y)
            sums = sums + sums_by_group(block.group, size, block.rows.weight, bottom, top, top)
        found = np.where(partition.dropped, 0.0, family.link.predictor(sums[:, 3] / sums[:, 2]))
        return found if start is None else found + start

    if np.abs(effects := beside(None)).max() < _FAR_EFFECT or not family.link.multiplicative:
        return effects
    highest = np.full(size, -np.inf)
    for block in partition:
        np.maximum.at(highest, block.of_kept(block.group), block.of_kept(block.predictor(coefficients)))
    return beside(np.where(partition.dropped, 0.0, -highest))


def fitted(
    block: RowBlock, panel: PanelData, coefficients: ndarray, effects: ndarray
) -> tuple[ndarray, Losses]:
    """The linear predictor, and the losses without the weights."""
    eta = block.only_kept(block.predictor(coefficients) + effects.take(block.group))[None]
    return eta, panel.model.family.losses(eta, block.y)


class _Sums(NamedTuple):
    loss: Any
    rows: Any
    gradient: Any
    gram: Any
    between: Any


def _partition_sums(coefficients: ndarray, partition: PanelPart) -> _Sums:
    model, size = partition.panel.model, len(partition.dropped)
    effects = group_effects(partition, coefficients)
    dense = model.width <= _DENSE_WIDTH and 8 * size * model.width <= BLOCK_BYTES
    found: list[Any] = []
    for block in partition:
        rows, losses = block.rows, fitted(block, partition.panel, coefficients, effects)[1]
        loss, gradient, curvature = map(rows.weighted, losses)
        (slope,), (gram,) = rows.matrix.sums(gradient, curvature)
        totals = (rows.matrix.group_totals if dense else rows.matrix.sparse_totals)(
            curvature[0], block.group, size
        )
        count = len(block) if block.kept is None else block.kept.sum()
        own = [loss.sum(), count, slope, gram, totals, np.bincount(block.group, curvature[0], size)]
        found = [first + second for first, second in zip(found, own, strict=True)] if found else own
    *sums, totals, curvatures = found
    shares = np.divide(1, np.sqrt(curvatures), out=np.zeros(size), where=curvatures > 0)
    totals = (
        np.multiply(totals, shares[:, None], out=totals) if dense else sparse.diags_array(shares) @ totals
    )
    return _Sums(*sums, totals.T @ totals)  # type: ignore[call-arg]


class _Point(NamedTuple):
    loss: float
    dispersion: float  # roughly: the change in the loss that one standard error makes
    gradient: ndarray
    hessian: ndarray
    sizes: ndarray  # the diagonal before demeaning


def _point(panel: PanelData, coefficients: ndarray, share: int = 1) -> _Point:
    """The groups absorb the intercept, so it is held where it is."""
    sums = _Sums(0.0, 0, 0.0 * coefficients, 0.0, 0.0)
    for each in panel.map(partial(_partition_sums, coefficients), share):
        sums = _Sums(*(own + total for own, total in zip(each, sums, strict=True))) if sums.rows else each
    gram = np.array(sums.gram + np.zeros((len(coefficients),) * 2))
    hessian, sizes = np.asarray(gram - sums.between), gram.diagonal().copy()
    hessian[0] = hessian[:, 0] = sums.gradient[0] = 0.0
    hessian[0, 0] = sizes[0] = max(sizes[0], TINY)
    return _Point(sums.loss, 2 * sums.loss / max(sums.rows, 1), sums.gradient, hessian, sizes)


def _explained(scaled: ndarray) -> tuple[ndarray, float]:
    """Which columns the earlier ones leave nothing of, and the least that they leave of any other."""
    lower, failed = lapack.dpotrf(scaled, lower=True)
    if not failed and (least := lower.diagonal().min() ** 2) > _ABSORBED:
        return np.zeros(len(scaled), bool), least
    if (half := len(scaled) // 2) == 0:
        return np.ones(1, bool), 1.0
    first, least = _explained(scaled[:half, :half])
    kept, rest = np.flatnonzero(~first), scaled[half:, half:]
    if len(kept):
        lower = linalg.cholesky(scaled[np.ix_(kept, kept)], lower=True)
        rest = rest - (side := linalg.solve_triangular(lower, scaled[kept, half:], lower=True)).T @ side
    second, other = _explained(rest)
    return np.append(first, second), min(least, other)


def _estimable(panel: PanelData, point: _Point) -> tuple[Subspace, float]:
    scale = np.sqrt(np.maximum(point.sizes, TINY))
    explained, least = _explained(point.hessian / scale / scale[:, None])
    return Subspace(panel.model, ~explained, np.where(point.sizes > 0, scale, scale[0]) / scale[0]), least


def _first_estimate(panel: PanelData) -> ndarray:
    """A level may have no events among these rows, so each is drawn towards zero as if by one event."""
    model = panel.model
    coefficients = best = np.zeros(model.width)
    lowest, prior = np.inf, 1.0 * model.layout.indicators
    for _ in range(0 if model.family.quadratic or len(panel.partitions) < _FIRST_SHARE else _FIRST_STEPS):
        point = _point(panel, coefficients, _FIRST_SHARE)
        if not (point.loss < lowest and np.isfinite(point.hessian.sum())):
            coefficients = (coefficients + best) / 2
            continue
        best, lowest, space = coefficients, point.loss, _estimable(panel, point)[0]
        factor = Cholesky(space.restrict(point.hessian + np.diag(prior * point.dispersion)))
        gradient = point.gradient + prior * point.dispersion * coefficients
        coefficients = coefficients - (step := space.embed(factor.solve(space.restrict(gradient))))
        if step @ gradient < model.width * point.dispersion:  # about their own error
            return coefficients
    return best


@dataclass(frozen=True)
class Profiled:
    coefficients: ndarray  # internal
    space: Subspace
    hessian: ndarray
    inverse: ndarray
    diverging: ndarray
    dispersion: float


def minimise_profile(panel: PanelData, tolerance: float) -> Profiled:
    """The last step is under `tolerance` standard errors, and leaves an error of about its square.

    Under separation the means of some rows without events go to zero. The panel then loses those rows, as in
    Correia, Guimarães and Zylkin's ppmlhdfe.
    """
    first = _minimise(panel, tolerance)
    if not first.diverging.any():
        return first
    panel.separated = dict(panel.map(partial(_separated, first)))
    return _minimise(panel, tolerance)


def _separated(fit: Profiled, partition: PanelPart) -> tuple[int, list[ndarray]]:
    effects, found = group_effects(partition, fit.coefficients), []
    for block in partition:
        means = block.rows.weighted(fitted(block, partition.panel, fit.coefficients, effects)[1].curvature[0])
        found.append(np.packbits((block.y == 0) & (means < _NO_MEAN * fit.dispersion)))
    return partition.number, found


def _minimise(panel: PanelData, tolerance: float) -> Profiled:
    model, coefficients = panel.model, _first_estimate(panel)
    if not np.isfinite((point := _point(panel, coefficients)).loss + point.hessian.sum()):
        point = _point(panel, coefficients := 0 * coefficients)
    dense = [each.columns[0] for each in model.layout.dense]
    if not (point.hessian.diagonal() > _LOSES_DIGITS * point.sizes)[dense].all():
        panel.recentres, noise = True, np.finfo(float).eps * point.sizes
        point = _point(panel, coefficients := _first_estimate(panel))
        point = point._replace(sizes=np.maximum(point.sizes, noise))
    space, least = _estimable(panel, point)
    if not (space.kept & model.shown).any():
        names = listing(np.array(model.layout.names)[model.shown])
        raise FitError(f"The effects absorb every covariate: {names}. One must vary within their levels.")
    floor, before = _ROUNDING * point.loss, None
    for _ in range(_MOST_PASSES):
        inverse = space.embed(Cholesky(space.restrict(point.hessian)).inverse)
        step, variances = -inverse @ point.gradient, space.variances(inverse)
        decrement = -float(step @ point.gradient)
        growing = space.kept & (variances > _STILL_GROWING * (variances if before is None else before))
        close = decrement <= tolerance**2 * point.dispersion and before is not None and not growing.any()
        solved = model.family.quadratic and least > _LOSES_DIGITS
        if solved or close or decrement <= max(_SETTLED * point.dispersion, floor * _ROUNDING):
            return Profiled(coefficients + step, space, point.hessian, inverse, growing, point.dispersion)
        while not (moved := _point(panel, coefficients + step)).loss <= point.loss + floor:
            if (decrement := decrement / 2) <= floor:
                raise _no_convergence()
            step /= 2
        coefficients, point, before = coefficients + step, moved, variances
    raise _no_convergence()


def _no_convergence() -> FitError:
    return FitError("The fit with absorbed effects did not converge. Look for outliers among the covariates.")
