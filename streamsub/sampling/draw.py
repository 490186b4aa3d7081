"""Drawing rows with replacement, in proportion to scores whose totals are known only after the pass.

A cell is one stratum's share of one score component. Each cell has its own stream of draws: in every
batch they arrive at random times, at a rate equal to the cell's mass there, so the earliest n over all
batches are n independent draws from the cell. The pass keeps the arrivals before a horizon that safely
covers what the cell can be allotted. Memory is then bound by the sample's size, whatever the number of
chunks, and a chunk's draws stay valid when other chunks come and go.
"""

import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.execution.passes import Runner
from streamsub.execution.records import storable
from streamsub.kernels import draws
from streamsub.objective.variance import CERTAINTY
from streamsub.sampling.pool import Picks, Pool
from streamsub.sampling.rows import Sample, identify
from streamsub.sampling.streams import BlockStreams, StratumStreams, Uniform
from streamsub.sources.base import Chunk

# Stands in for a score that overflows. Any number of these still has a finite total.
_LARGEST_SCORE = 1e200
# A cell that is allotted m draws keeps (1 + c / s) m + s arrivals. That exceeds m by at least 2 sqrt(c m),
# which with this c is 5.6 standard deviations of arrivals less allotment, sqrt(2 m).
_SAFETY = 16
# s = sqrt(c m) is cheapest for the usual cell. These bounds keep it safe for small ones, and few for large.
_SPARE_DRAWS = (18, 96)
_FURTHER = 1.5  # how much further a cell that fell short looks in the next pass
# Stored chunks keep this many times the draws that they need, so that half of the data can go.
_STORED_SLACK = 2.0
# Room for a batch's picks: so many, or one for so many rows. One that has more is drawn twice.
_USUAL_PICKS, _ROWS_A_PICK = 8192, 8


def stream_key(*parts: object) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest(), "little"))


@dataclass(frozen=True)
class DrawPlan:
    """A row's probability is the sum over components of share x score / total score."""

    stream: tuple[int, str]  # the seed, and what the draw is for
    size: int
    shares: ndarray
    strata: int
    least_mass: ndarray  # what each component's total is very likely to exceed; only a hint
    prefetch: bool
    certain: tuple[int, ...] = ()  # how many certainty units to take besides, by each kind of priority
    least_priority: tuple[float, ...] = ()  # for each kind: rows with no more are never among them

    @property
    def cells(self) -> int:
        return self.strata * int(np.count_nonzero(self.shares))

    @cached_property
    def spare(self) -> float:
        """Draws that each cell keeps beyond its share."""
        return float(np.clip(np.sqrt(_SAFETY * self.size / self.cells), *_SPARE_DRAWS))

    @property
    def margin(self) -> float:
        return 1 + _SAFETY / self.spare

    @property
    def most_kept(self) -> int:
        return int(self.margin * self.size + self.spare * self.cells) + sum(self.certain)

    def horizon(self, mass: ndarray) -> ndarray:
        """For cells that hold at least these masses."""
        draws.horizons(mass, self.least_mass, self._wanted, self.spare, found := np.empty_like(mass))
        return found

    @cached_property
    def _wanted(self) -> ndarray:
        return self.margin * self.size * self.shares


@storable
@dataclass(frozen=True)
class Drawn:
    """One chunk's part in a draw."""

    mass: ndarray
    horizon: ndarray  # up to which it holds every arrival
    threshold: ndarray  # of each kind of priority, above which it holds every row
    picks: Picks | None


class Allotment(NamedTuple):
    mass: ndarray  # (strata, components), as probabilities
    counts: ndarray  # (strata, components)


class Draws:
    """The state of a draw, over one chunk or over all."""

    def __init__(self, plan: DrawPlan, required: ndarray | None = None, slack: float = 1.0) -> None:
        """`required` is a horizon to reach whatever the masses; `slack` makes chunks keep that much more."""
        self.plan, self.required, self._slack = plan, required, slack
        self.mass = np.zeros((plan.strata, len(plan.shares)))
        self._elsewhere = np.zeros_like(self.mass)
        self._chunk_key = ""
        self._threshold = np.array(plan.least_priority or [0.0] * len(plan.certain))
        horizon, quota = np.full((2, self.mass.size + len(plan.certain)), np.inf)
        horizon[self.mass.size :], quota[self.mass.size :] = -self._threshold, plan.certain
        self.pool = Pool(horizon, quota, plan.prefetch)

    @property
    def _horizon(self) -> ndarray:
        """A view of the pool's horizons, without those of the certainty units."""
        return self.pool.horizon[: self.mass.size].reshape(self.mass.shape)

    @property
    def threshold(self) -> ndarray:
        """For each kind of priority, a bound on that of every row that is no certainty unit."""
        return np.maximum(self._threshold, -self.pool.horizon[self.mass.size :])

    def spawn(self, chunk: Chunk) -> "Draws":
        part, certain = Draws(self.plan, self.required, self._slack), slice(self.mass.size, None)
        part._chunk_key, part._elsewhere = chunk.key, self.mass.copy()
        part.pool.horizon[certain] = np.minimum(
            self.pool.horizon[certain] / self._slack, part.pool.horizon[certain]
        )
        return part

    def add(
        self,
        frame: ModelFrame,
        scores: Sequence[ndarray | Uniform],
        stratum: ndarray | None,
        priorities: Sequence[ndarray] = (),
        riders: Sequence[ndarray] = (),
    ) -> None:
        """`riders` are further values of each row, which a pick keeps after its scores."""
        streams = (
            BlockStreams(scores, len(frame))
            if stratum is None
            else StratumStreams(scores, stratum, len(self.mass))
        )
        if not math.isfinite(streams.mass.sum()):
            scores = [
                each if isinstance(each, Uniform) else np.minimum(np.nan_to_num(each), _LARGEST_SCORE)
                for each in scores
            ]
            return self.add(frame, scores, stratum, priorities, riders)
        self.mass += streams.mass
        if not self.plan.size:
            return
        self._lower_horizon(self._slack)
        key = stream_key(self.plan.stream, self._chunk_key, frame.origin.start)
        room = max(_USUAL_PICKS, len(frame) // _ROWS_A_PICK)
        while True:
            picks = time, cell, rows = np.empty(room), np.empty(room, np.int64), np.empty(room, np.int64)
            ends = [streams.arrivals(self._horizon, key, *picks)]
            for own, priority in enumerate(priorities, self.mass.size):
                ends.append(draws.above(priority, -self.pool.horizon[own], own, ends[-1], *picks))
            if ends[-1] <= room:
                break
            room = ends[-1]
        spans = list(enumerate(itertools.pairwise(ends), self.mass.size))
        chosen = np.arange(ends[-1])
        if any(stop - start > self.pool.quota[own] for own, (start, stop) in spans):
            certain = [start + self.pool.earliest(own, time[start:stop]) for own, (start, stop) in spans]
            chosen = np.concatenate([chosen[: ends[0]], *certain])
        self.pool.add(frame, cell[chosen], time[chosen], rows[chosen], [*scores, *riders])

    def summary(self) -> Drawn:
        picks = self.pool.picks()
        return Drawn(self.mass, np.where(self.mass > 0, self._horizon, np.inf), self.threshold, picks)

    def accepts(self, drawn: Drawn) -> bool:
        return self.required is None or bool((drawn.horizon >= self.required).all())

    def merge(self, drawn: Drawn, index: int) -> None:
        self.mass += drawn.mass
        self._threshold = np.maximum(self._threshold, drawn.threshold)
        np.minimum(self._horizon, drawn.horizon, out=self._horizon)
        self._lower_horizon(1.0)
        self.pool.merge(drawn.picks, index)

    def _lower_horizon(self, slack: float) -> None:
        horizon = (
            slack * self.plan.horizon(self.mass + self._elsewhere) if self.required is None else self.required
        )
        np.minimum(self._horizon, horizon, out=self._horizon)

    @property
    def per_score(self) -> ndarray:
        """The probability that one unit of each component's score is worth."""
        totals = self.mass.sum(axis=0)
        shares = np.where(totals > 0, self.plan.shares, 0.0)
        return np.divide(shares, totals * shares.sum(), out=np.zeros_like(shares), where=shares > 0)

    @cached_property
    def _kept(self) -> Picks | None:
        """This, and all that follows, is for when the pass has ended."""
        return self.pool.picks()

    @cached_property
    def allotment(self) -> Allotment:
        mass = self.mass * self.per_score
        counts = np.empty(mass.shape, np.int64)
        scratch = (np.empty(mass.shape[1]), np.empty((3, mass.shape[1]), np.int64))
        by_stratum = share_out(self.plan.size, mass.sum(axis=1))
        draws.alias_counts(mass, by_stratum, stream_key(self.plan.stream), *scratch, counts)
        return Allotment(mass, counts)

    def shortfall(self) -> ndarray | None:
        """None if every cell holds its allotment, or else a horizon for another pass."""
        counts, cell = self.allotment.counts, () if self._kept is None else self._kept.cell
        held = np.bincount(np.asarray(cell, np.intp), minlength=counts.size)[: counts.size]
        short = held.reshape(counts.shape) < counts
        if not short.any():
            return None
        # A stored chunk that reaches this far need not be read again.
        enough = replace(self.plan, least_mass=np.zeros_like(self.plan.least_mass)).horizon(self.mass)
        with np.errstate(divide="ignore", invalid="ignore"):
            enough = np.where(
                short, np.maximum(enough, (_FURTHER * counts + self.plan.spare) / self.mass), enough
            )
        further = np.where(
            short, np.maximum(enough, _FURTHER * self._horizon), np.minimum(enough, self._horizon)
        )
        return np.where(self.mass > 0, further, 0.0)

    @cached_property
    def chosen(self) -> Picks:
        """Each cell's first arrivals, then the certainty units, each once."""
        if (picks := self._kept) is None:
            raise ValueError("No rows were drawn")
        counts = self.allotment.counts.ravel()
        drawn = np.flatnonzero(picks.cell < counts.size)
        # No two arrivals tie. A stable sort of small integers takes one sweep.
        drawn = drawn[np.argsort(picks.time[drawn])]
        cells = picks.cell[drawn].astype(np.min_scalar_type(counts.size))
        sizes, drawn = np.bincount(cells, minlength=counts.size), drawn[np.argsort(cells, kind="stable")]
        drawn = drawn[np.arange(len(drawn)) < np.repeat(np.cumsum(sizes) - sizes + counts, sizes)]
        certain = np.flatnonzero(picks.cell >= counts.size)
        first = np.unique(identify(picks.chunk[certain], picks.row[certain]), return_index=True)[1]
        return picks.take(np.append(drawn, certain[first]))

    def sample(self, runner: Runner) -> Sample:
        chosen, (mass, counts) = self.chosen, self.allotment
        drawn = chosen.cell < counts.size
        stratum = np.where(drawn, chosen.cell // counts.shape[1], CERTAINTY)
        probability = np.einsum("ij,j->i", chosen.scores[:, : counts.shape[1]], self.per_score)
        weight, first = np.ones(len(chosen)), slice(np.count_nonzero(drawn))
        # Wang, Wang and Hu, (6).
        own = stratum[first]
        weight[first] = mass.sum(axis=1)[own] / (counts.sum(axis=1)[own] * probability[first])
        return Sample(chosen.rows(runner), chosen.chunk, chosen.row, weight, probability, stratum)


def enough_draws(plan: DrawPlan, runner: Runner) -> Iterator[Draws]:
    """Draws for the caller to fill with a pass. There is another only if the last one kept too few."""
    required = None
    while True:
        yield (found := Draws(plan, required, _STORED_SLACK if runner.state.saved else 1.0))
        if (required := found.shortfall()) is None:
            return
        runner.progress.note("Reading some data again to complete the sample.")


def share_out(size: int, mass: ndarray) -> ndarray:
    """Whole numbers near size x mass that add up to size, with draws for every stratum that has mass.

    Each gets two where that takes at most half of the draws, so that its variance can be estimated.
    """
    occupied = mass > 0
    counts = occupied * (2 if size >= 4 * np.count_nonzero(occupied) else 1)
    wanted = np.maximum(size * mass - counts, 0)
    left = size - counts.sum()
    if left > 0:
        wanted *= left / wanted.sum()
        counts += wanted.astype(np.int64)
        largest = np.argsort(-(wanted % 1 + occupied), kind="stable")
        counts[largest[: size - counts.sum()]] += 1
    return counts


def count_certainty_units_once(sample: Sample) -> Sample:
    """A certainty unit stands for itself exactly, so a draw that hits it stands for nothing."""
    certain = sample.stratum == CERTAINTY
    identifiers = sample.identifiers
    repeated = ~certain & pc.is_in(identifiers, pa.array(identifiers[certain])).to_numpy(zero_copy_only=False)
    return replace(sample, weight=np.where(repeated, 0.0, sample.weight))
