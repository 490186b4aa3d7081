"""The sums over rows that describe the loss around one set of coefficients."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import NO_LIMITS, mirror
from streamsub.design.model import Model, Rows
from streamsub.design.screen import Frame
from streamsub.execution.passes import Collector
from streamsub.execution.records import storable
from streamsub.families.base import Terms, outer, pairs
from streamsub.sources.base import Chunk


@storable
@dataclass(frozen=True)
class Anchor:
    """Internal coefficients, class by class, around which the loss is expanded.

    A row whose loss there is above the cap, or not defined, is wild. It would swamp the sums, so they
    leave it out, and the fit must hold it in the sample.
    """

    coefficients: ndarray
    cap: float = np.inf


@dataclass(frozen=True)
class Needs:
    """What the chosen covariance needs beyond the Hessian."""

    pearson: bool = False
    information: bool = False  # the expected Hessian, where it differs
    meat: bool = False  # the outer products of the rows' gradients
    frequency: bool = False  # weights count identical rows


class RowTerms(NamedTuple):
    """Each row's share of the sums. All but `eta` and `plain` include the case weights."""

    eta: ndarray
    plain: Terms
    loss: ndarray
    slope: ndarray
    grams: ndarray  # the curvature, and then the information or the meat if one is needed
    pearson: ndarray | None
    wild: ndarray | None

    @property
    def curvature(self) -> ndarray:
        return self.grams[: len(self.plain.curvature)]


def row_terms(model: Model, rows: Rows, anchor: Anchor, needs: Needs, eta: ndarray | None = None) -> RowTerms:
    """`eta` is the linear predictor at the anchor, if it is known."""
    family = model.family
    eta = rows.predictor(anchor.coefficients) if eta is None else eta
    plain = family.terms(eta, rows.y)
    extra = (
        family.information(eta, plain) if needs.information else outer(plain.slope) if needs.meat else None
    )
    pearson = family.pearson(eta, rows.y, plain) if needs.pearson else None
    wild = None
    if not (plain.loss.max() <= min(anchor.cap, 1e300) and np.isfinite(plain.curvature[0].sum())):
        wild = ~((plain.loss <= min(anchor.cap, 1e300)) & np.isfinite(plain.curvature.sum(axis=0)))
        for values in (*plain, extra, pearson):
            if values is not None:
                values[..., wild] = 0.0
    terms = rows.weighted(plain)
    if rows.weight is not None:
        pearson = None if pearson is None else pearson * rows.weight
        power = 2 if needs.meat and not needs.frequency else 1
        extra = None if extra is None else extra * rows.weight**power
    grams = terms.curvature if extra is None else np.concatenate([terms.curvature, extra])
    return RowTerms(eta, plain, terms.loss, terms.slope, grams, pearson, wild)


@storable
@dataclass
class Moments:
    loss: float
    pearson: float
    gradient: ndarray
    grams: ndarray  # one (width, width) matrix for each row of RowTerms.grams
    wild: int = 0
    weight: float = 0.0
    constant: float = 0.0
    # Two responses that differ, if any do.
    lowest: float = np.inf
    highest: float = -np.inf

    def add(self, other: "Moments") -> None:
        for name in ("loss", "pearson", "wild", "weight", "constant"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.gradient += other.gradient
        self.grams += other.grams
        self.lowest, self.highest = min(self.lowest, other.lowest), max(self.highest, other.highest)


def assemble(grams: ndarray, classes: int) -> ndarray:
    """The full matrix over all classes, from its packed blocks."""
    if classes == 1:
        return grams[0]
    width = grams.shape[1]
    blocks = np.empty((classes, width, classes, width))
    for gram, (first, second) in zip(grams, pairs(classes), strict=False):
        blocks[first, :, second, :] = blocks[second, :, first, :] = gram
    return blocks.reshape(classes * width, classes * width)


class MomentSums(Collector):
    """The exact moments of one model at one anchor."""

    def __init__(self, model: Model, anchor: Anchor, needs: Needs, limits: ndarray = NO_LIMITS) -> None:
        """`limits` come from `single_precision_limits`."""
        self.model, self.anchor, self.needs, self._limits = model, anchor, needs, limits
        self._total: Moments | None = None

    def identity(self) -> Any:
        return (
            "moments",
            self.model.formula.text,
            self.model.levels,
            self.model.basis,
            self.anchor,
            self.needs,
            self._limits,
        )

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self.model, self.anchor, self.needs, self._limits)

    def add(self, frame: Frame) -> None:
        self.add_rows(self.model.encode(frame))

    def add_rows(self, rows: Rows, eta: ndarray | None = None) -> RowTerms:
        terms = row_terms(self.model, rows, self.anchor, self.needs, eta)
        if self._total is None:
            padded = rows.matrix.padded
            self._total = Moments(
                0, 0, np.zeros(self.model.parameters), np.zeros((len(terms.grams), padded, padded))
            )
        total = self._total
        total.gradient += rows.matrix.add_sums(terms.slope, terms.grams, total.grams, self._limits).ravel()
        total.loss += float(terms.loss.sum())
        total.pearson += 0.0 if terms.pearson is None else float(terms.pearson.sum())
        total.wild += 0 if terms.wild is None else int(terms.wild.sum())
        total.weight += len(rows.y) if rows.weight is None else float(rows.weight.sum())
        total.constant += self.model.family.constant(rows.y, rows.weight, self.needs.frequency)
        if not total.lowest < total.highest:
            total.lowest, total.highest = min(total.lowest, rows.y.min()), max(total.highest, rows.y.max())
        return terms

    def summary(self) -> Moments | None:
        if self._total is not None:
            self._total.grams = mirror(self._total.grams, self.model.width)
        return self._total

    def merge(self, summary: Moments | None, index: int) -> None:
        if self._total is None:
            self._total = summary
        elif summary is not None:
            self._total.add(summary)

    @property
    def total(self) -> Moments:
        if self._total is None:
            raise ValueError("No rows were merged")
        return self._total


def moments_of(model: Model, rows: Rows, anchor: Anchor, needs: Needs) -> Moments:
    """The moments of rows that are in memory."""
    part, whole = MomentSums(model, anchor, needs), MomentSums(model, anchor, needs)
    part.add_rows(rows)
    whole.merge(part.summary(), 0)
    return whole.total
