"""From a finished job to its result."""

import datetime
import importlib.metadata
import platform
from functools import cache

import numpy as np

from streamsub._version import __version__
from streamsub.design.formula import term_name
from streamsub.design.model import Model
from streamsub.errors import FitError, listing
from streamsub.estimators.diagnostics import diagnose
from streamsub.estimators.outcome import Outcome
from streamsub.execution.records import digest
from streamsub.objective.variance import CERTAINTY, POOLED_PILOT
from streamsub.pipeline.plan import Plan
from streamsub.pipeline.steps import Sampled
from streamsub.results.model_file import FORMAT_VERSION, Record, Symmetric
from streamsub.sampling.sampler import Scanned
from streamsub.selection.search import Selection

# Enough to see a shape in a table or a plot. Neighbouring strata are joined to this many.
_STRATA_SHOWN, _QUANTILES_SHOWN, _FAILURES_SHOWN = 50, 21, 5


def job_record(plan: Plan, sampled: Sampled) -> Record:
    """The fields that do not depend on the model, in the order of the file."""
    specification, source, scanned, sizes = (
        plan.specification,
        plan.runner.source,
        sampled.scanned,
        sampled.sizes,
    )
    family, sampler, seed = specification.family, specification.sampler, plan.journal.decisions.seed
    chosen = {"strata": sampler.strata, "shrinkage": sampler.shrinkage, "seed": seed}
    if sizes is not None:
        chosen |= {"size": sizes.sample, "pilot_size": sizes.pilot}
    versions = [(chunk.key, chunk.version) for chunk in source.chunks] if source.cheap_versions else []
    return {
        "format_version": FORMAT_VERSION,
        "kind": "fit",
        "formula": None,
        "family": family.name,
        "link": family.link.name,
        **({family.parameter: getattr(family, family.parameter)} if family.parameter else {}),
        "method": sampler.method.name,
        "estimator": sampled.estimator.name,
        "cov": specification.covariance.name,
        "seed": seed,
        "rows_used": scanned.tally.used,
        "rows_dropped": scanned.tally.dropped,
        "rows_excluded": source.rows - scanned.tally.used - scanned.tally.dropped,
        "missing_by_column": scanned.tally.missing,
        "reads": plan.runner.decoded / source.rows,
        "warnings": list(plan.warnings),
        "notes": list(plan.runner.progress.notes),
        "coefficients": [],
        "options": specification.options.defining() | chosen,
        "input": {
            "data": source.label,
            "format": source.format,
            "files": source.files,
            "rows": source.rows,
            "fingerprint": digest(versions) if versions else None,
        },
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": _versions(),
        # Filled in when the last stage has ended.
        "timings": plan.runner.progress.seconds,
        "sample": _sample_record(scanned),
    }


def many_record(plan: Plan, shared: Record, outcomes: list[Outcome | FitError]) -> Record:
    fits: list[Record] = []
    failed: list[Record] = []
    for formula, prior, outcome in zip(plan.formulas, plan.priors, outcomes, strict=True):
        if isinstance(outcome, FitError):
            failed.append({"formula": formula.text, "reason": str(outcome)})
        else:
            fits.append(fit_record(outcome, shared) | {"prior": float(prior)})
    if not fits:
        raise FitError(f"No model could be fitted. {failed[0]['formula']}: {failed[0]['reason']}")
    own = [
        f"{fit['formula']}: {text}"
        for fit in fits
        for text in fit["warnings"]
        if text not in shared["warnings"]
    ]
    return shared | {
        "kind": "many",
        "formula": [fit["formula"] for fit in fits],
        "warnings": [*shared["warnings"], *own, *_left_out(failed)],
        "coefficients": [{"model": n, **row} for n, fit in enumerate(fits) for row in fit["coefficients"]],
        "failed": failed,
        "fits": fits,
    }


def average_record(shared: Record, selection: Selection, kind: str) -> Record:
    average, comparison, model = selection.average, selection.comparison, selection.comparison.inputs.model
    leader = average.candidates[int(average.aics.argmin())]
    shown = np.isin(model.layout.terms, list(leader))
    best = fit_record(average.best, shared, comparison.formula(leader).text, shown)
    aics = average.aics
    if comparison.of_full_data and best["statistics"]["aic"] is not None:
        aics = aics - aics.min() + best["statistics"]["aic"]
    failed = [
        {"formula": comparison.formula(each).text, "reason": comparison.failed[each]}
        for each in selection.failed
    ]
    record = fit_record(average.outcome, shared)
    full = selection.full and fit_record(selection.full, shared)["coefficients"]
    for number, row in enumerate(record["coefficients"]):
        row["full_estimate"] = full[number]["estimate"] if full else None
        row["full_std_error"] = full[number]["std_error"] if full else None
    narrow = (
        []
        if full
        else ["The full model has no fit, so the intervals may be too narrow for the choice of model."]
    )
    return record | {
        "kind": "average",
        "warnings": [*record["warnings"], *_left_out(failed), *narrow],
        "candidates": kind,
        "models": [
            {
                "formula": comparison.formula(each).text,
                "aic": float(aic),
                "weight": float(weight),
                "aic_error": float(error),
            }
            for each, aic, weight, error in zip(
                average.candidates, aics, average.weights, average.aic_errors, strict=True
            )
        ],
        "term_weights": {
            term_name(term): float(average.weights @ [number in each for each in average.candidates])
            for number, term in enumerate(model.formula.terms)
            if term
        },
        "failed": failed,
        "best": best,
    }


def _left_out(failed: list[Record]) -> list[str]:
    warnings = [
        f"Left out {each['formula']}: {each['reason'].rstrip('.')}." for each in failed[:_FAILURES_SHOWN]
    ]
    return warnings + [f"Left out {len(failed) - _FAILURES_SHOWN} more; see `failed`."] * (
        len(failed) > _FAILURES_SHOWN
    )


@cache
def _versions() -> dict[str, str]:
    libraries = {
        name: importlib.metadata.version(name) for name in ("numpy", "numba", "pyarrow", "formulaic")
    }
    return {"streamsub": __version__, "python": platform.python_version(), **libraries}


def fit_record(
    outcome: Outcome,
    shared: Record,
    formula: str | None = None,
    shown: np.ndarray | None = None,
) -> Record:
    """`shared` describes the job. `shown` picks the columns of a candidate out of the full model's."""
    space, model = outcome.space, outcome.space.model
    family, classes = model.family, model.classes
    shown = np.ones(model.width, bool) if shown is None else shown
    rows = np.flatnonzero(np.tile(shown, family.predictors))
    unknown = ~np.tile(space.kept, family.predictors) | outcome.diverging
    estimates = np.where(unknown, np.nan, space.to_user(outcome.coefficients))
    covariance = space.covariance_to_user(outcome.covariance)
    covariance[unknown] = covariance[:, unknown] = np.nan
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
    sampling = np.where(unknown, np.nan, np.sqrt(outcome.sampling_variance))
    coefficients = [
        {
            "term": model.layout.names[row % model.width],
            **({"class": classes[1 + row // model.width]} if classes and family.multinomial else {}),
            "estimate": float(estimates[row]),
            "std_error": float(errors[row]),
            "sampling_error": float(sampling[row]),
        }
        for row in rows
    ]
    likelihood = outcome.log_likelihood
    statistics = {
        "deviance": None if outcome.loss is None else 2 * outcome.loss,
        "deviance_error": None if outcome.loss is None else 2 * outcome.loss_error,
        "log_likelihood": likelihood,
        "aic": None if likelihood is None else 2 * (outcome.rank - likelihood),
        "dispersion": outcome.dispersion,
        "rank": outcome.rank,
        "df_resid": outcome.inputs.count - outcome.rank,
    }
    return shared | {
        "formula": formula or model.formula.text,
        "estimator": outcome.estimator,
        "response": model.formula.response and model.formula.response.label,
        "classes": classes,
        "warnings": [*shared["warnings"], *outcome.warnings, *_warnings(outcome, shown)],
        "coefficients": coefficients,
        "statistics": statistics,
        "covariance": Symmetric(covariance[np.ix_(rows, rows)]),
        "diagnostics": diagnose(outcome),
        "design": _design_record(model),
        "internal": {
            "shifts": model.basis.shifts,
            "whitening": model.basis.whitening,
            "coefficients": outcome.coefficients,
            "covariance": Symmetric(outcome.covariance),
        },
    }


def _design_record(model: Model) -> Record:
    """Enough to build the same columns from other data."""
    formula = model.formula
    variables = [
        each
        for each in formula.variables
        if each != formula.response or any(each in t for t in formula.terms)
    ]
    return {
        "variables": [
            {
                "label": each.label,
                "source": each.source,
                "levels": model.levels[each.key] if each.categorical else None,
            }
            for each in variables
        ],
        "terms": [[variables.index(each) for each in term] for term in formula.terms],
        "offsets": [variables.index(each) for each in formula.offsets],
    }


def _sample_record(scanned: Scanned) -> Record:
    weight, stratum = scanned.sample.weight, scanned.sample.stratum
    rows, mass = scanned.stratum_rows, scanned.stratum_mass
    draws = np.bincount(stratum[stratum >= 0], minlength=len(rows))
    groups = np.array_split(np.arange(len(rows)), min(len(rows), _STRATA_SHOWN)) if len(rows) else []
    shares = np.linspace(0, 1, _QUANTILES_SHOWN)
    return {
        "rows": len(weight),
        "drawn": int(draws.sum()),
        "pooled": int(np.count_nonzero(stratum == POOLED_PILOT)),
        "whole": int(np.count_nonzero(stratum == CERTAINTY)),
        "strata": [
            {
                "rows": int(np.take(rows, group).sum()),
                "mass": np.take(mass, group).sum(),
                "draws": draws[group].sum(),
            }
            for group in groups
        ],
        "weight_quantiles": np.quantile(weight[weight > 0], shares),
    }


def _warnings(outcome: Outcome, shown: np.ndarray) -> list[str]:
    model, found = outcome.space.model, []
    if (dropped := shown & ~outcome.space.kept).any():
        names = outcome.space.names(dropped)
        found.append(
            f"Dropped as constant or collinear with earlier columns, so without an estimate: {names}."
        )
    if outcome.diverging.any():
        found.append(
            f"Separation, such as a level with no events: {outcome.space.names(outcome.diverging)} "
            "would grow "
            "without bound and have no estimate. The other coefficients stand. --ridge gives them all a "
            "value."
        )
    single = [
        each.label
        for each in model.formula.variables
        if each.categorical and len(model.levels[each.key]) == 1
    ]
    if single:
        found.append(f"Constant, with one level only in the rows used: {listing(single)}.")
    if np.isnan(outcome.dispersion):
        found.append("There are no more rows than parameters, so there are no standard errors.")
    return found
