"""The sampling variance of weighted sums over a stratified sample."""

import numpy as np
from numpy import ndarray

from streamsub.design.compact import Square
from streamsub.design.matrix import Matrix
from streamsub.families.base import outer
from streamsub.objective.moments import assemble

# Strata count from 0. These mark the rows of the pilot, and certainty units: rows taken by rule, at weight 1.
POOLED_PILOT, CERTAINTY = -1, -2


class StratifiedVariance:
    """Wang, Wang and Hu's (8), with n_j - 1 in place of n_j.

    A stratum with one draw says nothing of its own variance, so it is joined with its neighbour, which
    errs on the large side. Certainty units add nothing.
    """

    def __init__(self, stratum: ndarray, centred: bool = True, fitted: int = 0) -> None:
        """Without centring it is (18) of Ai, Yu, Zhang and Wang, for a sample without strata.

        `fitted` is the number of parameters for which (8) corrects the degrees of freedom.
        """
        self.random = stratum != CERTAINTY
        shifted = np.where(self.random, stratum - POOLED_PILOT, 0)
        counts = np.bincount(shifted[self.random], minlength=1)
        self._group = _join_singles(counts)[shifted]
        sizes = np.bincount(self._group[self.random], minlength=self._group.max() + 1)
        self._centring = centred * (sizes > 1) / np.maximum(sizes - 1, 1)
        inflation = sizes.sum() / (sizes.sum() - fitted) if sizes.sum() > fitted else 1.0
        self._factor = inflation * self.random * (1 + self._centring)[self._group]
        self._centring = inflation * self._centring

    def of_total(self, values: ndarray) -> float:
        totals = np.bincount(self._group, values * self.random, len(self._centring))
        return max(float(values**2 @ self._factor - totals**2 @ self._centring), 0.0)

    def of_gradient(self, matrix: Matrix, gradient: ndarray) -> Square:
        """Of the sum over rows of gradient kron x, for weighted gradients in the linear predictors."""
        size = len(gradient) * matrix.width
        if not self.random.any():
            return matrix.shape.crossed(np.zeros((0, size)), np.zeros((0, size)))
        squares = assemble(matrix.grams(outer(gradient) * self._factor), len(gradient))
        groups = len(self._centring)
        totals = np.hstack(
            [matrix.group_totals(each * self.random, self._group, groups) for each in gradient]
        )
        return squares - matrix.shape.crossed(totals * self._centring[:, None], totals)


def _join_singles(counts: ndarray) -> ndarray:
    """A group for each stratum, such that neighbours share one until it has two draws. The pilot is alone."""
    groups, group, held = np.zeros(len(counts), np.intp), 1, 0
    for stratum in range(1, len(counts)):
        groups[stratum] = group
        held += counts[stratum]
        if held >= 2:
            group, held = group + 1, 0
    return np.minimum(groups, max(group - 1, 1))
