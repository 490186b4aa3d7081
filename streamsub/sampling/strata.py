"""Maximum-variance-reduction strata (Wang, Wang and Hu, Algorithm 1)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy import linalg

from streamsub.families.base import outer
from streamsub.kernels.scores import strata
from streamsub.objective.contributions import Contributions
from streamsub.objective.moments import assemble
from streamsub.sampling.pilot_fit import PilotFit
from streamsub.sampling.scores.optimal import influence

# Strata that are joined from this many pieces each have equal mass to a few percent. The bounds keep a few
# strata as even, and the table of masses small.
_GRID_POINTS_A_STRATUM = 32
_GRID_POINTS = (4096, 131_072)
# Beyond the pilot, a quarter as many cuts again on each side, at these multiples of the pilot's range.
_TAIL_REACH, _POINTS_A_TAIL_POINT = (1e-4, 1e3), 4
_ROWS_FOR_ORDER_STATISTICS = 10  # in a stratum; with fewer, quantiles are interpolated
_EQUAL_WEIGHTS = 1e-9  # a relative spread that is rounding


@dataclass(frozen=True)
class Strata:
    """Intervals of each row's influence along the direction in which it varies most."""

    direction: ndarray  # (classes, width)
    cuts: ndarray

    def assign(self, along: ndarray, shares: Contributions) -> ndarray:
        """`along` is the rows times the direction."""
        return self.number(_variable(along, shares), self.cuts)

    @staticmethod
    def number(values: ndarray, cuts: ndarray) -> ndarray:
        strata(values, cuts, numbers := np.empty(len(values), np.uint32))
        return numbers


# Gives the probability of each of some strata, which costs a read.
Weigh = Callable[[Strata], ndarray]


def _variable(along: ndarray, shares: Contributions) -> ndarray:
    return along[0] * shares.gradient[0] if len(along) == 1 else np.einsum("ki,ki->i", along, shares.gradient)


def equal_count(pilot: PilotFit, count: int, weigh: Weigh | None = None) -> Strata:
    """Strata with about the same number of rows. Ties can leave fewer than asked for."""
    uncut = Strata(_leading_direction(pilot), np.zeros(0))
    values = _variable(pilot.rows.matrix.times(uncut.direction), pilot.shares)
    below = np.arange(1, count) / count
    if (
        len(values) >= _ROWS_FOR_ORDER_STATISTICS * count
        and np.ptp(pilot.weight) <= _EQUAL_WEIGHTS * pilot.weight[0]
    ):
        ranks = np.ceil(below * len(values)).astype(np.intp) - 1
        cuts = np.partition(values, ranks)[ranks]  # quickselect
    else:
        order = np.argsort(values)
        weight = pilot.weight[order]
        cuts = np.interp(below, (np.cumsum(weight) - 0.5 * weight) / weight.sum(), values[order])
    return replace(uncut, cuts=np.unique(cuts))


def by_predictor(pilot: PilotFit, count: int) -> ndarray:
    """Cuts of the first linear predictor into strata of about equal rows. Remainders vary with it."""
    below = np.arange(1, count) / count
    return (
        np.unique(np.quantile(pilot.shares.eta[0], below, weights=pilot.weight, method="inverted_cdf"))
        if count > 1
        else below
    )


def equal_mass(pilot: PilotFit, count: int, weigh: Weigh) -> Strata:
    """Strata with about the same probability, joined from many small ones."""
    grid = _fine_grid(pilot, count)
    if not len(grid.cuts):
        return grid
    mass = weigh(grid)
    below = np.cumsum(mass)[:-1] / mass.sum()
    nearest = np.searchsorted(below - 0.5 * mass[:-1] / mass.sum(), np.arange(1, count) / count) - 1
    return replace(grid, cuts=np.unique(grid.cuts[nearest.clip(0)]))


def _fine_grid(pilot: PilotFit, count: int) -> Strata:
    points = int(np.clip(_GRID_POINTS_A_STRATUM * count, *_GRID_POINTS))
    grid = equal_count(pilot, points)
    if len(grid.cuts) < 2:
        return grid
    # The tails beyond the pilot hold few rows but, under optimal scores, much of the mass.
    reach = np.ptp(grid.cuts) * np.geomspace(*_TAIL_REACH, points // _POINTS_A_TAIL_POINT)
    return replace(
        grid, cuts=np.unique(np.concatenate([grid.cuts[0] - reach, grid.cuts, grid.cuts[-1] + reach]))
    )


def _leading_direction(pilot: PilotFit) -> ndarray:
    classes, change = pilot.model.family.predictors, influence(pilot)
    change /= np.abs(change).max()
    meat = assemble(pilot.rows.matrix.grams(outer(pilot.shares.gradient) * pilot.weight), classes)
    last = len(meat) - 1
    vector = linalg.eigh(change @ meat @ change.T, subset_by_index=(last, last))[1][:, 0]
    vector *= np.sign(vector[np.abs(vector).argmax()])
    return (vector @ change).reshape(classes, -1)


Stratifier = Callable[[PilotFit, int, Weigh], Strata]
STRATIFIERS: dict[str, Stratifier] = {"count": equal_count, "mass": equal_mass}
