"""`poly`: polynomials that are orthonormal over the rows used, as in formulaic and R.

They depend on the moments up to twice the degree, which as sums of powers would lose every digit. A Gaussian
quadrature rule of degree + 1 points has those same moments, and two rules merge as weighted rows do.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.design.transforms.base import Action, Domain, Learnt, Transform, is_count, is_number

_MOST_DEGREE = 20  # beyond this the recurrence loses its orthogonality on skewed data
_Summary = tuple[float, float, ndarray, ndarray]  # the range, and the points and weights of a rule


def _recurrence(points: ndarray, weights: ndarray, count: int) -> tuple[ndarray, ndarray]:
    """The a and b of b[k+1] P[k+1] = (x - a[k]) P[k] - b[k] P[k-1], with P[0] = 1 / b[0]. Lanczos' method."""
    centre = float(points @ weights / weights.sum())
    shifted, basis, (a, b) = points - centre, np.empty((count, len(points))), np.zeros((2, count))
    vector = np.sqrt(weights)
    for k in range(count):
        b[k] = np.linalg.norm(vector)
        basis[k] = vector / b[k]
        vector = shifted * basis[k]
        a[k] = vector @ basis[k]
        for _ in range(2 * (k + 1 < count)):
            vector -= basis[: k + 1] @ vector @ basis[: k + 1]
    return a + centre, b


@dataclass(frozen=True)
class Poly(Transform):
    degree: int = 1
    raw: bool = False

    def __post_init__(self) -> None:
        if not is_count(self.degree, 1, _MOST_DEGREE) or not isinstance(self.raw, bool):
            raise ValueError(f"degree must be a whole number from 1 to {_MOST_DEGREE}, and raw True or False")
        if self.state is not None:
            centres, norms, ends = (self.state[name] for name in ("centres", "norms", "range"))
            shaped = (len(centres), len(norms), len(ends)) == (self.degree, self.degree + 1, 2)
            if not (shaped and all(map(is_number, [*centres, *norms, *ends])) and min(norms) > 0):
                raise ValueError("its values are too close together for that degree")

    @property
    def ready(self) -> bool:
        return self.raw or super().ready

    @property
    def suffixes(self) -> Sequence[str]:
        return [f"[{n + (not self.raw)}]" for n in range(self.degree)]

    def summarise(self, values: ndarray) -> _Summary:
        return self.summarise_counted(values, np.ones(len(values)))

    def summarise_counted(self, values: ndarray, counts: ndarray) -> _Summary:
        return float(values.min()), float(values.max()), *self._rule(values, counts.astype(np.float64))

    def _rule(self, points: ndarray, weights: ndarray) -> tuple[ndarray, ndarray]:
        """Its points are the eigenvalues of the recurrence's matrix (Golub and Welsch, 1969)."""
        count = self.degree + 1
        if len(np.unique(points[: 64 * count])) <= count:  # there may be too few for the recurrence
            points, places = np.unique(points, return_inverse=True)
            weights = np.bincount(places, weights)
            if len(points) <= count:
                return points, weights
        a, b = _recurrence(points, weights, count)
        found, vectors = np.linalg.eigh(np.diag(a - a[0]) + np.diag(b[1:], -1))
        return found + a[0], (b[0] * vectors[0]) ** 2

    def merge(self, earlier: _Summary, later: _Summary) -> _Summary:
        rule = self._rule(np.append(earlier[2], later[2]), np.append(earlier[3], later[3]))
        return min(earlier[0], later[0]), max(earlier[1], later[1]), *rule

    def learn(self, summary: _Summary) -> Learnt:
        lowest, highest, points, weights = summary
        if len(points) <= self.degree:
            raise ValueError(f"its degree must be below the number of distinct values, {len(points)}")
        a, b = _recurrence(points, weights, self.degree + 1)
        return {"centres": a[:-1].tolist(), "norms": b.tolist(), "range": [lowest, highest]}

    def outside(self, values: ndarray) -> Iterator[tuple[ndarray, Domain]]:
        if self.state is not None:
            low, high = self.state["range"]
            domain = Domain(f"the range [{low:g}, {high:g}]", Action.KEEP, "are extrapolated")
            yield (values < low) | (values > high), domain

    def __call__(self, values: ndarray) -> list[ndarray]:
        if self.raw:
            return [values ** (power + 1) for power in range(self.degree)]
        a, b = (self.state or {})["centres"], (self.state or {})["norms"]
        columns: list[ndarray] = [np.zeros(()), np.array(1 / b[0])]
        for k in range(self.degree):
            columns.append(((values - a[k]) * columns[-1] - b[k] * columns[-2]) / b[k + 1])
        return columns[2:]
