"""Steps 4 and 5, scan and draw: from the pilot's estimates to a sample and exact moments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from streamsub.design.layout import Levels
from streamsub.design.matrix import NO_LIMITS
from streamsub.errors import DataError, UsageError
from streamsub.execution.passes import Collector, Tally
from streamsub.pipeline.job import Job
from streamsub.pipeline.piloting import exact_gram
from streamsub.pipeline.updates import carried_anchors
from streamsub.sampling import iboss, strata
from streamsub.sampling.draw import DrawPlan, Draws
from streamsub.sampling.extremes import Extremes, influential_rows, rare_levels
from streamsub.sampling.moments import Anchor, Moments, MomentSums
from streamsub.sampling.pilot import PilotFit, single_precision_limits
from streamsub.sampling.rows import Sample
from streamsub.sampling.scan import Scan, Scoring
from streamsub.sampling.scores.base import Ingredients
from streamsub.sampling.sizes import Sizes
from streamsub.sampling.survey import Survey

# The total of a score over the data is very rarely below this share of the pilot's trimmed estimate.
_LEAST_SHARE_OF_ESTIMATE = 0.6
_SPARE_PILOT_ROWS = 20
_ROUGH_TOLERANCE = 0.05  # below it, the Hessian is in double precision throughout


class LevelsDifferError(Exception):
    """The levels that the model was built on are not those of the rows used."""

    def __init__(self, levels: Levels, scanned: bool) -> None:
        self.levels, self.scanned = levels, scanned


@dataclass(frozen=True)
class Scanned:
    sample: Sample
    tally: Tally
    moments: list[list[tuple[Anchor, Moments]]]  # for each model: at the pilot's estimate, then carried over
    stratum_rows: ndarray
    stratum_mass: ndarray


def draw_plan(job: Job, sizes: Sizes) -> DrawPlan:
    """Without the pilot's hints."""
    settings = job.settings
    shares = np.ones(1)
    if settings.method.build is not None:
        shares = np.append(settings.shrinkage, (1 - settings.shrinkage) * job.priors)
    return DrawPlan(
        (job.seed, "sample"),
        sizes.sample,
        shares,
        settings.strata,
        np.zeros(len(shares)),
        job.prefetch,
        sizes.whole,
    )


def scan_and_draw(job: Job, pilots: Sequence[PilotFit], sizes: Sizes) -> Scanned:
    runner, needs = job.runner, job.settings.needs
    with job.stage("pilot"):
        scorings, plan = _rules(job, pilots, sizes)
    required = None
    while True:
        with job.stage("scan"):
            scan = Scan(scorings, Draws(plan, required, 2.0 if job.state.saved else 1.0))
            carried = [(n, MomentSums(pilots[n].model, anchor, needs)) for n, anchor in carried_anchors(job)]
            tally = _scan(job, pilots, [scan, *(sums for _, sums in carried)])
        with job.stage("draw"):
            if (required := scan.draws.shortfall()) is None:
                sample = scan.draws.sample(runner)
                break
        job.note("Reading some data again to complete the sample.")
    moments = [
        [(each.anchor, each.total) for each in (first, *(sums for n, sums in carried if n == number))]
        for number, first in enumerate(scan.moments)
    ]
    return Scanned(sample, tally, moments, scan.draws.mass[:, 0], scan.draws.allot().mass.sum(axis=1))


def select_iboss(job: Job, pilot: PilotFit, sizes: Sizes) -> Scanned:
    model = pilot.model
    band = None if model.family.quadratic else iboss.logistic_band(pilot, sizes.sample)
    chooser = iboss.Iboss(model, sizes.sample, band, job.prefetch)
    sums = MomentSums(model, pilot.anchor, job.settings.needs)
    with job.stage("scan"):
        tally = _scan(job, [pilot], [chooser, sums])
    with job.stage("draw"):
        sample = chooser.sample(job.runner)
    if sample is None:
        raise DataError("iboss found no row near the optimal design points. Choose the mV method.")
    sample = sample.scaled(tally.used / len(sample))
    return Scanned(sample, tally, [[(sums.anchor, sums.total)]], np.zeros(0), np.zeros(0))


def _scan(job: Job, pilots: Sequence[PilotFit], collectors: list[Collector]) -> Tally:
    levels = Survey(job.runner.screen.variables)
    tally = job.runner.run("scan", [*collectors, *([levels] if levels.summary() else [])])
    if not tally.used:
        raise no_rows(job, tally)
    found = levels.summary()
    if any(found[key] != list(known) for pilot in pilots for key, known in pilot.model.levels.items()):
        raise LevelsDifferError(found, scanned=True)
    return tally


def no_rows(job: Job, tally: Tally) -> DataError:
    causes = [f"{count:,} lack {name!r}" for name, count in tally.missing.items()]
    if excluded := job.runner.source.rows - tally.dropped:
        causes.append(f"{excluded:,} fail the filter or have zero weight")
    return DataError(
        f"No rows are left of the {job.runner.source.rows:,} in {job.runner.source.label}: "
        f"{'; '.join(causes)}."
    )


def _rules(job: Job, pilots: Sequence[PilotFit], sizes: Sizes) -> tuple[list[Scoring], DrawPlan]:
    settings, plan = job.settings, draw_plan(job, sizes)
    if plan.strata > plan.size:
        raise UsageError(
            f"{plan.strata:,} strata need at least as many draws, not {plan.size:,}. Raise size."
        )
    scorings, build = [], settings.method.build
    for number, pilot in enumerate(pilots):
        # The papers' probabilities are kept to full precision for the papers' estimators.
        given = Ingredients(pilot, partial(exact_gram, job, number, pilot), settings.estimator == "anchored")
        score = None if build is None else build(given)
        rough = given.rough and settings.tolerance >= _ROUGH_TOLERANCE and not settings.needs.meat
        limits = single_precision_limits(pilot) if rough else NO_LIMITS
        scorings.append(
            Scoring(pilot.model, pilot.anchor, settings.needs, limits, score, _extremes(job, pilot, sizes))
        )
    plan = _with_hints(plan, scorings, pilots, job.rows / sizes.rows)
    if settings.strata > 1:
        lead = int(job.priors.argmax())
        scorings[lead] = replace(scorings[lead], strata=_strata(job, pilots[lead], scorings, lead, plan))
    return scorings, plan


def _with_hints(
    plan: DrawPlan, scorings: Sequence[Scoring], pilots: Sequence[PilotFit], growth: float
) -> DrawPlan:
    """What the pilot says of the totals spares the first chunks from keeping rows that cannot last."""
    weight = pilots[0].weight
    masses, extremeness = [weight.sum()], np.zeros(len(weight))
    for scoring, pilot in zip(scorings, pilots, strict=True):
        seen = scoring.see(pilot.rows, lambda *_: pilot.terms)  # noqa: B023
        if seen.score is not None:
            scores = np.nan_to_num(seen.score, posinf=0.0)
            masses.append(np.minimum(scores, np.quantile(scores[:: 1 + len(scores) // 8192], 0.99)) @ weight)
        if seen.extremeness is not None:
            extremeness = np.fmax(extremeness, seen.extremeness)
    rank = len(weight) - 1 - _SPARE_PILOT_ROWS - int(2 * plan.whole / weight.mean())
    least_extreme = np.partition(extremeness, rank)[rank] if rank > 0 and np.ptp(weight) == 0 else 0.0
    return replace(
        plan,
        least_mass=_LEAST_SHARE_OF_ESTIMATE * np.array(masses) * growth,
        whole=plan.whole * any(each.extremes for each in scorings),
        least_extreme=min(0.99 * float(least_extreme), 1e300),
    )


def _extremes(job: Job, pilot: PilotFit, sizes: Sizes) -> Extremes | None:
    settings = job.settings
    if settings.estimator == "anchored":
        return influential_rows(pilot)
    # Without shrinkage the weighted estimator is the papers', with nothing added.
    return rare_levels(pilot, sizes.sample) if settings.shrinkage else None


def _strata(job: Job, pilot: PilotFit, scorings: list[Scoring], lead: int, plan: DrawPlan) -> strata.Strata:
    if job.settings.options.strata_by == "count":
        return strata.equal_count(pilot, plan.strata)
    grid = strata.fine_grid(pilot, plan.strata)

    def weigh() -> ndarray:
        fine = [
            replace(each, strata=grid if n == lead else None, extremes=None)
            for n, each in enumerate(scorings)
        ]
        scan = Scan(fine, Draws(replace(plan, size=0, whole=0, strata=len(grid.cuts) + 1)))
        job.runner.run("strata", [scan])
        return (scan.draws.mass * scan.draws.per_score).sum(axis=1)

    if not len(grid.cuts):
        return grid
    return strata.equal_mass(grid, job.state.decide("grid mass", weigh), plan.strata)
