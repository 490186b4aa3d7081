"""The negative binomial's alpha by maximum likelihood: Newton's method on its logarithm, a read a step."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model, Rows
from streamsub.errors import FitError
from streamsub.estimators.estimate import Estimate
from streamsub.estimators.full import fit_in_memory
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.refinement import refine
from streamsub.estimators.rereads import Fitting, Reread
from streamsub.estimators.stopping import EXACT_TOLERANCE
from streamsub.execution.passes import Collector
from streamsub.objective.contributions import Anchor
from streamsub.objective.moments import MomentSums, moments_of
from streamsub.objective.null_model import NullRows, NullSums
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.sources.base import Chunk

_STEPS, _LONGEST_STEP = 40, 1.5  # in the logarithm, over which the likelihood is near a parabola
# Below this, the likelihood's slope is lost in the rounding of the digamma function.
_LEAST_SHAPE = 1e-6
# A small shape, within so many standard errors of 0, has a likelihood that is a parabola in the shape itself.
_SMALL_SHAPE, _NEAR_ZERO = 0.1, 10
_ROUGHLY = 1e-3  # of the logarithm, for a sample's estimate


class _Derivatives(NamedTuple):
    """Sums over rows, for the loss as a function of the log of the shape."""

    slope: Any
    bend: Any
    squares: Any  # of the slope
    mixed: Any  # the slope's gradient in the coefficients
    products: Any  # of the slope with the loss's gradient

    @classmethod
    def of(
        cls, model: Model, rows: Rows, coefficients: ndarray, times: ndarray | float, frequency: bool
    ) -> Self:
        """Each row stands for so many."""
        eta = rows.predictor(coefficients)
        slope, bend, mixed = model.family.shape_derivatives(eta[0], rows.y)
        weight = rows.weighted(times * np.ones(len(slope)))
        twice = slope * (weight if frequency else rows.weighted(weight))
        gradient = model.family.losses(eta, rows.y).gradient[0]
        vectors = rows.matrix.sums(np.array([mixed * weight, twice * gradient]))[0]
        return cls(slope @ weight, bend @ weight, slope @ twice, *vectors)


class _ShapeSums(Collector):
    def __init__(self, model: Model, coefficients: ndarray, frequency: bool) -> None:
        self._given, self.total = (model, coefficients, frequency), _Derivatives(*[0.0] * 5)

    def identity(self) -> Any:
        model = self._given[0]
        return "shape", model.formula.text, model.family, model.levels, model.basis, self._given[1:]

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(*self._given)

    def add(self, frame: ModelFrame) -> None:
        model, coefficients, frequency = self._given
        self.merge(_Derivatives.of(model, model.encode(frame), coefficients, 1.0, frequency), 0)

    def summary(self) -> _Derivatives:
        return self.total

    def merge(self, summary: _Derivatives, index: int) -> None:
        self.total = _Derivatives(*(own + other for own, other in zip(self.total, summary, strict=True)))


def with_estimated_shape(start: Outcome, tolerance: float) -> Fitting[Outcome]:
    """`start` is a fit at any shape. It stops within the tolerance of the maximum, in standard errors."""
    estimate = start.estimate
    assert estimate is not None
    shape = _of_the_sample(estimate)
    tolerance = max(tolerance if estimate.control else 0.0, EXACT_TOLERANCE)
    for _ in range(_STEPS):
        estimate, sums = yield from _refitted(estimate, shape, tolerance)
        # The coefficients follow the shape, which leaves the loss flatter than with them held.
        follow = estimate.inverse @ sums.mixed
        bend = sums.bend - sums.mixed @ follow
        # In the logarithm, every slope vanishes near 0. So the test takes the bend in the shape itself.
        slope, own = sums.slope, bend - sums.slope
        if shape > _LEAST_SHAPE and own > max(slope, 0) and abs(slope) <= tolerance * np.sqrt(own):
            found = _outcome(start.estimator, estimate, sums, follow, own)
            return replace(found, shape_gap=float(abs(slope) / np.sqrt(own)))
        shape = _stepped(shape, slope, bend) if shape > _LEAST_SHAPE else _from_zero(sums)
    raise FitError("The estimate of alpha did not converge. Give it a value.")


def _stepped(shape: float, slope: float, bend: float) -> float:
    if 0 < bend - slope < _NEAR_ZERO**2 and shape < _SMALL_SHAPE:
        factor = min(1 - slope / (bend - slope), _SMALL_SHAPE / shape + 1)
    else:
        factor = np.exp(
            np.clip(-slope / bend if bend > 0 else -slope * np.inf, -_LONGEST_STEP, _LONGEST_STEP)
        )
    return max(float(shape * factor), _LEAST_SHAPE)


def _from_zero(sums: _Derivatives) -> float:
    """The bend is lost in rounding there, so the squared slopes stand for it."""
    if sums.slope >= 0:
        raise FitError(
            "The best alpha is 0: the counts vary no more than Poisson counts would. Use the poisson family."
        )
    return float(_LEAST_SHAPE * (2 - sums.slope / sums.squares))


def _of_the_sample(estimate: Estimate) -> float:
    """With the coefficients held."""
    design, model = estimate.inputs.design, estimate.inputs.model
    shape, coefficients = model.family.shape, estimate.coefficients + estimate.aside.push
    for _ in range(_STEPS):
        at = replace(model, family=model.family.with_shape(shape))
        sums = _Derivatives.of(at, design.rows, coefficients, design.weight, True)
        if shape <= _LEAST_SHAPE or abs(sums.slope) <= _ROUGHLY * sums.bend:
            break
        shape = _stepped(shape, sums.slope, sums.bend)
    return shape


def _refitted(
    before: Estimate, shape: float, tolerance: float
) -> Generator[Reread, None, tuple[Estimate, _Derivatives]]:
    """The fit at this shape, and the derivatives there."""
    old, pushed = before.inputs, before.coefficients + before.aside.push
    model = replace(old.model, family=old.model.family.with_shape(shape))
    weight = old.design.weight / (1.0 if old.calibration is None else old.calibration.ratio)
    design, covariance = (
        WeightedDesign(model, old.design.rows, weight),
        replace(old.covariance, family=model.family),
    )
    null = NullRows.of(design.rows.y, design.rows.offset, design.total_weight)
    inputs: FitInputs = replace(
        old, design=design, covariance=covariance, null=null, joined=None, calibration=None, _asides={}
    )
    space = design.subspace(before.space.kept)
    if before.control is None:
        exact = moments_of(model, design.rows, Anchor(pushed), covariance.wanted)
        estimate = fit_in_memory(replace(inputs, exact=exact), space, before.coefficients)
        fitted = estimate.coefficients + estimate.aside.push
        return estimate, _Derivatives.of(model, design.rows, fitted, 1.0, covariance.frequency)
    expansion, anchor = before.control.expansion, design.anchor(pushed)
    every = dict(enumerate(expansion.group_of.tolist()))
    moments, nulls = (
        MomentSums(model, anchor, covariance.wanted, every),
        NullSums(model, null.start(model.family)),
    )
    sums = _ShapeSums(model, pushed, covariance.frequency)
    yield Reread([moments, nulls, sums], every, f"estimate alpha, now {shape:.6g}")
    expansion = expansion.revised(
        moments, replace(anchor, coefficients=before.coefficients), design, inputs.chunk
    )
    inputs = replace(inputs, exact=expansion.total, null=nulls.rows(null))
    estimate = yield from refine(inputs, inputs.control_variate(expansion), space, tolerance)
    moved = sums.total.mixed @ (estimate.coefficients - before.coefficients)
    return estimate, sums.total._replace(slope=sums.total.slope + moved)


def _outcome(name: str, estimate: Estimate, sums: _Derivatives, follow: ndarray, bend: float) -> Outcome:
    """With the inverse of the joint observed Hessian, or the sandwich of that, as in statsmodels'
    NegativeBinomial. A row moves the shape by its slope less `follow` times its gradient, over the bend."""
    outcome, covariance, inverse = Outcome.of(estimate, name), estimate.inputs.covariance, estimate.inverse
    own, variance, shared = inverse, 1 / bend, 0 * follow
    if covariance.sandwich:
        meat, factor = (
            estimate.gram(covariance.grams[0].name),
            covariance.correction(estimate.inputs.count, estimate.rank + 1),
        )
        own, shared = (
            covariance.matrix(estimate) * factor,
            factor * (inverse @ (sums.products - meat @ follow)) / bend,
        )
        variance = factor * (sums.squares - 2 * follow @ sums.products + follow @ (meat @ follow)) / bend**2
    left, right = np.array([variance * follow - shared, -follow]), np.array([follow, shared])
    joint = own + estimate.inputs.model.gram_shape.crossed(left, right) + estimate.sampling_covariance
    error = np.nan if covariance.clusters else estimate.inputs.model.family.shape * np.sqrt(variance)
    return replace(outcome, covariance=joint, shape_error=float(error))
