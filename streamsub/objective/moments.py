"""The sums over rows that describe the loss around one set of coefficients."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy import ndarray

from streamsub.design.compact import Compact, Square, congruent
from streamsub.design.matrix import NO_LIMITS
from streamsub.design.model import Model, Rows
from streamsub.design.row_filter import ModelFrame
from streamsub.execution.passes import Collector
from streamsub.execution.records import storable
from streamsub.families.base import Family, Losses, apply, pairs
from streamsub.sources.base import Chunk

storable(Compact)

HESSIAN = "hessian"  # the Gram sum that every scan takes
# The loss, half the sum of curvature times squared move, and the Pearson statistic.
_POLYNOMIALS = _LOSS, _MOVE, _PEARSON = range(3)
_LARGEST_LOSS = 1e300  # leaves room to add rows up


@storable
@dataclass(frozen=True)
class Anchor:
    """Internal coefficients, class by class, around which the loss is expanded.

    A row whose loss there is above the cap, or not defined, would swamp the sums. It is excluded from
    them, and the sample must hold it as a certainty unit.
    """

    coefficients: ndarray
    cap: float = np.inf


class Gram(Protocol):
    """A named sum over rows of w x x', such as a covariance needs. A picklable dataclass."""

    name: ClassVar[str]

    def weights(self, family: Family, rows: Rows, eta: ndarray, losses: Losses) -> ndarray:
        """Each row's w, packed like a curvature. The losses lack the case weights, and w must have them."""


@dataclass(frozen=True)
class Information:
    """The expected Hessian, which differs from the observed one unless the link is canonical."""

    name: ClassVar[str] = "information"

    def weights(self, family: Family, rows: Rows, eta: ndarray, losses: Losses) -> ndarray:
        return rows.weighted(family.information(eta, losses))


@dataclass(frozen=True)
class WantedSums:
    """What a scan adds up beyond the loss, its gradient and its Hessian."""

    grams: tuple[Gram, ...] = ()
    pearson: bool = False
    frequency: bool = False  # case weights count identical rows, which changes the likelihood's constant


class Contributions(NamedTuple):
    """Each row's share of the sums. All but `eta` and `unweighted` include the case weights."""

    eta: ndarray
    unweighted: Losses
    loss: ndarray
    gradient: ndarray  # in the linear predictors
    grams: dict[str, ndarray]  # each Gram sum's row weights
    pearson: ndarray | None
    pearson_gradient: ndarray | None
    excluded: ndarray | None

    @property
    def curvature(self) -> ndarray:
        return self.grams[HESSIAN]

    @property
    def expanded_at(self) -> ndarray:
        return self.eta if self.excluded is None else np.where(self.excluded, np.nan, self.eta)

    def move_to(self, eta: ndarray) -> ndarray:
        return eta - self.eta if self.excluded is None else np.where(self.excluded, 0.0, eta - self.eta)

    def extrapolated(self, move: ndarray) -> "Contributions":
        """The expansions' values after a move: to second order for the loss, and to first for Pearson's."""
        bend, pearson = apply(self.curvature, move), self.pearson
        if pearson is not None and self.pearson_gradient is not None:
            pearson = pearson + (self.pearson_gradient * move).sum(axis=0)
        loss = self.loss + ((self.gradient + 0.5 * bend) * move).sum(axis=0)
        return self._replace(loss=loss, gradient=self.gradient + bend, pearson=pearson)


def contributions(
    model: Model, rows: Rows, anchor: Anchor, wanted: WantedSums, eta: ndarray | None = None
) -> Contributions:
    """`eta` is where to expand each row, if that is known or is not at the anchor. NaN excludes the row."""
    family, cap = model.family, min(anchor.cap, _LARGEST_LOSS)
    eta = rows.predictor(anchor.coefficients) if eta is None else eta
    losses = family.losses(eta, rows.y)
    grams = {gram.name: gram.weights(family, rows, eta, losses) for gram in wanted.grams}
    pearson = slope = excluded = None
    if wanted.pearson and not family.pearson_is_deviance:
        pearson = family.pearson(eta, rows.y, losses)
        pearson, slope = rows.weighted(pearson), rows.weighted(family.pearson_gradient(eta, losses, pearson))
    if not (losses.loss.max() <= cap and np.isfinite(losses.curvature[0].sum())):
        excluded = ~((losses.loss <= cap) & np.isfinite(losses.curvature.sum(axis=0)))
        for values in (*losses, *grams.values(), pearson, slope):
            if values is not None:
                values[..., excluded] = 0.0
    loss, gradient, curvature = map(rows.weighted, losses)
    return Contributions(eta, losses, loss, gradient, {HESSIAN: curvature, **grams}, pearson, slope, excluded)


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
        self.groups: dict[int, Moments] = {}
        self._halves: ndarray | None = None  # a chunk's Gram sums, as the kernel adds them up

    def identity(self) -> Any:
        model = self.model
        return (
            "moments",
            model.formula.text,
            model.levels,
            model.basis,
            self.anchor,
            self.wanted,
            self._limits,
        )

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self.model, self.anchor, self.wanted, None, self._limits)

    def add(self, frame: ModelFrame) -> None:
        self.add_rows(self.model.encode(frame))

    def add_rows(
        self, rows: Rows, eta: ndarray | None = None, elsewhere: ndarray | None = None
    ) -> Contributions:
        """`eta` is the linear predictor at the anchor, if known. Rows are expanded there, or `elsewhere`."""
        own = shares = contributions(
            self.model, rows, self.anchor, self.wanted, eta if elsewhere is None else elsewhere
        )
        sums = {}
        if eta is not None and elsewhere is not None:
            shares = own.extrapolated(move := own.move_to(eta))
            bend = apply(own.curvature, move)
            sums[_MOVE] = 0.5 * bend * move, bend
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
        return own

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
    def total(self) -> Moments:
        return reduce(add, self.groups.values())


def _stacked(arrays: list[ndarray]) -> ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def moments_of(model: Model, rows: Rows, anchor: Anchor, wanted: WantedSums) -> Moments:
    """The moments of rows that are in memory."""
    sums = MomentSums(model, anchor, wanted)
    sums.add_rows(rows)
    return sums.summary() or sums.total
