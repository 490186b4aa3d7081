"""Weights that reproduce each level's exact curvature: a ratio estimator within cells.

A level's rows move together, so their remainders are nearly in proportion to their curvatures, whose sum the
scan gives exactly for each group of chunks. Scaling the draws to that sum removes the error from how many
happened to be drawn. See Särndal, Swensson and Wretman, "Model Assisted Survey Sampling" (1992).
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy import ndarray
from scipy import sparse

from streamsub.design.compact import Square, selection
from streamsub.design.layout import Block
from streamsub.design.matrix import Matrix
from streamsub.design.model import Model
from streamsub.families.base import outer, own_pairs
from streamsub.lazy import cached_property
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.linear_algebra import TINY
from streamsub.objective.moments import assemble

_FEWEST_DRAWS = 8  # that a cell expects. Fewer say too little of its variance.
_FURTHEST_RATIO = 2.5  # beyond this the draws have missed something, which the stopping rule must see


@dataclass(frozen=True)
class Calibration:
    cell: ndarray  # of each row; 0 for those whose weights stay
    share: ndarray  # of its cell's curvature; 0 in cell 0
    ratio: ndarray  # by which each row's weight is multiplied

    @classmethod
    def of(cls, control: ControlVariate, rough: bool = False) -> Self | None:
        """For the largest factor. Groups that have too few draws of a level share a cell.

        A `rough` one scales every level that has a draw. Its variance is unknown, but the anchored loss is
        then convex along each level.
        """
        model, matrix = control.design.model, control.design.rows.matrix
        if (slot := largest_factor(model)) is None or model.family.quadratic or model.family.curvature_jump:
            return None
        block = model.layout.coded[slot]
        groups, predictors = control.expansion.groups.values(), model.family.predictors
        own = own_pairs(predictors)
        size = control.expanded.curvature[own].sum(axis=0) * control.design.weight
        diagonals = [each.moments.hessian.diagonal().reshape(predictors, -1).sum(axis=0) for each in groups]
        left = by_level(model, block, np.array(diagonals))
        level = matrix.columns_of(slot)
        cell = control.group * matrix.padded + level
        left -= np.bincount(cell, size * control.certain, left.size).reshape(left.shape)
        size = size * ~control.certain
        if rough:
            drawn = np.bincount(level, size, matrix.padded)[level]
            ratio = np.divide(
                np.maximum(left.sum(axis=0)[level], 0), drawn, out=np.ones_like(size), where=drawn > 0
            )
            return cls(0 * level, 0 * size, np.where(control.certain, 1.0, np.maximum(ratio, TINY)))
        sums = [np.bincount(cell, each, left.size) for each in (size, size**2)]
        alone = _ratios(left.ravel(), *sums).reshape(left.shape) > 0
        # Groups that were read again have far smaller remainders, so they share only with each other.
        shared = left.size + np.add.outer(
            control.expansion.last_reading * matrix.padded, range(matrix.padded)
        )
        home = np.where(alone.ravel(), np.arange(left.size), shared.ravel())
        exact, drawn, squares = (np.bincount(home, each) for each in (left.ravel(), *sums))
        if not (chosen := (ratios := _ratios(exact, drawn, squares)) > 0).any():
            return None
        cell = (np.cumsum(chosen) * chosen)[home].take(cell) * ~control.certain
        share = size / np.append(np.inf, drawn[chosen]).take(cell)
        # A ratio's bias would add up over the cells. Tin, "Comparison of Some Ratio Estimators" (1965),
        # removes its first order.
        unbiased = 1 + share - np.append(0, squares[chosen] / drawn[chosen] ** 2).take(cell)
        return cls(cell, share, np.append(1, ratios[chosen]).take(cell) * unbiased)

    @cached_property
    def _squares(self) -> ndarray:
        return np.bincount(self.cell, self.share**2)

    @cached_property
    def _spread(self) -> ndarray:
        """Of each row's residual, for the degree of freedom that its cell's ratio takes."""
        return np.sqrt(1 / (1 - self._squares)).take(self.cell)

    def residuals(self, values: ndarray) -> ndarray:
        """Weighted values less what the ratios account for. Their total has the variance that is left."""
        return (values - self.share * np.bincount(self.cell, values).take(self.cell)) * self._spread

    def of_residuals(self, factors: ndarray) -> ndarray:
        """Factors on the values that give the same total as these on their residuals."""
        return (factors - np.bincount(self.cell, self.share * factors).take(self.cell)) * self._spread

    def gradient_variance(self, model: Model, matrix: Matrix, gradient: ndarray) -> Square:
        """The sum of the outer products of the residuals of gradient kron x, which is 0 for certainty
        units."""
        by_row = self._spread**2
        factors = (self.share - (self._squares / 2).take(self.cell)) * by_row, self.cell > 0
        half = self._crossed_totals(model, matrix, gradient, factors)
        squares = assemble(matrix.grams(outer(gradient) * by_row), len(gradient))
        return squares - matrix.shape.square(half + half.T)

    def _crossed_totals(
        self, model: Model, matrix: Matrix, gradient: ndarray, factors: tuple[ndarray, ndarray]
    ) -> Any:
        """S'T, as a sparse matrix, for each cell's totals of gradient kron x under the two factors.

        A cell has one level, so its totals have one place for all of the factor's columns.
        """
        slot, cells, classes = largest_factor(model) or 0, len(self._squares), np.arange(len(gradient))
        others = np.setdiff1d(np.arange(matrix.padded), model.layout.coded[slot].table)
        place, level = np.zeros(matrix.padded, np.intp), np.zeros(cells, np.intp)
        place[others], level[self.cell] = np.arange(1, len(others) + 1), matrix.columns_of(slot)
        others, size = others[others < matrix.width], len(gradient) * matrix.width
        spread = selection(np.add.outer(classes * matrix.width, others).ravel(), size)
        rows = np.flatnonzero(level < matrix.width)
        entries = np.tile(rows, len(classes)), np.add.outer(classes * matrix.width, level[rows]).ravel()

        def totals(factor: ndarray) -> tuple[ndarray, Any]:
            own = [matrix.placed_totals(each * factor, self.cell, cells, place) for each in gradient]
            of_levels = np.concatenate([each[rows, 0] for each in own])
            dense = np.hstack([each[:, 1 : len(others) + 1] for each in own])
            return dense, sparse.csr_array((of_levels, entries), (cells, size))

        (first, first_levels), (second, second_levels) = matrix.share(totals, factors)
        beside = sparse.csr_array(spread @ (first.T @ second) + first_levels.T @ second) @ spread.T
        return beside + spread @ sparse.csr_array(first.T @ second_levels) + first_levels.T @ second_levels


def largest_factor(model: Model) -> int | None:
    """Its position among the coded blocks."""
    sizes = {slot: len(each.columns) for slot, each in enumerate(model.layout.coded) if not each.numeric}
    return max(sizes, key=sizes.__getitem__, default=None)


def _ratios(exact: ndarray, drawn: ndarray, squares: ndarray) -> ndarray:
    """Of each cell's exact sum to that of its draws, or 0 where that will not do."""
    ratio = np.divide(exact, drawn, out=np.zeros_like(exact), where=drawn > 0)
    expected = np.divide(exact * drawn, squares, out=np.zeros_like(exact), where=squares > 0)
    return ratio * ((expected >= _FEWEST_DRAWS) & (ratio < _FURTHEST_RATIO) & (ratio * _FURTHEST_RATIO > 1))


def by_level(model: Model, block: Block, sums: ndarray) -> ndarray:
    """Each group's sums for a block's padded columns, from those for the model's columns.

    The reference level has what the intercept has beyond the others.
    """
    found = np.zeros((len(sums), model.layout.padded))
    found[:, block.columns] = sums[:, block.columns]
    if () in model.formula.terms and len(others := np.setdiff1d(block.table, block.columns)) == 1:
        found[:, others[0]] = sums[:, 0] - found.sum(axis=1)
    return found
