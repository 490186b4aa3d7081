"""Moving one model's anchor between waves, and within a batch for levels that it has not met.

Between waves it is the renewable estimate (Luo and Song, "Renewable Estimation and Incremental Inference in
Generalized Linear Models with Streaming Data Sets", 2020): the minimum of the quadratics summed so far. An
anchor can be wrong without making the fit wrong. It only leaves more to the sample.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model
from streamsub.execution.records import storable
from streamsub.families.base import outer
from streamsub.kernels.sweep import EXCLUDED, USED
from streamsub.lazy import cached_property
from streamsub.objective.linear_algebra import TINY, trace_of_product
from streamsub.objective.loss import Objective, Point, Quadratic
from streamsub.objective.moments import Moments, assemble
from streamsub.objective.sweep import Sweep, Swept
from streamsub.penalties.base import Penalties
from streamsub.sampling.pilot_fit import PilotFit, weak_prior
from streamsub.solvers import minimise

# Without clustering the statistic in `_clustering` has a mean of 1. It must pass this many of its standard
# deviations, about sqrt(2 / parameters), to count.
_CLEARLY = 3
# A level is new to a batch that has this many times its share of rows so far, with the rule of three for one
# that has had none, and enough rows there for three events or their like.
_OVER_REPRESENTED, _PSEUDO_ROWS, _LEAST_INFORMATION = 4, 3, 3
# A level whose effect has a smaller standard error is known. A batch's own effect would then be further off,
# where chunks differ.
_KNOWN = 0.05
# A step that raises the pilot's loss by more than this has been misled by a few rows, and is cut short.
_WORSE, _LENGTHS = 1.25, (1.0, 0.3, 0.1)
# Surprises in a smaller share of a batch's rows are left to the sample, which costs less than another sweep.
BULK = 0.02
_LEVEL_STEPS = 8  # of at most 1 each: rates can differ some thousandfold
_SETTLED = 0.05  # a level that is off by less is as near as one that is known
# Two sweeps of one row in so many mostly save a whole one, in a batch that is long enough to repay the calls.
_THINNING, _WORTH_A_HEAD_START = 8, 100_000
# A move is one by chance up to so many times the squared length that independent rows would give it.
_BY_CHANCE = 3
_LIKE = 2  # times a column's information so far, beyond which the pilot shows more than chance would


class Renewal:
    def __init__(self, pilot: PilotFit, penalty: Penalties) -> None:
        self.pilot, self.penalty = pilot, penalty
        self._last, self._rows = pilot, len(pilot.weight)
        self.is_steady = False  # the last move was no more than chance, so chunks are alike

    def _at(self, coefficients: ndarray) -> PilotFit:
        """A wave starts from the last one's anchor, where the pilot has been evaluated."""
        if not np.array_equal(coefficients, self._last.coefficients):
            self._last = replace(self.pilot, coefficients=coefficients)
        return self._last

    @cached_property
    def _slices(self) -> tuple[ndarray, ndarray]:
        """The pilot's chunks, and each row's position among them."""
        present = np.bincount(self.pilot.chunk) > 0
        return np.flatnonzero(present), (np.cumsum(present) - 1)[self.pilot.chunk]

    @cached_property
    def _clustering(self) -> float:
        """The correlation between the gradients of two rows of one chunk, along the direction that has it.

        For chunk totals G and the Hessian H, the sum of G'H⁻¹G is that of the rows' own terms, about p, plus
        m times this, where m is the pilot's rows in a chunk.
        """
        pilot, matrix = self.pilot, self.pilot.rows.matrix
        chunks, chunk = self._slices
        gradient, parameters = pilot.shares.gradient * pilot.weight, pilot.model.parameters
        totals = np.hstack([matrix.group_totals(each, chunk, len(chunks)) for each in gradient])
        apart = trace_of_product(pilot.inverse, assemble(matrix.grams(outer(gradient)), len(gradient)))
        excess = float(np.vdot(totals @ pilot.inverse, totals)) / max(apart, TINY) - 1
        excess -= _CLEARLY * np.sqrt(2 / parameters)
        return float(np.clip(np.nan_to_num(excess * parameters * len(chunks) / len(chunk)), 0, 1))

    def _pilot_weight(self, chunk_rows: float) -> float:
        """Beside a row of a whole chunk, by Kish's design effect 1 + correlation x rows.

        Where chunks differ, a slice tells nearly as much as its whole chunk, and the first few chunks must
        not outvote the slices of the others.
        """
        slice_rows = len(self.pilot.chunk) / len(self._slices[0])
        return max((1 + self._clustering * chunk_rows) / (1 + self._clustering * slice_rows), 1.0)

    def moved(self, seen: Moments, rows: int, chunks: int, unread: Sequence[int]) -> PilotFit:
        """The pilot at the next anchor, after so many rows in so many chunks. `unread` are the chunks that
        the pilot's slices still stand for.

        From n independent rows to m, an estimate moves by p (m / n - 1) squared standard errors.
        """
        found = self._renewed(seen, rows / chunks, unread)
        step, before, self._rows = found.coefficients - seen.centre, self._rows, len(found.weight) + rows
        scale = found.design.loss_scale(found.loss) * len(step) * (self._rows / before - 1)
        self.is_steady = 0 < step @ seen.hessian @ step < _BY_CHANCE * scale and self._is_like_the_pilot(seen)
        return found

    def _is_like_the_pilot(self, seen: Moments) -> bool:
        """A move says nothing of the levels that have yet to come, nor of chunks that differ."""
        expected = self.pilot.hessian.diagonal() * seen.weight / self.pilot.design.total_weight.sum()
        return not self._clustering and bool((_LIKE * seen.hessian.diagonal() > expected).all())

    def _renewed(self, seen: Moments, chunk_rows: float, unread: Sequence[int]) -> PilotFit:
        weight = self.pilot.weight / self.pilot.weight.mean()
        chunks, chunk = self._slices
        if (standing := np.isin(chunks, unread)).any():
            chunks_a_slice = len(unread) / np.count_nonzero(standing)
            weight *= 1 + standing[chunk] * (self._pilot_weight(chunk_rows) - 1) * chunks_a_slice
        design = self.pilot.design.reweighted(weight / self.pilot.weight)
        exact = Quadratic(seen.centre, Point(seen.loss, seen.gradient, seen.hessian))
        penalties = self.penalty.on(design.model, seen.weight + design.total_weight.sum())
        objective = Objective(
            design.model, design.rows, design.total_weight, [exact, weak_prior(design)], penalties
        )
        share = design.total_weight.sum() / (seen.weight + design.total_weight.sum())
        # The anchor's squared distance from the fit, in standard errors, varies so much by chance.
        chance = np.sqrt(2 * design.model.parameters)
        solution = minimise(
            objective,
            seen.centre,
            self.pilot.design.subspace(),
            lambda loss: design.loss_scale(share * loss) * chance,
            loose=True,
        )
        if solution is None:
            return self._at(seen.centre)
        step = self._damped(seen, solution.coefficients) - seen.centre
        ceiling = _WORSE * self._at(seen.centre).loss if len(unread) else np.inf
        tried = (self._at(seen.centre + each * step) for each in _LENGTHS)
        return next((each for each in tried if each.loss <= ceiling), None) or self._at(seen.centre)

    def _damped(self, seen: Moments, coefficients: ndarray) -> ndarray:
        """A quadratic puts a level whose mean is e^d times too low at e^d - 1, not at d. Beyond a move of 1,
        take the logarithm."""
        model = self.pilot.model
        if not model.family.link.unitless:
            return coefficients
        curvature = seen.hessian.diagonal()
        move = seen.about(coefficients).moved[1] / np.maximum(curvature, TINY)
        far = np.tile(model.layout.indicators, model.family.predictors) & (np.abs(move) > 1) & (curvature > 1)
        damped = coefficients.copy()
        damped[far] -= move[far] - np.sign(move[far]) * (1 + np.log(np.abs(move[far])))
        return damped


@storable
@dataclass(frozen=True)
class LevelShifts:
    """Rows need not be expanded at the anchor. Those of a level that a batch brings in bulk, as sorted data
    does, are expanded at that level's own best effect. All arrays are by padded column."""

    share: ndarray  # of a batch's rows, above which a level is over-represented
    least_rows: ndarray
    precision: ndarray  # with which the anchor knows the level
    unit: float  # a large change in the linear predictor

    @classmethod
    def of(cls, pilot: PilotFit, rows: ndarray, total: float) -> Self:
        """`rows` of each column have been seen, among this total."""
        design, shares = pilot.design, pilot.shares
        curvature = max(float(np.abs(shares.curvature[0]) @ design.weight / design.weight.sum()), TINY)
        scale, unit = design.loss_scale(float(shares.loss @ design.weight)), design.unit(shares.eta)
        least = _LEAST_INFORMATION * scale / (curvature * unit**2)
        prior = scale / (2 * unit) ** 2  # a standard deviation of 2 units, as in the pilot's prior
        return cls(
            _OVER_REPRESENTED * (rows + _PSEUDO_ROWS) / total,
            np.where(rows * curvature * (_KNOWN * unit) ** 2 < scale, np.maximum(rows, least), np.inf),
            rows * curvature + prior,
            unit,
        )

    def head_start(self, model: Model, frame: ModelFrame, sweep: Sweep) -> ndarray | None:
        """The effects of levels that are known to be new before any sweep, from a few of the rows."""
        new = self._new(sweep.known_counts, len(frame))
        if new is None or len(frame) < _WORTH_A_HEAD_START or model.family.compiled is None:
            return None
        thinned = partial(sweep, None, every=_THINNING)
        rough = replace(self, precision=self.precision / _THINNING)
        effects = rough._settled(model, new, None, thinned(), thinned)[0]
        return effects if effects.any() else None

    def __call__(
        self, model: Model, swept: Swept, sweep: Callable[[ndarray], Swept], start: ndarray | None = None
    ) -> Swept | None:
        """None where `swept`, whose levels have the effects `start`, will do."""
        if (new := self._new(swept.column_counts, swept.total(USED))) is None:
            return None
        effects, last = self._settled(model, new, start, swept, sweep)
        return None if last is swept else last or sweep(effects)

    def _new(self, counts: ndarray, rows: float) -> ndarray | None:
        new = (counts > self.least_rows) & (counts > self.share * rows)
        return new if counts @ new > BULK * rows else None

    def _settled(
        self,
        model: Model,
        new: ndarray,
        start: ndarray | None,
        swept: Swept,
        sweep: Callable[[ndarray], Swept],
    ) -> tuple[ndarray, Swept | None]:
        """Newton's method for each new level by itself, a factor at a time, with a sweep for each step. The
        effects come with their sweep, unless a step that was taken back has written over its scores."""
        effects, moved = np.zeros((model.family.predictors, len(new))) if start is None else start, swept
        for block in (each for each in model.layout.coded if not each.numeric and new[each.table].any()):
            own, reach, last = np.unique(block.table[new[block.table]]), np.array(self.unit), np.zeros(())
            for _ in range(_LEVEL_STEPS):
                gradient, curvature = swept.along(model, own)
                precision = self.precision[own]
                step = np.nan_to_num(
                    -(gradient + precision * effects[:, own]) / (np.abs(curvature) + precision)
                )
                # A level that turns round has overshot.
                reach = np.where(step * last < 0, np.abs(last) / 2, reach)
                if np.abs(last := np.clip(step, -reach, reach)).max() < _SETTLED * self.unit:
                    break
                (tried := effects.copy())[:, own] += last
                if (moved := sweep(tried)).totals[EXCLUDED] > swept.totals[EXCLUDED]:
                    reach, last = np.abs(last) / 2, np.zeros(())
                else:
                    swept, effects = moved, tried
        return effects, swept if moved is swept else None
