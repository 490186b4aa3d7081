"""What a family is: a loss on the linear predictor, with its valid responses."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.families.links import Link


class Losses(NamedTuple):
    """Each row's loss and its derivatives in the row's linear predictors."""

    loss: ndarray  # (rows,): half the unit deviance; not finite where the mean is not valid
    gradient: ndarray  # (predictors, rows)
    curvature: ndarray  # (pairs, rows), in the order of `pairs`


class Compiled(NamedTuple):
    """One of `kernels.losses`, with the family's shape."""

    kernel: Callable[..., None]
    shape: float = 0.0

    def __call__(self, eta: ndarray, y: ndarray) -> Losses:
        size = len(eta)
        out = np.empty((size + len(pairs(size)) + 3, len(y)))
        self.kernel(np.ascontiguousarray(eta), y, self.shape, out)
        return Losses(out[0], out[1 : 1 + size], out[1 + size : -2])


def pairs(size: int) -> list[tuple[int, int]]:
    """The upper triangle of a symmetric matrix, in the order in which it is packed."""
    return [(first, second) for first in range(size) for second in range(first, size)]


def own_pairs(size: int) -> list[int]:
    """Where the diagonal is among them."""
    return [n for n, (first, second) in enumerate(pairs(size)) if first == second]


def outer(vectors: ndarray) -> ndarray:
    """Each row's outer product with itself, packed like a curvature."""
    return np.stack([vectors[first] * vectors[second] for first, second in pairs(len(vectors))])


def apply(packed: ndarray, vectors: ndarray) -> ndarray:
    """Each row's packed symmetric matrix times its vector."""
    result = np.zeros_like(vectors)
    for entry, (first, second) in zip(packed, pairs(len(vectors)), strict=True):
        result[first] += entry * vectors[second]
        if first != second:
            result[second] += entry * vectors[first]
    return result


# A linear predictor this far out leaves a mean within 1e-17 of its bound.
FAR = 40.0


class Limit(NamedTuple):
    """Rows that lack some outcomes are fitted ever better as their linear predictors go one way."""

    absent: tuple[int, ...]
    push: tuple[float, ...]  # far enough that way for their loss to vanish
    words: str  # what such rows have; {0}, {1}, ... are the classes


@dataclass(frozen=True)
class Totals:
    """What a log-likelihood needs to know of the rows."""

    rows: float  # the sum of the weights, where they are frequencies
    weight: float
    loss: float
    constant: float  # the sum of Family.likelihood_constant
    dispersion: float
    unequal_precision: bool  # the weights are inverse variances


@dataclass(frozen=True)
class Family(abc.ABC):
    """Linear predictors come as (predictors, rows); responses are numbers, or class numbers from 0."""

    link: Link

    name: ClassVar[str]
    links: ClassVar[tuple[Link, ...]]  # the usual one first
    parameter: ClassVar[str | None] = None  # the option that shapes the family
    responses: ClassVar[str] = "any number"
    has_dispersion: ClassVar[bool] = False
    quasi: ClassVar[bool] = False  # the model-based covariance takes a dispersion all the same
    has_likelihood: ClassVar[bool] = True
    has_classes: ClassVar[bool] = False  # a text response is accepted
    takes_counts: ClassVar[bool] = False  # a share of successes, with the trials as its weight
    needs_classes: ClassVar[bool] = False  # a numeric response is taken as class labels too
    multinomial: ClassVar[bool] = False  # each class but the first has coefficients of its own
    has_margin: ClassVar[bool] = False  # the loss is zero beyond one, and the "mean" is a decision value
    curvature_jump: ClassVar[float] = 0.0  # where the curvature is not continuous
    power_variance: ClassVar[bool] = False  # the variance is a power of the mean
    pearson_is_deviance: ClassVar[bool] = False  # so the loss alone gives the dispersion

    @property
    def predictors(self) -> int:
        """Linear predictors in a row."""
        return 1

    @property
    def canonical(self) -> bool:
        """Whether the curvature equals its expectation."""
        return True

    @property
    def quadratic(self) -> bool:
        return False

    @property
    def curvature_rate(self) -> float:
        """The third derivative over the second, for a row that is fitted well. For most it is at most 1."""
        return 1.0

    @property
    def bounds(self) -> tuple[float, ...]:
        """Responses that no finite coefficient fits exactly."""
        return ()

    @property
    def limits(self) -> tuple[Limit, ...]:
        return ()

    @property
    def outcome_cuts(self) -> tuple[float, ...]:
        """A response's outcome, which the limits tell apart, is how many of these lie below it."""
        return (0.0,) if self.limits else ()

    @property
    def compiled(self) -> Compiled | None:
        """Without one, a scan takes each batch through `losses`, which is several times as slow."""
        return None

    @property
    def absorbs(self) -> bool:
        """Whether it has `intercept_terms`."""
        return False

    def intercept_terms(self, eta: ndarray, y: ndarray) -> tuple[ndarray, ndarray | None]:
        """The best intercept to add to some rows is the link of the ratio of these two's weighted sums. None
        stands for ones."""
        raise TypeError(f"The {self.name} family has no formula for an intercept")

    @property
    def shape(self) -> float:
        """The value of its `parameter`."""
        return float(getattr(self, self.parameter or "parameter"))

    def with_shape(self, shape: float) -> "Family":
        return replace(self, **{str(self.parameter): shape})  # type: ignore[arg-type]

    def shape_derivatives(self, eta: ndarray, y: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """Of minus each row's log-likelihood, in the log of the shape: the first, the second, and the first's
        derivative in the linear predictor."""
        raise TypeError(f"The {self.name} family has no shape to estimate")

    @property
    def has_density(self) -> bool:
        """Whether it has `saturated`, for where `log_likelihood` has no answer."""
        return False

    def saturated(self, y: ndarray, dispersion: ndarray) -> ndarray:
        """The log density of each response at a mean that equals it."""
        raise TypeError(f"The {self.name} family has no density")

    def with_classes(self, classes: int) -> "Family | None":
        """This family for a response with so many classes, or None if it cannot have them."""
        return self if classes == 2 else None

    def invalid(self, y: ndarray) -> ndarray | None:
        """Which responses are out of range."""
        return None

    @abc.abstractmethod
    def losses(self, eta: ndarray, y: ndarray) -> Losses: ...

    def information(self, eta: ndarray, losses: Losses) -> ndarray:
        """The expected curvature."""
        return losses.curvature

    def vanishing_curvature(self, losses: Losses) -> ndarray | None:
        """The curvature of rows that are about to lose it, for a loss that becomes flat."""
        return None

    def pearson(self, eta: ndarray, y: ndarray, losses: Losses) -> ndarray:
        """Squared Pearson residuals, for the families that can be over-dispersed."""
        return np.zeros(len(y))

    def pearson_gradient(self, eta: ndarray, losses: Losses, pearson: ndarray) -> ndarray:
        """Their derivatives in the linear predictor."""
        return np.zeros_like(eta)

    def mean(self, eta: ndarray) -> ndarray:
        return self.link.mean(eta)

    def mean_derivatives(self, eta: ndarray) -> tuple[ndarray, ndarray]:
        """The first and the second, as (means, predictors, rows) and (means, predictors, predictors,
        rows)."""
        first, second = self.link.derivatives(eta, self.mean(eta))
        return first[None], second[None, None]

    def observed(self, y: ndarray) -> ndarray:
        """The responses on the scale, and in the shape, of `mean`."""
        return y[None]

    def predicted_class(self, eta: ndarray) -> ndarray:
        return (self.mean(eta) > 0.5).astype(float)

    @abc.abstractmethod
    def null_predictor(self, y: ndarray, weight: ndarray) -> ndarray:
        """Linear predictors that suit the responses as a whole, to start from."""

    def exponent(self, eta: ndarray, y: ndarray, losses: Losses) -> ndarray:
        """y theta - psi(theta): the log-likelihood without the terms in y alone."""
        return -losses.loss

    def likelihood_constant(self, y: ndarray, weight: ndarray | None, frequency: bool) -> float:
        """The sum of the terms of the log-likelihood that no parameter touches."""
        return 0.0

    def log_likelihood(self, totals: Totals) -> float | None:
        """None where it cannot be had from sums over the rows."""
        return totals.constant - totals.loss


def weighted_sum(values: ndarray, weight: ndarray | None) -> float:
    return float(values.sum() if weight is None else values @ weight)
