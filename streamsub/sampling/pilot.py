"""The rows of the pilot, and what a fit on them tells the scan."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import NO_LIMITS
from streamsub.design.model import Model, Rows
from streamsub.design.screen import Frame
from streamsub.execution.passes import Collector, Runner, Tally, Visit
from streamsub.sampling.draw import Drawn, DrawPlan, Draws
from streamsub.sampling.moments import Anchor, RowTerms
from streamsub.sampling.rows import Gather, Sample
from streamsub.sources.base import Chunk, Source

# Each slice costs the decoding of a whole page of every column, however few rows it has. More slices
# follow sorted or drifting data better, so there are as many as cost a few percent of a read.
_FEWEST_SLICES, _MOST_SLICES = 16, 512
_ROWS_A_SLICE = 2_000_000
_LONGEST_SLICE = 32_768
_WELL_CONDITIONED = 1000
_ORDINARY = 50  # times the usual size


@dataclass(frozen=True)
class PilotFit:
    model: Model
    rows: Rows
    weight: ndarray  # adds up to about the rows of the data
    anchor: Anchor
    terms: RowTerms  # of the pilot's rows at the anchor
    inverse: ndarray  # of the Hessian, on the scale of the whole data
    typical: ndarray  # the usual square of each padded internal column


def single_precision_limits(pilot: PilotFit) -> ndarray:
    """Limits on columns and curvatures, for a model whose Hessian can bear float32 products.

    Each entry is then off by about 1e-7 of its size, and a step of 100 standard errors by at most 0.01 at
    this condition number. Outliers and levels keep double precision: their sums must cancel against the
    sample's where a fit moves far.
    """
    model, position = pilot.model, pilot.rows.matrix.position
    if model.layout.coded or model.family.quadratic:
        return NO_LIMITS
    sizes = np.sqrt(np.append(pilot.typical[: model.width], 1.0)[position.clip(max=model.width)])
    sizes = np.append(sizes, np.abs(pilot.terms.curvature[0]).mean())
    errors = np.sqrt(pilot.inverse.diagonal())
    if not (1e-6 < sizes.min() <= sizes.max() < 1e9 and np.isfinite(errors).all()):
        return NO_LIMITS
    extremes = np.linalg.eigvalsh(pilot.inverse / errors / errors[:, None])[[0, -1]]
    return _ORDINARY * sizes if extremes[1] < _WELL_CONDITIONED * extremes[0] else NO_LIMITS


def slices(source: Source, rows: int, seed: int) -> list[Visit]:
    """The heads of chunks spread evenly over the data, with about so many rows in all."""
    sizes = np.array([chunk.rows for chunk in source.chunks])
    wanted = int(np.clip(sizes.sum() // _ROWS_A_SLICE, _FEWEST_SLICES, _MOST_SLICES))
    if source.format == "zarr":
        # Here a slice costs the decoding of its whole chunk.
        wanted = min(wanted, max(4, len(sizes) // 10))
    length = min(max(1, rows // wanted), _LONGEST_SLICE, int(sizes @ sizes / sizes.sum()))
    count = -(-rows // length)
    points = (np.arange(count) + np.random.default_rng(seed).random()) * (sizes.sum() / count)
    chunks, hits = np.unique(np.searchsorted(np.cumsum(sizes), points, side="right"), return_counts=True)
    return [
        Visit(int(chunk), int(times * -(-rows // count))) for chunk, times in zip(chunks, hits, strict=True)
    ]


def sliced_pilot(runner: Runner, size: int, seed: int) -> Sample | None:
    """A cheap pilot that is not a random sample. None if it found no usable row."""
    gather = Gather()
    tally = runner.run("pilot", [gather], slices(runner.source, size, seed))
    sample = gather.sample()
    return sample and sample.scaled(sum(chunk.rows for chunk in runner.source.chunks) / tally.read)


class RandomPilot(Collector):
    """Uniform draws or, given a model, draws that give each class of its response the same probability."""

    def __init__(self, draws: Draws, balance: Model | None) -> None:
        self.draws, self._balance = draws, balance

    def identity(self) -> Any:
        plan = self.draws.plan
        return (
            "pilot",
            plan.stream,
            plan.size,
            plan.prefetch,
            self._balance and self._balance.classes,
            len(plan.shares),
        )

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self.draws.spawn(chunk), self._balance)

    def add(self, frame: Frame) -> None:
        scores = np.ones((1, len(frame))) if self._balance is None else class_shares(self._balance, frame)
        self.draws.add(frame, scores, np.zeros(len(frame), np.uint32))

    def summary(self) -> Drawn:
        return self.draws.summary()

    def accepts(self, summary: Drawn) -> bool:
        return self.draws.accepts(summary)

    def merge(self, summary: Drawn, index: int) -> None:
        self.draws.merge(summary, index)


def class_shares(model: Model, frame: Frame) -> ndarray:
    """How much of each row belongs to each class, as (classes, rows)."""
    y = model.response(frame)
    if model.family.width == 1:
        return np.stack([1 - y, y])
    return (y == np.arange(model.family.width + 1)[:, None]).astype(np.float64)


def random_pilot(
    runner: Runner, size: int, seed: int, balance: Model | None, prefetch: bool
) -> tuple[Sample | None, Tally]:
    """A true random sample, which costs a read. None if the data has no usable row."""
    classes = 1 if balance is None else balance.family.width + 1
    plan = DrawPlan((seed, "pilot"), size, np.full(classes, 1 / classes), 1, np.zeros(classes), prefetch)
    required = None
    while True:
        pilot = RandomPilot(Draws(plan, required, 2.0 if runner.state.saved else 1.0), balance)
        tally = runner.run("pilot", [pilot])
        if not tally.used:
            return None, tally
        if (required := pilot.draws.shortfall()) is None:
            return pilot.draws.sample(runner), tally
