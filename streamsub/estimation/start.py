"""Where fits start: the scales of the columns, a model without effects, and the pilot's estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from streamsub.design.model import Model, Rows
from streamsub.errors import FitError
from streamsub.estimation.linear_algebra import Factor
from streamsub.estimation.newton import minimise
from streamsub.estimation.objective import Objective, Quadratic
from streamsub.estimation.space import Space
from streamsub.families.base import Terms
from streamsub.kernels.products import TILE
from streamsub.sampling.moments import Anchor, Needs, row_terms
from streamsub.sampling.pilot import PilotFit

_TILES_FOR_SCALES = 16
_NEVER_SEEN = 1e-30
# Precisions of the pilot's prior on the linear predictor: standard deviations of 10, and of 2 for a level.
_NUMERIC_PRECISION, _LEVEL_PRECISION = 0.01, 0.25
_WILD = 1e9  # times the mean loss


@dataclass(frozen=True)
class Held:
    """A model's rows in memory, with their sampling weights."""

    model: Model
    rows: Rows
    weight: ndarray

    @cached_property
    def total_weight(self) -> ndarray:
        return self.weight if self.rows.weight is None else self.weight * self.rows.weight

    @cached_property
    def typical(self) -> ndarray:
        """The usual square of each padded column, which a few outliers do not set."""
        matrix, count = self.rows.matrix, self.rows.matrix.rows
        share = self.weight / self.weight.sum()
        typical = np.full(matrix.padded, _NEVER_SEEN)
        tiles = np.unique(np.linspace(0, len(matrix.dense) - 1, _TILES_FOR_SCALES).astype(np.intp))
        real = (tiles[:, None] * TILE + np.arange(TILE)).ravel() < count
        squares = (
            matrix.dense[tiles].transpose(1, 0, 2).reshape(len(matrix.position), len(real))[:, real] ** 2
        )
        rank = int(0.99 * (squares.shape[1] - 1))
        usual = np.minimum(squares, np.partition(squares, rank)[:, rank, None]).mean(axis=1)
        for column in np.flatnonzero(usual == 0):
            usual[column] = matrix.by_row(matrix.dense, int(column)) ** 2 @ share
        typical[matrix.position] = np.maximum(usual, _NEVER_SEEN)
        for slot, part in enumerate(self.model.layout.coded):
            index, own = matrix.by_row(matrix.index, slot), part.table
            entries = share * matrix.by_row(matrix.value, slot) ** 2 if part.numeric else share
            # A level that was not seen counts as half a row.
            typical[own] = np.bincount(index, entries, matrix.padded)[own] + 0.5 * entries.sum() / count
        return np.maximum(typical, _NEVER_SEEN)

    @cached_property
    def scale(self) -> ndarray:
        """The size of each column's entries where they are not zero."""
        layout = self.model.layout
        squares = self.typical.copy()
        for part in layout.coded:
            squares[part.table] = squares[np.unique(part.table)].sum()
        return np.sqrt(np.where(squares > 1e3 * _NEVER_SEEN, squares, 1.0))[: self.model.width]

    @cached_property
    def nearness(self) -> ndarray:
        """About a half for a usual row, and one over its squared distance for a far one."""
        matrix = self.rows.matrix
        precision = np.append(1 / self.scale**2, np.zeros(matrix.padded - matrix.width))
        return 1 / (1 + matrix.squares(precision) / matrix.width)

    @cached_property
    def shape(self) -> ndarray:
        """A Gram matrix in which every row counts about the same, however far out it lies."""
        return self.rows.matrix.grams((self.nearness / len(self.nearness))[None])[0]

    def space(self, kept: ndarray | None = None) -> Space:
        return Space(self.model, np.ones(self.model.width, bool) if kept is None else kept, self.scale)

    def project(self, coefficients: ndarray, space: Space) -> ndarray:
        """The coefficients in a space whose linear predictors are nearest to these."""
        if space.kept.all():
            return coefficients
        # The small diagonal keeps directions that these rows lack from being lost.
        shape = np.kron(np.eye(self.model.family.width), self.shape + np.diag(1e-9 * self.scale**2))
        return space.embed(Factor(space.restrict(shape)).solve(space.restrict(shape @ coefficients)))

    @cached_property
    def null(self) -> ndarray:
        """Coefficients that give every row about the mean response."""
        model, rows, weight = self.model, self.rows, self.total_weight
        level = model.family.level(rows.y, weight)
        if rows.offset is not None:
            top = rows.offset.max()
            logarithmic = top + np.log(np.average(np.exp(rows.offset - top), weights=weight))
            level = level - (
                logarithmic if model.family.link_name == "log" else np.average(rows.offset, weights=weight)
            )
        constant = np.zeros(model.width)
        if () in model.formula.terms:
            constant = model.to_internal[:, 0]
        else:
            ones = np.ones((1, rows.matrix.rows))
            totals, grams = rows.matrix.sums(ones, ones)
            constant = Factor(grams[0], 1e-10).solve(totals[0])
        candidates = [np.outer(level, constant).ravel(), np.zeros(model.parameters)]
        losses = [self.terms(candidate).loss @ weight for candidate in candidates]
        if not np.isfinite(losses).any():
            raise FitError(
                f"No starting point gives every row a valid mean with the {model.family.link_name} link. "
                "Add an intercept, check the offset, or use the family's usual link."
            )
        return candidates[int(np.argmin(np.nan_to_num(losses, nan=np.inf)))]

    def terms(self, coefficients: ndarray) -> Terms:
        return self.model.family.terms(self.rows.predictor(coefficients), self.rows.y)

    def unit(self, loss: float) -> float:
        """About twice the change in the loss that one standard error makes."""
        count = self.weight.sum()
        if not self.model.family.has_dispersion:
            return min(1.0, float(self.total_weight.sum() / count))
        return max(2 * abs(loss), 1e-18 * self._null_loss, 1e-280) / float(count)

    @cached_property
    def _null_loss(self) -> float:
        return float(self.terms(self.null).loss @ self.total_weight)

    def anchor(self, coefficients: ndarray) -> Anchor:
        if self.model.family.quadratic:
            return Anchor(coefficients)
        loss = self.terms(coefficients).loss
        mean = float(np.mean(np.minimum(np.nan_to_num(loss, nan=np.inf), np.nanquantile(loss[:4096], 0.999))))
        least = self._null_loss / self.total_weight.sum() * 1e-6 if self.model.family.has_dispersion else 1.0
        return Anchor(coefficients, _WILD * max(mean if np.isfinite(mean) else 0.0, least, 1e-280))


def pilot_prior(pilot: Held) -> Quadratic:
    """A light ridge around the model without effects, so that a first estimate always exists."""
    model, weight = pilot.model, pilot.total_weight
    family, terms = model.family, pilot.terms(pilot.null)
    precision = np.full(model.width, _NUMERIC_PRECISION)
    for part in model.layout.coded:
        precision[part.columns.start : part.columns.stop] = _LEVEL_PRECISION
    # The loss of the whole data varies with the pilot as that of so many rows would.
    squares = (terms.slope**2).sum(axis=0) * weight
    inflation = float(squares @ weight / squares.sum()) if squares.sum() > 0 else float(weight.mean())
    curvature = np.abs(family.information(pilot.rows.predictor(pilot.null), terms)[0]) @ weight
    if not family.link.unitless:
        inflation *= 0.04 * curvature / weight.sum()
    elif family.has_dispersion:
        inflation *= min(squares.sum(), 1e4 * curvature) / curvature or curvature / weight.sum()
    diagonal = np.tile(precision * pilot.scale**2 * (inflation or 1.0), family.width)
    return Quadratic.bowl(pilot.null, np.diag(diagonal))


def fit_pilot(pilot: Held, penalties: list[Quadratic]) -> ndarray:
    objective = Objective(pilot.model, pilot.rows, pilot.total_weight, [pilot_prior(pilot), *penalties])
    # One standard error of the pilot moves the loss this much further than one of the full data.
    inflation = float(pilot.weight.mean())
    solution = minimise(
        objective, pilot.null, pilot.space(), lambda loss: inflation * pilot.unit(loss), rough=True
    )
    return pilot.null if solution is None else solution.coefficients


def describe_pilot(pilot: Held, coefficients: ndarray, penalties: list[Quadratic]) -> PilotFit:
    quadratics = [pilot_prior(pilot), *penalties]
    objective = Objective(pilot.model, pilot.rows, pilot.total_weight, quadratics)
    point = objective(coefficients) or objective(pilot.null) or quadratics[0](pilot.null)
    anchor = pilot.anchor(coefficients)
    terms = row_terms(pilot.model, pilot.rows, anchor, Needs())
    return PilotFit(
        pilot.model, pilot.rows, pilot.weight, anchor, terms, Factor(point.hessian).inverse, pilot.typical
    )
