"""The model with an intercept alone, beside the offsets, from one read.

A few rows stand for all, with weights that reproduce the exact sums of the case weights, the gradient and the
curvature at one intercept. A row's change in loss from there is a linear combination of those three where
there is no offset, for least squares, and for a log link with a power of the mean as variance. So the result
is then exact. Otherwise the rows are the means of narrow bins of the offset, which leaves about six digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model
from streamsub.execution.passes import Collector
from streamsub.execution.records import storable
from streamsub.families.base import Family, pairs
from streamsub.kernels.groups import sums_by_group
from streamsub.sources.base import Chunk

ROWS_A_BATCH, MOST_ROWS = 512, 200_000
_ROWS_WHERE_EXACT = 4096  # any would do, and so many need little change to their weights
_STEPS, _HALVINGS = 60, 30
_SETTLED = 1e-12  # of the loss: a step that promises less is the last
_WEIGHTLESS = 1e-100
_SAME_COLUMN = 1e-11  # a singular value of the scaled terms below this is rounding


class NullFit(NamedTuple):
    intercepts: ndarray
    loss: float  # NaN if no intercept gives every row a valid mean


@storable
@dataclass(frozen=True)
class NullRows:
    y: ndarray
    offset: ndarray
    weight: ndarray
    constant: float = 0.0  # added to their loss

    @classmethod
    def of(cls, y: ndarray, offset: ndarray | None, weight: ndarray | None) -> Self:
        zeros = np.broadcast_to(0.0, len(y))
        return cls(y, zeros if offset is None else offset, np.ones(len(y)) if weight is None else weight)

    @classmethod
    def join(cls, parts: Sequence["NullRows"]) -> Self:
        y, offset, weight = (
            np.concatenate(each) for each in zip(*((x.y, x.offset, x.weight) for x in parts), strict=True)
        )
        return cls(y, offset, weight, sum(each.constant for each in parts))

    def _terms(self, family: Family, intercepts: ndarray) -> Any:
        return family.losses(intercepts[:, None] + self.offset, self.y)

    def totals(self, family: Family, intercepts: ndarray) -> ndarray:
        """Of the loss, the gradient, the packed curvature and the weight."""
        loss, gradient, curvature = (each @ self.weight for each in self._terms(family, intercepts))
        return np.hstack([loss + self.constant, gradient, curvature, self.weight.sum()])

    def start(self, family: Family) -> ndarray:
        weight = np.abs(self.weight)
        eta = family.null_predictor(self.y, weight)
        if not family.link.multiplicative:
            shift = np.average(self.offset, weights=weight)
            # With a link that has units, a mean may be valid on one side only.
            valid = family.link.unitless or np.isfinite(self.totals(family, eta - shift)[0])
            return eta - (shift if valid else self.offset.min())
        top = self.offset.max()
        return eta - (top + np.log(np.average(np.exp(self.offset - top), weights=weight)))

    def calibrated(self, family: Family, intercepts: ndarray, totals: ndarray) -> "NullRows":
        """With the nearest weights that give these totals at these intercepts."""
        loss, gradient, curvature = self._terms(family, intercepts)
        terms = np.vstack([gradient, curvature, np.ones(len(loss))])
        if not (np.isfinite(totals).all() and np.isfinite(terms).all()):
            return NullRows(self.y, self.offset, self.weight, np.nan)
        rooted = terms * (root := np.sqrt(np.abs(self.weight)))
        sizes = np.linalg.norm(rooted, axis=1)
        sizes[sizes == 0] = 1.0
        gaps = (totals[1:] - terms @ self.weight) / sizes
        weight = self.weight + root * np.linalg.lstsq(rooted / sizes[:, None], gaps, _SAME_COLUMN)[0]
        return NullRows(self.y, self.offset, weight, float(totals[0] - loss @ weight))

    def thinned(self, family: Family, most: int) -> "NullRows":
        """About so many rows that stand for these."""
        if len(self.y) <= most:
            return self
        few = self.spaced(family, most) if family.needs_classes else self.pooled(most)
        totals = self.totals(family, intercepts := few.start(family))
        if len(few.y) == 1:  # it has the sums already, and its gradient is rounding error
            return replace(few, constant=float(totals[0] - few.totals(family, intercepts)[0]))
        return few.calibrated(family, intercepts, totals)

    def spaced(self, family: Family, most: int) -> "NullRows":
        """Evenly, with a row of each class and of each end of the offsets."""
        step, rows = -(-len(self.y) // most), np.flatnonzero(self.weight)
        columns = *family.observed(self.y[rows]), self.offset[rows]
        ends = [end(each) for each in columns for end in (np.argmin, np.argmax)]
        rows = rows[np.union1d(np.arange(0, len(rows), step), ends)]
        return NullRows(self.y[rows], self.offset[rows], np.abs(self.weight[rows]) * step)

    def pooled(self, most: int) -> "NullRows":
        """The means of narrow bins of the offset, since a GLM's loss is linear in y but for a constant."""
        weight, (low, high) = np.abs(self.weight), (self.offset.min(), self.offset.max())
        if high - low <= _SAME_COLUMN * max(abs(low), 1):
            return NullRows(np.array([self.y @ weight / weight.sum()]), np.array([low]), weight.sum()[None])
        bins = ((self.offset - low) * ((most - 1) / (high - low))).astype(np.int32)
        sums = sums_by_group(bins, most, weight, None, self.y, self.offset)
        _, weight, _, y, offset = sums[sums[:, 1] > 0].T
        y, offset = y / weight, offset / weight
        # The ends weigh nothing, but an intercept must leave them a valid mean.
        return NullRows(np.r_[y, y[[0, -1]]], np.r_[offset, low, high], np.r_[weight, [_WEIGHTLESS] * 2])

    def fit(self, family: Family, start: ndarray | None = None) -> NullFit:
        """Newton's method, with its steps halved until they lower the loss."""
        intercepts, size = self.start(family) if start is None else start, family.predictors
        point, upper = self.totals(family, intercepts), np.array(pairs(size)).T
        for _ in range(_STEPS if np.isfinite(point).all() else 0):
            hessian = np.zeros((size, size))
            hessian[upper[0], upper[1]] = hessian[upper[1], upper[0]] = point[1 + size : -1]
            step = -np.linalg.lstsq(hessian, point[1 : 1 + size])[0]
            promise = -float(step @ point[1 : 1 + size])
            if abs(promise) <= _SETTLED * abs(point[0]):
                break
            for length in np.sign(promise) * 0.5 ** np.arange(_HALVINGS):
                if (moved := self.totals(family, intercepts + length * step))[0] < point[0]:
                    intercepts, point = intercepts + length * step, moved
                    break
            else:
                break
        return NullFit(intercepts, max(float(point[0]), 0.0) if np.isfinite(point[0]) else np.nan)


def counted_rows(model: Model, frame: ModelFrame) -> NullRows | None:
    """One for each entry of the response's dictionary, where the null model cannot tell its rows apart."""
    counted = None if model.formula.offsets else model.counted_response(frame)
    return None if counted is None else NullRows.of(counted[0], None, counted[1])


class NullSums(Collector):
    """The totals of all rows at some intercepts, which the sweep has mostly taken already; and, where those
    do not settle the null model, rows that stand for all."""

    def __init__(self, model: Model, intercepts: ndarray) -> None:
        self._model, self.intercepts, family = model, intercepts, model.family
        self._totals = np.zeros(len(intercepts) + len(pairs(len(intercepts))) + 2)
        self._rows: list[NullRows] = []
        closed = family.quadratic or (family.link.multiplicative and family.power_variance)
        self._exact = closed or not model.formula.offsets
        self._pools = not (self._exact or family.needs_classes)

    def identity(self) -> Any:
        return "null", self._model.formula.text, self._model.family, self._model.classes, self.intercepts

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._model, self.intercepts)

    def add(self, frame: ModelFrame) -> None:
        model, found = self._model, frame.null_totals.get((id(self._model), self.intercepts.tobytes()))
        if found is None or self._pools:
            rows = counted_rows(model, frame) or NullRows.of(
                model.response(frame), model.offset(frame), frame.weight
            )
            found = rows.totals(model.family, self.intercepts) if found is None else found
            self._rows += [rows.pooled(ROWS_A_BATCH)] if self._pools else []
        self._totals += found

    @property
    def row_bytes(self) -> float:
        return np.inf if self._pools else 0

    def summary(self) -> tuple[ndarray, list[NullRows]]:
        return self._totals, self._rows

    def merge(self, summary: tuple[ndarray, list[NullRows]], index: int) -> None:
        self._totals += summary[0]
        self._rows += summary[1]
        if sum(len(each.y) for each in self._rows) > MOST_ROWS:
            self._rows = [NullRows.join(self._rows).pooled(MOST_ROWS // 4)]

    def rows(self, sample: NullRows) -> NullRows:
        """That stand for all the data, given some that roughly do."""
        rough = NullRows.join(self._rows) if self._rows else sample
        rough = rough.spaced(self._model.family, _ROWS_WHERE_EXACT) if self._exact else rough
        return rough.calibrated(self._model.family, self.intercepts, self._totals)


def bounded_null(parts: list[NullRows], family: Family) -> list[NullRows]:
    if sum(len(each.y) for each in parts) <= MOST_ROWS:
        return parts
    return [NullRows.join(parts).thinned(family, MOST_ROWS // 4)]
