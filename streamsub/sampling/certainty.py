"""Certainty units: rows that are too unusual to leave to chance.

A sample that misses an outlier or a rare level is wrong, and cannot tell that it is. So the rows with the
highest priority are taken by rule, at weight 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy import ndarray

from streamsub.design.model import Rows
from streamsub.execution.records import storable
from streamsub.families.base import own_pairs
from streamsub.objective.contributions import Contributions
from streamsub.objective.expansion import Reach
from streamsub.sampling.draw import Draws
from streamsub.sampling.pilot_fit import PilotFit

# A level is rare if a uniform sample would expect fewer of its rows than a normal approximation needs.
_RARE_DRAWS = 30
# A level's precision is one over its share to this power, so that rare levels expect equal numbers of draws.
# Where a level's rows come in clumps, the anchor is further off for it than their number suggests.
LEVEL_POWER = 2 / 3
# A level without events has no curvature, and would take all the draws. With this much more for each row it
# takes about four times those of another level.
_LEAST_CURVATURE = 0.15
_USUAL_QUANTILE = 0.999  # sizes are winsorised here, so that an outlier does not set what is usual
_NEVER_SEEN = 1e-27  # the mean square of a column that is zero throughout the pilot
# Twice the pilot's expected certainty units, and this many more, are very rarely all among the data's.
_SPARE_PILOT_ROWS = 20
_BELOW_A_TIE = 0.99  # rows that tie with the pilot's must still count
_HIGHEST_PRIORITY = 1e300  # below that of an excluded row, which is infinite


def quantile(values: ndarray, share: float) -> float:
    """The nearest of the values. NumPy's own takes several times as long, to interpolate."""
    rank = round(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


class Priority(Protocol):
    @property
    def precision(self) -> ndarray:
        """As (kinds, padded columns). A row's squared distances are its squares times these."""

    def __call__(self, distances: ndarray, rows: Rows, shares: Contributions) -> list[ndarray]:
        """Each row's priority of each kind."""


@storable
@dataclass(frozen=True)
class LargeRemainders:
    """Two kinds: the rows whose remainders can be largest, and those furthest out in the numeric columns.

    A move d changes a row's linear predictor by x'd, which is in proportion to its standardised distance.
    The gradient of its remainder then goes as curvature x (x'd)² x |x|, so as curvature times the distance
    cubed. Its shares of the other sums change in proportion to their size in the same way.
    """

    precision: ndarray
    usual: ndarray  # of each of `_sizes`
    usual_weight: float

    @classmethod
    def of(cls, pilot: PilotFit, mean_squares: ndarray | None = None) -> Self:
        squares = pilot.mean_squares if mean_squares is None else mean_squares
        # A column that the pilot never set counts as half a row of ones. Precisions are scaled so that
        # models can be ranked side by side.
        remainder = np.where(squares > _NEVER_SEEN, 1 / squares, 2 * len(pilot.weight))
        remainder = np.where(pilot.rows.matrix.counted, remainder**LEVEL_POWER, remainder) / pilot.model.width
        remainder[-1] = 0.0  # the spare column
        sizes = (
            np.minimum(each, quantile(each, _USUAL_QUANTILE)) for each in map(np.abs, _sizes(pilot.shares))
        )
        total = pilot.weight.sum()
        usual = np.array([each @ pilot.weight / total for each in sizes])
        weight = pilot.design.total_weight.sum() / total
        return cls(
            np.array([remainder, pilot.far_precision]), np.where(usual > 0, usual, weight), float(weight)
        )

    @property
    def multipliers(self) -> list[float]:
        """Of each size, and of the case weight: a row with no curvature at the anchor may have the usual
        amount at the fit."""
        return [*(1 / self.usual), 1 / self.usual_weight]

    def __call__(self, distances: ndarray, rows: Rows, shares: Contributions) -> list[ndarray]:
        sizes = [*map(np.abs, _sizes(shares)), 1.0 if rows.weight is None else rows.weight]
        priority = distances[0] * np.sqrt(distances[0])
        priority *= sum(factor * size for factor, size in zip(self.multipliers, sizes, strict=True))
        if shares.excluded is not None:
            priority[shares.excluded] = np.inf
        return [priority, distances[1]]


def level_information(pilot: PilotFit) -> ndarray:
    """For each padded column that is a level, its rows' mean curvature over that of all rows; or else 1.

    How far the anchor is off for a level goes by its information, and not by its rows: one with few events
    moves furthest. Each level has a usual row added, which is all that counts where the pilot has none.
    """
    matrix, own = pilot.rows.matrix, own_pairs(pilot.model.family.predictors)
    found = np.ones(matrix.padded)
    if not matrix.counted.any():
        return found
    curvature = np.abs(pilot.shares.curvature[own]).sum(axis=0)
    curvature = np.minimum(curvature, quantile(curvature, _USUAL_QUANTILE))
    if not 0 < (usual := curvature.mean()) < np.inf:
        return found
    for slot in range(matrix.index.shape[1]):
        found += np.bincount(matrix.columns_of(slot), curvature, matrix.padded) / usual
    ratio = (found / (matrix.column_counts + 1) + _LEAST_CURVATURE) / (1 + _LEAST_CURVATURE)
    return np.where(matrix.counted, ratio, 1.0)


def least_priorities(
    priorities: Sequence[Sequence[ndarray]], pilot: PilotFit, certain: Sequence[int]
) -> tuple[float, ...]:
    """For each kind, a priority that all certainty units very likely pass, from each model's in the pilot.

    Half of the pilot's slices must reach it too, or a clump of odd rows in one would set it.
    """
    weight, found = pilot.weight, []
    starts = np.flatnonzero(np.diff(pilot.chunk, prepend=-1))
    for kind, count in zip(
        np.nan_to_num(priorities).max(axis=0) if priorities else (), certain, strict=False
    ):
        rank = len(weight) - 1 - _SPARE_PILOT_ROWS - int(2 * count / weight.mean())
        bound = np.partition(kind, rank)[rank] if rank > 0 and np.ptp(weight) == 0 else 0.0
        if len(starts) < len(weight) / 2:  # the rows of a random pilot come in no slices
            bound = min(bound, np.median(np.maximum.reduceat(kind, starts)))
        found.append(min(_BELOW_A_TIE * float(bound), _HIGHEST_PRIORITY))
    return tuple(found)


def reaches(draws: Draws, pilots: Sequence[PilotFit]) -> list[Reach]:
    """For each model, if far rows were taken."""
    return [
        Reach(float(threshold), each.far_precision[[block.columns[0] for block in each.model.layout.dense]])
        for threshold in draws.threshold[1:]
        for each in pilots
    ]


def _sizes(shares: Contributions) -> list[ndarray]:
    """Each class has its own curvature, so that the rows of a rare one count as much as the others'."""
    own = own_pairs(len(shares.eta))
    return [
        *(gram[n] for gram in shares.grams.values() for n in own),
        *([] if shares.pearson is None else [shares.pearson]),
    ]


@dataclass(frozen=True)
class RareLevels:
    """The rows of levels that the sample could miss, rarest first."""

    precision: ndarray

    @classmethod
    def of(cls, pilot: PilotFit, size: int) -> Self | None:
        precision, draws = np.zeros_like(pilot.mean_squares), min(size, len(pilot.weight))
        for block in pilot.model.layout.coded:
            if not block.numeric:
                share = pilot.mean_squares[block.table]
                precision[block.table] = np.where(share * draws < _RARE_DRAWS, 1 / share, 0.0)
        return cls(precision[None]) if precision.any() else None

    def __call__(self, distances: ndarray, rows: Rows, shares: Contributions) -> list[ndarray]:
        return [distances[0]]
