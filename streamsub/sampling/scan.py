"""Pass one: every model's exact moments, and every row's scores, stratum and draws, from one read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy import ndarray

from streamsub.design.model import Model, Rows
from streamsub.design.screen import Frame
from streamsub.execution.passes import Collector
from streamsub.sampling.draw import DrawPlan, Draws
from streamsub.sampling.extremes import Extremes
from streamsub.sampling.moments import Anchor, MomentSums, Needs, RowTerms
from streamsub.sampling.scores.base import Score
from streamsub.sampling.strata import Strata
from streamsub.sources.base import Chunk


@dataclass(frozen=True)
class Scoring:
    """How one model sees a row."""

    model: Model
    anchor: Anchor
    needs: Needs
    score: Score | None
    extremes: Extremes | None = None
    strata: Strata | None = None  # one model at most has them


class Scan(Collector):
    """Score component 0 is uniform, and the models that have a score follow in order."""

    def __init__(self, scorings: Sequence[Scoring], draws: Draws) -> None:
        self._scorings, self.draws = scorings, draws
        self.moments = [MomentSums(each.model, each.anchor, each.needs) for each in scorings]

    def identity(self) -> Any:
        plan: DrawPlan = replace(self.draws.plan, least_mass=np.zeros(0))
        rules = [(each.score, each.extremes, each.strata) for each in self._scorings]
        return "scan", plan, rules, [sums.identity() for sums in self.moments]

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._scorings, self.draws.spawn(chunk))

    def add(self, frame: Frame) -> None:
        scores = np.empty((len(self.draws.plan.shares), len(frame)))
        scores[0] = 1.0
        components = iter(scores[1:])
        stratum: ndarray | None = None
        extremeness: ndarray | None = None
        for scoring, sums in zip(self._scorings, self.moments, strict=True):
            rows: Rows = scoring.model.encode(frame)
            terms: RowTerms = sums.add_rows(rows)
            if scoring.score is not None:
                next(components)[:] = scoring.score(scoring.model, rows, terms)
            if scoring.strata is not None:
                stratum = scoring.strata.assign(rows, terms)
            if scoring.extremes is not None:
                own = scoring.extremes(rows, terms)
                extremeness = own if extremeness is None else np.maximum(extremeness, own)
        self.draws.add(
            frame, scores, np.zeros(len(frame), np.uint32) if stratum is None else stratum, extremeness
        )

    def summary(self) -> list[Any]:
        return [self.draws.summary(), [sums.summary() for sums in self.moments]]

    def accepts(self, summary: list[Any]) -> bool:
        return self.draws.accepts(summary[0])

    def merge(self, summary: list[Any], index: int) -> None:
        self.draws.merge(summary[0], index)
        for sums, moments in zip(self.moments, summary[1], strict=True):
            sums.merge(moments, index)
