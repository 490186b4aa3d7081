"""Steps 2 to 5: from a plan to rows in memory that stand for the data."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.model import Model, UnseenLevelError
from streamsub.errors import DataError
from streamsub.estimators.base import Estimator
from streamsub.estimators.full import Full
from streamsub.estimators.inputs import FitInputs
from streamsub.execution.passes import Tally, no_rows
from streamsub.kernels.ahead import compiling_ahead
from streamsub.objective.cells import CellCounts
from streamsub.objective.contributions import Anchor
from streamsub.objective.moments import moments_of
from streamsub.objective.null_model import NullRows
from streamsub.objective.set_aside import Counts
from streamsub.objective.spreads import Spreads, SpreadSums
from streamsub.objective.variance import CERTAINTY, POOLED_PILOT
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.penalties.base import Penalties
from streamsub.pipeline.memory import fit_into_memory, has_room_to_compile
from streamsub.pipeline.plan import Plan
from streamsub.pipeline.sharing import Member, SharedSweep, share_sweeps
from streamsub.pipeline.surveying import (
    LevelsDifferError,
    build_models,
    changed_references,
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
from streamsub.selection.gaps import allowed_aic_error


class Placed(NamedTuple):
    """A model's counts, and where the scan has its sums."""

    counts: CellCounts
    sweep: int
    member: Member | None = None  # where the sweep was of a larger model
    allowed_aic_error: float = np.inf  # where it is plain that the AIC must be precise by itself


@dataclass(frozen=True)
class Sampled:
    models: Sequence[Placed]
    sample: Sample
    tally: Tally
    estimator: Estimator  # the one that was asked for, or `Full` where the sample is the whole data
    scanned: Scanned | None = None
    sizes: Sizes | None = None


def take_sample(plan: Plan) -> Sampled:
    """The steps run again if the levels turn out other than was thought, which is rare."""
    runner, sampled = plan.runner, None
    if plan.specification.sampler.chooses_sizes and surely_fits(runner.rows, runner.row_filter.columns):
        sampled = _all_rows(plan)
    with contextlib.ExitStack() as meanwhile:
        while sampled is None:
            try:
                sampled = _steps(plan, meanwhile)
            except (UnseenLevelError, LevelsDifferError) as surprise:
                correct_levels(runner, plan.journal, surprise)
    plan.warnings.extend(changed_references(runner, plan.journal, [x.counts.model for x in sampled.models]))
    return sampled


def _steps(plan: Plan, meanwhile: contextlib.ExitStack) -> Sampled:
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
        if has_room_to_compile(runner, options):
            meanwhile.enter_context(compiling_ahead(sampler.scan_kernels))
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
        frame = runner.row_filter.frame(pilot.table)
        check_guess(runner, journal, frame, sampler.moves_anchor)
        penalty = _standardised(plan, models, frame, pilot.weight)
        sweeps = _fit_pilots(plan, models, pilot, frame, penalty, sizes)
    given = ScanInputs(
        runner,
        [each.pilot for each in sweeps],
        np.array([plan.priors[each.members].sum() for each in sweeps]),
        wanted=specification.covariance.wanted,
        sizes=sizes,
        seed=journal.decisions.seed,
        prefetch=prefetch,
        penalty=penalty,
        history=journal.decisions.history,
        remember=journal.remember,
    )
    scanned = sampler.scan(given)  # by default, that of `sampling.waves`
    with stage("draw"):
        _settle_levels(plan, scanned.ledger, frame)
        sample, placed = scanned.sample, _place_models(plan, models, sweeps, scanned.ledger, frame)
        if sampler.pools_pilot:
            if journal.decisions.updated:  # the stored one stands for the data as it was
                pilot = (
                    sampler.pilot.take(runner, given.pilots[0].model, sizes.pilot, seed, prefetch) or pilot
                )
            sample = _pooled(sample, pilot, sizes)
    return Sampled(
        placed,
        count_certainty_units_once(sample),
        scanned.ledger.tally,
        specification.estimator,
        scanned,
        sizes,
    )


def _standardised(plan: Plan, models: Sequence[Model], frame: ModelFrame, weight: ndarray) -> Penalties:
    """With the spreads of these rows, if the penalty is to have any."""
    if not plan.specification.options.standardize:
        return plan.specification.penalty
    spreads = Spreads()
    for sums in (SpreadSums(each.suited_to(frame)) for each in models):
        sums.add(frame, weight)
        spreads.absorb(sums, weight.sum())
    return replace(plan.specification.penalty, spreads=spreads)


def _fit_pilots(
    plan: Plan, models: Sequence[Model], pilot: Sample, frame: ModelFrame, penalty: Penalties, sizes: Sizes
) -> list[SharedSweep]:
    """A state keeps each model's own sums, so that a model that is read again stays so."""
    specification, journal = plan.specification, plan.journal

    def fit(model: Model, estimate: ndarray | None = None) -> PilotFit:
        suited = model.suited_to(frame)
        design = WeightedDesign(suited, suited.encode(frame, keep=True), pilot.weight)
        penalties = penalty.on(suited, design.total_weight.sum())
        estimate = first_estimate(design, penalties) if estimate is None else estimate
        return PilotFit(design, pilot.chunk, estimate, penalties, specification.covariance.wanted)

    if specification.sampler.moves_anchor and not plan.runner.state.saved and penalty.spreads is None:
        return share_sweeps(models, fit, sizes, specification.estimator.tolerance)
    pilots = list(itertools.starmap(fit, itertools.zip_longest(models, journal.decisions.estimates or ())))
    if journal.decisions.estimates is None:
        journal.record(replace(journal.decisions, estimates=[each.coefficients for each in pilots]))
    return [SharedSweep(each, [number]) for number, each in enumerate(pilots)]


def _place_models(
    plan: Plan, models: Sequence[Model], sweeps: Sequence[SharedSweep], ledger: Ledger, pilot: ModelFrame
) -> list[Placed]:
    found = {}
    for sweep, (_, members, close) in enumerate(sweeps):
        swept = ledger.counts[sweep]
        allowed = np.inf if close else allowed_aic_error(plan.specification.estimator.tolerance)
        for number in members:
            if len(members) == 1:
                found[number] = Placed(swept, sweep)
                continue
            (model,) = _on_levels(plan, [swept.of(models[number].suited_to(pilot))], pilot)
            member = Member(swept.model, model, ledger.total(sweep).information)
            found[number] = Placed(swept.of(model), sweep, member, allowed)
    return [found[number] for number in range(len(models))]


def _settle_levels(plan: Plan, ledger: Ledger, pilot: ModelFrame) -> None:
    """The sums carry over to fewer columns. The papers' probabilities, and the response's classes, do not."""
    levels, response = ledger.levels, plan.formulas[0].response
    unused = {key for model in ledger.models for key in model.levels if model.levels[key] != levels[key]}
    if unused and (not plan.specification.sampler.moves_anchor or (response and response.key in unused)):
        raise LevelsDifferError(levels, scanned=True)
    models = _on_levels(plan, ledger.counts, pilot)
    if any(new is not old for new, old in zip(models, ledger.models, strict=True)):
        ledger.recode(models)


def _on_levels(plan: Plan, every: Sequence[CellCounts], rows: ModelFrame) -> list[Model]:
    """Each model on the levels that have rows. A penalty gives even a one-sided reference an estimate."""
    models = []
    for counts in every:
        model, levels = counts.model, counts.levels
        if not plan.specification.penalty.members:
            levels, warnings = with_finite_references(counts, levels)
            plan.warnings.extend([each for each in warnings if each not in plan.warnings])
        same = levels == model.levels
        models.append(model if same else Model.build(model.formula, model.family, levels).suited_to(rows))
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
        models = _on_levels(plan, every, frame)
        placed = [
            Placed(counts.of(model), n) for n, (counts, model) in enumerate(zip(every, models, strict=True))
        ]
    full = Full(specification.sampler, specification.estimator.tolerance)
    return Sampled(placed, sample, tally, full)


def fit_inputs(plan: Plan, sampled: Sampled) -> list[FitInputs]:
    """Each model on the sample."""
    frame, scanned, found = plan.runner.row_filter.frame(sampled.sample.table), sampled.scanned, []
    for placed in sampled.models:
        inputs, number = _on_sample(plan, sampled, placed, frame), placed.sweep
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
            if placed.member is not None:
                expansions = list(map(placed.member.expansion, expansions))
            inputs = replace(inputs, expansions=expansions)
        found.append(inputs)
    return found


def _on_sample(plan: Plan, sampled: Sampled, placed: Placed, frame: ModelFrame) -> FitInputs:
    covariance, sample, model = plan.specification.covariance, sampled.sample, placed.counts.model
    design = WeightedDesign(model, model.encode(frame, keep=True), sample.weight)
    null = NullRows.of(design.rows.y, design.rows.offset, design.total_weight)
    if sampled.scanned is None:
        exact = moments_of(model, design.rows, Anchor(np.zeros(model.parameters)), covariance.wanted)
        penalty = _standardised(plan, [model], frame, sample.weight)
    else:
        spreads = (
            sampled.scanned.ledger.spreads[placed.sweep] if plan.specification.options.standardize else None
        )
        penalty = replace(plan.specification.penalty, spreads=spreads)
        exact, sums = sampled.scanned.ledger.total(placed.sweep), sampled.scanned.ledger.nulls[placed.sweep]
        null = sums.rows(null)
        if placed.member is not None:
            exact = placed.member.moments(exact)

    def joined(rows: Sample) -> FitInputs:
        known = sample.identifiers[sample.stratum == CERTAINTY]
        new = rows.take(np.flatnonzero(~np.isin(rows.identifiers, known)))
        larger = replace(sampled, sample=count_certainty_units_once(Sample.join([sample, new])))
        return _on_sample(plan, larger, placed, plan.runner.row_filter.frame(larger.sample.table))

    return FitInputs(
        design,
        sampled.estimator.variance(sample.stratum, model),
        covariance,
        penalty,
        exact.weight if covariance.frequency else sampled.tally.used,
        exact,
        sample.chunk,
        Counts.of(placed.counts, frame),
        placed.counts,
        frame,
        null,
        joined=joined,
        allowed_aic_error=placed.allowed_aic_error,
    )
