"""Each command from start to end. The steps are: plan, survey, pilot, scan, draw, fit and check."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from streamsub.errors import FitError, UsageError
from streamsub.estimators import Weighted
from streamsub.estimators.clustering import with_clusters
from streamsub.estimators.likelihood import with_likelihood
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.rereads import Fitting, run_together
from streamsub.estimators.shape import with_estimated_shape
from streamsub.objective.contributions import Anchor
from streamsub.objective.control_variate import ControlVariate
from streamsub.options.request import Request
from streamsub.output import write_files
from streamsub.penalties.ridge import Ridge
from streamsub.pipeline.absorbed_records import absorbed_record, dummies_record
from streamsub.pipeline.absorbing import fit_absorbed
from streamsub.pipeline.exporting import sample_columns, sample_table, write_sample
from streamsub.pipeline.paths import path_record
from streamsub.pipeline.plan import Plan, open_plan
from streamsub.pipeline.reporting import average_record, fit_record, job_record, many_record
from streamsub.pipeline.specification import Specification
from streamsub.pipeline.steps import Sampled, fit_inputs, take_sample
from streamsub.results.base import Result
from streamsub.results.fit import Fit
from streamsub.results.path import PenaltyPath
from streamsub.results.several import AveragedFit, Fits
from streamsub.sampling.methods import MASS, MV
from streamsub.selection.candidates import SEARCHES, Listed, Search
from streamsub.selection.folds import Folds
from streamsub.selection.gaps import sharpen_gaps
from streamsub.selection.search import select

_R = TypeVar("_R", bound=Result)


def fit(request: Request) -> Fit:
    specification = Specification.of(request.options)
    _check_one_formula(request, "fit")
    with open_plan(request, specification, alone=True) as plan:
        if plan.absorbs:
            return _deliver(plan, request, Fit(*absorbed_record(plan, fit_absorbed(plan))))
        sampled = take_sample(plan)  # survey, pilot, scan and draw
        with plan.runner.progress.stage("fit"):
            (outcome,) = _fit_each(plan, sampled)  # fit and check
            if isinstance(outcome, FitError):
                raise outcome
            record = dummies_record if plan.formulas[0].absorbed else fit_record
            result = Fit(record(outcome, job_record(plan, sampled)))
        return _deliver(plan, request, result)


def fit_many(request: Request) -> Fits:
    specification = Specification.of(request.options)
    specification.estimator.check_shared()
    with open_plan(request, specification) as plan:
        sampled = take_sample(plan)
        with plan.runner.progress.stage("fit"):
            outcomes = _fit_each(plan, sampled)
            result = Fits(many_record(plan, job_record(plan, sampled), outcomes))
        return _deliver(plan, request, result)


def average(request: Request) -> AveragedFit:
    kind, listed = _search(request)
    specification = Specification.of(request.options, methods=(MASS, MV))
    specification.estimator.check_shared()
    _check_one_formula(request, "average")
    if not (family := specification.family).has_likelihood:
        raise UsageError(
            f"The {family.name} family has no likelihood and so no AIC. Use binomial to average classifiers."
        )
    if specification.penalty.selects or request.options.estimates_shape or request.options.likelihood:
        raise UsageError(
            "average takes neither lasso, likelihood nor alpha='estimate'. To choose terms by a lasso, use "
            "path. Otherwise compare the models with fit_many."
        )
    if specification.covariance.clusters:
        raise UsageError(
            "AIC takes the rows as independent, so average has no clustered errors. Fit the models side by "
            "side with fit_many, or test the full one with wald_test_terms."
        )
    with open_plan(request, specification, listed) as plan:
        search = kind(plan.formulas[0], request.max_terms, plan.candidates)
        sampled = take_sample(plan)
        with plan.runner.progress.stage("fit"):
            selection = select(plan.runner, sampled.estimator, fit_inputs(plan, sampled)[0], search)
            _remember(plan, sampled, selection.comparison.controls[:1], selection.anchors)
            result = AveragedFit(average_record(job_record(plan, sampled), selection, search.name))
        return _deliver(plan, request, result)


def path(request: Request) -> PenaltyPath:
    options = request.options
    if options.lasso or options.ridge or options.cluster or options.estimates_shape or options.likelihood:
        raise UsageError(
            "path takes its penalties from l1_ratio and penalties, and no lasso, ridge, cluster, likelihood "
            "or "
            'alpha="estimate". To keep a cluster in one fold, use folds="fold(user, 5)".'
        )
    # Any penalty gives every level an estimate. The scan needs none that has an effect.
    specification = Specification.of(options, penalties=(Ridge(0.0),))
    if not specification.estimator.corrects_any_sample:
        raise UsageError("path needs the anchored estimator.")
    _check_one_formula(request, "path")
    with open_plan(request, specification) as plan:
        folds = Folds.of(plan.runner, 0 if isinstance(request.folds, str) else request.folds, plan.folds)
        sampled = take_sample(plan)
        with plan.runner.progress.stage("fit"):
            result = PenaltyPath(path_record(plan, request, sampled, folds))
            _remember(plan, sampled, [None])
        return _deliver(plan, request, result)


def sample(request: Request) -> tuple[pa.Table, Sequence[str]]:
    """The table, and any warnings."""
    specification = Specification.of(request.options, usual=Weighted)
    specification.estimator.check_exported()
    if len(request.formulas) > 1:
        specification.estimator.check_shared()
    with open_plan(request, specification, kept=request.keep) as plan:
        columns = sample_columns(plan.runner, request.keep, request.out)
        table = sample_table(
            plan.runner, (sampled := take_sample(plan)).sample, columns, plan.journal.decisions.seed
        )
        if request.out is not None:
            write_sample(table, request.out)
        return table, [*plan.warnings, *sampled.tally.warnings(plan.runner.source)]


def _fit_each(plan: Plan, sampled: Sampled) -> list[Outcome | FitError]:
    runner, options, estimator = plan.runner, plan.specification.options, sampled.estimator
    tolerance = estimator.tolerance

    def then(step: Callable[[Outcome], Fitting[Outcome]]) -> list[Outcome | FitError]:
        found = run_together(runner, {n: step(x) for n, x in enumerate(outcomes) if isinstance(x, Outcome)})
        return [found.get(number, each) for number, each in enumerate(outcomes)]

    # A fit at the first shape is only a start. A later run begins there too, so it alone is remembered.
    first = replace(estimator, tolerance=np.inf) if options.estimates_shape else estimator
    found = run_together(runner, dict(enumerate(map(first.fit, fit_inputs(plan, sampled)))))
    outcomes = remembered = sharpen_gaps(runner, [found[number] for number in sorted(found)], first.tolerance)
    if options.estimates_shape:
        outcomes = then(partial(with_estimated_shape, tolerance=tolerance))
    if plan.clusters:
        outcomes = with_clusters(runner, outcomes, plan.clusters, tolerance, options.memory_limit)
    kept = remembered if options.estimates_shape else outcomes
    estimates = [each.estimate if isinstance(each, Outcome) else None for each in kept]
    _remember(plan, sampled, [None if each is None else each.control for each in estimates])
    return then(partial(with_likelihood, chunks=len(runner.source.chunks), wanted=options.likelihood))


def _remember(
    plan: Plan, sampled: Sampled, controls: Sequence[ControlVariate | None], candidates: Sequence[Anchor] = ()
) -> None:
    """What was read, and at which anchors, for the next run."""
    if sampled.scanned is not None and plan.runner.state.saved:
        rereads = [() if each is None else each.expansion.rereads for each in controls]
        reached = sampled.scanned.ledger.next_history(sampled.scanned.waves, rereads, candidates)
        plan.journal.finish(reached)


def _search(request: Request) -> tuple[type[Search], Sequence[str]]:
    if not isinstance(request.candidates, str):
        if request.max_terms is not None:
            raise UsageError("max_terms limits a search. With a list of candidates, leave it out.")
        return Listed, request.candidates
    if (kind := SEARCHES.get(request.candidates.lower())) is None:
        raise UsageError(
            f"candidates must be {', '.join(SEARCHES)} or a list of formulas, not {request.candidates!r}."
        )
    return kind, ()


def _check_one_formula(request: Request, command: str) -> None:
    if len(request.formulas) > 1:
        raise UsageError(
            f"{command} takes one formula. For several, use fit_many, or list them as candidates."
        )


def _deliver(plan: Plan, request: Request, result: _R) -> _R:
    plan.runner.progress.finish()
    files = {} if request.out is None else result._files(request.out)
    write_files(files | ({} if request.report is None else {request.report: result.to_html().encode()}))
    return result
