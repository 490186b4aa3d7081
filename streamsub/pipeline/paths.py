"""From a plan to a cross-validated path of penalties, and its record."""

from dataclasses import replace

import numpy as np

from streamsub.errors import FitError, listing
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.rereads import run_together
from streamsub.model_file.schema import FitRecord, JobRecord, PathRecord
from streamsub.options.request import Request
from streamsub.pipeline.plan import Plan
from streamsub.pipeline.reporting import fit_record, job_record
from streamsub.pipeline.steps import Sampled, fit_inputs
from streamsub.selection.folds import Folds
from streamsub.selection.net import SamplingErrors
from streamsub.selection.penalty_path import PathFit, PathPoint


def path_record(plan: Plan, request: Request, sampled: Sampled, folds: Folds) -> PathRecord:
    (inputs,), sample, estimator = fit_inputs(plan, sampled), sampled.sample, sampled.estimator
    numbers = folds.starts[sample.chunk] + sample.row
    path = PathFit(plan.runner, inputs, folds, numbers, request.l1_ratio, estimator.tolerance)
    path.run(request.penalties)
    validation, points = path.cross_validation(), path.points
    chosen = {n: path.finish(points[n], estimator.name) for n in (validation.best, validation.sparse)}
    outcomes = run_together(plan.runner, chosen)
    shared, estimates = job_record(plan, sampled), path.net.to_user(np.array([each.own for each in points]))
    estimates[[each.held_out is None for each in points]] = np.nan
    fits: dict[int, FitRecord] = {}
    for number, outcome in outcomes.items():
        fits[number] = fit = _fit(outcome, shared, points[number].penalty, request.l1_ratio)
        estimates[number], each = np.array([(x.estimate, x.sampling_error) for x in fit.coefficients]).T
        share = fit.statistics.sampling_share
        points[number].errors = SamplingErrors(each, points[number].errors.share if share is None else share)
    penalties = [each.penalty for each in points]
    order = list(map(penalties.index, request.penalties or penalties))
    warnings = [*fits[validation.best].warnings, *_warnings(points, validation.deviance, validation.best)]
    return PathRecord(
        **vars(replace(fits[validation.best], kind="path", warnings=warnings)),
        l1_ratio=request.l1_ratio,
        folds=len(path.fold_weights),
        penalties=[penalties[n] for n in order],
        cv_deviance=validation.deviance[order].tolist(),
        cv_error=validation.error[order].tolist(),
        sampling_shares=[points[n].errors.share for n in order],
        estimates=estimates[order],
        sampling_errors=np.array([points[n].errors.each for n in order]),
        best_penalty=penalties[validation.best],
        sparse_penalty=penalties[validation.sparse],
        sparse=fits[validation.sparse],
    )


def _fit(outcome: Outcome | FitError, shared: JobRecord, penalty: float, l1_ratio: float) -> FitRecord:
    if isinstance(outcome, FitError):
        raise outcome
    options = {**shared.options, "lasso": penalty * l1_ratio, "ridge": penalty * (1 - l1_ratio)}
    return fit_record(outcome, replace(shared, options=options))


def _warnings(points: list[PathPoint], deviance: np.ndarray, best: int) -> list[str]:
    penalties = [each.penalty for each in points]
    failed = [f"{each:.3g}" for each, value in zip(penalties, deviance, strict=True) if np.isnan(value)]
    found = [f"Some fold has no fit at the penalties {listing(failed)}, so they are left out."] * bool(failed)
    if rough := [each.penalty for each in points if each.damped]:
        found.append(
            f"At {len(rough)} penalties, from {max(rough):.3g} down, some fold's fit of a rare level is only "
            "rough, and so is the cross-validated deviance. Raise size, or lump the rare levels."
        )
    if len(penalties) == 1:
        found.append(
            f"Only the penalty {penalties[0]:g} was tried: penalties lists strengths, and is no count."
        )
    if len(penalties) > 1 and best == len(penalties) - 1:
        found.append("The best penalty is the weakest that was tried. These rows may need none.")
    return found
