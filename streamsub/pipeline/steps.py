"""Steps 2 to 5: from a planned job to rows in memory that stand for the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsub.design.layout import Levels
from streamsub.design.model import Model, UnseenLevelError
from streamsub.design.screen import Frame
from streamsub.errors import DataError, UsageError
from streamsub.families.base import pairs
from streamsub.pipeline.job import Job
from streamsub.pipeline.memory import fit_into_memory
from streamsub.pipeline.piloting import fit_pilots, take_pilot, take_random_pilot
from streamsub.pipeline.scanning import (
    LevelsDifferError,
    Scanned,
    draw_plan,
    no_rows,
    scan_and_draw,
    select_iboss,
)
from streamsub.pipeline.updates import compare_with_last_run
from streamsub.sampling.draw import count_whole_rows_once
from streamsub.sampling.rows import POOLED_PILOT, Gather, Sample
from streamsub.sampling.sizes import Sizes, choose_sizes, surely_fits
from streamsub.sampling.survey import glance, levels_in, survey

_MOST_IBOSS_PICKS = 2_000_000


@dataclass(frozen=True)
class Sampled:
    models: list[Model]
    scanned: Scanned
    sizes: Sizes | None  # None where the sample is the whole data


def take_sample(job: Job) -> Sampled:
    """The steps run again if the levels turn out other than was thought, which is rare."""
    compare_with_last_run(job)
    if job.settings.sizes_are_automatic and surely_fits(job.rows, job.runner.screen.columns):
        return _whole(job)
    while True:
        try:
            return _steps(job)
        except (UnseenLevelError, LevelsDifferError) as surprise:
            with job.stage("survey"):
                levels = surprise.levels if isinstance(surprise, LevelsDifferError) else survey(job.runner)
            if levels == job.state.decisions["levels"]:
                raise DataError(f"The data changed while it was read. {surprise}") from None
            if isinstance(surprise, UnseenLevelError):
                job.note(f"Reading all data for a new level: {surprise}")
            elif surprise.scanned:
                job.note("Reading all data again to leave out a level that has no usable row.")
            job.start_over(levels=levels)


def _steps(job: Job) -> Sampled:
    with job.stage("survey"):
        levels = _levels(job)
        if not all(levels.values()):
            raise no_rows(job, job.runner.run("survey", [Gather()]))
        models = [Model.build(formula, job.settings.family, levels) for formula in job.formulas]
    with job.stage("pilot"):
        sizes = job.state.decide("sizes", lambda: _sizes(job, models))
        if job.settings.sizes_are_automatic and job.rows <= sizes.pilot + sizes.sample:
            fit_into_memory(job, models, 0, job.rows)
            return _whole(job)
        _prepare(job, models, sizes)
        pilot = job.state.decide("pilot", lambda: take_pilot(job, models[0], sizes.pilot))
        if pilot is None or (job.settings.sizes_are_automatic and _covers_all(pilot, sizes)):
            # A later run must look again, since by then many rows may be usable.
            job.start_over()
            return _whole(job)
        pilots = fit_pilots(job, models, pilot, _pilot_frame(job, pilot, levels), sizes)
    models = [each.model for each in pilots]
    if job.settings.method.name == "iboss":
        return Sampled(models, select_iboss(job, pilots[0], sizes), sizes)
    scanned = scan_and_draw(job, pilots, sizes)
    with job.stage("draw"):
        sample = (
            _pool(job, models[0], scanned.sample, pilot, sizes)
            if job.settings.pools_pilot
            else scanned.sample
        )
        return Sampled(models, replace(scanned, sample=count_whole_rows_once(sample)), sizes)


def _whole(job: Job) -> Sampled:
    """Data that fits in the sample is its own sample."""
    with job.stage("scan"):
        gather = Gather()
        tally = job.runner.run("scan", [gather])
        if (sample := gather.sample()) is None:
            raise no_rows(job, tally)
        frame = job.runner.screen.frame(sample.table)
        levels = levels_in(frame, job.runner.screen.variables)
        models = [
            Model.build(formula, job.settings.family, levels).suited_to(frame) for formula in job.formulas
        ]
        fit_into_memory(job, models, 0, len(sample))
    return Sampled(models, Scanned(sample, tally, [[] for _ in models], np.zeros(0), np.zeros(0)), None)


def _levels(job: Job) -> Levels:
    decisions = job.state.decisions
    if "levels" not in decisions:
        guess = glance(job.runner)
        try:
            for formula in job.formulas if guess else ():
                Model.build(formula, job.settings.family, guess or {})
        except (DataError, UsageError):
            guess = None
        job.state.record(decisions | {"levels": guess or survey(job.runner), "guessed": guess is not None})
    return job.state.decisions["levels"]


def _pilot_frame(job: Job, pilot: Sample, levels: Levels) -> Frame:
    """A guessed level that the pilot lacks may be unused, and a survey costs less than a wasted scan."""
    frame = job.runner.screen.frame(pilot.table)
    if job.state.decisions.get("guessed") and levels_in(frame, job.runner.screen.variables) != levels:
        with job.stage("survey"):
            surveyed = survey(job.runner)
        if surveyed != levels:
            raise LevelsDifferError(surveyed, scanned=False)
        job.state.record(job.state.decisions | {"guessed": False})
    return frame


def _sizes(job: Job, models: Sequence[Model]) -> Sizes:
    options, chosen = job.settings.options, choose_sizes(job.rows, job.runner.screen.columns, models)
    parameters = max(model.parameters for model in models)
    if job.settings.method.name == "iboss":
        if models[0].layout.coded or not any(part.numeric for part in models[0].layout.parts):
            raise UsageError(
                "iboss takes the ends of numeric covariates and has no rule for categories. Choose mV."
            )
        chosen = replace(
            chosen, sample=min(chosen.sample, max(_MOST_IBOSS_PICKS // parameters, 4 * parameters))
        )
    least = 2 * models[0].width if job.settings.method.name == "iboss" else parameters + 1
    if options.size is not None and options.size < least:
        raise UsageError(
            f"A size of {options.size:,} is too small for {parameters:,} parameters. Use {least:,} or more."
        )
    return Sizes(options.pilot_size or chosen.pilot, options.size or chosen.sample, job.rows)


def _prepare(job: Job, models: Sequence[Model], sizes: Sizes) -> None:
    """Size batches, threads and prefetch for these models."""
    job.runner.screen = replace(
        job.runner.screen, derived=4 * len(pairs(models[0].family.width)) + len(models)
    )
    kept = draw_plan(job, sizes).most_kept
    if job.settings.method.name == "iboss":
        kept = min(job.rows, sizes.sample) * models[0].width
    fit_into_memory(job, models, sizes.pilot, kept)


def _covers_all(pilot: Sample, sizes: Sizes) -> bool:
    """Whether a random pilot found so few usable rows that all of them fit."""
    return bool((pilot.stratum >= 0).all() and pilot.weight.sum() <= sizes.sample)


def _pool(job: Job, model: Model, sample: Sample, pilot: Sample, sizes: Sizes) -> Sample:
    """Each part counts by its share of the draws (Ai, Yu, Zhang and Wang, (17))."""
    if job.state.decisions.get("updated"):
        pilot = take_random_pilot(job, model, sizes.pilot) or pilot
    share = sizes.sample / (sizes.sample + sizes.pilot)
    drawn = replace(sample, weight=np.where(sample.stratum >= 0, share * sample.weight, sample.weight))
    return Sample.join([drawn, replace(pilot.scaled(1 - share), stratum=np.full(len(pilot), POOLED_PILOT))])
