"""Comparing and averaging candidate models, with further reads for those that could matter."""

from dataclasses import dataclass

from streamsub.design.matrix import helpers
from streamsub.errors import FitError
from streamsub.estimation.averaging import Average, average, doubtful
from streamsub.estimation.candidates import Candidate, Search
from streamsub.estimation.comparison import Comparison
from streamsub.estimation.convergence import refine
from streamsub.estimation.outcome import Outcome, conclude
from streamsub.estimation.problem import Expansion
from streamsub.pipeline.fitting import Posed, read_until_done
from streamsub.pipeline.job import Job
from streamsub.pipeline.updates import remember_anchors

_MOST_ROUNDS = 12
_ANCHORS_A_READ = 8
# An AIC gap is a difference of sums over all rows, so rounding bounds how well it can be known.
_FINEST_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Selection:
    average: Average
    comparison: Comparison
    full: Outcome | None  # the model with every term, if it could be fitted
    failed: list[Candidate]


def select(job: Job, posed: Posed, search: Search) -> Selection:
    problem = posed.problem
    estimator = job.settings.estimator if posed.anchors else "full"
    expansions = [Expansion(problem, *each) for each in posed.anchors] if estimator == "anchored" else []
    everything = frozenset(range(len(problem.held.model.formula.terms)))
    tolerance = max(job.settings.tolerance, _FINEST_TOLERANCE)
    guess = posed.anchors[0][0].coefficients if posed.anchors else None
    comparison = Comparison(problem, posed.exact, expansions, guess, helpers.get())
    if expansions:
        _sharpen(job, comparison, {everything: job.settings.tolerance})
    comparison.start_from(everything)
    for _ in range(_MOST_ROUNDS):
        candidates, steps = search.run(comparison.aics)
        comparison.aics(candidates)
        needed = doubtful(comparison, candidates, steps, tolerance) if expansions else {}
        if not needed:
            break
        _sharpen(job, comparison, dict(list(needed.items())[:_ANCHORS_A_READ]))
    else:
        raise FitError(
            f"After {_MOST_ROUNDS} further reads {len(needed)} candidates are still too close to call. "
            "Raise --size or --tolerance."
        )
    tried = dict.fromkeys([*candidates, *(rival for step in steps for rival in step)])
    failed = [candidate for candidate in tried if candidate in comparison.failed]
    if not any(candidate in comparison.fitted for candidate in candidates):
        raise FitError(
            f"No candidate could be fitted. The first failed because: {comparison.failed[failed[0]]}."
        )
    known = [comparison.fitted[each].estimate.expansion for each in comparison.fitted]
    remember_anchors(job, [(0, each.anchor) for each in expansions[1:] if each in known][-_ANCHORS_A_READ:])
    full = (
        conclude(comparison.fitted[everything].fresh(), estimator)
        if everything in comparison.fitted
        else None
    )
    return Selection(average(comparison, candidates, estimator), comparison, full, failed)


def _sharpen(job: Job, comparison: Comparison, tolerances: dict[Candidate, float]) -> None:
    """Read until each of these candidates meets its tolerance, and keep the anchors for the others."""
    spaces = {candidate: comparison.space(candidate) for candidate in tolerances}
    pending = {
        candidate: refine(comparison.nearest(space)[0], space, tolerances[candidate], for_aic=True)
        for candidate, space in spaces.items()
    }
    results = read_until_done(job, pending, dict.fromkeys(pending, comparison.problem))
    for result in results.values():
        if (
            not isinstance(result, FitError)
            and result.expansion
            and result.expansion not in comparison.expansions
        ):
            comparison.expansions.append(result.expansion)
    for candidate, result in results.items():
        if isinstance(result, FitError):
            comparison.reject(candidate, result)
        else:
            comparison.accept(candidate, result)
