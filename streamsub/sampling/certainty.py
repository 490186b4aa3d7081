"""Certainty units: rows that are too unusual to leave to chance.

A sample that misses an outlier or a rare level is wrong, and cannot tell that it is. So the rows with the
highest priority are taken by rule, at weight 1.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.design.model import Rows
from streamsub.kernels.scores import remainder_sizes
from streamsub.objective.moments import Contributions
from streamsub.sampling.pilot_fit import PilotFit

# A level is rare if a uniform sample would expect fewer of its rows than a normal approximation needs.
_RARE_DRAWS = 30


@dataclass(frozen=True)
class Priority:
    precision: ndarray  # of each padded column; a row's squared distance is its squares times these
    usual_curvature: float | None = None

    def __call__(self, distance: ndarray, rows: Rows, shares: Contributions) -> ndarray:
        if self.usual_curvature is None:
            return distance
        # The remainder's gradient grows as curvature x (x'd)^2 x |x|.
        priority = np.empty_like(distance)
        remainder_sizes(distance, shares.unweighted.curvature[0], self.usual_curvature, priority)
        priority = rows.weighted(priority)
        if shares.excluded is not None:
            priority[shares.excluded] = np.inf
        return priority


def large_remainders(pilot: PilotFit) -> Priority:
    """The rows whose remainder can be largest."""
    usual = float(np.average(np.abs(pilot.shares.unweighted.curvature[0]), weights=pilot.weight))
    precision = np.append(1 / pilot.mean_squares[:-1], 0.0)
    # Scaled so that one model's rows can be ranked beside another's.
    return Priority(precision / pilot.model.width, usual_curvature=usual or 1.0)


def rare_levels(pilot: PilotFit, size: int) -> Priority | None:
    """The rows of levels that the sample could miss, rarest first."""
    precision, draws = np.zeros_like(pilot.mean_squares), min(size, len(pilot.weight))
    for block in pilot.model.layout.coded:
        if not block.numeric:
            share = pilot.mean_squares[block.table]
            precision[block.table] = np.where(share * draws < _RARE_DRAWS, 1 / share, 0.0)
    return Priority(precision) if precision.any() else None
