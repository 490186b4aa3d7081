"""Running a search, with further reads for the candidates that could matter."""

from dataclasses import dataclass, replace

import numpy as np

from streamsub.errors import FitError
from streamsub.estimators.base import Estimator
from streamsub.estimators.estimate import Estimate
from streamsub.estimators.inputs import FitInputs
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.refinement import refine
from streamsub.estimators.rereads import Fitting, run_together
from streamsub.estimators.stopping import unmet_criterion
from streamsub.execution.passes import Runner
from streamsub.objective.contributions import Anchor
from streamsub.selection.averaging import Average, average
from streamsub.selection.candidates import Candidate, Found, Search
from streamsub.selection.comparison import Comparison, with_an_aic
from streamsub.selection.gaps import allowed_gap_error

_ANCHORS_A_READ = 8  # beyond about this, their sums cost more than the read that they share
_MOST_ROUNDS = 12  # about a hundred candidates with anchors of their own
_ALL_PRECISE = 32  # with more candidates, only the gaps of those that could matter are made precise
_SURE = 4.0  # sampling errors by which an AIC must lose
_FULL_SAY = 0.25  # a candidate with less weight than this beside the best's may be known so much less well
_NO_SAY = 0.1  # of the tolerance: with less weight, ten standard errors off would not show in the average


@dataclass(frozen=True)
class Selection:
    average: Average
    comparison: Comparison
    full: Outcome | None  # the model with every term, if it could be fitted
    failed: list[Candidate]
    anchors: list[Anchor]  # the further ones that some candidate rests on


def select(runner: Runner, estimator: Estimator, inputs: FitInputs, search: Search) -> Selection:
    comparison = Comparison(inputs, estimator.control_variates(inputs))
    everything = frozenset(range(len(inputs.model.formula.terms)))
    if comparison.controls:
        _sharpen(runner, comparison, {everything: np.inf}, estimator.tolerance)
        if (
            everything in comparison.fitted
            and (fit := comparison.fitted[everything].estimate).inputs is not inputs
        ):
            # It has added rows to the sample.
            comparison = Comparison(
                replace(fit.inputs, expansions=inputs.expansions), comparison.controls[:1]
            )
    comparison.inputs = replace(comparison.inputs, joined=None)  # candidates are compared on the same rows
    comparison.start_from(everything)
    for _ in range(_MOST_ROUNDS):
        found = search.run(comparison.aics)
        comparison.aics(found.candidates)
        at_once = _ALL_PRECISE if len(found.candidates) <= _ALL_PRECISE else _ANCHORS_A_READ
        if not (needed := _doubtful(comparison, found, estimator.tolerance)):
            break
        _sharpen(runner, comparison, dict(list(needed.items())[:at_once]), estimator.tolerance)
    else:
        raise FitError(
            f"After {_MOST_ROUNDS} further reads {len(needed)} candidates are still too close to call. "
            "Raise --size or --tolerance."
        )
    fitted, tried = comparison.fitted, [*found.candidates, *(rival for step in found.steps for rival in step)]
    failed = [candidate for candidate in dict.fromkeys(tried) if candidate in comparison.failed]
    if fitted.keys().isdisjoint(found.candidates):
        raise FitError(
            f"No candidate could be fitted. The first failed because: {comparison.failed[failed[0]]}."
        )
    used = [each.estimate.control for each in fitted.values()]
    anchors = [each.expansion.read_at for each in comparison.controls[1:] if each in used][-_ALL_PRECISE:]
    full = Outcome.of(fitted[everything].fresh(), estimator.name) if everything in fitted else None
    return Selection(average(comparison, found.candidates, estimator.name), comparison, full, failed, anchors)


def _sharpen(
    runner: Runner, comparison: Comparison, allowed: dict[Candidate, float], tolerance: float
) -> None:
    """Read until each of these candidates meets the tolerance and its bound on the error of its AIC.

    The full model's sums are kept by group. Another candidate lies far from every group's anchor alike.
    """
    inputs, everything = comparison.inputs, frozenset(range(len(comparison.inputs.model.formula.terms)))

    def fit(candidate: Candidate) -> Fitting[Estimate]:
        space, full = comparison.subspace(candidate), candidate == everything
        control = comparison.controls[0] if full else comparison.nearest(space)[0]
        estimate = yield from refine(
            inputs,
            control,
            space,
            tolerance,
            lambda fit: comparison.aic_remainders(fit) / allowed[candidate],
            by_group=full,
            calibrate=False,  # candidates are compared on the same weights
        )
        return with_an_aic(estimate)

    results = run_together(runner, {candidate: fit(candidate) for candidate in allowed})
    for candidate, result in results.items():
        if isinstance(result, Estimate) and result.control and result.control not in comparison.controls:
            if candidate == everything:
                comparison.controls[0] = result.control
            else:
                comparison.controls.append(result.control)
    for candidate, result in results.items():
        comparison.record(candidate, result)


def _doubtful(comparison: Comparison, found: Found, tolerance: float) -> dict[Candidate, float]:
    """The candidates that are not yet known well enough, with the error that each one's AIC may have."""
    fitted, allowed = comparison.fitted, allowed_gap_error(tolerance)
    ranked = sorted((each for each in found.candidates if each in fitted), key=lambda each: fitted[each].aic)
    if not ranked or not comparison.controls:
        return {}
    best, variance = fitted[ranked[0]].fresh(), comparison.inputs.variance
    needed: dict[Candidate, float] = {}

    def share_bound(bound: float, *rivals: tuple[Candidate, Estimate]) -> None:
        for candidate, estimate in rivals:
            if (
                estimate.control is None
                or variance.of_total(comparison.aic_remainders(estimate)) > (bound / 2) ** 2
            ):
                needed[candidate] = min(bound / 2, needed.get(candidate, np.inf))

    for candidate in ranked:
        estimate = fitted[candidate].fresh()
        error = comparison.gap_error(estimate, best)
        weight = np.exp(-0.5 * max(fitted[candidate].aic - fitted[ranked[0]].aic - _SURE * error, 0.0))
        say = 1.0 if len(found.candidates) <= _ALL_PRECISE else min(1.0, weight / _FULL_SAY)
        if error * say > allowed:
            share_bound(allowed / say, (ranked[0], best), (candidate, estimate))
        elif weight > _NO_SAY * tolerance and unmet_criterion(estimate, tolerance / weight) is not None:
            needed.setdefault(candidate, np.inf)
    # A close call in forward selection matters only if the loser's term never joins the best model.
    for winner, *losers in found.steps:
        if winner in fitted and winner <= ranked[0]:
            leader = fitted[winner].fresh()
            for loser in (each for each in losers if each in fitted and not each <= ranked[0]):
                error = comparison.gap_error(rival := fitted[loser].fresh(), leader)
                if fitted[loser].aic - fitted[winner].aic < _SURE * error and error > allowed:
                    share_bound(allowed, (winner, leader), (loser, rival))
    return needed
