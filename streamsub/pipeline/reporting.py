"""From a finished job to its result."""

import dataclasses
import datetime
import importlib.metadata
import platform
from functools import cache

import numpy as np
import pyarrow as pa

from streamsub._version import __version__
from streamsub.design.formula import term_name
from streamsub.errors import FitError
from streamsub.estimation.outcome import Outcome
from streamsub.execution.records import digest
from streamsub.pipeline.fitting import Posed
from streamsub.pipeline.job import Job
from streamsub.pipeline.selection import Selection
from streamsub.pipeline.steps import Sampled
from streamsub.results.model_file import FORMAT_VERSION, Record
from streamsub.results.records import fit_record, sample_record
from streamsub.sampling.rows import fetch
from streamsub.sources import Column
from streamsub.sources.columns import conform

STAGES = ("plan", "survey", "pilot", "scan", "draw", "fit", "check")


def job_record(job: Job, sampled: Sampled) -> Record:
    """The fields that do not depend on the model, in the order of the file."""
    settings, source, scanned, sizes = job.settings, job.runner.source, sampled.scanned, sampled.sizes
    family, sample = settings.family, scanned.sample
    chosen = {"strata": settings.strata, "shrinkage": settings.shrinkage, "seed": job.seed}
    if sizes is not None:
        chosen |= {"size": sizes.sample, "pilot_size": sizes.pilot}
    versions = [] if source.format == "memory" else [(chunk.key, chunk.version) for chunk in source.chunks]
    return {
        "format_version": FORMAT_VERSION,
        "kind": "fit",
        "formula": None,
        "family": family.name,
        "link": family.link_name,
        **({family.parameter: dataclasses.asdict(family)[family.parameter]} if family.parameter else {}),
        "method": settings.method.name,
        "estimator": settings.estimator if sizes else "full",
        "cov": settings.cov,
        "seed": job.seed,
        "rows_used": scanned.tally.used,
        "rows_dropped": scanned.tally.dropped,
        "rows_excluded": source.rows - scanned.tally.used - scanned.tally.dropped,
        "missing_by_column": scanned.tally.missing,
        "reads": job.runner.decoded / source.rows,
        "warnings": list(job.warnings),
        "notes": list(job.notes),
        "coefficients": [],
        "options": settings.options.defining() | chosen,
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
        "timings": job.runner.progress.seconds,
        "sample": sample_record(sample.weight, sample.stratum, scanned.stratum_rows, scanned.stratum_mass),
    }


def many_record(job: Job, shared: Record, posed: list[Posed], outcomes: list[Outcome | FitError]) -> Record:
    fits: list[Record] = []
    failed: list[Record] = []
    for formula, prior, each, outcome in zip(job.formulas, job.priors, posed, outcomes, strict=True):
        if isinstance(outcome, FitError):
            failed.append({"formula": formula.text, "reason": str(outcome)})
        else:
            fits.append(fit_record(outcome, each.exact, shared) | {"prior": float(prior)})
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


def average_record(shared: Record, posed: Posed, selection: Selection, kind: str) -> Record:
    average, comparison, model = selection.average, selection.comparison, posed.problem.held.model
    leader = average.candidates[int(average.aics.argmin())]
    shown = np.isin(model.layout.terms, list(leader))
    best = fit_record(average.best, posed.exact, shared, comparison.formula(leader).text, shown)
    aics = average.aics
    if shared["estimator"] != "weighted" and best["statistics"]["aic"] is not None:
        aics = aics - aics.min() + best["statistics"]["aic"]
    failed = [
        {"formula": comparison.formula(each).text, "reason": comparison.failed[each]}
        for each in selection.failed
    ]
    record = fit_record(average.outcome, posed.exact, shared)
    full = selection.full and fit_record(selection.full, posed.exact, shared)["coefficients"]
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


def sample_table(job: Job, sampled: Sampled, columns: list[Column]) -> pa.Table:
    """The sample with these columns of the data. Draws that count for nothing are left out."""
    sample = sampled.scanned.sample.take(np.flatnonzero(sampled.scanned.sample.weight > 0))
    found = dict(zip(sample.table.column_names, sample.table.columns, strict=True))
    if extra := [column for column in columns if column.name not in found]:
        with job.stage("draw"):
            fetched = fetch(job.runner, sample.chunk, sample.row, extra)
        found |= dict(zip(fetched.column_names, fetched.columns, strict=True))
    for column in (each for each in columns if each.storage.exact is not None):
        found[column.name] = conform(found[column.name].combine_chunks(), column.value_type)
    chunks = job.runner.source.chunks
    added = {
        "_weight": sample.weight,
        "_probability": sample.probability,
        "_stratum": sample.stratum.astype(np.int32),
        "_file": pa.array([chunk.file for chunk in chunks]).take(sample.chunk),
        "_row": np.array([chunk.first_row for chunk in chunks])[sample.chunk] + sample.row,
    }
    table = pa.table({column.name: found[column.name] for column in columns} | added).combine_chunks()
    return table.replace_schema_metadata({"streamsub.format_version": "1", "streamsub.seed": str(job.seed)})


def _left_out(failed: list[Record]) -> list[str]:
    warnings = [f"Left out {each['formula']}: {each['reason'].rstrip('.')}." for each in failed[:5]]
    return warnings + [f"Left out {len(failed) - 5} more; see `failed`."] * (len(failed) > 5)


@cache
def _versions() -> dict[str, str]:
    libraries = {
        name: importlib.metadata.version(name) for name in ("numpy", "numba", "pyarrow", "formulaic")
    }
    return {"streamsub": __version__, "python": platform.python_version(), **libraries}
