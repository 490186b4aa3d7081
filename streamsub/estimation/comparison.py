"""Fitting candidate models on one sample, and their AICs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.design.formula import Formula
from streamsub.design.layout import lay_out
from streamsub.errors import FitError, StreamsubError
from streamsub.estimation.candidates import Candidate
from streamsub.estimation.convergence import check_separation
from streamsub.estimation.estimate import Estimate
from streamsub.estimation.problem import Expansion, Problem
from streamsub.estimation.space import Space
from streamsub.sampling.moments import Moments

# The mean square of the change in linear predictors, up to which an anchor helps more than it harms.
_NEAR = 0.5


@dataclass(frozen=True)
class Fitted:
    """A candidate's fit without its per-row arrays, so that thousands can be held."""

    estimate: Estimate
    aic: float
    anchors: int  # how many were known when it was fitted

    def fresh(self) -> Estimate:
        held = self.estimate
        return Estimate(held.problem, held.space, held.solution, held.expansion)


class Comparison:
    """With anchors, AICs estimate those of the full data. Without, they are the subsample's."""

    def __init__(
        self,
        problem: Problem,
        exact: Moments,
        expansions: list[Expansion],
        guess: ndarray | None,
        parallel: Callable[[Callable[[Candidate], None], Iterable[Candidate]], Iterable[None]],
    ) -> None:
        self.problem, self.expansions = problem, expansions
        self.fitted: dict[Candidate, Fitted] = {}
        self.failed: dict[Candidate, str] = {}
        # The full model's, once it is fitted.
        self.dispersion = exact.pearson / problem.count if problem.held.model.family.has_dispersion else 1.0
        self._exact, self._guess, self._parallel = exact, guess, parallel
        self._draws = int(problem.variance.random.sum())
        self._collinear = not problem.usable_space(exact).kept.all()

    def formula(self, candidate: Candidate) -> Formula:
        full = self.problem.held.model.formula
        return full.with_terms(full.terms[number] for number in sorted(candidate))

    def space(self, candidate: Candidate) -> Space:
        model = self.problem.held.model
        kept = np.isin(model.layout.terms, list(candidate))
        if model.layout.coded and len(lay_out(self.formula(candidate), model.levels).names) != kept.sum():
            raise FitError(
                "its categories are coded otherwise than in the full formula; add its lower-order terms"
            )
        if not kept.any():
            raise FitError("it has no columns")
        return (
            self.problem.usable_space(self._exact, kept) if self._collinear else self.problem.held.space(kept)
        )

    def aics(self, candidates: Sequence[Candidate]) -> list[float]:
        """Infinite for a candidate that cannot be fitted."""
        stale = [
            candidate
            for candidate in candidates
            if candidate not in self.failed
            and (candidate not in self.fitted or self.fitted[candidate].anchors < len(self.expansions))
        ]
        for _ in self._parallel(self._fit, stale):
            pass
        return [self.fitted[each].aic if each in self.fitted else np.inf for each in candidates]

    def start_from(self, full: Candidate) -> None:
        """Fit the full model first: the others start from it, and share its dispersion."""
        self.aics([full])
        if full in self.fitted:
            estimate = self.fitted[full].fresh()
            self._guess = estimate.coefficients
            if self.problem.held.model.family.has_dispersion:
                self.dispersion = estimate.dispersion or 1.0
            self.accept(full, estimate)

    def nearest(self, space: Space) -> tuple[Expansion, ndarray, float]:
        """The anchor closest to a space's fit, a start from it, and the squared distance to that start."""
        steps = [(expansion, *expansion.newton_step(space)) for expansion in self.expansions]
        return min(steps, key=lambda step: step[2])

    def accept(self, candidate: Candidate, estimate: Estimate) -> None:
        slim = Estimate(estimate.problem, estimate.space, estimate.solution, estimate.expansion)
        self.fitted[candidate] = Fitted(slim, self._aic(estimate), len(self.expansions))

    def reject(self, candidate: Candidate, error: StreamsubError) -> None:
        self.fitted.pop(candidate, None)
        self.failed[candidate] = str(error).rstrip(".")

    def aic_slope(self, estimate: Estimate) -> float:
        """The change in the full-data AIC for a unit change in the loss."""
        return self.problem.count / max(estimate.loss, 1e-300) if self._profiled else 2 / self.dispersion

    @property
    def _profiled(self) -> bool:
        """Only for Gaussian responses is the mean deviance a safe estimate of the dispersion."""
        return self.problem.held.model.family.name == "gaussian"

    def gap_error(self, first: Estimate, second: Estimate) -> float:
        """The sampling error of the difference between two candidates' AICs."""
        if not self.expansions:
            scale = 2 * self._draws / self.problem.count / self.dispersion
            return scale * float(
                np.sqrt(self.problem.variance.of_total(first.remainders[0] - second.remainders[0]))
            )
        gap = self.aic_slope(first) * first.remainders[0] - self.aic_slope(second) * second.remainders[0]
        return float(np.sqrt(self.problem.variance.of_total(gap)))

    def _fit(self, candidate: Candidate) -> None:
        try:
            with np.errstate(all="ignore"):
                self.accept(candidate, self._estimate(candidate))
        except StreamsubError as error:
            self.reject(candidate, error)

    def _estimate(self, candidate: Candidate) -> Estimate:
        space, guess = self.space(candidate), self._guess
        if self.expansions:
            expansion, start, distance = self.nearest(space)
            known = self.fitted.get(candidate)
            if known is not None and known.estimate.expansion is expansion:
                return known.fresh()
            # What counts is how much further off than the full model it is.
            further = distance - expansion.newton_step(self.problem.held.space())[1]
            near = further < _NEAR * abs(float(expansion.terms.curvature[0] @ self.problem.held.weight))
            if (near or space.model.family.quadratic) and (solution := expansion.anchored(space, start)):
                return check_separation(Estimate(self.problem, space, solution, expansion), for_aic=True)
            guess = start
        solution = self.problem.weighted(space, guess)
        if solution is None:
            raise FitError("it did not converge")
        estimate = Estimate(self.problem, space, solution)
        # With anchors, a candidate that matters gets a read of its own, which decides on separation.
        return estimate if self.expansions else check_separation(estimate, for_aic=True)

    def _aic(self, estimate: Estimate) -> float:
        problem, family = self.problem, self.problem.held.model.family
        sampled = bool(self._draws) and estimate.expansion is None
        optimism = float(np.vdot(estimate.inverse, estimate.gradient_variance)) if sampled else 0.0
        if self.expansions or not self._draws:
            # A fit to the sample alone flatters itself by half the optimism.
            loss = estimate.loss + 0.5 * optimism
            if self._profiled:
                # The likelihood with the dispersion profiled out, up to a constant.
                return problem.count * float(np.log(max(loss, 1e-300) / problem.count)) + 2 * estimate.rank
            return 2 * (loss / self.dispersion - self._exact.constant + estimate.rank)
        # Yu, Wang and Ai, (10), with the loss in units of the full model's dispersion.
        natural = family.natural(estimate.terms.eta, problem.held.rows.y, estimate.terms.plain)
        fit = (optimism - float(natural @ problem.held.total_weight)) / self.dispersion
        return 2 * self._draws / problem.count * (fit + estimate.rank)
