"""Steps 6 and 7, fit and check: solve on the sample, and read again while that is not good enough."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from streamsub.errors import DataError, FitError
from streamsub.estimation.convergence import Refinement, check_separation, refine
from streamsub.estimation.estimate import Estimate
from streamsub.estimation.outcome import Outcome, conclude, conclude_unweighted
from streamsub.estimation.problem import Expansion, Problem
from streamsub.estimation.start import Held
from streamsub.estimation.variance import Variance
from streamsub.pipeline.job import Job
from streamsub.pipeline.piloting import penalties
from streamsub.pipeline.steps import Sampled
from streamsub.pipeline.updates import remember_anchors
from streamsub.sampling.moments import Anchor, Moments, MomentSums, moments_of
from streamsub.sampling.rows import WHOLE

_Key = TypeVar("_Key", bound=Hashable)
_SAMPLE_FAILED = (
    "The sample alone has no finite, unique fit, so this is the anchored estimate, not the weighted one. "
    "A larger size would avoid that, unless the full data is separated too."
)
_BEYOND_THE_MARGIN = (
    "Without shrinkage, rows beyond the pilot's margin are all but never drawn, so this SVM may be much "
    "further from the full-data fit than its sampling errors say. The default shrinkage avoids that."
)


@dataclass(frozen=True)
class Posed:
    """One model on the sample, with what is known of it exactly."""

    problem: Problem
    exact: Moments
    anchors: list[tuple[Anchor, Moments]]  # none where the sample is the whole data


def pose(job: Job, sampled: Sampled) -> list[Posed]:
    settings, scanned = job.settings, sampled.scanned
    sample, frame = scanned.sample, job.runner.screen.frame(scanned.sample.table)
    posed = []
    for model, anchors in zip(sampled.models, scanned.moments, strict=True):
        held = Held(model, model.encode(frame, keep=True), sample.weight)
        exact = (
            anchors[0][1]
            if anchors
            else moments_of(model, held.rows, Anchor(np.zeros(model.parameters)), settings.needs)
        )
        if exact.lowest == exact.highest and exact.lowest in model.family.bounds:
            raise DataError(
                f"The response is {exact.lowest:g} in all {scanned.tally.used:,} rows used: one class only. "
                "There is nothing to fit; check the response and the filter."
            )
        variance = Variance(sample.stratum)
        if settings.estimator == "weighted":
            variance = Variance(sample.stratum, settings.strata > 1, model.parameters * (settings.strata > 1))
        count = exact.weight if settings.needs.frequency else scanned.tally.used
        ridge = tuple(penalties(job, model, exact.weight))
        posed.append(Posed(Problem(held, variance, settings.needs, count, ridge), exact, anchors))
    return posed


def fit_models(job: Job, posed: list[Posed]) -> list[Outcome | FitError]:
    """Models that need further reads share them."""
    settings = job.settings
    unshrunk = (
        settings.estimator == "weighted" and not settings.shrinkage and settings.method.name in ("mV", "mVc")
    )
    if unshrunk and settings.family.name == "svm" and posed[0].anchors:
        job.warnings.append(_BEYOND_THE_MARGIN)
    outcomes: dict[int, Outcome | FitError] = {}
    pending: dict[int, Refinement] = {}
    for number, each in enumerate(posed):
        try:
            outcome = _on_the_sample(job, each)
        except FitError as error:
            outcomes[number] = error
            continue
        if outcome is None:
            space = each.problem.usable_space(each.exact)
            pending[number] = refine(
                Expansion(each.problem, *each.anchors[-1]), space, job.settings.tolerance
            )
        else:
            outcomes[number] = outcome
    reached = []
    for number, result in read_until_done(
        job, pending, {number: posed[number].problem for number in pending}
    ).items():
        outcomes[number] = result if isinstance(result, FitError) else conclude(result, "anchored")
        if (
            isinstance(result, Estimate)
            and result.expansion
            and result.expansion.anchor is not posed[number].anchors[0][0]
        ):
            reached.append((number, result.expansion.anchor))
    remember_anchors(job, reached)
    return [outcomes[number] for number in range(len(posed))]


def read_until_done(
    job: Job, pending: Mapping[_Key, Refinement], problems: Mapping[_Key, Problem]
) -> dict[_Key, Estimate | FitError]:
    """Run the refinements side by side, with one read for all the anchors that they ask for at a time."""
    results: dict[_Key, Estimate | FitError] = {}
    answers: dict[_Key, Moments | None] = dict.fromkeys(pending)
    while answers:
        asked: dict[_Key, MomentSums] = {}
        for key, answer in answers.items():
            try:
                anchor, reason = next(pending[key]) if answer is None else pending[key].send(answer)
            except StopIteration as stop:
                results[key] = stop.value
            except FitError as error:
                results[key] = error
            else:
                if not asked:
                    job.note(f"Reading again to {reason}.")
                asked[key] = MomentSums(problems[key].held.model, anchor, problems[key].needs)
        if asked:
            with job.stage("check"):
                job.runner.run("check", list(asked.values()))
        answers = {key: sums.total for key, sums in asked.items()}
    return results


def _on_the_sample(job: Job, posed: Posed) -> Outcome | None:
    """The fit that needs no further read, or None where the anchored one is called for."""
    estimator, problem = job.settings.estimator if posed.anchors else "full", posed.problem
    if estimator == "anchored":
        return None
    guess = posed.anchors[0][0].coefficients if posed.anchors else None
    space = problem.usable_space(posed.exact if posed.anchors else None)
    if estimator == "unweighted":
        problem = _unweighted(job, posed)
    solution = problem.weighted(space, guess)
    if estimator == "weighted" and (solution is None or solution.diverging.any()):
        if _SAMPLE_FAILED not in job.warnings:
            job.warnings.append(_SAMPLE_FAILED)
        return None
    if solution is None:
        raise FitError(
            "The fit did not converge. The best fit may lie where the link gives no valid mean: try the "
            "family's usual link, or --ridge."
        )
    estimate = check_separation(Estimate(problem, space, solution))
    return (
        conclude_unweighted(estimate, posed.exact)
        if estimator == "unweighted"
        else conclude(estimate, estimator)
    )


def _unweighted(job: Job, posed: Posed) -> Problem:
    held, rows = posed.problem.held, posed.problem.held.rows
    if job.settings.method.name == "lcc":
        # Among the drawn rows the log odds are the model's less the pilot's (Fithian and Hastie).
        rows = rows._replace(offset=-rows.matrix.times(posed.anchors[0][0].coefficients[None])[0])
    count = len(held.weight)
    return replace(
        posed.problem,
        held=Held(held.model, rows, np.ones(count)),
        variance=Variance(np.full(count, WHOLE)),
        count=count,
        penalties=tuple(penalties(job, held.model, count)),
    )
