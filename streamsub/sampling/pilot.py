"""The rows of the pilot."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model
from streamsub.design.values import Coded
from streamsub.execution.passes import Collector, Runner, Tally, Visit
from streamsub.sampling.draw import Drawn, DrawPlan, Draws, enough_draws
from streamsub.sampling.rows import Gather, Sample
from streamsub.sampling.streams import Uniform
from streamsub.sources.base import Chunk, Source

# Each slice costs the decoding of a whole page of every column, however few rows it has. More slices
# follow sorted or drifting data better, so there are as many as cost a few percent of a read.
_FEWEST_SLICES, _MOST_SLICES = 16, 512
_ROWS_A_SLICE = 2_000_000
# Where slices differ, a pilot is worth about as much as it has slices, and more cost less than a further
# read.
_SLICES_THAT_DIFFER = 96
_FIRST_SLICES = 4  # are enough to show that for most sorted data
_DESIGN_EFFECT = 4  # chance gives 16 slices of shuffled rows as much less than once in a million times
_ROWS_FOR_A_MEDIAN = 1000  # any point near the middle will do
_LONGEST_SLICE = 32_768  # about a page, beyond which another slice costs no more than a longer one
# Where a slice costs its whole chunk: a tenth of the chunks, but enough to see some of the drift.
_CHUNKS_A_COSTLY_SLICE, _FEWEST_COSTLY_SLICES = 10, 4
# Slices will not do if the filter leaves under this share of their rows, or a class has so few.
_FEWEST_USABLE_SHARE = 0.1
_FEWEST_OF_A_CLASS, _ROWS_FOR_EACH_OF_A_CLASS = 10, 50
_ROWS_OF_MOST_CLASSES = 4096  # mostly have enough of each, and save a look at the others


@dataclass(frozen=True)
class PilotDesign:
    sliced: bool  # it need not be random, and is only where slices will not do
    balanced: bool  # a random one gives each class the same probability

    def take(self, runner: Runner, model: Model, size: int, seed: int, prefetch: bool) -> Sample | None:
        """None if no row is usable."""
        if self.sliced:
            sliced = _sliced_pilot(runner, size, seed)
            if (lack := _lack(runner, model, sliced, size)) is None:
                return sliced
            runner.progress.note(
                f"Reading once more for a random pilot: the first rows of the chunks have {lack}."
            )
        classes = model.family.predictors + 1 if self.balanced else 1
        plan = DrawPlan((seed, "pilot"), size, np.full(classes, 1 / classes), 1, np.zeros(classes), prefetch)
        for draws in enough_draws(plan, runner):
            if not runner.run("pilot", [RandomPilot(draws, model if self.balanced else None)]).used:
                return None
        return draws.sample(runner)


def _lack(runner: Runner, model: Model, pilot: Sample | None, size: int) -> str | None:
    if pilot is None or len(pilot) < _FEWEST_USABLE_SHARE * min(size, runner.rows):
        return "too few usable rows"
    if model.family.has_classes:
        frames = map(runner.row_filter.frame, (pilot.table.slice(0, _ROWS_OF_MOST_CLASSES), pilot.table))
        fewest = min(_FEWEST_OF_A_CLASS, size / _ROWS_FOR_EACH_OF_A_CLASS)
        if all(class_shares(model, each).sum(axis=1).min() < fewest for each in frames):
            return "too few rows of a class"
    return None


def _slices_differ(runner: Runner, pilot: Sample) -> bool:
    """Whether the data is sorted or drifts: some variable is above its median in some slices far more often
    than in others. Pearson's statistic over its degrees of freedom is the design effect."""
    frame, starts = runner.row_filter.frame(pilot.table), np.flatnonzero(np.diff(pilot.chunk, prepend=-1))
    sizes = np.diff(starts, append=len(pilot))
    for variable in (output for each in runner.row_filter.variables for output in each.outputs):
        values = frame.values[variable.key]
        if isinstance(values, Coded):  # in the order of the levels, since that of the codes is by chance
            order = sorted(range(len(values.labels)), key=values.labels.__getitem__)
            values = np.argsort(order).take(values.codes)
        median = np.median(values[:: max(1, len(values) // _ROWS_FOR_A_MEDIAN)])
        above = beyond if (beyond := values > median).any() else values >= median
        found = np.add.reduceat(above, starts, dtype=np.intp)
        share = found.sum() / len(pilot)
        if np.sum((found - share * sizes) ** 2 / sizes) > _DESIGN_EFFECT * share * (1 - share) * len(sizes):
            return True
    return False


def slices(source: Source, rows: int, seed: int, fewest: int = _FEWEST_SLICES) -> list[Visit]:
    """The heads of chunks spread evenly over the data, with about so many rows in all."""
    sizes = np.array([chunk.rows for chunk in source.chunks])
    wanted = int(np.clip(sizes.sum() // _ROWS_A_SLICE, fewest, _MOST_SLICES))
    if not source.cheap_slices:
        wanted = min(wanted, max(_FEWEST_COSTLY_SLICES, len(sizes) // _CHUNKS_A_COSTLY_SLICE))
    length = min(max(1, rows // wanted), _LONGEST_SLICE, int(sizes @ sizes / sizes.sum()))
    count = -(-rows // length)
    points = (np.arange(count) + np.random.default_rng(seed).random()) * (sizes.sum() / count)
    chunks, hits = np.unique(np.searchsorted(np.cumsum(sizes), points, side="right"), return_counts=True)
    return [
        Visit(int(chunk), int(times * -(-rows // count))) for chunk, times in zip(chunks, hits, strict=True)
    ]


def _sliced_pilot(runner: Runner, size: int, seed: int) -> Sample | None:
    """A cheap pilot that is not a random sample. None if it found no usable row."""
    visits, more = (slices(runner.source, size, seed, each) for each in (_FEWEST_SLICES, _SLICES_THAT_DIFFER))
    if more == visits or not runner.source.cheap_slices:
        return _read_slices(runner, visits, Gather(), Tally())
    gather, tally, first = Gather(), Tally(), visits[:: max(1, len(visits) // _FIRST_SLICES)]
    for own in (first, [each for each in visits if each not in first]):
        sample = _read_slices(runner, own, gather, tally)
        if sample is not None and _slices_differ(runner, sample):
            return _read_slices(runner, more, Gather(), Tally())
    return sample


def _read_slices(runner: Runner, visits: list[Visit], gather: Gather, tally: Tally) -> Sample | None:
    """With those that have been gathered before."""
    tally.add(runner.run("pilot", [gather], visits))
    sample = gather.sample()
    return sample and sample.scaled(runner.rows / tally.read)


class RandomPilot(Collector):
    """Uniform draws or, given a model, draws that give each class of its response the same probability."""

    def __init__(self, draws: Draws, balance: Model | None) -> None:
        self.draws, self._balance = draws, balance

    def identity(self) -> Any:
        plan = self.draws.plan
        return "pilot", plan, self._balance and self._balance.classes

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self.draws.spawn(chunk), self._balance)

    def add(self, frame: ModelFrame) -> None:
        scores = [Uniform()] if self._balance is None else list(class_shares(self._balance, frame))
        self.draws.add(frame, scores, None)

    def summary(self) -> Drawn:
        return self.draws.summary()

    def accepts(self, summary: Drawn) -> bool:
        return self.draws.accepts(summary)

    def merge(self, summary: Drawn, index: int) -> None:
        self.draws.merge(summary, index)


def class_shares(model: Model, frame: ModelFrame) -> ndarray:
    """How much of each row belongs to each class, as (classes, rows)."""
    y = model.response(frame)
    return model.family.observed(y) if model.family.multinomial else np.stack([1 - y, y])
