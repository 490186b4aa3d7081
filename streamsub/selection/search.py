"""Running a search, with further reads for the candidates that could matter."""

from dataclasses import dataclass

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
from streamsub.objective.moments import Anchor
from streamsub.selection.averaging import Average, average
from streamsub.selection.candidates import Candidate, Found, Search
from streamsub.selection.comparison import Comparison, with_an_aic

_ANCHORS_A_READ = 8  # beyond about this, their sums cost more than the read that they share
_MOST_ROUNDS = 12  # about a hundred candidates with anchors of their own
# An AIC gap is a difference of sums over all rows, so rounding bounds how well it can be known.
_FINEST_TOLERANCE = 1e-4
_SURE = 4.0  # sampling errors by which an AIC must lose
# At the default tolerance an AIC gap is then known to 0.25, so a gap of 1 picks the right model.
_GAP_TOLERANCE = 2.5
_FULL_SAY = 0.25  # a candidate with less weight than this beside the best's may be known so much less well
_NO_SAY = 0.1  # of the tolerance: with less weight, ten standard errors off would not show in the average
_MINOR_SHARE = 0.3  # of the larger of two errors: one below this adds under a tenth to the gap's variance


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
        _sharpen(runner, comparison, {everything: estimator.tolerance})
    comparison.start_from(everything)
    for _ in range(_MOST_ROUNDS):
        found = search.run(comparison.aics)
        comparison.aics(found.candidates)
        if not (needed := _doubtful(comparison, found, max(estimator.tolerance, _FINEST_TOLERANCE))):
            break
        _sharpen(runner, comparison, dict(list(needed.items())[:_ANCHORS_A_READ]))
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
    anchors = [each.anchor for each in comparison.controls[1:] if each in used][-_ANCHORS_A_READ:]
    full = Outcome.of(fitted[everything].fresh(), estimator.name) if everything in fitted else None
    return Selection(average(comparison, found.candidates, estimator.name), comparison, full, failed, anchors)


def _sharpen(runner: Runner, comparison: Comparison, tolerances: dict[Candidate, float]) -> None:
    """Read until each of these candidates meets its tolerance, and keep the anchors for the others."""

    def fit(candidate: Candidate) -> Fitting[Estimate]:
        space = comparison.subspace(candidate)
        estimate = yield from refine(
            comparison.inputs, comparison.nearest(space)[0], space, tolerances[candidate]
        )
        return with_an_aic(estimate)

    results = run_together(runner, {candidate: fit(candidate) for candidate in tolerances})
    for result in results.values():
        if isinstance(result, Estimate) and result.control and result.control not in comparison.controls:
            comparison.controls.append(result.control)
    for candidate, result in results.items():
        comparison.record(candidate, result)


def _doubtful(comparison: Comparison, found: Found, tolerance: float) -> dict[Candidate, float]:
    """The candidates that could matter and are not yet known well enough, with the tolerance each needs."""
    fitted, allowed = comparison.fitted, _GAP_TOLERANCE * tolerance
    ranked = sorted((each for each in found.candidates if each in fitted), key=lambda each: fitted[each].aic)
    if not ranked or not comparison.controls:
        return {}
    best = fitted[ranked[0]].fresh()
    needed: dict[Candidate, float] = {}

    def halve_error(*rivals: tuple[Candidate, Estimate]) -> None:
        """The gap's error is mostly that of whichever is further from its anchor."""
        worst = max(estimate.loss_error for _, estimate in rivals)
        for candidate, estimate in rivals:
            if estimate.control is None:
                needed[candidate] = tolerance
            elif estimate.loss_error >= _MINOR_SHARE * worst:
                needed[candidate] = min(tolerance, estimate.relative_error / 2)

    for candidate in ranked:
        estimate = fitted[candidate].fresh()
        error = comparison.gap_error(estimate, best)
        weight = np.exp(-0.5 * max(fitted[candidate].aic - fitted[ranked[0]].aic - _SURE * error, 0.0))
        if error * min(1.0, weight / _FULL_SAY) > allowed:
            halve_error((ranked[0], best), (candidate, estimate))
        elif weight > _NO_SAY * tolerance and unmet_criterion(estimate, tolerance / weight) is not None:
            needed.setdefault(candidate, tolerance)
    # A close call in forward selection matters only if the loser's term never joins the best model.
    for winner, *losers in found.steps:
        if winner in fitted and winner <= ranked[0]:
            leader = fitted[winner].fresh()
            for loser in (each for each in losers if each in fitted and not each <= ranked[0]):
                error = comparison.gap_error(rival := fitted[loser].fresh(), leader)
                if fitted[loser].aic - fitted[winner].aic < _SURE * error and error > allowed:
                    halve_error((winner, leader), (loser, rival))
    return needed
