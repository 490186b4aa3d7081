"""The stratified sampler: draws with replacement in proportion to a score, and certainty units besides."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import NO_LIMITS
from streamsub.families.gaussian import Gaussian
from streamsub.families.links import IDENTITY
from streamsub.objective.contributions import Anchor, Information, WantedSums
from streamsub.objective.moments import MomentSums
from streamsub.sampling.certainty import least_priorities, reaches
from streamsub.sampling.draw import DrawPlan, Draws, enough_draws
from streamsub.sampling.ledger import Ledger
from streamsub.sampling.sampler import Sampler, ScanInputs, Scanned
from streamsub.sampling.scan import RowScorer, Scan
from streamsub.sampling.scores.base import ScoreInputs
from streamsub.sampling.strata import Strata

# The total of a score is very rarely below this share of the pilot's estimate, winsorised at this quantile
# of so many of its rows.
_LEAST_SHARE_OF_ESTIMATE, _SCORE_QUANTILE, _ROWS_FOR_A_QUANTILE = 0.6, 0.99, 8192


@dataclass(frozen=True)
class StratifiedSampler(Sampler):
    def scan(self, given: ScanInputs) -> Scanned:
        stage = given.runner.progress.stage
        with stage("pilot"):
            scorers = [self._scorer(given, number) for number in range(len(given.pilots))]
            plan = self.draw_plan(given.priors, given.sizes, given.seed, given.prefetch)
            plan = _with_hints(plan, scorers, self._sums(given), given)
            if self.strata > 1:
                lead = int(given.priors.argmax())
                weigh = partial(self._weigh, given, plan, scorers, lead)
                strata = self.stratify(given.pilots[lead], self.strata, weigh)
                scorers[lead] = replace(scorers[lead], strata=strata)
        with stage("draw"):
            for draws in enough_draws(plan, given.runner):
                sums = self._sums(given, ledger := given.open_ledger())
                ledger.read([Scan(scorers, sums, draws)], sums)
                ledger.check_rows()
            sample = draws.sample(given.runner)
        reach = reaches(draws, given.pilots)
        return Scanned(sample, ledger, draws.mass[:, 0], draws.allotment.mass.sum(axis=1), reach)

    def _sums(self, given: ScanInputs, ledger: Ledger | None = None) -> list[MomentSums]:
        found = []
        for number, each in enumerate(given.pilots):
            limits = each.single_precision_limits if self.single_precision_hessian else NO_LIMITS
            own = MomentSums(each.model, each.anchor, given.wanted, None, limits)
            found.append(own if ledger is None else ledger.sums(number, each.model, each.anchor, limits))
        return found

    def _scorer(self, given: ScanInputs, number: int) -> RowScorer:
        pilot, build = given.pilots[number], self.method.score
        inputs = ScoreInputs(pilot, partial(_exact_gram, given, number), self.single_precision_scores)
        return RowScorer(None if build is None else build(inputs), self.priority(pilot, given.sizes.sample))

    def _weigh(
        self, given: ScanInputs, plan: DrawPlan, scorers: Sequence[RowScorer], lead: int, grid: Strata
    ) -> ndarray:
        def read() -> ndarray:
            fine = [RowScorer(each.rule, None, grid if n == lead else None) for n, each in enumerate(scorers)]
            draws = Draws(replace(plan, size=0, certain=(), least_priority=(), strata=len(grid.cuts) + 1))
            given.runner.run("strata", [Scan(fine, self._sums(given), draws)])
            return (draws.mass * draws.per_score).sum(axis=1)

        return given.remember("grid mass", read)


def _exact_gram(given: ScanInputs, number: int, curvature: bool) -> ndarray:
    def read() -> ndarray:
        model, anchor = given.pilots[number].model, given.pilots[number].anchor
        if not curvature:
            # The Hessian of least squares is X'WX.
            model, anchor = replace(model, family=Gaussian(IDENTITY)), Anchor(np.zeros(model.width))
        sums = MomentSums(model, anchor, WantedSums(() if model.family.canonical else (Information(),)))
        given.runner.run("leverage", [sums])
        return np.asarray(sums.total.information)[: sums.model.width, : sums.model.width]

    return given.remember(f"gram {number}", read)


def _with_hints(
    plan: DrawPlan, scorers: Sequence[RowScorer], moments: Sequence[MomentSums], given: ScanInputs
) -> DrawPlan:
    """What the pilot says of the totals spares the first chunks from keeping rows that cannot last."""
    weight = given.pilots[0].weight
    masses, priority = [weight.sum()], []
    for scorer, sums, pilot in zip(scorers, moments, given.pilots, strict=True):
        found = scorer.score_rows(sums, pilot.rows, pilot.shares)
        if found.score is not None:
            scores = np.nan_to_num(found.score, posinf=0.0)
            top = np.quantile(scores[:: 1 + len(scores) // _ROWS_FOR_A_QUANTILE], _SCORE_QUANTILE)
            masses.append(np.minimum(scores, top) @ weight)
        priority += [found.priorities] * bool(found.priorities)
    least = least_priorities(priority, given.pilots[0], plan.certain)
    return replace(
        plan,
        least_mass=_LEAST_SHARE_OF_ESTIMATE * np.array(masses) * (given.runner.rows / given.sizes.rows),
        certain=plan.certain[: len(least)],
        least_priority=least,
    )
