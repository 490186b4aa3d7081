"""The scan: every model's exact moments, and every row's scores, stratum and draws, from one read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.matrix import NO_FORMS
from streamsub.design.model import Rows
from streamsub.execution.passes import Collector
from streamsub.objective.contributions import Contributions
from streamsub.objective.moments import MomentSums
from streamsub.sampling.certainty import Priority
from streamsub.sampling.draw import Draws
from streamsub.sampling.scores.base import Score
from streamsub.sampling.strata import Strata
from streamsub.sampling.streams import Uniform
from streamsub.sources.base import Chunk


class RowScores(NamedTuple):
    score: ndarray | None
    stratum: ndarray | None
    priorities: Sequence[ndarray]
    eta: Sequence[ndarray] = ()  # where each row was expanded, if the anchor does not tell
    whole: bool = False  # they are for every row of the batch, and 0 for those that are not used


class Scorer(Protocol):
    @property
    def row_bytes(self) -> float:
        """As a collector's."""

    def score(self, sums: MomentSums, frame: ModelFrame) -> RowScores:
        """Add the rows to the sums, and rank them."""


@dataclass(frozen=True)
class RowScorer:
    """How one model ranks a row at a fixed anchor."""

    rule: Score | None
    priority: Priority | None = None
    strata: Strata | None = None  # one model at most has them

    row_bytes = np.inf

    def score(self, sums: MomentSums, frame: ModelFrame) -> RowScores:
        return self.score_rows(sums, sums.model.encode(frame))

    def score_rows(self, sums: MomentSums, rows: Rows, shares: Contributions | None = None) -> RowScores:
        """All that depends on a row's columns comes from one sweep. Rows whose shares are given are not
        added."""
        vectors = sums.anchor.coefficients.reshape(-1, sums.model.width)
        predictors = len(vectors)
        if self.strata is not None:
            vectors = np.concatenate([vectors, self.strata.direction])
        precision = np.zeros((0, 0)) if self.priority is None else self.priority.precision
        forms = NO_FORMS if self.rule is None else self.rule.forms
        linear, distances, quadratic = rows.matrix.per_row(vectors, precision, forms)
        shares = shares or sums.add_rows(rows, rows.with_offset(linear[:predictors]))
        return RowScores(
            None if self.rule is None else rows.weighted(self.rule(sums.model, rows, shares, quadratic)),
            None if self.strata is None else self.strata.assign(linear[predictors:], shares),
            () if self.priority is None else self.priority(distances, rows, shares),
        )


class Scan(Collector):
    """Score component 0 is uniform, and the models that have a score follow in order."""

    def __init__(self, scorers: Sequence[Scorer], moments: Sequence[MomentSums], draws: Draws) -> None:
        self._scorers, self.moments, self.draws = scorers, moments, draws

    def identity(self) -> Any:
        plan = replace(self.draws.plan, least_mass=np.zeros(0), least_priority=())
        return "scan", plan, self._scorers, [sums.identity() for sums in self.moments]

    def spawn(self, index: int, chunk: Chunk) -> Self:
        moments = [sums.spawn(index, chunk) for sums in self.moments]
        return type(self)(self._scorers, moments, self.draws.spawn(chunk))

    def add(self, frame: ModelFrame) -> None:
        found = [scorer.score(sums, frame) for scorer, sums in zip(self._scorers, self.moments, strict=True)]
        kinds = zip(*(each.priorities for each in found if each.priorities), strict=True)
        used = frame.used if found[0].whole else None
        frame = frame if used is None else frame.using(None)
        self.draws.add(
            frame,
            [
                Uniform(used),
                *(each.score for each in found if each.score is not None),
            ],
            next((each.stratum for each in found if each.stratum is not None), None),
            [reduce(np.maximum, kind) for kind in kinds],
            [eta for each in found for eta in each.eta],
        )

    def summary(self) -> list[Any]:
        return [self.draws.summary(), [sums.summary() for sums in self.moments]]

    def accepts(self, summary: list[Any]) -> bool:
        return self.draws.accepts(summary[0])

    @property
    def row_bytes(self) -> float:
        return sum(each.row_bytes for each in self._scorers) + max(sums.row_bytes for sums in self.moments)

    @property
    def pooled_bytes(self) -> int:
        return sum(sums.pooled_bytes for sums in self.moments)

    def group(self, index: int) -> tuple[int | None, ...]:
        return tuple(sums.group(index) for sums in self.moments)

    def pool(self, earlier: list[Any], later: list[Any]) -> tuple[list[Any], list[Any]]:
        pooled = [sums.pool(*pair) for sums, *pair in zip(self.moments, earlier[1], later[1], strict=True)]
        return [earlier[0], [pair[0] for pair in pooled]], [later[0], [pair[1] for pair in pooled]]

    def merge(self, summary: list[Any], index: int) -> None:
        self.draws.merge(summary[0], index)
        for sums, moments in zip(self.moments, summary[1], strict=True):
            sums.merge(moments, index)
