"""How the chunks were read, so that a later run finds their stored sums and reads only the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from numpy import ndarray

from streamsub.design.basis import Basis
from streamsub.design.layout import Levels
from streamsub.design.model import Model
from streamsub.execution.records import storable
from streamsub.objective.contributions import Anchor


@storable
@dataclass(frozen=True)
class Coding:
    """What makes a formula's columns. Sums keep the coding that they were taken in."""

    levels: Levels
    shifts: ndarray
    whitening: ndarray | None

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(model.levels, model.basis.shifts, model.basis.whitening)

    def on(self, model: Model) -> Model:
        if self.levels is model.levels and self.shifts is model.basis.shifts:
            return model
        if self.levels != model.levels:
            model = Model.build(model.formula, model.family, self.levels)
        return replace(model, basis=Basis(self.shifts, self.whitening))


@storable
@dataclass(frozen=True)
class Wave:
    """Chunks that were scanned together, with each model's coding and scorer."""

    chunks: Sequence[str]  # as `Runner.label` names them
    codings: Sequence[Coding]
    scorers: Sequence[Any]


@storable
@dataclass(frozen=True)
class Revision:
    """Chunks whose sums for one model were taken again."""

    chunks: Sequence[str]
    model: int
    coding: Coding
    anchor: Anchor


@storable
@dataclass(frozen=True)
class History:
    waves: Sequence[Wave] = ()
    revisions: Sequence[Revision] = ()  # the later ones stand
    candidates: Sequence[Revision] = ()  # anchors for sub-models, at which every chunk is summed
