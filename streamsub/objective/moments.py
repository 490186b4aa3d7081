"""The sums over rows that describe the loss around one set of coefficients."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import NO_LIMITS, mirror
from streamsub.design.model import Model, Rows
from streamsub.design.row_filter import ModelFrame
from streamsub.execution.passes import Collector
from streamsub.execution.records import storable
from streamsub.families.base import Family, Losses, pairs
from streamsub.sources.base import Chunk

HESSIAN = "hessian"  # the Gram sum that every scan takes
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
    excluded: ndarray | None

    @property
    def curvature(self) -> ndarray:
        return self.grams[HESSIAN]


def contributions(
    model: Model, rows: Rows, anchor: Anchor, wanted: WantedSums, eta: ndarray | None = None
) -> Contributions:
    """`eta` is the linear predictor at the anchor, if it is known."""
    family, cap = model.family, min(anchor.cap, _LARGEST_LOSS)
    eta = rows.predictor(anchor.coefficients) if eta is None else eta
    losses = family.losses(eta, rows.y)
    grams = {gram.name: gram.weights(family, rows, eta, losses) for gram in wanted.grams}
    pearson = rows.weighted(family.pearson(eta, rows.y, losses)) if wanted.pearson else None
    excluded = None
    if not (losses.loss.max() <= cap and np.isfinite(losses.curvature[0].sum())):
        excluded = ~((losses.loss <= cap) & np.isfinite(losses.curvature.sum(axis=0)))
        for values in (*losses, *grams.values(), pearson):
            if values is not None:
                values[..., excluded] = 0.0
    loss, gradient, curvature = map(rows.weighted, losses)
    return Contributions(eta, losses, loss, gradient, {HESSIAN: curvature, **grams}, pearson, excluded)


@storable
@dataclass(frozen=True)
class Moments:
    """Sums over some rows at one anchor."""

    gradient: ndarray
    grams: dict[str, ndarray]  # each as (pairs of linear predictors, columns, columns)
    loss: float = 0.0
    pearson: float = 0.0
    excluded: int = 0
    weight: float = 0.0
    constant: float = 0.0  # of the log-likelihood
    # Two responses that differ, if any do.
    lowest: float = np.inf
    highest: float = -np.inf

    @property
    def information(self) -> ndarray:
        """The expected Hessian where it was summed, and otherwise the observed one."""
        return self.grams.get(Information.name, self.grams[HESSIAN])

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.gradient + other.gradient,
            {name: gram + other.grams[name] for name, gram in self.grams.items()},
            self.loss + other.loss,
            self.pearson + other.pearson,
            self.excluded + other.excluded,
            self.weight + other.weight,
            self.constant + other.constant,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
        )


def assemble(blocks: ndarray, predictors: int) -> ndarray:
    """The full matrix over all linear predictors, from its packed blocks."""
    if predictors == 1:
        return blocks[0]
    width = blocks.shape[1]
    whole = np.empty((predictors, width, predictors, width))
    for block, (first, second) in zip(blocks, pairs(predictors), strict=True):
        whole[first, :, second, :] = whole[second, :, first, :] = block
    return whole.reshape(predictors * width, predictors * width)


class MomentSums(Collector):
    """The exact moments of one model at one anchor."""

    def __init__(self, model: Model, anchor: Anchor, wanted: WantedSums, limits: ndarray = NO_LIMITS) -> None:
        """`limits` come from `single_precision_limits`."""
        self.model, self.anchor, self._wanted, self._limits = model, anchor, wanted, limits
        self._total: Moments | None = None
        self._halves: ndarray | None = None  # a chunk's Gram sums, as the kernel adds them up

    def identity(self) -> Any:
        model = self.model
        return (
            "moments",
            model.formula.text,
            model.levels,
            model.basis,
            self.anchor,
            self._wanted,
            self._limits,
        )

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self.model, self.anchor, self._wanted, self._limits)

    def add(self, frame: ModelFrame) -> None:
        self.add_rows(self.model.encode(frame))

    def add_rows(self, rows: Rows, eta: ndarray | None = None) -> Contributions:
        shares = contributions(self.model, rows, self.anchor, self._wanted, eta)
        weights = np.concatenate(list(shares.grams.values())) if self._wanted.grams else shares.curvature
        if self._halves is None:
            self._halves = np.zeros((len(weights), rows.matrix.padded, rows.matrix.padded))
        varied = self._total is not None and self._total.lowest < self._total.highest
        batch = Moments(
            rows.matrix.add_sums(shares.gradient, weights, self._halves, self._limits).ravel(),
            {},
            float(shares.loss.sum()),
            0.0 if shares.pearson is None else float(shares.pearson.sum()),
            0 if shares.excluded is None else int(shares.excluded.sum()),
            float(len(rows.y) if rows.weight is None else rows.weight.sum()),
            self.model.family.likelihood_constant(rows.y, rows.weight, self._wanted.frequency),
            *(() if varied else (rows.y.min(), rows.y.max())),
        )
        self.merge(batch, 0)
        return shares

    def summary(self) -> Moments | None:
        if self._halves is None:
            return None
        names = [HESSIAN, *(gram.name for gram in self._wanted.grams)]
        grams = np.split(mirror(self._halves, self.model.width), len(names))
        return replace(self.total, grams=dict(zip(names, grams, strict=True)))

    def merge(self, summary: Moments | None, index: int) -> None:
        if summary is not None:
            self._total = summary if self._total is None else self._total + summary

    @property
    def total(self) -> Moments:
        if self._total is None:
            raise ValueError("No rows were merged")
        return self._total


def moments_of(model: Model, rows: Rows, anchor: Anchor, wanted: WantedSums) -> Moments:
    """The moments of rows that are in memory."""
    sums = MomentSums(model, anchor, wanted)
    sums.add_rows(rows)
    return sums.summary() or sums.total
