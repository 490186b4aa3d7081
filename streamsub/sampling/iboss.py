"""Information-based optimal subdata selection: the rows at both ends of each covariate, in turn.

The linear form is that of Wang, Yang and Stufken. The logistic form, of Cheng, Wang and Yang, first keeps
the rows whose linear predictor is near one of the two that a D-optimal design would use.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model, numeric_product
from streamsub.errors import DataError, UsageError
from streamsub.execution.passes import Collector, Runner
from streamsub.objective.variance import CERTAINTY
from streamsub.sampling.pilot_fit import PilotFit
from streamsub.sampling.pool import Picks, Pool
from streamsub.sampling.rows import Sample, identify
from streamsub.sampling.sampler import Sampler, ScanInputs, Scanned
from streamsub.sampling.sizes import Sizes
from streamsub.sources.base import Chunk

_NEAR_SHARE = 0.3  # of the rows, kept by the logistic form's first stage
# Each end keeps enough for all the ends before it, so size x covariates rows are held. This bounds them.
_MOST_PICKS = 2_000_000
_FEWEST_AN_END = 2
_BEYOND_ANY_BAND = 10  # c tanh(c / 2) is 2 at most, so c is under 2.4


@dataclass(frozen=True)
class IbossSampler(Sampler):
    random = False

    def size_range(self, model: Model, parameters: int) -> tuple[int, float]:
        if model.layout.coded or not any(block.numeric for block in model.layout.blocks):
            raise UsageError(
                "iboss takes the ends of numeric covariates and has no rule for categories. Choose mV."
            )
        return 2 * model.width, max(_MOST_PICKS // parameters, 2 * _FEWEST_AN_END * parameters)

    def most_kept(self, model: Model, priors: ndarray, sizes: Sizes) -> int:
        return min(sizes.rows, sizes.sample) * model.width

    def scan(self, given: ScanInputs) -> Scanned:
        (pilot,), size = given.pilots, given.sizes.sample
        band = None if pilot.model.family.quadratic else logistic_band(pilot, size)
        chooser = Ends(pilot.model, size, band, given.prefetch)
        ledger = given.open_ledger()
        ledger.read([chooser, sums := ledger.sums(0, pilot.model, pilot.anchor)], [sums])
        ledger.check_rows()
        with given.runner.progress.stage("draw"):
            sample = chooser.sample(given.runner)
        return Scanned(sample.scaled(ledger.tally.used / len(sample)), ledger)


@dataclass(frozen=True)
class Band:
    coefficients: ndarray
    best: float
    reach: float


def logistic_band(pilot: PilotFit, size: int) -> Band:
    from scipy import optimize  # slow to import

    # The maximiser of c^2 Psi(c)^p, where Psi is the logistic density, solves c tanh(c / 2) = 2 / p.
    best = optimize.brentq(lambda c: c * np.tanh(c / 2) - 2 / pilot.model.width, 0, _BEYOND_ANY_BAND)
    distance = np.abs(np.abs(pilot.shares.eta[0]) - best)
    share = max(_NEAR_SHARE, 2 * size / pilot.weight.sum())
    reach = np.quantile(distance, share, weights=pilot.weight, method="inverted_cdf") if share < 1 else np.inf
    return Band(pilot.anchor.coefficients, best, float(reach))


def ends(model: Model, size: int) -> ndarray:
    """How many rows the low end and the high end of each covariate give."""
    count = 2 * sum(bool(block.numeric) for block in model.layout.blocks)
    return size // count + (np.arange(count) < size % count)


class Ends(Collector):
    def __init__(self, model: Model, size: int, band: Band | None, prefetch: bool) -> None:
        self._model, self._size, self._band = model, size, band
        # An end must keep enough to replace every row that the ends before it take.
        quota = np.cumsum(ends(model, size))
        self._pool = Pool(np.full(len(quota), np.inf), quota, prefetch)

    def identity(self) -> Any:
        return "iboss", self._size, self._band, self._model.basis, self._pool.prefetch

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._model, self._size, self._band, self._pool.prefetch)

    def add(self, frame: ModelFrame) -> None:
        penalty = np.zeros(len(frame))
        if self._band is not None:
            eta = self._model.encode(frame).predictor(self._band.coefficients)[0]
            penalty[np.abs(np.abs(eta) - self._band.best) > self._band.reach] = np.inf
        covariates = [numeric_product(block, frame) for block in self._model.layout.blocks if block.numeric]
        cells, times, rows = [], [], []
        for cell in range(2 * len(covariates)):
            time = penalty - covariates[cell // 2] if cell % 2 else penalty + covariates[cell // 2]
            rows.append(self._pool.earliest(cell, time))
            times.append(time[rows[-1]])
            cells.append(np.full(len(rows[-1]), cell))
        self._pool.add(frame, np.concatenate(cells), np.concatenate(times), np.concatenate(rows), ())

    def summary(self) -> Picks | None:
        return self._pool.picks()

    def merge(self, summary: Picks | None, index: int) -> None:
        self._pool.merge(summary, index)

    def sample(self, runner: Runner) -> Sample:
        picks = self._pool.picks()
        if picks is None:
            raise DataError("iboss found no row near the optimal design points. Choose the mV method.")
        identifiers = identify(picks.chunk, picks.row)
        taken = np.zeros(0, np.intp)
        for cell, count in enumerate(ends(self._model, self._size)):
            free = np.flatnonzero((picks.cell == cell) & ~np.isin(identifiers, identifiers[taken]))
            taken = np.append(taken, free[np.argsort(picks.time[free], kind="stable")[:count]])
        chosen = picks.take(taken)
        ones = np.ones(len(chosen))
        return Sample(
            chosen.rows(runner), chosen.chunk, chosen.row, ones, ones, np.full(len(chosen), CERTAINTY)
        )
