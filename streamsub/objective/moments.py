"""The sums over rows that describe the loss around one set of coefficients."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np
from numpy import ndarray

from streamsub.design.compact import Compact, Square, congruent
from streamsub.design.frame import ModelFrame
from streamsub.design.matrix import NO_LIMITS
from streamsub.design.model import Model, Rows
from streamsub.execution.passes import Collector
from streamsub.execution.records import storable
from streamsub.families.base import pairs
from streamsub.kernels import sweep as kernel
from streamsub.objective.contributions import (
    HESSIAN,
    Anchor,
    Contributions,
    Information,
    WantedSums,
    contributions,
)
from streamsub.objective.sweep import Sweep, Swept, plan_of
from streamsub.sources.base import Chunk

storable(Compact)

# The loss, half the sum of curvature times squared move, and the Pearson statistic.
_POLYNOMIALS = _LOSS, _MOVE, _PEARSON = range(3)


@storable
@dataclass(frozen=True)
class Moments:
    """Sums over some rows of their expansions, as polynomials in the coefficients about a centre."""

    centre: ndarray
    grams: dict[str, Square]
    # The value and the gradient of each of _POLYNOMIALS. All but Pearson's have the Hessian.
    values: ndarray
    gradients: ndarray
    excluded: int = 0
    weight: float = 0.0
    constant: float = 0.0  # of the log-likelihood
    # Two responses that differ, if any do.
    lowest: float = np.inf
    highest: float = -np.inf

    @property
    def loss(self) -> float:
        return float(self.values[_LOSS])

    @property
    def gradient(self) -> ndarray:
        return self.gradients[_LOSS]

    @property
    def pearson(self) -> float:
        return float(self.values[_PEARSON])

    @property
    def moved(self) -> tuple[float, ndarray]:
        """The sums of c m² and of c m x, for each row's curvature c and its move m from where it was
        expanded to the centre."""
        return 2 * float(self.values[_MOVE]), self.gradients[_MOVE]

    @property
    def hessian(self) -> Square:
        return self.grams[HESSIAN]

    @property
    def information(self) -> Square:
        """The expected Hessian where it was summed, and otherwise the observed one."""
        return self.grams.get(Information.name, self.grams[HESSIAN])

    def about(self, centre: ndarray) -> "Moments":
        if not (step := centre - self.centre).any():
            return self
        bends = np.outer(np.array(_POLYNOMIALS) != _PEARSON, self.hessian @ step)
        values = self.values + (self.gradients + 0.5 * bends) @ step
        return replace(self, centre=centre, values=values, gradients=self.gradients + bends)

    def recoded(self, change: Any, centre: ndarray, compact: bool) -> "Moments":
        """In other columns, whose coefficients `change` turns into these, and about a centre in them."""
        near = self.about(change @ centre)
        grams = {name: congruent(change.T, gram) for name, gram in self.grams.items()}
        grams = {
            name: Compact.of(getattr(gram, "sparse", gram)) if compact else np.asarray(gram)
            for name, gram in grams.items()
        }
        return replace(near, centre=centre, grams=grams, gradients=near.gradients @ change)

    def __add__(self, other: "Moments") -> "Moments":
        """About the second one's centre."""
        own = self.about(other.centre)
        return Moments(
            other.centre,
            {name: gram + other.grams[name] for name, gram in own.grams.items()},
            own.values + other.values,
            own.gradients + other.gradients,
            own.excluded + other.excluded,
            own.weight + other.weight,
            own.constant + other.constant,
            min(own.lowest, other.lowest),
            max(own.highest, other.highest),
        )


def assemble(blocks: Any, predictors: int) -> Square:
    """The full matrix over all linear predictors, from its packed blocks."""
    if predictors == 1:
        return blocks[0]
    width = blocks.shape[1]
    whole = np.empty((predictors, width, predictors, width))
    for block, (first, second) in zip(blocks, pairs(predictors), strict=True):
        whole[first, :, second, :] = whole[second, :, first, :] = block
    return whole.reshape(predictors * width, predictors * width)


class MomentSums(Collector):
    """The exact moments of one model about one anchor, for each group of chunks."""

    def __init__(
        self,
        model: Model,
        anchor: Anchor,
        wanted: WantedSums,
        group_of: Mapping[int, int] | None = None,
        limits: ndarray = NO_LIMITS,
    ) -> None:
        """Chunks that have no group are left out; by default all are in one. `limits` come from
        `single_precision_limits`."""
        self.model, self.anchor, self.wanted, self._limits = model, anchor, wanted, limits
        self.group_of = defaultdict(int) if group_of is None else group_of
        self._grouped = group_of is not None
        self.groups: dict[int, Moments] = {}
        self._halves: ndarray | None = None  # a chunk's Gram sums, as the kernel adds them up

    def identity(self) -> Any:
        model = self.model
        return (
            "moments",
            model.formula.text,
            model.family,
            model.levels,
            model.basis,
            self.anchor,
            self.wanted,
            self._limits,
        )

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self.model, self.anchor, self.wanted, None, self._limits)

    def add(self, frame: ModelFrame) -> None:
        self.add_swept(frame, self.sweep(frame)())

    def sweep(self, frame: ModelFrame) -> Sweep:
        return Sweep(self.model, frame, self.anchor, self.wanted, self._limits)

    def add_swept(self, frame: ModelFrame, swept: Swept) -> None:
        model, size, totals = self.model, self.model.family.predictors, swept.totals
        frame.counts[id(model)] = swept.counts
        if self._halves is None:
            self._halves = swept.halves
        else:
            self._halves += swept.halves
        vectors, gradients = (
            swept.gradients[:, : model.width],
            np.zeros((len(_POLYNOMIALS), model.parameters)),
        )
        gradients[_LOSS], vectors = vectors[:size].ravel(), vectors[size:]
        if swept.plan.terms.places[kernel.PEARSON] >= 0:
            gradients[_PEARSON], vectors = vectors[0], vectors[1:]
        if len(vectors):
            gradients[_MOVE] = vectors.ravel()
        batch = Moments(
            self.anchor.coefficients,
            {},
            np.array([swept.total(), swept.total(kernel.MOVE), swept.total(kernel.PEARSON)]),
            gradients,
            int(totals[kernel.EXCLUDED]),
            swept.total(kernel.CASE_WEIGHT),
            self._constant(frame),
            float(totals[kernel.LOWEST]),
            float(totals[kernel.HIGHEST]),
        )
        self.merge(batch, 0)

    def _constant(self, frame: ModelFrame) -> float:
        """Of the likelihood."""
        model, response = self.model, self.model.formula.response
        if response is None or response.categorical:
            return 0.0
        if counted := model.counted_response(frame):
            return model.family.likelihood_constant(*counted, True)
        return model.family.likelihood_constant(model.response(frame), frame.weight, self.wanted.frequency)

    def add_rows(self, rows: Rows, eta: ndarray | None = None) -> Contributions:
        """For a caller that needs each row's shares. `eta` is the linear predictor at the anchor, if
        known."""
        shares, sums = contributions(self.model, rows, self.anchor, self.wanted, eta), {}
        if shares.pearson is not None and shares.pearson_gradient is not None:
            sums[_PEARSON] = shares.pearson, shares.pearson_gradient
        sums[_LOSS] = shares.loss, shares.gradient
        weights, vectors = (
            _stacked(list(shares.grams.values())),
            _stacked([each[1] for each in sums.values()]),
        )
        if self._halves is None:
            self._halves = rows.matrix.shape.zeros(len(weights))
        values, gradients = np.zeros(len(_POLYNOMIALS)), np.zeros((len(_POLYNOMIALS), self.model.parameters))
        values[list(sums)] = [each[0].sum() for each in sums.values()]
        gradients[list(sums)] = rows.matrix.add_sums(vectors, weights, self._halves, self._limits).reshape(
            len(sums), -1
        )
        varied = self.groups and self.total.lowest < self.total.highest
        batch = Moments(
            self.anchor.coefficients,
            {},
            values,
            gradients,
            0 if shares.excluded is None else int(shares.excluded.sum()),
            float(len(rows.y) if rows.weight is None else rows.weight.sum()),
            self.model.family.likelihood_constant(rows.y, rows.weight, self.wanted.frequency),
            *(() if varied else (rows.y.min(), rows.y.max())),
        )
        self.merge(batch, 0)
        return shares

    def summary(self) -> Moments | None:
        if self._halves is None:
            return None
        names = [HESSIAN, *(gram.name for gram in self.wanted.grams)]
        blocks, predictors = np.split(self._halves, len(names)), self.model.family.predictors
        grams = [assemble(self.model.gram_shape.completed(each), predictors) for each in blocks]
        return replace(self.total, grams=dict(zip(names, grams, strict=True)))

    def merge(self, summary: Moments | None, index: int) -> None:
        if summary is not None:
            with contextlib.suppress(KeyError):
                group = self.group_of[index]
                self.groups[group] = self.groups[group] + summary if group in self.groups else summary

    @property
    def row_bytes(self) -> float:
        """The likelihood's constant may take a copy of the response."""
        return 8 if plan_of(self.model, self.wanted, False).terms.compiled else np.inf

    @property
    def pooled_bytes(self) -> int:
        return self.model.gram_bytes * (1 + len(self.wanted.grams))

    def group(self, index: int) -> int | None:
        return self.group_of.get(index) if self._grouped else 0

    def pool(self, earlier: Moments | None, later: Moments | None) -> tuple[None, Moments | None]:
        return None, earlier + later if earlier and later else earlier or later

    @property
    def total(self) -> Moments:
        return reduce(add, self.groups.values())


def _stacked(arrays: list[ndarray]) -> ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def moments_of(model: Model, rows: Rows, anchor: Anchor, wanted: WantedSums) -> Moments:
    """The moments of rows that are in memory."""
    sums = MomentSums(model, anchor, wanted)
    sums.add_rows(rows)
    return sums.summary() or sums.total
