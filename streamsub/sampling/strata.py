"""Maximum-variance-reduction strata (Wang, Wang and Hu, Algorithm 1)."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy import linalg

from streamsub.families.base import outer
from streamsub.kernels.scores import strata
from streamsub.sampling.moments import RowTerms, assemble
from streamsub.sampling.pilot import PilotFit
from streamsub.sampling.scores.optimal import influence

_GRID_POINTS_A_STRATUM = 32
_GRID_POINTS = (4096, 131_072)


@dataclass(frozen=True)
class Strata:
    """Intervals of each row's influence along the direction in which it varies most."""

    direction: ndarray  # (classes, width)
    cuts: ndarray

    def assign(self, along: ndarray, terms: RowTerms) -> ndarray:
        """`along` is the rows times the direction."""
        numbers = np.zeros(along.shape[1], np.uint32)
        strata(_variable(along, terms), self.cuts, numbers)
        return numbers


def _variable(along: ndarray, terms: RowTerms) -> ndarray:
    return along[0] * terms.slope[0] if len(along) == 1 else np.einsum("ki,ki->i", along, terms.slope)


def equal_count(pilot: PilotFit, count: int) -> Strata:
    """Strata with about the same number of rows. Ties can leave fewer than asked for."""
    uncut = Strata(_leading_direction(pilot), np.zeros(0))
    values = _variable(pilot.rows.matrix.times(uncut.direction), pilot.terms)
    shares = np.arange(1, count) / count
    if len(values) >= 10 * count and np.ptp(pilot.weight) <= 1e-9 * pilot.weight[0]:
        ranks = np.ceil(shares * len(values)).astype(np.intp) - 1
        cuts = np.partition(values, ranks)[ranks]  # quickselect
    else:
        order = np.argsort(values)
        weight = pilot.weight[order]
        cuts = np.interp(shares, (np.cumsum(weight) - 0.5 * weight) / weight.sum(), values[order])
    return replace(uncut, cuts=np.unique(cuts))


def fine_grid(pilot: PilotFit, count: int) -> Strata:
    """Many small strata, which `equal_mass` joins once their masses are known."""
    points = int(np.clip(_GRID_POINTS_A_STRATUM * count, *_GRID_POINTS))
    grid = equal_count(pilot, points)
    if len(grid.cuts) < 2:
        return grid
    # The tails beyond the pilot hold few rows but, under optimal scores, much of the mass.
    reach = np.ptp(grid.cuts) * np.geomspace(1e-4, 1e3, points // 4)
    return replace(
        grid, cuts=np.unique(np.concatenate([grid.cuts[0] - reach, grid.cuts, grid.cuts[-1] + reach]))
    )


def equal_mass(grid: Strata, mass: ndarray, count: int) -> Strata:
    """Join a fine grid's strata into `count` with about the same probability."""
    below = np.cumsum(mass)[:-1] / mass.sum()
    nearest = np.searchsorted(below - 0.5 * mass[:-1] / mass.sum(), np.arange(1, count) / count) - 1
    return replace(grid, cuts=np.unique(grid.cuts[nearest.clip(0)]))


def _leading_direction(pilot: PilotFit) -> ndarray:
    classes, change = pilot.model.family.width, influence(pilot)
    change /= np.abs(change).max()
    meat = assemble(pilot.rows.matrix.grams(outer(pilot.terms.slope) * pilot.weight), classes)
    last = len(meat) - 1
    vector = linalg.eigh(change @ meat @ change.T, subset_by_index=(last, last))[1][:, 0]
    vector *= np.sign(vector[np.abs(vector).argmax()])
    return (vector @ change).reshape(classes, -1)
