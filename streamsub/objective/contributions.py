"""Each row's share of the sums that describe the loss around an anchor."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from numpy import ndarray

from streamsub.design.model import Model, Rows
from streamsub.execution.records import storable
from streamsub.families.base import Family, Losses, apply

HESSIAN = "hessian"  # the Gram sum that every scan takes
LARGEST_LOSS = 1e300  # leaves room to add rows up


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
    """A named sum over rows of w x x', such as a covariance needs. A picklable dataclass.

    One whose w is the gradient's square times a power of the case weight says so by a `weight_power`, and the
    compiled sweep then works it out.
    """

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
    model: Model,
    rows: Rows,
    anchor: Anchor,
    wanted: WantedSums,
    eta: ndarray | None = None,
    losses: Losses | None = None,
) -> Contributions:
    """`eta` is where to expand each row, if that is known or is not at the anchor. NaN excludes the row.
    Any `losses` are those there, and may be written over."""
    family, cap = model.family, min(anchor.cap, LARGEST_LOSS)
    eta = rows.predictor(anchor.coefficients) if eta is None else eta
    losses = losses or family.losses(eta, rows.y)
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
