"""What is known exactly of a model's loss: its expansion over each of a few groups of chunks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.model import Model
from streamsub.lazy import cached_property
from streamsub.objective.contributions import Anchor, WantedSums, contributions
from streamsub.objective.moments import Moments, MomentSums
from streamsub.objective.weighted_design import WeightedDesign


class Group(NamedTuple):
    moments: Moments
    anchors: tuple[ndarray, ...]  # the coefficients that its chunks were read at


class Reach(NamedTuple):
    """Every row but the certainty units has x'x precision below this, over the numeric columns."""

    squared_distance: float
    precision: ndarray  # of each dense column
    aside: float = 0.0  # how far from an anchor such a row may have been expanded, in its linear predictor

    def widths(self, model: Model) -> ndarray:
        """For each of the model's columns, the half-axis of that ellipsoid, or 0."""
        widths, known = np.zeros(model.width), self.precision > 0
        columns = np.array([block.columns[0] for block in model.layout.dense], np.intp)
        widths[columns[known]] = np.sqrt(self.squared_distance / self.precision[known])
        return widths


@dataclass(frozen=True, eq=False)
class Expansion:
    anchor: Anchor  # the latest
    groups: Mapping[int, Group]  # those that have rows
    group_of: ndarray  # by chunk
    eta: ndarray  # at which each row of the sample was expanded; NaN where it was excluded
    reach: Reach | None
    uniform: bool  # every row was expanded at the anchor, so the loss there is exact
    rereads: Sequence[tuple[Anchor, ndarray]] = ()  # in this job, each with its chunks

    @cached_property
    def total(self) -> Moments:
        return reduce(add, (each.moments.about(self.anchor.coefficients) for each in self.groups.values()))

    @property
    def read_at(self) -> Anchor:
        """The latest anchor as the sums were taken at it, with rows that are set aside pushed away."""
        return self.rereads[-1][0] if self.rereads else self.anchor

    @property
    def last_reading(self) -> ndarray:
        """For each group, the number of the further read that last took it, or 0."""
        found = np.zeros(self.group_of.max() + 1, np.intp)
        for number, (_, again) in enumerate(self.rereads, 1):
            found[self.group_of[again]] = number
        return found[list(self.groups)]

    def with_rows(self, design: WeightedDesign) -> "Expansion":
        """For a sample with further rows at its end, of groups that were last read at the anchor."""
        eta = expansion_points(design, self.read_at)
        eta[:, : self.eta.shape[1]] = self.eta
        return replace(self, eta=eta)

    def revised(
        self, sums: MomentSums, anchor: Anchor, design: WeightedDesign, chunk: ndarray
    ) -> "Expansion":
        """With some groups read again, at this anchor but for the push of rows that are set aside."""
        again = np.array(sorted(sums.group_of))
        group_of = self.group_of.copy()
        group_of[again] = [sums.group_of[each] for each in again]
        groups = {number: each for number, each in self.groups.items() if number not in self.group_of[again]}
        groups |= {number: Group(each, (anchor.coefficients,)) for number, each in sums.groups.items()}
        return replace(
            self,
            anchor=anchor,
            groups=dict(sorted(groups.items())),
            group_of=group_of,
            eta=np.where(np.isin(chunk, again), expansion_points(design, sums.anchor), self.eta),
            uniform=len(again) == len(group_of),
            rereads=(*self.rereads, (sums.anchor, again)),
        )


def expansion_points(design: WeightedDesign, anchor: Anchor) -> ndarray:
    return contributions(design.model, design.rows, anchor, WantedSums()).expanded_at
