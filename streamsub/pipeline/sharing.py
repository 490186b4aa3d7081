"""Models that are close to each other share one sweep: that of the model with the terms of them all.

A row may be expanded at any linear predictor. Expanded at the union's, it has the same loss, gradient and
curvature for every member, and so each member's sums are a part of the union's. The price is a larger
remainder, which the stopping rule judges like any other.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.compact import Square, congruent
from streamsub.design.formula import with_every_term
from streamsub.design.model import Model
from streamsub.design.recoding import recoding
from streamsub.errors import DataError
from streamsub.objective.contributions import Anchor, WantedSums, contributions
from streamsub.objective.expansion import Expansion, Group, Reach
from streamsub.objective.linear_algebra import TINY, Cholesky
from streamsub.objective.moments import Moments
from streamsub.sampling.pilot_fit import PilotFit
from streamsub.sampling.sizes import Sizes

_OF_THE_TOLERANCE = 0.5  # that sharing may use up, by the pilot's forecast. The rest is the anchor's.
# From so many models on, a shared scan and one more read take less time than a scan each. That holds up to a
# forecast of so many standard errors, within which one read is mostly enough.
_MANY_MODELS, _WITHIN_A_READ = 4, 2.0


class SharedSweep(NamedTuple):
    pilot: PilotFit  # of the model that is swept
    members: list[int]
    close: bool = True  # the members are, so that the errors in their AICs may cancel


def share_sweeps(
    models: Sequence[Model], fit: Callable[[Model], PilotFit], sizes: Sizes, tolerance: float
) -> list[SharedSweep]:
    """One for all, or one for each. `fit` gives a model its basis and its first estimate.

    Where some models differ plainly, the others mostly differ by more than a pilot shows. Sharing among those
    alone would then cost a further read to tell their AICs apart, and save little.
    """
    if len(models) > 1 and (union := _union(models)) is not None:
        pilot = fit(union)
        error = np.max([_forecast_error(pilot, each, sizes) for each in models])
        close = bool(error <= _OF_THE_TOLERANCE * tolerance)
        if close or (len(models) >= _MANY_MODELS and error <= _WITHIN_A_READ):
            return [SharedSweep(pilot, list(range(len(models))), close)]
    return [SharedSweep(fit(each), [number]) for number, each in enumerate(models)]


def _union(models: Sequence[Model]) -> Model | None:
    """None unless its sums hold theirs, and cost less."""
    levels = {key: found for each in models for key, found in each.levels.items()}
    try:
        union = Model.build(with_every_term([each.formula for each in models]), models[0].family, levels)
    except DataError:  # it has too many parameters
        return None
    cheaper = union.gram_bytes <= sum(each.gram_bytes for each in models)
    counted = all(set(each.cell_tables) <= set(union.cell_tables) for each in models)
    offsets = {frozenset(Counter(each.formula.offsets).items()) for each in models}
    return union if cheaper and counted and len(offsets) == 1 else None


def _forecast_error(union: PilotFit, model: Model, sizes: Sizes) -> float:
    """In standard errors, from the remainders of the pilot's rows. `choose_sizes` has the reasoning."""
    try:
        member = Member(union.model, model, union.hessian)
    except ValueError:  # the union's columns span the member's only in a way that `recoding` cannot write
        return np.inf
    nearest, shares = Anchor(member.change @ member.nearest(union.coefficients)), union.shares
    there = contributions(union.model, union.rows, nearest, WantedSums())
    remainders = there.gradient - shares.extrapolated(shares.move_to(there.eta)).gradient
    squares = [float((each**2).sum(axis=0) @ union.weight) for each in (remainders, there.gradient)]
    return float(np.sqrt(sizes.rows / sizes.sample * squares[0] / max(squares[1], TINY)))


class Member:
    """A model within a union, which has the given curvature."""

    def __init__(self, union: Model, model: Model, curvature: Square) -> None:
        self.union, self.model, self.curvature = union, model, curvature
        self.change = recoding(union, model)  # turns the member's coefficients into the union's

    @cached_property
    def _factors(self) -> tuple[Any, Cholesky]:
        from scipy.sparse.linalg import splu  # takes a tenth of a second to import

        return splu((self.change.T @ self.change).tocsc()), Cholesky(congruent(self.change.T, self.curvature))

    def nearest(self, coefficients: ndarray) -> ndarray:
        """The member's with about the same linear predictors. Where rows do not tell, they stay as they
        are."""
        plain, weighted = self._factors
        start = plain.solve(self.change.T @ coefficients)
        return start + weighted.solve(self.change.T @ (self.curvature @ (coefficients - self.change @ start)))

    def moments(self, union: Moments) -> Moments:
        return union.recoded(self.change, self.nearest(union.centre), self.model.gram_shape.compact)

    def expansion(self, union: Expansion) -> Expansion:
        """The member's part of the union's."""
        anchors = {id(anchor): anchor for each in union.groups.values() for anchor in each.anchors}
        nearest = {key: self.nearest(anchor) for key, anchor in anchors.items()}
        groups = {
            key: Group(self.moments(each.moments), tuple(nearest[id(x)] for x in each.anchors))
            for key, each in union.groups.items()
        }
        gaps = [self.change @ nearest[key] - anchor for key, anchor in anchors.items()]
        return replace(
            union,
            anchor=replace(union.anchor, coefficients=self.nearest(union.anchor.coefficients)),
            groups=groups,
            reach=union.reach and self._reach(union.reach, gaps),
        )

    def _reach(self, reach: Reach, gaps: Sequence[ndarray]) -> Reach:
        """`gaps` lie between where the rows were expanded and the member's anchors."""
        widths = reach.widths(self.union)
        aside = max(float(np.linalg.norm(gap.reshape(-1, len(widths)) * widths)) for gap in gaps)
        columns = [block.columns[0] for block in self.model.layout.dense]
        parts = abs(self.change[: len(widths)][:, columns].toarray()) * widths[:, None]
        # Columns that are mixtures of the union's are each bounded alone, and a box needs a larger ellipsoid.
        mixed = (np.count_nonzero(parts, axis=0) > 1).any() or (np.count_nonzero(parts, axis=1) > 1).any()
        own = np.linalg.norm(parts, axis=0) * (np.sqrt(len(columns)) if mixed else 1.0)
        return Reach(1.0, np.divide(1, own**2, out=np.zeros_like(own), where=own > 0), aside)
