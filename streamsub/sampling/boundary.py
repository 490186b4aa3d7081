"""Rows at the edge of a link's range, which a further read adds to the sample.

With a link such as the inverse, a few rows keep every mean valid. A fit of a sample that lacks them steps
over the edge however often the anchor moves.
"""

from typing import Any, Self

import numpy as np

from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model
from streamsub.design.taken import concatenate
from streamsub.execution.passes import Collector
from streamsub.objective.contributions import Anchor, WantedSums, contributions
from streamsub.objective.variance import CERTAINTY
from streamsub.sampling.pool import Picks, Pool
from streamsub.sampling.rows import Sample
from streamsub.sources.base import Chunk

_ROWS = 2000  # a small part of any sample, and many for each parameter of a usual model


class BoundaryRows(Collector):
    """The rows furthest past the edge at an anchor, and after them those with the most curvature."""

    def __init__(self, model: Model, anchor: Anchor) -> None:
        self._model, self._anchor = model, anchor
        self._pool = Pool(np.full(1, np.inf), np.full(1, _ROWS), prefetch=True)

    def identity(self) -> Any:
        model = self._model
        return "boundary", model.formula.text, model.levels, model.basis, self._anchor

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._model, self._anchor)

    def add(self, frame: ModelFrame) -> None:
        shares = contributions(self._model, self._model.encode(frame), self._anchor, WantedSums())
        rank = 1 / np.abs(shares.curvature[0])
        if shares.excluded is not None:
            rank = np.where(shares.excluded, -np.abs(shares.eta[0]), rank)
        rows = self._pool.earliest(0, rank)
        self._pool.add(frame, np.zeros(len(rows), np.int64), rank[rows], rows, ())

    def summary(self) -> Picks | None:
        return self._pool.picks()

    def merge(self, summary: Picks | None, index: int) -> None:
        self._pool.merge(summary, index)

    def sample(self) -> Sample | None:
        """As certainty units."""
        if (picks := self._pool.picks()) is None:
            return None
        ones = np.ones(len(picks))
        return Sample(
            concatenate([picks.table]), picks.chunk, picks.row, ones, ones, np.full(len(picks), CERTAINTY)
        )
