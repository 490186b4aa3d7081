"""Pass one: every model's exact moments, and every row's scores, stratum and draws, from one read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import NO_FORMS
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
    limits: ndarray  # within which its Hessian is multiplied out in single precision
    score: Score | None
    extremes: Extremes | None = None
    strata: Strata | None = None  # one model at most has them

    def see(self, rows: Rows, terms_at: Callable[[Rows, ndarray], RowTerms]) -> "Seen":
        """All that depends on a row's columns comes from one sweep over them."""
        vectors = self.anchor.coefficients.reshape(-1, self.model.width)
        classes = len(vectors)
        if self.strata is not None:
            vectors = np.concatenate([vectors, self.strata.direction])
        precision = np.zeros((0, 0)) if self.extremes is None else self.extremes.precision[None]
        forms = NO_FORMS if self.score is None else self.score.forms
        linear, distance, quadratic = rows.matrix.per_row(vectors, precision, forms)
        terms = terms_at(rows, rows.with_offset(linear[:classes]))
        score = None if self.score is None else self.score(self.model, rows, terms, quadratic)
        return Seen(
            score if score is None or rows.weight is None else score * rows.weight,
            None if self.strata is None else self.strata.assign(linear[classes:], terms),
            None if self.extremes is None else self.extremes(distance[0], rows, terms),
        )


class Seen(NamedTuple):
    score: ndarray | None
    stratum: ndarray | None
    extremeness: ndarray | None


class Scan(Collector):
    """Score component 0 is uniform, and the models that have a score follow in order."""

    def __init__(self, scorings: Sequence[Scoring], draws: Draws) -> None:
        self._scorings, self.draws = scorings, draws
        self.moments = [MomentSums(each.model, each.anchor, each.needs, each.limits) for each in scorings]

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
            seen = scoring.see(scoring.model.encode(frame), sums.add_rows)
            if seen.score is not None:
                next(components)[:] = seen.score
            stratum = stratum if seen.stratum is None else seen.stratum
            if seen.extremeness is not None:
                extremeness = (
                    seen.extremeness if extremeness is None else np.maximum(extremeness, seen.extremeness)
                )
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
