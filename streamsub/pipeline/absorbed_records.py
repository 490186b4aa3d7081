"""The record of a fit that has absorbed effects. Its design has the covariates alone, in the user's
columns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from streamsub.absorption.inference import covariance_of
from streamsub.covariance.clustered import check_clusters
from streamsub.design.frame import ModelFrame
from streamsub.design.identifiers import level_keys
from streamsub.design.model import Model
from streamsub.design.variables import Variable
from streamsub.estimators.diagnostics import calibration_bins
from streamsub.estimators.outcome import Outcome
from streamsub.families.base import Totals
from streamsub.model_file import schema
from streamsub.model_file.effects import Effects, LargeEffects
from streamsub.model_file.records import Symmetric
from streamsub.model_file.schema import FitRecord, JobRecord
from streamsub.objective.null_model import NullRows
from streamsub.pipeline.absorbing import AbsorbedFit
from streamsub.pipeline.designing import design_record, level_rows
from streamsub.pipeline.plan import Plan
from streamsub.pipeline.reporting import fit_record, model_warnings, shared_fields, standard_errors


def dummies_record(outcome: Outcome, shared: JobRecord) -> FitRecord:
    """For a family that has fitted a dummy for each level."""
    space, inputs, model = outcome.space, outcome.inputs, outcome.space.model
    record, size = fit_record(outcome, shared, shown=model.shown), model.family.predictors
    user, diverging = (x.reshape(size, -1) for x in (space.to_user(outcome.coefficients), outcome.diverging))
    effects = {each: _of_dummies(model, each, user, diverging) for each in model.formula.absorbed}
    next(iter(effects.values())).values[:] += user[:, :1]
    shown = np.flatnonzero(np.tile(model.shown, size))
    covariance = np.asarray(space.covariance_to_user(outcome.covariance))[np.ix_(shown, shown)]
    rows = level_rows(inputs.cells)
    return replace(
        record,
        **_covariates(model, user, covariance, rows, inputs.frame, inputs.design.weight),
        absorbed=_absorbed(effects, 0, 0, int((~space.kept & ~model.shown).sum())),
    )


def _of_dummies(model: Model, factor: Variable, user: ndarray, unknown: ndarray) -> Effects:
    """The first level's is 0."""
    levels = list(model.levels[factor.key])
    values = np.zeros((len(user), len(levels)))
    for block in (each for each in model.layout.coded if each.categorical == (factor,)):
        own = block.table < model.width
        values[:, own] = np.where(unknown, np.nan, user)[:, block.table[own]]
    return Effects(levels, level_keys(factor, levels), values)


def _absorbed(
    effects: Mapping[Variable, Effects], singletons: int, without_events: int, redundant: int
) -> schema.Absorbed:
    factors = [own.record(each.label, each.source.strip()) for each, own in effects.items()]
    return schema.Absorbed(
        factors=factors, singletons=singletons, without_events=without_events, redundant=redundant
    )


def _covariates(
    model: Model,
    user: ndarray,
    covariance: ndarray,
    rows: Mapping[Variable, ndarray],
    frame: ModelFrame,
    weight: ndarray,
) -> dict[str, Any]:
    """The intercept stays, at zero, so that factors keep their contrasts."""
    terms = ((), *filter(model.formula.shows, model.formula.terms))
    own = Model.build(replace(model.formula, terms=terms), model.family, model.levels)
    coefficients, whole = np.pad(user[:, model.shown], ((0, 0), (1, 0))), np.zeros((own.parameters,) * 2)
    places = np.flatnonzero(np.tile(own.shown, own.family.predictors))
    whole[np.ix_(places, places)] = covariance
    internal = schema.Internal(
        shifts=own.basis.shifts,
        whitening=None,
        coefficients=coefficients.ravel(),
        covariance=Symmetric(whole),
    )
    return {"design": design_record(own, rows, frame, weight), "internal": internal}


def absorbed_record(plan: Plan, fit: AbsorbedFit) -> tuple[FitRecord, LargeEffects]:
    model, space, inference, totals = fit.panel.model, fit.profiled.space, fit.inference, fit.inference.totals
    kind, family, shown = plan.specification.covariance, model.family, fit.panel.model.shown
    user = space.to_user(fit.profiled.coefficients)[None]
    effects = _effects(fit, user)
    dropped = {**fit.panel.dropped.levels, fit.panel.stored.largest: np.isnan(inference.effects)}
    spent = {factor: int(np.count_nonzero(~each)) - 1 for factor, each in dropped.items()}
    redundant = sum(spent[each] for each in fit.panel.others) + 1 - int((space.kept & ~shown).sum())
    count = totals.weight if kind.frequency else totals.rows
    rank = int((space.kept & shown).sum()) + 1 + sum(spent.values())
    bread = space.covariance_to_user(fit.profiled.inverse)[np.ix_(shown, shown)]
    covariance, dispersion = covariance_of(
        inference, bread, kind, count, rank, sum(map(spent.__getitem__, inference.nested))
    )
    clusters = {each.label: meat.clusters for each, meat in zip(plan.clusters, inference.meats, strict=False)}
    names, unknown = np.array(model.layout.names)[shown], (~space.kept | fit.profiled.diverging)[shown]
    errors, cautions = standard_errors(covariance.diagonal(), unknown, names)
    absorbed = _absorbed(
        effects,
        fit.tally.used - fit.pruned.not_singletons,
        fit.pruned.not_singletons - totals.rows,
        redundant,
    )
    likelihood = family.log_likelihood(
        Totals(count, totals.weight, totals.loss, totals.constant, dispersion, False)
    )
    null = NullRows.join(totals.null).fit(family).loss
    job = replace(
        shared_fields(plan, fit.tally, "absorbed", _NO_SAMPLE, {}),
        formula=model.formula.text,
        rows_used=totals.rows,
        rows_dropped=fit.tally.dropped + fit.tally.used - totals.rows,
        coefficients=[
            schema.Coefficient(
                term=str(name), estimate=estimate, std_error=error, sampling_error=0 * estimate
            )
            for name, estimate, error in zip(
                names, np.where(unknown, np.nan, user[0, shown]).tolist(), errors.tolist(), strict=True
            )
        ],
    )
    warnings = [*job.warnings, *_warnings(fit, absorbed), *check_clusters(clusters), *cautions]
    record = FitRecord(
        **vars(replace(job, warnings=warnings)),
        response=model.formula.variables[0].label,
        classes=None,
        statistics=schema.Statistics(
            deviance=2 * totals.loss,
            deviance_error=0.0,
            log_likelihood=likelihood,
            aic=None if likelihood is None else 2 * (rank - likelihood),
            dispersion=dispersion,
            rank=rank,
            df_resid=count - rank,
            aic_error=None if likelihood is None else 0.0,
            dispersion_error=0.0,
            null_deviance=2 * null,
            rsquared=1 - totals.loss / null if null > 0 else None,
        ),
        covariance=Symmetric(covariance, unknown),
        diagnostics=_diagnostics(fit, bread[np.ix_(~unknown, ~unknown)]),
        **_covariates(model, user, covariance, totals.level_rows, fit.typical, np.ones(len(fit.typical))),
        clusters=clusters or None,
        absorbed=absorbed,
    )
    return record, LargeEffects(effects[fit.panel.stored.largest])


_NO_SAMPLE = schema.SampleSummary(rows=0, drawn=0, pooled=0, whole=0, strata=(), weight_quantiles=(1.0,))


def _effects(fit: AbsorbedFit, user: ndarray) -> dict[Variable, Effects]:
    """The largest factor's have the intercept."""
    panel, keys = fit.panel, fit.inference.keys
    found = {
        each: _of_dummies(panel.model, each, user, fit.profiled.diverging[None]) for each in panel.others
    }
    for factor, dropped in panel.dropped.levels.items():
        found[factor].values[:, dropped] = np.nan
    found[panel.stored.largest] = Effects(
        fit.gathering.levels_of(keys), keys, fit.inference.effects + user[:, :1]
    )
    return {each: found[each] for each in panel.model.formula.absorbed}


def _diagnostics(fit: AbsorbedFit, bread: ndarray) -> schema.Diagnostics:
    """Of the covariates, without what the effects explain of them."""
    totals, condition = fit.inference.totals, float(np.linalg.cond(bread)) if bread.size else np.inf
    return schema.Diagnostics(
        condition_number=condition**0.5,
        information_condition_number=condition,
        residual_norm=float(totals.squares**0.5),
        parameters=len(bread),
        calibration=[
            schema.CalibrationBin(**each) for each in calibration_bins(*np.hstack(totals.calibration))
        ],
    )


def _warnings(fit: AbsorbedFit, absorbed: schema.Absorbed) -> list[str]:
    space, shown = fit.profiled.space, fit.panel.model.shown
    dropped, diverging = shown & ~space.kept, shown & fit.profiled.diverging
    texts = {
        f"Dropped {absorbed.singletons:,} singleton(s): rows that are alone in a level.": absorbed.singletons,
        f"Dropped {absorbed.without_events:,} separated row(s), without events.": absorbed.without_events,
        f"{absorbed.redundant:,} effect(s) follow from the others, since the factors are nested or their "
        "levels fall into unconnected sets.": absorbed.redundant,
        "Absorbed by the effects, or collinear with earlier columns, so without an estimate: "
        f"{space.names(dropped)}.": dropped.any(),
        f"Separation: {space.names(diverging)} would grow without bound and have no estimate. The other "
        "coefficients stand.": diverging.any(),
    }
    return [*(text for text, holds in texts.items() if holds), *model_warnings(fit.panel.model)]
