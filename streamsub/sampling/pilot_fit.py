"""A first estimate from the pilot's rows, and what it tells the scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from streamsub.design.compact import Square
from streamsub.design.matrix import NO_LIMITS
from streamsub.design.model import Model, Rows
from streamsub.lazy import cached_property
from streamsub.objective.contributions import Anchor, Contributions, WantedSums, contributions
from streamsub.objective.linear_algebra import Cholesky
from streamsub.objective.loss import Objective, Quadratic, Smooth
from streamsub.objective.null_model import NullRows
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.solvers import Solution, minimise

# Precisions of the prior on the linear predictor: standard deviations of 10, and of 2 for a level.
_NUMERIC_PRECISION, _LEVEL_PRECISION = 0.01, 0.25
_PRECISION_WITH_UNITS = 0.04  # where the link has no natural scale, the prior is five times as wide again
_LARGEST_DISPERSION = 1e4  # an outlier's Pearson residual must not turn the prior into the fit
# Products in float32 are off by about 1e-7, and a step of 100 standard errors by 0.01 at this condition
# number.
_WELL_CONDITIONED = 1000
_SINGLE_PRECISION_RANGE = (1e-6, 1e9)  # of sizes whose products, three at a time, are normal in float32
_ORDINARY = 50  # times the usual size, which a normal or exponential column never reaches


@dataclass(frozen=True)
class PilotFit:
    design: WeightedDesign  # its weights add up to about the rows of the data
    chunk: ndarray  # of each row
    coefficients: ndarray
    penalties: Sequence[Smooth]
    wanted: WantedSums

    @property
    def model(self) -> Model:
        return self.design.model

    @property
    def rows(self) -> Rows:
        return self.design.rows

    @property
    def weight(self) -> ndarray:
        return self.design.weight

    @property
    def mean_squares(self) -> ndarray:
        return self.design.mean_squares

    @property
    def far_precision(self) -> ndarray:
        return self.design.far_precision

    @cached_property
    def _evaluated(self) -> tuple[float, Anchor, Contributions]:
        losses = self.model.family.losses(eta := self.rows.predictor(self.coefficients), self.rows.y)
        loss, anchor = (
            float(losses.loss @ self.design.total_weight),
            self.design.anchor(self.coefficients, losses),
        )
        return loss, anchor, contributions(self.model, self.rows, anchor, self.wanted, eta, losses)

    @property
    def loss(self) -> float:
        return self._evaluated[0]

    @property
    def anchor(self) -> Anchor:
        return self._evaluated[1]

    @property
    def shares(self) -> Contributions:
        return self._evaluated[2]

    @cached_property
    def null_intercepts(self) -> ndarray:
        return NullRows.of(self.rows.y, self.rows.offset, self.design.total_weight).start(self.model.family)

    @cached_property
    def hessian(self) -> Square:
        """On the scale of the whole data."""
        prior, null = weak_prior(self.design), self.design.null
        objective = Objective(self.model, self.rows, self.design.total_weight, [prior], self.penalties)
        return (objective(self.coefficients) or objective(null) or prior(null)).hessian

    @cached_property
    def inverse(self) -> Square:
        return Cholesky(self.hessian).inverse

    @cached_property
    def single_precision_limits(self) -> ndarray:
        """Limits on columns and curvatures, for a model whose Hessian can bear float32 products.

        Outliers and levels keep double precision: their sums must cancel against the sample's where a fit
        moves far.
        """
        model, position = self.model, self.rows.matrix.position
        if model.layout.coded or model.family.quadratic:
            return NO_LIMITS
        sizes = np.sqrt(np.append(self.mean_squares[: model.width], 1.0)[position.clip(max=model.width)])
        sizes = np.append(sizes, np.abs(self.shares.curvature[0]).mean())
        errors, (least, most) = np.sqrt(self.inverse.diagonal()), _SINGLE_PRECISION_RANGE
        if not (least < sizes.min() <= sizes.max() < most and np.isfinite(errors).all()):
            return NO_LIMITS
        smallest, *_, largest = np.linalg.eigvalsh(self.inverse / errors / errors[:, None])[[0, -1]]
        return _ORDINARY * sizes if largest < _WELL_CONDITIONED * smallest else NO_LIMITS


def weak_prior(pilot: WeightedDesign) -> Quadratic:
    """A light ridge around the model without effects, so that a first estimate always exists."""
    model, weight = pilot.model, pilot.total_weight
    family, losses = model.family, pilot.null_losses
    precision = np.full(model.width, _NUMERIC_PRECISION)
    for block in model.layout.coded:
        precision[block.columns.start : block.columns.stop] = _LEVEL_PRECISION
    # The pilot's weighted loss counts each row about sum(w² g²) / sum(w g²) times, and so must the prior.
    squares = (losses.gradient**2).sum(axis=0) * weight
    inflation = float(squares @ weight / squares.sum()) if squares.sum() > 0 else float(weight.mean())
    curvature = np.abs(family.information(pilot.rows.predictor(pilot.null), losses)[0]) @ weight
    if not family.link.unitless:
        inflation *= _PRECISION_WITH_UNITS * curvature / weight.sum()
    elif family.has_dispersion:
        inflation *= (
            min(squares.sum(), _LARGEST_DISPERSION * curvature) / curvature or curvature / weight.sum()
        )
    diagonal = np.tile(precision * pilot.scale**2 * (inflation or 1.0), family.predictors)
    return Quadratic.with_minimum_at(pilot.null, pilot.diagonal_matrix(diagonal))


def first_estimate(pilot: WeightedDesign, penalties: Sequence[Smooth]) -> ndarray:
    objective = Objective(pilot.model, pilot.rows, pilot.total_weight, [weak_prior(pilot)], penalties)
    # One standard error of the pilot moves the loss this much further than one of the full data.
    inflation = float(pilot.weight.mean())

    def solve(objective: Objective, start: ndarray) -> Solution | None:
        return minimise(
            objective, start, pilot.subspace(), lambda loss: inflation * pilot.loss_scale(loss), loose=True
        )

    found = [solve(objective, pilot.null)]
    if pilot.has_far_rows and (central := solve(replace(objective, weight=pilot.central_weight), pilot.null)):
        found.append(solve(objective, central.coefficients))
    best = min(filter(None, found), key=lambda each: each.point.value, default=None)
    return pilot.null if best is None else best.coefficients
