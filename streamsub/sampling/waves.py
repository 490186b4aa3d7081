"""The remainder method: a scan in waves, with the anchor moved between them.

Chunks come in a spread order, and each wave has at least as many as all before it. Rows are drawn in
proportion to the likely size of their remainder, which is all that the anchored estimator asks of a sample.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from numpy import ndarray

from streamsub.design.frame import ModelFrame
from streamsub.design.matrix import NO_LIMITS, for_each_model
from streamsub.design.model import Model
from streamsub.execution.footprint import FOOTPRINT
from streamsub.execution.records import storable
from streamsub.kernels import sweep as kernel
from streamsub.kernels.draws import above, block_arrivals, block_totals
from streamsub.objective.contributions import Anchor
from streamsub.objective.moments import MomentSums
from streamsub.objective.null_model import counted_rows
from streamsub.objective.sweep import NO_SWAMPING, SCORES, Scoring
from streamsub.sampling.certainty import (
    LEVEL_POWER,
    LargeRemainders,
    least_priorities,
    level_information,
    quantile,
    reaches,
)
from streamsub.sampling.draw import DrawPlan, Draws, enough_draws
from streamsub.sampling.history import Coding, Wave
from streamsub.sampling.ledger import Ledger
from streamsub.sampling.pilot_fit import PilotFit
from streamsub.sampling.renewal import BULK, LevelShifts, Renewal
from streamsub.sampling.sampler import Sampler, ScanInputs, Scanned
from streamsub.sampling.scan import RowScores, Scan
from streamsub.sampling.strata import Strata, by_predictor

# A row's score is capped where it expects so many times the usual row's draws, but within this range. Most
# rows up there become certainty units, whose draws stand for nothing.
_TIMES_THE_USUAL, _CAPPED_DRAWS = 16, (0.25, 2.0)
# The cap depends on the capped total, and a few rounds settle it, from a quantile that no outlier sets.
_CAP_ROUNDS, _UNCAPPED = 4, 0.99
# A far row is left to the sample if its squared distance is beyond the first of these, or its loss beyond the
# second's share of the anchor's cap, which is a hundred usual losses.
_SWAMPING, _EXTRAPOLATED = 1e10, 1e-7
_KNOWN_TO_THE_PILOT = 0.999  # the quantile of its distances beyond which a row is far
# More in a batch are no outliers, but a column whose scale the pilot misjudged.
_FEW_ROWS, _FEW_SHARE = 8, 0.005
# The first batches keep no more draws than they would need if the scores added up to this share of the
# pilot's estimate. Should they come to less, the data is read again.
_LEAST_SHARE = 0.5
_LEEWAY = 2  # a level's scores may be this much too high before a batch is worth scoring again
_FIRST_CHUNKS = 2  # so that no wave leaves a second thread idle throughout
# A wave has as many chunks as all before it, or this many times more where they are alike. The first wave's
# remainders then outweigh all others, whose variance falls as the square of the rows behind their anchor.
_STEADY_GROWTH = 3
_LAST_WAVE = 1.5  # times such a wave: it takes all that is left, since a move for the rest would not pay


def _wave_size(done: int, left: int, steady: bool) -> int:
    """In chunks, at least."""
    if not steady:
        return max(done, _FIRST_CHUNKS)
    return left if left <= _LAST_WAVE * _STEADY_GROWTH * done else _STEADY_GROWTH * done


def _capped_share(given: ScanInputs) -> float:
    """The probability of a row whose score is at the cap."""
    usable = given.pilots[0].weight.sum() * given.runner.rows / given.sizes.rows
    return float(np.clip(_TIMES_THE_USUAL / usable, *np.divide(_CAPPED_DRAWS, given.sizes.sample)))


@storable
@dataclass(frozen=True)
class RemainderScorer:
    anchor: Anchor
    limits: ndarray
    priority: LargeRemainders
    cap: float
    row_worth: ndarray  # as `level_information` has it
    shifts: LevelShifts
    width: int  # of the model
    a_row: float  # the data's share in one row
    usual_distance: float  # squared, in the numeric columns: the pilot has next to no row beyond
    cuts: ndarray  # between strata of the first linear predictor
    null_at: ndarray

    @classmethod
    def of(
        cls,
        first: PilotFit,
        pilot: PilotFit,
        seen: ndarray,
        total: float,
        given: ScanInputs,
        sampler: Sampler,
    ) -> Self:
        """The pilot is at its `first` estimate, and at the wave's anchor. `seen` rows of each column, among a
        total, have been scanned."""
        design, seen, total = (
            pilot.design,
            seen + pilot.rows.matrix.column_counts,
            total + len(pilot.weight),
        )
        squares, worth = design.mean_squares.copy(), level_information(pilot)
        for block in pilot.model.layout.coded:
            # A level that was not seen counts as half a row.
            squares[block.table] = (seen[block.table] + 0.5) / total * design.scale[block.columns[0]] ** 2
        priority = LargeRemainders.of(pilot, squares * worth)
        distances = pilot.rows.matrix.per_row(squares=priority.precision)[1]
        scores = priority(distances, pilot.rows, pilot.shares)[0]
        scores[~np.isfinite(scores)] = 0.0
        cap, weight = quantile(scores, _UNCAPPED), pilot.weight * (given.runner.rows / given.sizes.rows)
        for _ in range(_CAP_ROUNDS):
            cap = _capped_share(given) * float(np.minimum(scores, cap) @ weight)
        usual = min(quantile(distances[1], _KNOWN_TO_THE_PILOT), _SWAMPING)
        usual = np.inf if pilot.model.family.quadratic else usual
        limits = first.single_precision_limits if sampler.single_precision_hessian else NO_LIMITS
        shifts, cuts = LevelShifts.of(pilot, seen, total), by_predictor(pilot, sampler.strata)
        return cls(
            pilot.anchor,
            limits,
            priority,
            cap or 1.0,
            worth,
            shifts,
            pilot.model.width,
            1 / given.runner.rows,
            usual,
            cuts,
            first.null_intercepts,
        )

    @cached_property
    def _scoring(self) -> Scoring:
        """Far rows are excluded where their expansions would outweigh all others, and mislead the next
        anchor."""
        swamping = self.usual_distance, _SWAMPING, _EXTRAPOLATED * self.anchor.cap
        return Scoring(self.priority.precision, self.priority.multipliers, self.cap, swamping)

    @cached_property
    def _expected_rows(self) -> ndarray:
        """Of each column in the data, as its precision has it, with some leeway."""
        share = (self.priority.precision[0] * self.width / _LEEWAY) ** (-1 / LEVEL_POWER)
        return share / (self.a_row * self.row_worth)

    @property
    def row_bytes(self) -> float:
        """Strata take a running total of each score."""
        return np.inf if len(self.cuts) else 8 * (SCORES + len(self.anchor.coefficients) // self.width)

    def _allowing_for(self, counts: ndarray, scoring: Scoring, model: Model, frame: ModelFrame) -> Scoring:
        """A level has at least the rows that this batch shows."""
        excess = (counts > self._expected_rows) & model.counted
        if counts @ excess <= BULK * len(frame):
            return scoring
        precision = scoring.precision.copy()
        precision[0, excess] = (self.a_row * self.row_worth * counts)[excess] ** -LEVEL_POWER / model.width
        return scoring._replace(precision=precision)

    def score(self, sums: MomentSums, frame: ModelFrame) -> RowScores:
        """One sweep, unless the batch turns out to have levels or far rows that the scorer did not expect."""
        model, sweep = sums.model, sums.sweep(frame)
        first = scoring = self._allowing_for(known := sweep.known_counts, self._scoring, model, frame)
        shifts = model.layout.coded and (sums.wanted.grams or not model.family.quadratic)
        start = self.shifts.head_start(model, frame, sweep) if shifts else None
        swept = sweep(first, start, None if counted_rows(model, frame) else self.null_at)
        if swept.totals[kernel.SWAMPING] > max(_FEW_ROWS, _FEW_SHARE * len(frame)):
            scoring = scoring._replace(swamping=NO_SWAMPING)
        scoring = self._allowing_for(swept.column_counts * (known == 0), scoring, model, frame)
        shifted = self.shifts(model, swept, partial(sweep, scoring), start) if shifts else None
        sums.add_swept(frame, swept := shifted or (swept if scoring is first else sweep(scoring, start)))
        score, *priorities = swept.scores[:SCORES]
        stratum = Strata.number(swept.scores[SCORES], self.cuts) if len(self.cuts) else None
        return RowScores(score, stratum, priorities, list(swept.scores[SCORES:]), whole=True)


@dataclass(frozen=True)
class WaveSampler(Sampler):
    moves_anchor = True
    pilot_serves = 1 / 4  # the early waves, in which it outweighs what has been scanned
    scan_kernels = (kernel.sweep, kernel.unfold, block_totals, block_arrivals, above)

    def scan(self, given: ScanInputs) -> Scanned:
        runner = given.runner
        plan = self.draw_plan(given.priors, given.sizes, given.seed, given.prefetch)
        with runner.progress.stage("pilot"):
            first = for_each_model(
                lambda each: RemainderScorer.of(each, each, np.zeros(1), 0, given, self), given.pilots
            )
            plan = self._with_hints(plan, given, first)
        with runner.progress.stage("draw"):
            for draws in enough_draws(plan, runner):
                ledger = given.open_ledger()
                with runner.progress.reading("scan", runner.rows):
                    waves = list(self._waves(given, ledger, draws, first))
                ledger.check_rows()
                FOOTPRINT.change_step()
            sample = draws.sample(runner)
        eta = np.split(np.ascontiguousarray(draws.chosen.scores[:, len(plan.shares) :].T), len(given.pilots))
        masses = draws.mass[:, 0], draws.allotment.mass.sum(axis=1)
        return Scanned(sample, ledger, *masses, reaches(draws, given.pilots), waves, eta)

    def _with_hints(self, plan: DrawPlan, given: ScanInputs, scorers: Sequence[RemainderScorer]) -> DrawPlan:
        """What the pilot says of the scores spares the first chunks from keeping rows that cannot last."""
        priorities = [
            scorer.priority(
                each.rows.matrix.per_row(squares=scorer.priority.precision)[1], each.rows, each.shares
            )
            for scorer, each in zip(scorers, given.pilots, strict=True)
        ]
        plan = replace(plan, least_priority=least_priorities(priorities, given.pilots[0], plan.certain))
        if given.history.waves:
            return plan
        masses = [each.cap / _capped_share(given) for each in scorers]
        return replace(plan, least_mass=_LEAST_SHARE * np.array([given.pilots[0].weight.sum(), *masses]))

    def _waves(
        self, given: ScanInputs, ledger: Ledger, draws: Draws, first: Sequence[RemainderScorer]
    ) -> Iterator[Wave]:
        """Read each wave: those of earlier runs, which the state has, and then the new ones. The `first`
        scorers serve until a row has been used."""

        def read(wave: Wave, chunks: Sequence[int]) -> Wave:
            sums = [
                ledger.sums(n, coding.on(model), scorer.anchor, scorer.limits)
                for n, (model, coding, scorer) in enumerate(
                    zip(ledger.models, wave.codings, wave.scorers, strict=True)
                )
            ]
            ledger.read([Scan(wave.scorers, sums, draws)], sums, chunks)
            return wave

        yield from (read(wave, ledger.indices(wave.chunks)) for wave in ledger.history.waves)
        done = sum(len(wave.chunks) for wave in ledger.history.waves)
        renewals, groups = [Renewal(each, given.penalty) for each in given.pilots], list(ledger.new)
        # The sums of least squares are exact at any anchor.
        at_once = ledger.models[0].family.quadratic and not given.wanted.grams
        while groups:
            with given.runner.progress.stage("pilot"):
                # An earlier run's pilot is of chunks that have all been read.
                unread = [] if ledger.history.waves else np.concatenate(groups).tolist()
                scorer = partial(self._scorer, given, ledger, renewals, done, unread)
                found = for_each_model(scorer, range(len(first))) if ledger.tally.used else first
            scorers = [
                each if number == given.priors.argmax() else replace(each, cuts=np.zeros(0))
                for number, each in enumerate(found)
            ]
            size = _wave_size(done, sum(map(len, groups)), all(each.is_steady for each in renewals))
            chunks: list[int] = []
            while groups and (at_once or len(chunks) < size):
                chunks += groups.pop(0).tolist()
            yield read(
                Wave(list(map(given.runner.label, chunks)), list(map(Coding.of, ledger.models)), scorers),
                chunks,
            )
            done += len(chunks)

    def _scorer(
        self,
        given: ScanInputs,
        ledger: Ledger,
        renewals: Sequence[Renewal],
        done: int,
        unread: Sequence[int],
        number: int,
    ) -> RemainderScorer:
        renewal = renewals[number]
        pilot, used = renewal.pilot, ledger.tally.used
        if (seen := ledger.seen(number)) is not None:
            pilot = renewal.moved(seen, used, done, unread)
        return RemainderScorer.of(renewal.pilot, pilot, ledger.counts[number].by_column, used, given, self)
