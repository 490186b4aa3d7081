"""Rows in the order of their predictions, in bounded memory: AUC, Gini and lift.

A batch's rows are put in narrow bins, and each bin becomes a point at its mean score. A crowded bin is
sorted instead, and rows with one score stay tied. When there are many points, neighbours are joined, each
into far less than the figures can show.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.kernels.ranks import (
    ACTUAL,
    BINS,
    EXPECTED,
    EXPOSURE,
    FIELDS,
    ROWS,
    SCORE,
    SPREAD,
    WEIGHT,
    bin_scores,
)

SUMS = slice(ROWS, EXPECTED + 1)
# Joining leaves so many points of equal rows, and as many again of equal exposure and of equal response.
_POINTS, _MOST_HELD = 4096, 100_000
_ROWS_FOR_A_SCALE = 512
_HEADROOM = 16  # times the furthest of those rows. Only outliers lie beyond, and they share the last bins.
_CROWDED = 0.005  # of the rows. Pairs within smaller bins are at most this share of all.
_CURVE_POINTS = 101
_NONE = np.zeros(0)


def points_of(
    score: ndarray, weight: ndarray | None, exposure: ndarray | None, actual: ndarray, expected: ndarray
) -> ndarray:
    """As (points, fields): a score, and then the `SUMS`."""
    some = np.sort(score[:: 1 + len(score) // _ROWS_FOR_A_SCALE])
    centre, spare = float(some[len(some) // 2]), len(some) // 100
    reach = max(centre - some[spare], some[-1 - spare] - centre) or float(np.abs(score - centre).max()) or 1.0
    given = (
        _NONE if each is None else np.ascontiguousarray(each, float)
        for each in (score, weight, exposure, actual, expected)
    )
    bins, chosen = np.zeros((BINS, FIELDS)), np.empty(len(score), np.uint16)
    bin_scores(*given, centre, _HEADROOM * reach, bins, chosen)
    crowded = (bins[:, ROWS] > _CROWDED * len(score)) & (bins[:, SPREAD] != 0)
    bins = bins[np.flatnonzero((bins[:, ROWS] > 0) & ~crowded)]
    bins[:, SCORE] += bins[:, SPREAD] / bins[:, ROWS]
    if not crowded.any():
        return bins[:, : SUMS.stop]
    rows = np.flatnonzero(crowded[chosen])
    own, ones = (np.ones(len(rows)) if weight is None else weight[rows]), np.ones(len(rows))
    weighted = (
        own * each for each in (ones if exposure is None else exposure[rows], actual[rows], expected[rows])
    )
    return np.concatenate(
        [bins[:, : SUMS.stop], joined([np.column_stack([score[rows], ones, own, *weighted])])]
    )


def joined(parts: Sequence[ndarray]) -> ndarray:
    """In order, with one point for each score."""
    points = np.concatenate(parts)
    scores, group = np.unique(points[:, SCORE], return_inverse=True)
    return np.column_stack([scores, *(np.bincount(group, each) for each in points[:, SUMS].T)])


def bounded(parts: list[ndarray]) -> list[ndarray]:
    """The same, or fewer points. One that is heavy stays alone, so that later rows can tie with it."""
    if sum(map(len, parts)) <= _MOST_HELD:
        return parts
    points = joined(parts)
    masses = np.abs(points[:, [ROWS, EXPOSURE, ACTUAL]])
    steps = np.cumsum((masses / np.maximum(masses.sum(axis=0), math.ulp(0))).sum(axis=1) * _POINTS).astype(
        np.int64
    )
    crossed = np.diff(steps, prepend=-1) > 0
    starts = np.flatnonzero(crossed | np.append(True, crossed[:-1]))
    first, sums = points[starts, SCORE], np.add.reduceat(points[:, SUMS], starts)
    gaps = points[:, SCORE] - np.repeat(first, np.diff(starts, append=len(points)))
    return [np.column_stack([first + np.add.reduceat(gaps * points[:, ROWS], starts) / sums[:, 0], sums])]


class RankCurve(NamedTuple):
    """Two cumulative shares against each other, from the lowest prediction up."""

    across: ndarray
    up: ndarray

    @classmethod
    def of(cls, across: ndarray, up: ndarray) -> "RankCurve | None":
        if not (across.sum() > 0 and up.sum() > 0):
            return None
        return cls(*(np.append(0, np.cumsum(each)) / each.sum() for each in (across, up)))

    @property
    def area(self) -> float:
        """Under it. Ties count half."""
        return float(np.diff(self.across) @ (self.up[1:] + self.up[:-1]) / 2)

    def coarse(self) -> "RankCurve":
        along = np.linspace(0, 2, _CURVE_POINTS)
        return RankCurve(*(np.interp(along, self.across + self.up, each) for each in self))


def roc(points: ndarray, low: float) -> RankCurve | None:
    """Of the events against the others, whose response is `low`. The AUC is 1 less its area."""
    events = (points[:, ACTUAL] - low * points[:, WEIGHT]) / (1 - low)
    return RankCurve.of(np.maximum(points[:, WEIGHT] - events, 0), np.maximum(events, 0))


def lorenz(points: ndarray) -> RankCurve | None:
    return RankCurve.of(points[:, EXPOSURE], points[:, ACTUAL])


def lift(points: ndarray, bands: int) -> ndarray:
    """The sums of bands of about equal exposure. Ties are not split, so there may be fewer."""
    exposure = points[:, EXPOSURE]
    band = ((np.cumsum(exposure) - exposure / 2) / exposure.sum() * bands).astype(np.int64)
    return np.add.reduceat(points[:, SUMS], np.flatnonzero(np.diff(band, prepend=-1)))
