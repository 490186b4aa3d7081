"""Steps 2 to 5: from a plan to rows in memory that stand for the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsub.design.model import Model, UnseenLevelError
from streamsub.errors import DataError
from streamsub.estimators.base import Estimator
from streamsub.estimators.full import Full
from streamsub.estimators.inputs import FitInputs
from streamsub.execution.passes import Collector, Tally
from streamsub.objective.moments import Anchor, MomentSums, moments_of
from streamsub.objective.variance import POOLED_PILOT
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.pipeline.memory import fit_into_memory
from streamsub.pipeline.piloting import fit_pilots
from streamsub.pipeline.plan import Plan
from streamsub.pipeline.surveying import LevelsDifferError, build_models, correct_levels, no_rows
from streamsub.sampling.draw import count_certainty_units_once
from streamsub.sampling.pilot_fit import PilotFit
from streamsub.sampling.rows import Gather, Sample
from streamsub.sampling.sampler import ScanInputs, Scanned
from streamsub.sampling.sizes import Sizes, derived_values, surely_fits
from streamsub.sampling.survey import Survey, levels_in


@dataclass(frozen=True)
class Sampled:
    models: Sequence[Model]
    scanned: Scanned
    estimator: Estimator  # the one that was asked for, or `Full` where the sample is the whole data
    sizes: Sizes | None = None


def take_sample(plan: Plan) -> Sampled:
    """The steps run again if the levels turn out other than was thought, which is rare."""
    runner = plan.runner
    if plan.specification.sampler.chooses_sizes and surely_fits(runner.rows, runner.row_filter.columns):
        return _all_rows(plan)
    while True:
        try:
            return _steps(plan)
        except (UnseenLevelError, LevelsDifferError) as surprise:
            correct_levels(runner, plan.journal, surprise)


def _steps(plan: Plan) -> Sampled:
    specification, runner, journal, stage = (
        plan.specification,
        plan.runner,
        plan.journal,
        plan.runner.progress.stage,
    )
    sampler, options = specification.sampler, specification.options
    with stage("survey"):
        models = build_models(runner, journal, plan.formulas, specification.family)
    with stage("pilot"):
        sizes = journal.decisions.sizes or sampler.sizes(runner, models)
        if sampler.chooses_sizes and runner.rows <= sizes.pilot + sizes.sample:
            fit_into_memory(runner, options, models, 0, runner.rows)
            return _all_rows(plan)
        runner.size_batches(derived_values(models))
        prefetch = fit_into_memory(
            runner, options, models, sizes.pilot, sampler.most_kept(models[0], plan.priors, sizes)
        )
        seed = journal.decisions.seed if sampler.random else 0
        if (pilot := journal.decisions.pilot) is None:
            pilot = sampler.pilot.take(runner, models[0], sizes.pilot, seed, prefetch)
            if pilot is None or (
                sampler.chooses_sizes and pilot.is_random and pilot.weight.sum() <= sizes.sample
            ):
                # So few rows are usable that all of them fit. A later run must look again.
                journal.start_over()
                return _all_rows(plan)
            journal.record(replace(journal.decisions, sizes=sizes, pilot=pilot))
        pilots = fit_pilots(specification, runner, journal, models, pilot, sizes)
    scanned = _scan(plan, pilots, sizes, prefetch)
    with stage("draw"):
        sample = scanned.sample
        if sampler.pools_pilot:
            if journal.decisions.updated:  # the stored one stands for the data as it was
                pilot = sampler.pilot.take(runner, pilots[0].model, sizes.pilot, seed, prefetch) or pilot
            sample = _pooled(sample, pilot, sizes)
        scanned = replace(scanned, sample=count_certainty_units_once(sample))
    return Sampled([each.model for each in pilots], scanned, specification.estimator, sizes)


def _scan(plan: Plan, pilots: Sequence[PilotFit], sizes: Sizes, prefetch: bool) -> Scanned:
    """The sampler's read also checks the levels, and takes sums at the anchors that the last run reached."""
    runner, decisions, wanted = plan.runner, plan.journal.decisions, plan.specification.covariance.wanted
    carried: list[tuple[int, MomentSums]] = []

    def read(collectors: Sequence[Collector]) -> Tally:
        carried[:] = [(n, MomentSums(pilots[n].model, anchor, wanted)) for n, anchor in decisions.carried]
        levels = [Survey(runner.row_filter.factors)] if runner.row_filter.factors else []
        with runner.progress.stage("scan"):
            tally = runner.run("scan", [*collectors, *(sums for _, sums in carried), *levels])
        if not tally.used:
            raise no_rows(runner, tally)
        if levels and levels[0].summary() != decisions.levels:
            raise LevelsDifferError(levels[0].summary(), scanned=True)
        return tally

    given = ScanInputs(
        runner, pilots, plan.priors, wanted, sizes, decisions.seed, prefetch, read, plan.journal.remember
    )
    scanned = plan.specification.sampler.scan(given)
    moments = [
        [*first, *((sums.anchor, sums.total) for n, sums in carried if n == number)]
        for number, first in enumerate(scanned.moments)
    ]
    return replace(scanned, moments=moments)


def _pooled(sample: Sample, pilot: Sample, sizes: Sizes) -> Sample:
    """Each part counts by its share of the draws (Ai, Yu, Zhang and Wang, (17))."""
    share = sizes.sample / (sizes.sample + sizes.pilot)
    drawn = replace(sample, weight=np.where(sample.stratum >= 0, share * sample.weight, sample.weight))
    return Sample.join([drawn, replace(pilot.scaled(1 - share), stratum=np.full(len(pilot), POOLED_PILOT))])


def _all_rows(plan: Plan) -> Sampled:
    """Data that fits in the sample is its own sample."""
    specification, runner = plan.specification, plan.runner
    with runner.progress.stage("scan"):
        tally = runner.run("scan", [gather := Gather()])
        if (sample := gather.sample()) is None:
            raise no_rows(runner, tally)
        frame = runner.row_filter.frame(sample.table)
        levels = levels_in(frame, runner.row_filter.factors)
        models = [
            Model.build(formula, specification.family, levels).suited_to(frame) for formula in plan.formulas
        ]
        fit_into_memory(runner, specification.options, models, 0, len(sample))
    full = Full(specification.sampler, specification.estimator.tolerance)
    return Sampled(models, Scanned(sample, tally, [[] for _ in models]), full)


def fit_inputs(plan: Plan, sampled: Sampled) -> list[FitInputs]:
    """Each model on the sample."""
    covariance, sample, used = (
        plan.specification.covariance,
        sampled.scanned.sample,
        sampled.scanned.tally.used,
    )
    frame, found = plan.runner.row_filter.frame(sample.table), []
    for model, anchors in zip(sampled.models, sampled.scanned.moments, strict=True):
        design = WeightedDesign(model, model.encode(frame, keep=True), sample.weight)
        origin = Anchor(np.zeros(model.parameters))
        exact = anchors[0][1] if anchors else moments_of(model, design.rows, origin, covariance.wanted)
        if exact.lowest == exact.highest and exact.lowest in model.family.bounds:
            raise DataError(
                f"The response is {exact.lowest:g} in all {used:,} rows used: one class only. There is "
                "nothing to fit; check the response and the filter."
            )
        variance, count = (
            sampled.estimator.variance(sample.stratum, model),
            exact.weight if covariance.frequency else used,
        )
        found.append(
            FitInputs(design, variance, covariance, plan.specification.penalty, count, exact, anchors)
        )
    return found
