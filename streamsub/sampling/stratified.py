"""The stratified sampler: draws with replacement in proportion to a score, and certainty units besides."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from streamsub.design.matrix import NO_LIMITS
from streamsub.design.model import Model
from streamsub.errors import UsageError
from streamsub.families.gaussian import Gaussian
from streamsub.families.links import IDENTITY
from streamsub.objective.moments import Anchor, Information, MomentSums, WantedSums
from streamsub.sampling.draw import DrawPlan, Draws, enough_draws
from streamsub.sampling.sampler import Sampler, ScanInputs, Scanned
from streamsub.sampling.scan import RowScorer, Scan
from streamsub.sampling.scores.base import ScoreInputs
from streamsub.sampling.sizes import Sizes
from streamsub.sampling.strata import Strata

# The total of a score is very rarely below this share of the pilot's estimate, winsorised at this quantile
# of so many of its rows.
_LEAST_SHARE_OF_ESTIMATE, _SCORE_QUANTILE, _ROWS_FOR_A_QUANTILE = 0.6, 0.99, 8192
# Twice the pilot's expected certainty units, and this many more, are very rarely all among the data's.
_SPARE_PILOT_ROWS = 20
_BELOW_A_TIE = 0.99  # rows that tie with the pilot's must still count
_HIGHEST_PRIORITY = 1e300  # below that of an excluded row, which is infinite


@dataclass(frozen=True)
class StratifiedSampler(Sampler):
    def most_kept(self, model: Model, priors: ndarray, sizes: Sizes) -> int:
        return self._plan(priors, sizes).most_kept

    def scan(self, given: ScanInputs) -> Scanned:
        stage = given.runner.progress.stage
        with stage("pilot"):
            scorers = [self._scorer(given, number) for number in range(len(given.pilots))]
            plan = self._plan(given.priors, given.sizes, given.seed, given.prefetch)
            plan = _with_hints(plan, scorers, self._sums(given), given)
            if self.strata > 1:
                lead = int(given.priors.argmax())
                weigh = partial(self._weigh, given, plan, scorers, lead)
                strata = self.stratify(given.pilots[lead], self.strata, weigh)
                scorers[lead] = replace(scorers[lead], strata=strata)
        with stage("draw"):
            for draws in enough_draws(plan, given.runner):
                tally = given.read([scan := Scan(scorers, self._sums(given), draws)])
            moments = [[(sums.anchor, sums.total)] for sums in scan.moments]
            sample = draws.sample(given.runner)
        return Scanned(sample, tally, moments, draws.mass[:, 0], draws.allot().mass.sum(axis=1))

    def _plan(self, priors: ndarray, sizes: Sizes, seed: int = 0, prefetch: bool = False) -> DrawPlan:
        if self.strata > sizes.sample:
            raise UsageError(
                f"{self.strata:,} strata need at least as many draws, not {sizes.sample:,}. Raise size."
            )
        shares = np.append(self.shrinkage, (1 - self.shrinkage) * priors) if self.method.score else np.ones(1)
        return DrawPlan(
            (seed, "sample"), sizes.sample, shares, self.strata, 0 * shares, prefetch, sizes.certain
        )

    def _sums(self, given: ScanInputs) -> list[MomentSums]:
        single = self.single_precision_hessian
        return [
            MomentSums(
                each.model, each.anchor, given.wanted, each.single_precision_limits() if single else NO_LIMITS
            )
            for each in given.pilots
        ]

    def _scorer(self, given: ScanInputs, number: int) -> RowScorer:
        pilot, build = given.pilots[number], self.method.score
        inputs = ScoreInputs(pilot, partial(_exact_gram, given, number), self.single_precision_scores)
        return RowScorer(None if build is None else build(inputs), self.priority(pilot, given.sizes.sample))

    def _weigh(
        self, given: ScanInputs, plan: DrawPlan, scorers: Sequence[RowScorer], lead: int, grid: Strata
    ) -> ndarray:
        def read() -> ndarray:
            fine = [RowScorer(each.rule, None, grid if n == lead else None) for n, each in enumerate(scorers)]
            draws = Draws(replace(plan, size=0, certain=0, strata=len(grid.cuts) + 1))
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
        return sums.total.information[0]

    return given.remember(f"gram {number}", read)


def _with_hints(
    plan: DrawPlan, scorers: Sequence[RowScorer], moments: Sequence[MomentSums], given: ScanInputs
) -> DrawPlan:
    """What the pilot says of the totals spares the first chunks from keeping rows that cannot last."""
    weight = given.pilots[0].weight
    masses, priority = [weight.sum()], np.zeros(len(weight))
    for scorer, sums, pilot in zip(scorers, moments, given.pilots, strict=True):
        found = scorer.score(sums, pilot.rows, lambda *_: pilot.shares)  # noqa: B023
        if found.score is not None:
            scores = np.nan_to_num(found.score, posinf=0.0)
            top = np.quantile(scores[:: 1 + len(scores) // _ROWS_FOR_A_QUANTILE], _SCORE_QUANTILE)
            masses.append(np.minimum(scores, top) @ weight)
        if found.priority is not None:
            priority = np.fmax(priority, found.priority)
    rank = len(weight) - 1 - _SPARE_PILOT_ROWS - int(2 * plan.certain / weight.mean())
    least = np.partition(priority, rank)[rank] if rank > 0 and np.ptp(weight) == 0 else 0.0
    return replace(
        plan,
        least_mass=_LEAST_SHARE_OF_ESTIMATE * np.array(masses) * (given.runner.rows / given.sizes.rows),
        certain=plan.certain * any(each.priority for each in scorers),
        least_priority=min(_BELOW_A_TIE * float(least), _HIGHEST_PRIORITY),
    )
