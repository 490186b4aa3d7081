"""The sampling errors of the coefficients' variances.

An error dS in a Gram sum changes variance j by (H⁻¹ dS R)_jj. That is a sum over the drawn rows of
independent terms t_ij, with a variance of at most sum_i t_ij². Those sums of squares would cost p² a row.
With random signs s_i, (sum_i s_i t_ij)² has the same mean, and one Gram sum gives it for every j
(Hutchinson's estimator).
"""

import numpy as np
from numpy import ndarray

from streamsub.design.compact import Square, row_products
from streamsub.estimators.estimate import Estimate
from streamsub.families.base import apply
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.linear_algebra import TINY
from streamsub.objective.moments import assemble

# Each pattern of signs costs a Gram sum over the sample. Four give an error to about a third, which will do
# where it is this many times more or less than is allowed. The error of its log falls as the root of
# their number.
_PATTERNS_A_ROUND, _MOST_PATTERNS, _CLEAR = 4, 16, 4
# A pattern holds four square matrices. Up to this size, a round of them at once is within a job's overhead.
_SMALL_SQUARE_BYTES = 2**19


class VarianceErrors:
    """Each is relative to its variance."""

    def __init__(self, estimate: Estimate, control: ControlVariate) -> None:
        self._estimate, self._control, self._matrix = estimate, control, estimate.inputs.design.rows.matrix
        covariance, rights = estimate.inputs.covariance.differential(estimate)
        changes = {name: estimate.gram_change(name) * ~control.certain for name in rights}
        self._parts = [
            (each, estimate.space.to_user(rights[name])) for name, each in changes.items() if each.any()
        ]
        self._bread, self._variances = estimate.bread, estimate.space.variances(covariance)

    def rough(self, allowed: float) -> ndarray:
        """Of every coefficient, with enough patterns to tell whether the largest is allowed."""
        random, squares = np.random.default_rng(0), np.zeros(len(self._variances))
        share = self._matrix.share if 8 * len(squares) ** 2 <= _SMALL_SQUARE_BYTES else map
        for count in range(_PATTERNS_A_ROUND, _MOST_PATTERNS + 1, _PATTERNS_A_ROUND):
            patterns = [random.bytes(-(-self._matrix.rows // 8)) for _ in range(_PATTERNS_A_ROUND)]
            squares += sum(each**2 for each in share(self._with_signs, patterns))
            errors = self._estimate.ratios(np.sqrt(squares / count), self._variances)
            clear = _CLEAR ** np.sqrt(_PATTERNS_A_ROUND / count)
            if not 1 / clear < errors.max() / allowed < clear:
                break
        return errors

    def _with_signs(self, bits: bytes) -> ndarray:
        inputs, found = self._estimate.inputs, np.zeros(len(self._variances))
        signs = 2.0 * np.unpackbits(np.frombuffer(bits, np.uint8), count=self._matrix.rows) - 1
        signs = signs if inputs.calibration is None else inputs.calibration.of_residuals(signs)
        for change, right in self._parts:
            gram = assemble(self._matrix.grams(change * signs), inputs.model.family.predictors)
            found += row_products(self._bread @ gram, right)
        return found

    def by_group(self, number: int) -> ndarray:
        """Each group's part of one coefficient's squared error, from the terms themselves."""

        def along(rows: Square) -> ndarray:
            return self._matrix.times(rows[[number]].reshape(-1, self._matrix.width))

        terms = (along(self._bread) * sum(apply(change, along(right)) for change, right in self._parts)).sum(
            axis=0
        )
        return self._control.by_group(self._estimate.inputs.residuals(terms / self._variances[number]) ** 2)

    @property
    def row_sizes(self) -> ndarray:
        """Each row's share of the squared changes in the Gram sums' weights."""
        return np.sum([(each**2).sum(axis=0) / max(np.sum(each**2), TINY) for each, _ in self._parts], axis=0)
