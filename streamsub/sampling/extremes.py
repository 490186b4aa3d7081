"""Which rows are too unusual to leave to chance.

A sample that misses an outlier or a rare level is wrong, and cannot tell that it is. So the rows that
lie furthest out are taken whole, at weight 1.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.design.model import Rows
from streamsub.kernels.scores import remainder_sizes
from streamsub.sampling.moments import RowTerms
from streamsub.sampling.pilot import PilotFit

# A level is rare for the weighted estimator if a uniform sample would expect fewer of its rows than this.
_RARE_DRAWS = 30


@dataclass(frozen=True)
class Extremes:
    precision: ndarray  # of each padded column; a row's distance is its squares times these
    usual_curvature: float | None = None

    def __call__(self, distance: ndarray, rows: Rows, terms: RowTerms) -> ndarray:
        if self.usual_curvature is None:
            return distance
        # The remainder's gradient grows as curvature x (x'd)^2 x |x|.
        extremeness = np.empty_like(distance)
        remainder_sizes(distance, terms.plain.curvature[0], self.usual_curvature, extremeness)
        if rows.weight is not None:
            extremeness *= rows.weight
        if terms.wild is not None:
            extremeness[terms.wild] = np.inf
        return extremeness


def influential_rows(pilot: PilotFit) -> Extremes:
    """For the anchored estimator: the rows whose remainder can be largest."""
    usual = float(np.average(np.abs(pilot.terms.plain.curvature[0]), weights=pilot.weight))
    precision = np.append(1 / pilot.typical[:-1], 0.0)
    # Scaled so that one model's rows can be ranked beside another's.
    return Extremes(precision / pilot.model.width, usual_curvature=usual or 1.0)


def rare_levels(pilot: PilotFit, size: int) -> Extremes | None:
    """For the weighted estimator: the rows of levels that the sample could miss, rarest first."""
    precision = np.zeros_like(pilot.typical)
    for part in pilot.model.layout.coded:
        if not part.numeric:
            share = pilot.typical[part.table]
            precision[part.table] = np.where(
                share * min(size, len(pilot.weight)) < _RARE_DRAWS, 1 / share, 0.0
            )
    return Extremes(precision) if precision.any() else None
