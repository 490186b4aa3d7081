"""A cross-validated path of penalties from sums by fold.

The scan's sums give a rough path. A further read then takes each fold's sums at a few anchors along it. Every
fit of every fold is a difference estimate at the nearest of those, and so needs only the sample.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import helpers
from streamsub.errors import DataError, FitError
from streamsub.estimators.full import fit_in_memory
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.refinement import refine
from streamsub.estimators.rereads import Fitting
from streamsub.estimators.stopping import EXACT_TOLERANCE
from streamsub.execution.passes import Runner
from streamsub.objective.contributions import Anchor
from streamsub.objective.control_variate import ControlVariate
from streamsub.objective.expansion import Expansion, Group, expansion_points
from streamsub.objective.loss import Point
from streamsub.objective.moments import Moments
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.selection.folds import Folds, FoldSums
from streamsub.selection.net import LossPart, Net, SamplingErrors
from streamsub.solvers import SETTLED
from streamsub.solvers.proximal import Descent

# As in glum: so many penalties, evenly spaced in their logarithm, down to this share of the first.
_PENALTIES, _LEAST_SHARE = 100, 1e-6
_MARGIN = 5e-7  # on the first, so that the intercept's own error leaves no term in
_LEAST_L1_RATIO = 1e-3  # for the first penalty of a ridge, which no strength makes zero; as in glmnet
# Each anchor costs a sweep of every row, and each task holds its Gram sums for every fold.
_USUAL_ANCHORS, _ANCHOR_BYTES = 10, 32 * 2**20
_AIM = 0.5  # of the tolerance, for a sampling error that has no exact bounds behind it
_MOST_READS, _MOST_TRIES = 60, 3


@dataclass
class PathPoint:
    penalty: float
    own: ndarray  # in the coordinates of the lasso
    errors: SamplingErrors
    held_out: ndarray | None = None  # each fold's loss, at the fit of the others
    sums: Moments | None = None  # of all rows, at the anchor that it was fitted from
    damped: bool = False  # some fold's fit was
    tries: int = 0  # reads after the first that left it without a fit


class _Solved(NamedTuple):
    own: ndarray
    result: Any  # its sampling errors, or else the loss of the fold that is left out
    damped: bool


class CrossValidation(NamedTuple):
    deviance: ndarray  # a mean over the held-out rows
    error: ndarray  # its standard error, from the spread between the folds
    best: int
    sparse: int  # the strongest penalty within a standard error of that


class PathFit:
    def __init__(
        self,
        runner: Runner,
        inputs: FitInputs,
        folds: Folds,
        numbers: ndarray,
        l1_ratio: float,
        tolerance: float,
    ) -> None:
        """`numbers` are those of the sample's rows in the data."""
        self._runner, self._inputs, self._folds, self._tolerance = runner, inputs, folds, tolerance
        self.net, self.points, self.fold_weights = Net.of(inputs, l1_ratio), list[PathPoint](), np.zeros(0)
        self._rows = folds.split(inputs.frame, numbers)
        self._designs = [
            WeightedDesign(
                inputs.model,
                inputs.model.encode(inputs.frame.subset(rows), keep=True),
                inputs.design.weight[rows],
            )
            for rows in self._rows
        ]
        # A last step of a tenth of the tolerance leaves a hundredth of it.
        self._settled = max(SETTLED, (min(tolerance, 1.0) / 10) ** 2) if inputs.expansions else SETTLED
        self._null = np.zeros((inputs.model.family.predictors, inputs.model.width))
        if () in inputs.model.formula.terms:
            self._null[:, 0] = inputs.null.fit(inputs.model.family).intercepts

    def run(self, listed: Sequence[float] | None) -> None:
        """The points end up in the order of falling penalties."""
        inputs, null = self._inputs, self._null.ravel()
        control = inputs.control_variate(inputs.expansions[0]) if inputs.expansions else None
        whole, unknown = (
            LossPart(inputs.design, inputs.exact.weight, control),
            SamplingErrors(null + np.inf, np.inf),
        )
        penalties = sorted(listed, reverse=True) if listed else self._grid(whole(null))
        self.points = [PathPoint(each, null, unknown) for each in penalties]
        if control is None:
            parts = [LossPart(each, float(each.total_weight.sum())) for each in self._designs]
            self._fit(self.points, parts, None)
            return
        descent = Descent(self.net.absolute.to_own @ control.centre)
        for point in self.points[::-1]:
            before = descent.own
            if self.net.solve(descent, point.penalty, [whole], self._settled):
                point.errors = self.net.errors(descent, point.penalty, [whole])
            else:
                descent = Descent(before)
            point.own = descent.own
        self._read_until_precise(control, listed is not None)

    def _grid(self, null: Point | Moments | None) -> list[float]:
        """From the least penalty that leaves only the intercept, given the loss there."""
        absolute = self.net.absolute
        if null is None:
            raise FitError("The model without covariates has no valid mean, so list the penalties to try.")
        penalised = absolute.weights > 0
        pulls = np.abs(absolute.to_internal_t @ null.gradient)[penalised] / absolute.weights[penalised]
        if not (first := pulls.max(initial=0.0) / self._inputs.exact.weight) > 0:
            raise DataError(
                "The formula has no covariate that varies with the response, so there is no path."
            )
        first *= (1 + _MARGIN) / max(self.net.l1_ratio, _LEAST_L1_RATIO)
        return np.geomspace(first, _LEAST_SHARE * first, _PENALTIES).tolist()

    def _read_until_precise(self, scan: ControlVariate, listed: bool) -> None:
        model, every = self._inputs.model, listed or self._tolerance <= EXACT_TOLERANCE
        size = self._folds.count * model.gram_bytes * (1 + len(scan.wanted.grams))
        most = max(2, min(_PENALTIES if every else _USUAL_ANCHORS, _ANCHOR_BYTES // size))
        metric, allowed = (
            self.net.absolute.hessian_in_own(scan.exact.hessian),
            _AIM * max(self._tolerance, EXACT_TOLERANCE),
        )
        # A sampling error grows as the square of the move from the anchor.
        moves = _squared_distances(self.points, self.net.absolute.to_own @ scan.centre, metric)
        shares = np.array([each.errors.share for each in self.points])
        near = allowed * np.min(moves[shares > 0] / shares[shares > 0], initial=np.inf)
        unmet = self.points
        for number in range(_MOST_READS):
            starts = [self._null.ravel()] * (number == 0 and not listed)
            reach = 0.0 if number or (listed and len(unmet) <= _USUAL_ANCHORS) else near
            anchors, nearest = _anchors(unmet, starts, metric, reach, most)
            sums = self._read(anchors)
            if starts:  # the gradient there is now exact
                for point, penalty in zip(
                    self.points, self._grid(reduce(add, filter(None, sums[0]))), strict=True
                ):
                    point.penalty = penalty
            for position, own in enumerate(sums):
                self._fit_from([each for each, n in zip(unmet, nearest, strict=True) if n == position], own)
            for point in unmet:
                point.tries += number > 0 and point.held_out is None
            unmet = [
                x
                for x in self.points
                if (x.tries < _MOST_TRIES if x.held_out is None else every and not x.errors.share <= allowed)
                or (x.damped and not number)
            ]
            if not unmet:
                return
        raise FitError(f"The path did not converge at the penalty {unmet[0].penalty:.3g}. List larger ones.")

    def _read(self, anchors: Sequence[ndarray]) -> list[list[Moments | None]]:
        runner, internal = self._runner, [Anchor(self.net.absolute.to_internal @ each) for each in anchors]
        runner.progress.note(f"Reading again for each fold's sums at {len(anchors)} anchor(s).", once=False)
        with runner.progress.stage("check"):
            runner.run(
                "check",
                [
                    found := FoldSums(
                        self._inputs.model, internal, self._inputs.covariance.wanted, self._folds
                    )
                ],
            )
        return [[each.total if each.groups else None for each in row] for row in found.sums]

    def _fit_from(self, points: Sequence[PathPoint], sums: Sequence[Moments | None]) -> None:
        inputs, parts = self._inputs, []
        if any(each.excluded for each in filter(None, sums)):
            raise FitError("Some rows have no valid mean along the path. Use the family's usual link.")
        for rows, design, moments in zip(self._rows, self._designs, sums, strict=True):
            if moments is not None and points:
                certain, expansion = (
                    ~inputs.variance.random[rows],
                    _uniform(design, moments, np.zeros(1, np.intp)),
                )
                control = ControlVariate(design, certain, 0 * rows, inputs.covariance.wanted, (), expansion)
                parts.append(LossPart(design, moments.weight, control))
        if points:
            self._fit(points, parts, reduce(add, filter(None, sums)))

    def _fit(self, points: Sequence[PathPoint], parts: Sequence[LossPart], sums: Moments | None) -> None:
        """A point whose fits fail is left without held-out losses. With sums, it then gets its own anchor."""
        if len(parts := [each for each in parts if each.weight > 0]) < 2:
            raise DataError("Cross-validation needs rows in at least two folds.")
        self.fold_weights = np.array([each.weight for each in parts])

        def fit(left_out: int | None) -> list[Any]:
            return list(self._along(points, parts, damped, left_out))

        for part in (each.control for each in parts if each.control is not None):
            _ = part.correction  # once, before the threads want it
        damped = cache(lambda: [each.damped() for each in parts])
        whole, *folds = helpers.get()(fit, [None, *range(len(parts))])
        for point, own, *others in zip(points, whole, *folds, strict=True):
            if own is not None:
                point.own, point.errors, point.sums = own.own, own.result, sums
            # A damped fit of all rows is only the next anchor.
            if own is not None and not own.damped and None not in others:
                point.held_out = np.array([each.result for each in others])
                point.damped = any(each.damped for each in others)

    def _along(
        self,
        points: Sequence[PathPoint],
        parts: Sequence[LossPart],
        damped: Callable[[], Sequence[LossPart]],
        left_out: int | None,
    ) -> Iterator[_Solved | None]:
        """Once a fit runs away, those at weaker penalties would too, so all the rest are damped."""
        used, descent = parts, Descent(points[0].own)
        for point in points:
            while True:
                fitted = [x for n, x in enumerate(used) if n != left_out]
                if solved := self.net.solve(descent, point.penalty, fitted, self._settled):
                    break
                descent = Descent(point.own)
                if used is not parts or parts[0].control is None:
                    break
                used = damped()
            if not solved:
                yield None
            elif left_out is None:
                yield _Solved(descent.own, self.net.errors(descent, point.penalty, fitted), used is not parts)
            else:
                held = used[left_out](self.net.absolute.to_internal @ descent.own)
                yield _Solved(descent.own, np.inf if held is None else held.value, used is not parts)

    def cross_validation(self) -> CrossValidation:
        """As in glmnet. A penalty that could not be fitted has NaN."""
        weights, lacking = self.fold_weights, np.full(len(self.fold_weights), np.nan)
        means = 2 * np.array([lacking if x.held_out is None else x.held_out for x in self.points]) / weights
        deviance = means @ weights / weights.sum()
        if not np.isfinite(deviance).any():
            raise FitError("No penalty could be fitted in every fold. List larger ones.")
        error = np.sqrt((means - deviance[:, None]) ** 2 @ weights / weights.sum() / (len(weights) - 1))
        best = int(np.nanargmin(deviance))
        return CrossValidation(
            deviance, error, best, int(np.argmax(deviance <= deviance[best] + error[best]))
        )

    def finish(self, point: PathPoint, estimator: str) -> Fitting[Outcome]:
        """The fit at a point, held to the whole stopping rule."""
        inputs = replace(self._inputs, penalty=self.net.penalties(point.penalty), _asides={})
        space = inputs.estimable()
        if point.sums is None:
            return Outcome.of(
                fit_in_memory(inputs, space, self.net.absolute.to_internal @ point.own), estimator
            )
        scan = inputs.expansions[0]
        expansion = replace(_uniform(inputs.design, point.sums, 0 * scan.group_of), reach=scan.reach)
        estimate = yield from refine(
            inputs, inputs.control_variate(expansion), space, self._tolerance, by_group=False
        )
        return Outcome.of(estimate, estimator)


def _uniform(design: WeightedDesign, sums: Moments, group_of: ndarray) -> Expansion:
    anchor = Anchor(sums.centre)
    eta = (
        expansion_points(design, anchor)
        if design.rows.matrix.rows
        else np.zeros((design.model.family.predictors, 0))
    )
    return Expansion(anchor, {0: Group(sums, (sums.centre,))}, group_of, eta, None, True)


def _squared_distances(points: Sequence[PathPoint], centre: ndarray, metric: ndarray) -> ndarray:
    gaps = np.array([each.own for each in points]) - centre
    return np.abs(np.einsum("ij,ij->i", gaps @ metric, gaps))


def _anchors(
    points: Sequence[PathPoint], starts: Sequence[ndarray], metric: ndarray, reach: float, most: int
) -> tuple[list[ndarray], ndarray]:
    """After the weakest penalty's, each is the point furthest from those so far (Gonzalez, "Clustering to
    Minimize the Maximum Intercluster Distance", 1985). Also gives each point's nearest."""
    anchors = [*starts, points[-1].own]
    distances = [_squared_distances(points, each, metric) for each in anchors]
    while len(anchors) < most and (least := np.min(distances, axis=0)).max() > reach:
        anchors.append(points[int(least.argmax())].own)
        distances.append(_squared_distances(points, anchors[-1], metric))
    return anchors, np.argmin(distances, axis=0)
