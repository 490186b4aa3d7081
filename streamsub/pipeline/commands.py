"""Each command from start to end: check the request, run the steps, write the outputs."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from streamsub.design.formula import Formula
from streamsub.errors import DataError, FitError, OutputError, UsageError, suggest
from streamsub.estimation.candidates import SEARCHES, Search
from streamsub.execution.progress import log
from streamsub.options.request import Request
from streamsub.pipeline.fitting import fit_models, pose
from streamsub.pipeline.job import Job, open_job
from streamsub.pipeline.reporting import STAGES, average_record, job_record, many_record, sample_table
from streamsub.pipeline.selection import select
from streamsub.pipeline.settings import settle
from streamsub.pipeline.steps import take_sample
from streamsub.results.base import Result
from streamsub.results.fit import Fit
from streamsub.results.output import check_writable, local_path, write_files
from streamsub.results.records import fit_record
from streamsub.results.several import AveragedFit, Fits
from streamsub.sources import Column
from streamsub.sources.locations import is_url, redact

_R = TypeVar("_R", bound=Result)
_SAMPLE_COLUMNS = ("_weight", "_probability", "_stratum", "_file", "_row")


def fit(request: Request) -> Fit:
    with _job(request, "fit") as (job, _):
        sampled = take_sample(job)  # survey, pilot, scan, draw
        with job.stage("fit"):
            (posed,) = pose(job, sampled)
            (outcome,) = fit_models(job, [posed])  # fit, check
            if isinstance(outcome, FitError):
                raise outcome
            result = Fit(fit_record(outcome, posed.exact, job_record(job, sampled)))
        return _deliver(job, request, result)


def fit_many(request: Request) -> Fits:
    with _job(request, "fit_many") as (job, _):
        sampled = take_sample(job)
        with job.stage("fit"):
            posed = pose(job, sampled)
            outcomes = fit_models(job, posed)
            result = Fits(many_record(job, job_record(job, sampled), posed, outcomes))
        return _deliver(job, request, result)


def average(request: Request) -> AveragedFit:
    kind = request.candidates.lower() if isinstance(request.candidates, str) else "list"
    if isinstance(request.candidates, str) and kind not in SEARCHES:
        raise UsageError(
            f"candidates must be {', '.join(SEARCHES)} or a list of formulas, not {request.candidates!r}."
        )
    if kind == "list" and request.max_terms is not None:
        raise UsageError("max_terms limits a search. With a list of candidates, leave it out.")
    with _job(request, "average") as (job, formulas):
        search = Search.plan(job.formulas[0], kind, request.max_terms, formulas[1:])
        sampled = take_sample(job)
        with job.stage("fit"):
            (posed,) = pose(job, sampled)
            selection = select(job, posed, search)
            result = AveragedFit(average_record(job_record(job, sampled), posed, selection, kind))
        return _deliver(job, request, result)


def sample(request: Request) -> tuple[pa.Table, list[str]]:
    """The table, and any warnings."""
    with _job(request, "sample") as (job, _):
        columns = _sample_columns(job, request.keep)
        table = sample_table(job, take_sample(job), columns)
        if request.out is not None:
            buffer = io.BytesIO()
            pq.write_table(table, buffer, compression="zstd")
            write_files({request.out: buffer.getvalue()})
        return table, job.warnings


@contextlib.contextmanager
def _job(request: Request, command: str) -> Iterator[tuple[Job, list[Formula]]]:
    settings, texts = settle(request.options, command), request.formulas
    if command in ("fit", "average") and len(texts) > 1:
        raise UsageError(
            f"{command} takes one formula. For several, use fit_many, or list them as candidates."
        )
    if settings.estimator == "unweighted" and len(texts) > 1:
        raise UsageError(
            f"{settings.method.name} serves one model. For several, choose mV, mVc, mass or uniform."
        )
    if request.out is not None and request.out == request.report:
        raise UsageError("out and report name the same file.")
    if command == "average" and not isinstance(request.candidates, str):
        texts = [*texts, *request.candidates]
    rules: dict[str, Any] = {"priors": request.priors, "as_one": command == "average"}
    with open_job(request.data, texts, settings, request.client, **rules) as (job, formulas):
        source = job.runner.source
        for location in filter(None, (request.out, request.report)):
            check_writable(location, [*source.roots, *{chunk.file for chunk in source.chunks}])
        if command == "sample" and request.out is not None and "*" not in source.label:
            _refuse_inside(request.out, source.roots)
        yield job, formulas


def _refuse_inside(out: str, roots: Sequence[str]) -> None:
    """The next job would read the sample as more data."""
    target = PurePath(redact(out) if is_url(out) else local_path(out))
    for root in roots:
        if target.is_relative_to(root) and not any(
            part[0] in "._" for part in target.relative_to(root).parts
        ):
            raise OutputError(
                f"{redact(out)} is inside the input, {root}, and would become part of it. Write somewhere "
                "else."
            )


def _deliver(job: Job, request: Request, result: _R) -> _R:
    seconds = job.runner.progress.seconds
    ordered = {stage: round(seconds.get(stage, 0.0), 4) for stage in STAGES}
    seconds.clear()
    seconds.update(ordered)
    log.debug("Seconds by stage: " + ", ".join(f"{stage} {spent:.2f}" for stage, spent in ordered.items()))
    contents: dict[Any, bytes] = {}
    if request.out is not None:
        contents[request.out] = result.to_json().encode()
    if request.report is not None:
        contents[request.report] = result.to_html().encode()
    write_files(contents)
    return result


def _sample_columns(job: Job, keep: list[str] | None) -> list[Column]:
    known = job.runner.source.columns
    for name in set(keep or ()) - known.keys():
        raise UsageError(f"There is no column {name!r} to keep. {suggest(name, known)}")
    wanted = {column.name for column in job.runner.screen.columns} | set(keep or ())
    columns = [each for each in known.values() if each.name in wanted or (keep is None and not each.problem)]
    for column in columns:
        if column.problem:
            raise DataError(column.problem)
        if column.name in _SAMPLE_COLUMNS:
            raise DataError(
                f"The data has a column {column.name!r}, a name that the sample needs. Leave it out with "
                "keep."
            )
    return columns
