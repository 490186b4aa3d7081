"""From a finished job to its result."""

import datetime
import importlib.metadata
import platform
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from streamsub._version import __version__
from streamsub.design.compact import submatrix
from streamsub.design.formula import term_name
from streamsub.design.model import Model
from streamsub.design.nodes import Lookup
from streamsub.design.variables import Transformed
from streamsub.errors import FitError, listing
from streamsub.estimators.diagnostics import diagnose
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.stopping import EXACT_TOLERANCE
from streamsub.execution.passes import Tally
from streamsub.execution.records import digest
from streamsub.model_file import schema
from streamsub.model_file.records import Symmetric
from streamsub.model_file.schema import AverageRecord, Failure, FitRecord, JobRecord, ManyRecord
from streamsub.objective.linear_algebra import Cholesky
from streamsub.objective.variance import CERTAINTY, POOLED_PILOT
from streamsub.pipeline.designing import design_record, level_rows
from streamsub.pipeline.plan import Plan
from streamsub.pipeline.steps import Sampled
from streamsub.selection.search import Selection

# Enough to see a shape in a table or a plot. Neighbouring strata are joined to this many.
_STRATA_SHOWN, _QUANTILES_SHOWN, _FAILURES_SHOWN = 50, 21, 5
_NO_CONSTANT = 1e-6  # what is left of a column of ones by columns that do not span it
_PLAIN_EXPOSURE = re.compile(r"(?!.*log|l_?expos|ln|.*_ln).*expos", re.IGNORECASE)  # a column's name


def job_record(plan: Plan, sampled: Sampled) -> JobRecord:
    """The fields that do not depend on the model."""
    sizes = {} if sampled.sizes is None else {"size": sampled.sizes.sample, "pilot_size": sampled.sizes.pilot}
    return shared_fields(plan, sampled.tally, sampled.estimator.name, _sample_summary(sampled), sizes)


def shared_fields(
    plan: Plan, tally: Tally, estimator: str, sample: schema.SampleSummary, sizes: dict[str, int]
) -> JobRecord:
    specification, source = plan.specification, plan.runner.source
    family, sampler, seed = specification.family, specification.sampler, plan.journal.decisions.seed
    chosen = {"strata": sampler.strata, "shrinkage": sampler.shrinkage, "seed": seed} | sizes
    versions = [(chunk.key, chunk.version) for chunk in source.chunks] if source.cheap_versions else []
    return JobRecord(
        format_version=schema.FORMAT_VERSION,
        kind="fit",
        formula="",
        family=family.name,
        link=family.link.name,
        **({family.parameter: family.shape} if family.parameter else {}),
        method=sampler.method.name,
        estimator=estimator,
        cov=specification.covariance.name,
        seed=seed,
        rows_used=tally.used,
        rows_dropped=tally.dropped,
        rows_excluded=source.rows - tally.used - tally.dropped,
        missing_by_column=tally.missing,
        reads=plan.runner.decoded / source.rows,
        warnings=(*plan.warnings, *tally.warnings(source)),
        notes=tuple(plan.runner.progress.notes),
        coefficients=(),
        options=specification.options.defining() | chosen,
        input=schema.Input(
            data=source.label,
            format=source.format,
            files=source.files,
            rows=source.rows,
            fingerprint=digest(versions) if versions else None,
        ),
        created=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        versions=_versions(),
        timings=plan.runner.progress.seconds,  # filled in when the last stage has ended
        sample=sample,
    )


def many_record(plan: Plan, shared: JobRecord, outcomes: list[Outcome | FitError]) -> ManyRecord:
    fits, failed = [], []
    for formula, prior, outcome in zip(plan.formulas, plan.priors, outcomes, strict=True):
        if isinstance(outcome, FitError):
            failed.append(Failure(formula=formula.text, reason=str(outcome)))
        else:
            fits.append(replace(fit_record(outcome, shared), prior=float(prior)))
    if not fits:
        raise FitError(f"No model could be fitted. {failed[0].formula}: {failed[0].reason}")
    own = [f"{fit.formula}: {text}" for fit in fits for text in fit.warnings if text not in shared.warnings]
    job = replace(
        shared,
        kind="many",
        alpha=None if plan.specification.options.estimates_shape else shared.alpha,
        formula=[fit.formula for fit in fits],
        warnings=[*shared.warnings, *own, *_left_out(failed)],
        coefficients=[replace(row, model=n) for n, fit in enumerate(fits) for row in fit.coefficients],
    )
    return ManyRecord(**vars(job), failed=failed, fits=fits)


def average_record(shared: JobRecord, selection: Selection, kind: str) -> AverageRecord:
    average, comparison, model = selection.average, selection.comparison, selection.comparison.inputs.model
    leader = average.candidates[int(average.aics.argmin())]
    shown = np.isin(model.layout.terms, list(leader))
    best = fit_record(average.best, shared, comparison.formula(leader).text, shown)
    aics = average.aics
    if comparison.of_full_data and best.statistics.aic is not None:
        aics = aics - aics.min() + best.statistics.aic
    failed = [
        Failure(formula=comparison.formula(each).text, reason=comparison.failed[each])
        for each in selection.failed
    ]
    fit = fit_record(average.outcome, shared)
    warnings = [*fit.warnings, *_left_out(failed)]
    if selection.full:
        full = [(row.estimate, row.std_error) for row in fit_record(selection.full, shared).coefficients]
    else:
        full = [(np.nan, np.nan)] * len(fit.coefficients)
        warnings.append(
            "The full model has no fit, so the intervals may be too narrow for the choice of model."
        )
    coefficients = [
        replace(row, full_estimate=estimate, full_std_error=error)
        for row, (estimate, error) in zip(fit.coefficients, full, strict=True)
    ]
    scores = np.column_stack([aics, average.weights, average.aic_errors]).tolist()
    return AverageRecord(
        **vars(replace(fit, kind="average", warnings=warnings, coefficients=coefficients)),
        candidates=kind,
        models=[
            schema.CandidateModel(
                formula=comparison.formula(each).text, aic=aic, weight=weight, aic_error=error
            )
            for each, (aic, weight, error) in zip(average.candidates, scores, strict=True)
        ],
        term_weights={
            term_name(term): float(average.weights @ [number in each for each in average.candidates])
            for number, term in enumerate(model.formula.terms)
            if term
        },
        failed=failed,
        best=best,
    )


def _left_out(failed: Sequence[Failure]) -> list[str]:
    warnings = [f"Left out {each.formula}: {each.reason.rstrip('.')}." for each in failed[:_FAILURES_SHOWN]]
    more = len(failed) - _FAILURES_SHOWN
    return warnings + [f"Left out {more} more; see `failed`."] * (more > 0)


@cache
def _versions() -> dict[str, str]:
    libraries = {
        name: importlib.metadata.version(name) for name in ("numpy", "numba", "pyarrow", "formulaic")
    }
    return {"streamsub": __version__, "python": platform.python_version(), **libraries}


def fit_record(
    outcome: Outcome, shared: JobRecord, formula: str | None = None, shown: np.ndarray | None = None
) -> FitRecord:
    """`shared` describes the job. `shown` picks the columns of a candidate out of the full model's."""
    space, model, inputs = outcome.space, outcome.space.model, outcome.inputs
    family, classes = model.family, model.classes
    shown = np.ones(model.width, bool) if shown is None else shown
    rows = np.flatnonzero(np.tile(shown, family.predictors))
    unknown = ~np.tile(space.kept, family.predictors) | outcome.diverging
    estimates = np.where(unknown, np.nan, space.to_user(outcome.coefficients))
    internal, share = outcome.covariance, None
    if (zeros := outcome.zeros) is not None:  # no covariance describes coefficients that were selected
        whole = space.variances(internal)
        share = float(
            np.sqrt(np.divide(outcome.sampling_variance, whole, out=0 * whole, where=whole > 0).max())
        )
        estimates[zeros], internal = 0.0, np.full((model.parameters,) * 2, np.nan)
    elif outcome.shape_gap > EXACT_TOLERANCE:
        ratios = (outcome.sampling_variance / space.variances(internal))[~unknown]
        share = max(outcome.shape_gap, float(np.sqrt(ratios.max(initial=0.0))))
    covariance = space.covariance_to_user(internal)
    names = np.tile(model.layout.names, family.predictors)
    variances = covariance.diagonal() if outcome.clusters else np.maximum(covariance.diagonal(), 0)
    errors, cautions = standard_errors(variances, unknown | ~np.tile(shown, family.predictors), names)
    sampling = np.where(unknown, np.nan, np.sqrt(outcome.sampling_variance))
    coefficients = [
        schema.Coefficient(
            term=model.layout.names[row % model.width],
            class_=classes[1 + row // model.width] if classes and family.multinomial else None,
            estimate=float(estimates[row]),
            std_error=float(errors[row]),
            sampling_error=float(sampling[row]),
        )
        for row in rows
    ]
    job = replace(
        shared,
        formula=formula or model.formula.text,
        estimator=outcome.estimator,
        alpha=shared.alpha if outcome.shape_error is None else family.shape,
        warnings=[*shared.warnings, *outcome.warnings, *_warnings(outcome, shown), *cautions],
        coefficients=coefficients,
    )
    likelihood, diagnostics = outcome.log_likelihood, diagnose(outcome)
    diagnostics["calibration"] = [schema.CalibrationBin(**each) for each in diagnostics["calibration"]]
    null_deviance, rsquared = _explained(outcome)
    return FitRecord(
        **vars(job),
        response=model.formula.response.label if model.formula.response else None,
        classes=classes,
        statistics=schema.Statistics(
            deviance=None if outcome.loss is None else 2 * outcome.loss,
            deviance_error=None if outcome.loss is None else 2 * outcome.loss_error,
            log_likelihood=likelihood,
            aic=None
            if likelihood is None
            else 2 * (outcome.rank + (outcome.shape_error is not None) - likelihood),
            dispersion=outcome.dispersion,
            rank=outcome.rank,
            df_resid=outcome.inputs.count - outcome.rank,
            aic_error=None if likelihood is None else outcome.aic_error,
            dispersion_error=outcome.dispersion_error,
            null_deviance=null_deviance,
            rsquared=rsquared,
            alpha_error=outcome.shape_error,
            sampling_share=share,
        ),
        covariance=Symmetric(submatrix(covariance, rows), unknown[rows]),
        diagnostics=schema.Diagnostics(**diagnostics),
        design=design_record(model, level_rows(inputs.cells), inputs.frame, inputs.design.weight),
        internal=schema.Internal(
            shifts=model.basis.shifts,
            whitening=model.basis.whitening,
            coefficients=outcome.coefficients,
            covariance=Symmetric(internal),
        ),
        clusters=outcome.clusters,
    )


def standard_errors(
    variances: np.ndarray, unknown: np.ndarray, names: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """With warnings."""
    negative = ~unknown & (variances < 0)
    warning = (
        f"The clustered variance of {listing(names[negative])} is negative or lost in rounding, so there is "
        "no standard error. That happens with few clusters, or with a term for each."
    )
    return np.sqrt(np.where(unknown | negative, np.nan, variances)), [warning] * bool(negative.any())


def _explained(outcome: Outcome) -> tuple[float | None, float | None]:
    """The null deviance, and the share of it that the model explains. As in statsmodels, least squares
    without a constant among its columns is set against a mean of zero."""
    null, design, family = outcome.inputs.null, outcome.inputs.design, outcome.space.model.family
    if not np.isfinite(loss := null.fit(family).loss):
        return None, None
    base = loss
    if family.quadratic and () not in design.model.formula.terms:
        ones = np.ones((1, design.rows.matrix.rows))
        (totals,), (gram,) = design.rows.matrix.sums(ones, ones)
        if np.abs(design.rows.matrix.times(Cholesky(gram).solve(totals)[None]) - 1).max() > _NO_CONSTANT:
            base = float(null.totals(family, np.zeros(1))[0])
    return 2 * loss, None if outcome.loss is None or not base > 0 else 1 - outcome.loss / base


def _sample_summary(sampled: Sampled) -> schema.SampleSummary:
    weight, stratum, scanned = sampled.sample.weight, sampled.sample.stratum, sampled.scanned
    rows, mass = ((), ()) if scanned is None else (scanned.stratum_rows, scanned.stratum_mass)
    draws = np.bincount(stratum[stratum >= 0], minlength=len(rows))
    groups = np.array_split(np.arange(len(rows)), min(len(rows), _STRATA_SHOWN)) if len(rows) else []
    totals = [[np.take(values, group).sum() for values in (rows, mass, draws)] for group in groups]
    return schema.SampleSummary(
        rows=len(weight),
        drawn=int(draws.sum()),
        pooled=int(np.count_nonzero(stratum == POOLED_PILOT)),
        whole=int(np.count_nonzero(stratum == CERTAINTY)),
        strata=[schema.Stratum(rows=int(n), mass=share, draws=int(drawn)) for n, share, drawn in totals],
        weight_quantiles=np.quantile(weight[weight > 0], np.linspace(0, 1, _QUANTILES_SHOWN)).tolist(),
    )


def _warnings(outcome: Outcome, shown: np.ndarray) -> list[str]:
    model, found = outcome.space.model, []
    if (dropped := shown & ~outcome.space.kept).any():
        names = outcome.space.names(dropped)
        found.append(
            f"Dropped as constant or collinear with earlier columns, so without an estimate: {names}."
        )
    if (diverging := outcome.diverging & np.tile(model.shown, model.family.predictors)).any():
        found.append(
            f"Separation, such as a level with no events: {outcome.space.names(diverging)} would "
            "grow without bound and have no estimate. The other coefficients stand. --ridge gives them all a "
            "value."
        )
    found += model_warnings(model)
    if np.isnan(outcome.dispersion):
        found.append("There are no more rows than parameters, so there are no standard errors.")
    return found


def model_warnings(model: Model) -> list[str]:
    found = []
    single = [
        each.label
        for each in model.formula.variables
        if each.categorical and len(model.levels[each.key]) == 1
    ]
    if single:
        found.append(f"Constant, with one level only in the rows used: {listing(single)}.")
    for each in (each for each in model.formula.variables if isinstance(each, Transformed)):
        found += [f"{each.label} {text}." for text in each.transform.warnings(model.levels.get(each.key, ()))]
    for node in (each.node for each in model.formula.offsets if model.family.link.multiplicative):
        if isinstance(node, Lookup) and _PLAIN_EXPOSURE.match(node.name):
            found.append(
                f"The offset {node.name!r} is added to the log of the mean. If it is an exposure, and "
                "not the log of one, put log() around it."
            )
    return found
