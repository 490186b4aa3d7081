"""The sampling errors of the coefficients' variances.

An error dS in a Gram sum changes variance j by (H⁻¹ dS R)_jj. That is a sum over the drawn rows of
independent terms t_ij, with a variance of at most sum_i t_ij². Those sums of squares would cost p² a row.
With random signs s_i, (sum_i s_i t_ij)² has the same mean, and one Gram sum gives it for every j
(Hutchinson's estimator).
"""

from functools import partial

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
_FEW_IN_DOUBT = 8  # whose errors, from the terms themselves, cost as much as another round
_CLOSE = 0.7  # of the allowed error, which is half of the allowed variance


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

    def rough(self, allowed: float) -> tuple[ndarray, ndarray]:
        """Of every coefficient, with those that may be more than is allowed. There are enough patterns to
        leave few of those, or to tell whether the largest is."""
        random, squares = np.random.default_rng(0), np.zeros(len(self._variances))
        for count in range(_PATTERNS_A_ROUND, _MOST_PATTERNS + 1, _PATTERNS_A_ROUND):
            patterns = [random.bytes(-(-self._matrix.rows // 8)) for _ in range(_PATTERNS_A_ROUND)]
            found = self._control.design.side_by_side(*(partial(self._with_signs, each) for each in patterns))
            squares += sum(each**2 for each in found)
            errors = self._estimate.ratios(np.sqrt(squares / count), self._variances)
            clear = _CLEAR ** np.sqrt(_PATTERNS_A_ROUND / count)
            if len(doubtful := np.flatnonzero(~(errors * clear <= allowed))) <= _FEW_IN_DOUBT:
                return errors, doubtful
            if not errors.max() < clear * allowed:
                break
        # Those that are close would fail next.
        return errors, np.flatnonzero(~(errors <= _CLOSE * allowed) & (not errors.max() <= allowed))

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
