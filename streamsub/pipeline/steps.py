"""Steps 2 to 5: from a plan to rows in memory that stand for the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model, UnseenLevelError
from streamsub.errors import DataError
from streamsub.estimators.base import Estimator
from streamsub.estimators.full import Full
from streamsub.estimators.inputs import FitInputs
from streamsub.execution.passes import Tally, no_rows
from streamsub.objective.cells import CellCounts
from streamsub.objective.contributions import Anchor
from streamsub.objective.moments import moments_of
from streamsub.objective.set_aside import Counts
from streamsub.objective.variance import CERTAINTY, POOLED_PILOT
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.pipeline.memory import fit_into_memory
from streamsub.pipeline.plan import Plan
from streamsub.pipeline.surveying import (
    LevelsDifferError,
    build_models,
    check_guess,
    correct_levels,
    with_finite_references,
)
from streamsub.sampling.draw import count_certainty_units_once
from streamsub.sampling.ledger import Ledger
from streamsub.sampling.pilot_fit import PilotFit, first_estimate
from streamsub.sampling.rows import Gather, Sample
from streamsub.sampling.sampler import ScanInputs, Scanned
from streamsub.sampling.sizes import Sizes, derived_values, surely_fits
from streamsub.sampling.survey import levels_in


@dataclass(frozen=True)
class Sampled:
    models: Sequence[Model]
    sample: Sample
    tally: Tally
    estimator: Estimator  # the one that was asked for, or `Full` where the sample is the whole data
    scanned: Scanned | None = None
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
        pilots = fit_pilots(plan, models, pilot)
    given = ScanInputs(
        runner,
        pilots,
        plan.priors,
        wanted=specification.covariance.wanted,
        sizes=sizes,
        seed=journal.decisions.seed,
        prefetch=prefetch,
        penalty=specification.penalty,
        history=journal.decisions.history,
        remember=journal.remember,
    )
    scanned = sampler.scan(given)  # by default, that of `sampling.waves`
    with stage("draw"):
        _settle_levels(plan, scanned.ledger, pilot)
        sample = scanned.sample
        if sampler.pools_pilot:
            if journal.decisions.updated:  # the stored one stands for the data as it was
                pilot = sampler.pilot.take(runner, pilots[0].model, sizes.pilot, seed, prefetch) or pilot
            sample = _pooled(sample, pilot, sizes)
    ledger = scanned.ledger
    return Sampled(
        ledger.models,
        count_certainty_units_once(sample),
        ledger.tally,
        specification.estimator,
        scanned,
        sizes,
    )


def fit_pilots(plan: Plan, models: Sequence[Model], pilot: Sample) -> list[PilotFit]:
    specification, journal, frame = (
        plan.specification,
        plan.journal,
        plan.runner.row_filter.frame(pilot.table),
    )
    check_guess(plan.runner, journal, frame, specification.sampler.moves_anchor)
    suited = [model.suited_to(frame) for model in models]
    designs = [WeightedDesign(model, model.encode(frame, keep=True), pilot.weight) for model in suited]
    penalties = [specification.penalty.on(each.model, each.total_weight.sum()) for each in designs]
    if (estimates := journal.decisions.estimates) is None:
        estimates = list(map(first_estimate, designs, penalties))
        journal.record(replace(journal.decisions, estimates=estimates))
    return [
        PilotFit(design, pilot.chunk, estimate, own, specification.covariance.wanted)
        for design, estimate, own in zip(designs, estimates, penalties, strict=True)
    ]


def _settle_levels(plan: Plan, ledger: Ledger, pilot: Sample) -> None:
    """The sums carry over to fewer columns. The papers' probabilities, and the response's classes, do not."""
    levels, response = ledger.levels, plan.formulas[0].response
    unused = {key for model in ledger.models for key in model.levels if model.levels[key] != levels[key]}
    if unused and (not plan.specification.sampler.moves_anchor or (response and response.key in unused)):
        raise LevelsDifferError(levels, scanned=True)
    models = _on_levels(plan, ledger.counts, lambda: plan.runner.row_filter.frame(pilot.table))
    if any(new is not old for new, old in zip(models, ledger.models, strict=True)):
        ledger.recode(models)


def _on_levels(plan: Plan, every: Sequence[CellCounts], rows: Callable[[], ModelFrame]) -> list[Model]:
    """Each model on the levels that have rows. A penalty gives even a one-sided reference an estimate."""
    models = []
    for counts in every:
        model, levels = counts.model, counts.levels
        if not plan.specification.penalty.members:
            levels, warnings = with_finite_references(counts, levels)
            plan.warnings.extend([each for each in warnings if each not in plan.warnings])
        same = levels == model.levels
        models.append(model if same else Model.build(model.formula, model.family, levels).suited_to(rows()))
    return models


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
        for counts in (every := list(map(CellCounts, models))):
            counts.add(frame)
        models = _on_levels(plan, every, lambda: frame)
    full = Full(specification.sampler, specification.estimator.tolerance)
    return Sampled(models, sample, tally, full)


def fit_inputs(plan: Plan, sampled: Sampled) -> list[FitInputs]:
    """Each model on the sample."""
    frame, scanned, found = plan.runner.row_filter.frame(sampled.sample.table), sampled.scanned, []
    for number in range(len(sampled.models)):
        inputs = _on_sample(plan, sampled, number, frame)
        exact = inputs.exact
        if exact.lowest == exact.highest and exact.lowest in inputs.model.family.bounds:
            raise DataError(
                f"The response is {exact.lowest:g} in all {sampled.tally.used:,} rows used: one class only. "
                "There is nothing to fit; check the response and the filter."
            )
        if scanned is not None:
            eta = scanned.eta[number] if scanned.eta else None
            reach = scanned.reach[number] if scanned.reach else None
            expansions = scanned.ledger.expansions(number, inputs.design, inputs.chunk, eta, reach)
            inputs = replace(inputs, expansions=expansions)
        found.append(inputs)
    return found


def _on_sample(plan: Plan, sampled: Sampled, number: int, frame: ModelFrame) -> FitInputs:
    covariance, sample, model = plan.specification.covariance, sampled.sample, sampled.models[number]
    design = WeightedDesign(model, model.encode(frame, keep=True), sample.weight)
    if sampled.scanned is None:
        exact = moments_of(model, design.rows, Anchor(np.zeros(model.parameters)), covariance.wanted)
        (cells := CellCounts(model)).add(frame)
    else:
        exact, cells = sampled.scanned.ledger.total(number), sampled.scanned.ledger.counts[number]

    def joined(rows: Sample) -> FitInputs:
        known = sample.identifiers[sample.stratum == CERTAINTY]
        new = rows.take(np.flatnonzero(~np.isin(rows.identifiers, known)))
        larger = replace(sampled, sample=count_certainty_units_once(Sample.join([sample, new])))
        return _on_sample(plan, larger, number, plan.runner.row_filter.frame(larger.sample.table))

    return FitInputs(
        design,
        sampled.estimator.variance(sample.stratum, model),
        covariance,
        plan.specification.penalty,
        exact.weight if covariance.frequency else sampled.tally.used,
        exact,
        sample.chunk,
        Counts.of(cells, frame),
        joined=joined,
    )
