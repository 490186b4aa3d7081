"""A model's rows in memory with their sampling weights, and the scales that a fit takes from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import call
from typing import TypeVar

import numpy as np
from numpy import ndarray
from scipy import sparse

from streamsub.design.compact import Square, for_each
from streamsub.design.model import Model, Rows
from streamsub.errors import FitError
from streamsub.families.base import Losses
from streamsub.kernels.products import TILE
from streamsub.lazy import cached_property
from streamsub.objective.contributions import Anchor
from streamsub.objective.linear_algebra import Cholesky
from streamsub.objective.subspace import Subspace

_T = TypeVar("_T")
# A scale need only be right to a few percent, which a few thousand rows give.
_TILES_FOR_SCALES, _ROWS_FOR_A_QUANTILE = 16, 4096
# Squares and losses are winsorised at these quantiles, so that a few outliers do not set their scales.
_SQUARE_QUANTILE, _LOSS_QUANTILE = 0.99, 0.999
# The mean square given to a column of zeros, and a bound on it summed over a term's levels.
_ZERO_COLUMN, _ZERO_TERM = 1e-30, 1e3 * 1e-30
# Ridges on a unit diagonal. They decide only the directions that these rows leave free.
_PROJECTION_RIDGE, _CONSTANT_RIDGE = 1e-9, 1e-10
# A loss this many times the mean would leave the other rows under seven digits in the exact sums.
_EXCLUDED_LOSS = 1e9
# Floors for a fit that is all but perfect, as shares of the null loss: of the mean loss that sets the cap,
# and of the dispersion, which is then that of residuals of 1e-9.
_LEAST_MEAN_LOSS, _LEAST_DISPERSION = 1e-6, 1e-18
# About so many rows of the data lie beyond a column's extreme: a share of the far rows that a scan keeps. A
# few of these rows must, or one outlier would set it.
_FAR_ROWS, _FEWEST_FAR_ROWS = 500, 5
_LEAST_SIZE = 1e-100  # whose inverse square is finite
_REDESCENDING = 4  # this power of Cauchy's weights removes a far row whose loss grows as a polynomial
_LEAST_SCALE = 1e-280  # tolerances are small multiples of a scale, and must not underflow
# A task holds about four square matrices. Up to this size, several at once are within a job's overhead.
_SMALL_SQUARE_BYTES = 2**19


@dataclass(frozen=True)
class WeightedDesign:
    model: Model
    rows: Rows
    weight: ndarray  # how many rows of the data each stands for

    def reweighted(self, ratio: ndarray) -> "WeightedDesign":
        """With other weights for the same rows. The scales still serve."""
        found = replace(self, weight=self.weight * ratio)
        vars(found).update(
            {
                key: each
                for key, each in vars(self).items()
                if key not in ("weight", "total_weight", "_null_loss")
            }
        )
        return found

    def side_by_side(self, *tasks: Callable[[], _T]) -> Iterator[_T]:
        """The results of tasks on these rows, in order. Without helpers, each waits until it is asked for."""
        small = 8 * self.model.parameters**2 <= _SMALL_SQUARE_BYTES
        return iter((self.rows.matrix.sharer if small else map)(call, tasks))

    @cached_property
    def total_weight(self) -> ndarray:
        """With the case weights."""
        return self.rows.weighted(self.weight)

    @cached_property
    def mean_squares(self) -> ndarray:
        """Of each padded column, winsorised."""
        matrix, count = self.rows.matrix, self.rows.matrix.rows
        share = self.weight / self.weight.sum()
        means = np.full(matrix.padded, _ZERO_COLUMN)
        tiles = np.unique(np.linspace(0, len(matrix.dense) - 1, _TILES_FOR_SCALES).astype(np.intp))
        real = (tiles[:, None] * TILE + np.arange(TILE)).ravel() < count
        squares = (
            matrix.dense[tiles].transpose(1, 0, 2).reshape(len(matrix.position), len(real))[:, real] ** 2
        )
        rank = int(_SQUARE_QUANTILE * (squares.shape[1] - 1))
        usual = np.minimum(squares, np.partition(squares, rank)[:, rank, None]).mean(axis=1)
        for column in np.flatnonzero(usual == 0):
            usual[column] = matrix.by_row(matrix.dense, int(column)) ** 2 @ share
        means[matrix.position] = usual
        for slot, block in enumerate(self.model.layout.coded):
            index, own = matrix.columns_of(slot), block.table
            entries = share * matrix.by_row(matrix.value, slot) ** 2 if block.numeric else share
            # A level that was not seen counts as half a row.
            means[own] = np.bincount(index, entries, matrix.padded)[own] + 0.5 * entries.sum() / count
        return np.maximum(means, _ZERO_COLUMN)

    @cached_property
    def far_precision(self) -> ndarray:
        """One over the square of a value near each numeric column's extreme, so that a long-tailed column
        does not alone decide which rows are far. A column of zeros has unknown units, and so no say."""
        matrix, precision = self.rows.matrix, np.zeros(self.rows.matrix.padded)
        rank = min(matrix.rows, max(_FEWEST_FAR_ROWS, int(_FAR_ROWS / self.weight.mean())))
        for slot, block in enumerate(self.model.layout.dense):
            sizes = np.partition(np.abs(matrix.by_row(matrix.dense, slot)), -rank)[-rank:]
            if block.numeric and (sizes > _LEAST_SIZE).any():
                precision[block.columns[0]] = float(sizes[sizes > _LEAST_SIZE].min()) ** -2
        return precision

    @cached_property
    def scale(self) -> ndarray:
        """The size of each column's entries where they are not zero."""
        squares = self.mean_squares.copy()
        for block in self.model.layout.coded:
            squares[block.table] = squares[np.unique(block.table)].sum()
        return np.sqrt(np.where(squares > _ZERO_TERM, squares, 1.0))[: self.model.width]

    @cached_property
    def outlier_weight(self) -> ndarray:
        """Cauchy's weight function: about a half for a usual row, and 1 / distance² for a far one."""
        matrix = self.rows.matrix
        precision = np.append(1 / self.scale**2, np.zeros(matrix.padded - matrix.width))
        return 1 / (1 + matrix.squares(precision) / matrix.width)

    @property
    def has_far_rows(self) -> bool:
        """One such row's curvature can outweigh all the others', and hold Newton to tiny steps."""
        return bool(self.outlier_weight.min() * len(self.weight) < 1)

    @property
    def central_weight(self) -> ndarray:
        """The total weight with far rows all but left out, for a second place to start from."""
        return self.total_weight * self.outlier_weight**_REDESCENDING

    @cached_property
    def robust_gram(self) -> Square:
        """The mean of x x', in which every row counts about the same, however far out it lies."""
        return self.rows.matrix.grams((self.outlier_weight / len(self.weight))[None])[0]

    def subspace(self, kept: ndarray | None = None) -> Subspace:
        return Subspace(self.model, np.ones(self.model.width, bool) if kept is None else kept, self.scale)

    def for_each_predictor(self, gram: Square) -> Square:
        return for_each(self.model.family.predictors, gram)

    def diagonal_matrix(self, values: ndarray) -> Square:
        shape = self.model.gram_shape
        return shape.square(sparse.diags_array(values)) if shape.compact else np.diag(values)

    def project(self, coefficients: ndarray, space: Subspace) -> ndarray:
        """The coefficients in a subspace whose linear predictors are nearest to these."""
        return self.projections([coefficients], space)[0]

    def projections(self, several: list[ndarray], space: Subspace) -> list[ndarray]:
        if space.kept.all():
            return several
        metric = self.for_each_predictor(
            self.robust_gram + self.diagonal_matrix(_PROJECTION_RIDGE * self.scale**2)
        )
        factor = Cholesky(space.restrict(metric))
        return [space.embed(factor.solve(space.restrict(metric @ each))) for each in several]

    @property
    def null(self) -> ndarray:
        """Coefficients that give every row about the mean response."""
        return self._null[0]

    @property
    def null_losses(self) -> Losses:
        return self._null[1]

    @cached_property
    def _null(self) -> tuple[ndarray, Losses]:
        model, rows, weight = self.model, self.rows, self.total_weight
        eta = model.family.null_predictor(rows.y, weight)
        if rows.offset is not None and model.family.link.multiplicative:
            top = rows.offset.max()
            eta = eta - (top + np.log(np.average(np.exp(rows.offset - top), weights=weight)))
        elif rows.offset is not None:
            eta = eta - np.average(rows.offset, weights=weight)
        if () in model.formula.terms:
            constant = model.to_internal @ (np.arange(model.width) == 0)
        else:
            ones = np.ones((1, rows.matrix.rows))
            sums, grams = rows.matrix.sums(ones, ones)
            constant = Cholesky(grams[0], _CONSTANT_RIDGE).solve(sums[0])
        starts = np.outer(eta, constant).ravel(), np.zeros(model.parameters)
        losses = rows.matrix.share(self.losses, starts)
        totals = np.fmin([each.loss @ weight for each in losses], np.inf)
        if not np.isfinite(totals.min()):
            raise FitError(
                f"No starting point gives every row a valid mean with the {model.family.link.name} link. "
                "Add an intercept, check the offset, or use the family's usual link."
            )
        return starts[best := int(totals.argmin())], losses[best]

    def losses(self, coefficients: ndarray) -> Losses:
        return self.model.family.losses(self.rows.predictor(coefficients), self.rows.y)

    def loss(self, coefficients: ndarray) -> float:
        return float(self.losses(coefficients).loss @ self.total_weight)

    def best_of(self, *starts: ndarray) -> ndarray:
        return (
            starts[0]
            if len(starts) == 1
            else starts[int(np.fmin(list(map(self.loss, starts)), np.inf).argmin())]
        )

    def unit(self, eta: ndarray) -> float:
        """A change in these linear predictors over which the curvature can change e-fold."""
        if self.model.family.link.unitless or self.model.family.has_margin:
            return 1.0
        return float(np.nanmedian(np.abs(eta[:, :_ROWS_FOR_A_QUANTILE]))) or 1.0

    def loss_scale(self, loss: float) -> float:
        """Twice the rise in the loss one standard error from its minimum: the dispersion, if there is one."""
        count = self.weight.sum()
        if not self.model.family.has_dispersion:
            return min(1.0, float(self.total_weight.sum() / count))
        return max(2 * abs(loss), _LEAST_DISPERSION * self._null_loss, _LEAST_SCALE) / float(count)

    @cached_property
    def _null_loss(self) -> float:
        return float(self.null_losses.loss @ self.total_weight)

    def anchor(self, coefficients: ndarray, losses: Losses | None = None) -> Anchor:
        family = self.model.family
        if family.quadratic:
            return Anchor(coefficients)
        loss = (losses or self.losses(coefficients)).loss
        top = np.nanquantile(loss[:_ROWS_FOR_A_QUANTILE], _LOSS_QUANTILE)
        mean = float(np.fmin(loss, top).mean())
        least = self._null_loss / self.total_weight.sum() * _LEAST_MEAN_LOSS if family.has_dispersion else 1.0
        usual = max(mean if np.isfinite(mean) else 0.0, least, _LEAST_SCALE)
        return Anchor(coefficients, _EXCLUDED_LOSS * usual)
