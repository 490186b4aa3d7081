"""The scan's exact sums and counts, kept by group of chunks in the models' present columns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
from numpy import ndarray

from streamsub.design.layout import Levels
from streamsub.design.matrix import NO_LIMITS, helpers
from streamsub.design.model import Model
from streamsub.design.recoding import recoding
from streamsub.execution.passes import Collector, Runner, Tally, Visit, no_rows
from streamsub.execution.records import digest
from streamsub.objective.cells import CellCounts
from streamsub.objective.contributions import Anchor, WantedSums
from streamsub.objective.expansion import Expansion, Group, Reach, expansion_points
from streamsub.objective.moments import Moments, MomentSums
from streamsub.objective.null_model import NullSums
from streamsub.objective.spreads import Spreads, SpreadSums
from streamsub.objective.weighted_design import WeightedDesign
from streamsub.sampling.history import Coding, History, Revision, Wave

# A further read takes whole groups, so this many let it stop within 3% of what it needs. Each holds its own
# Gram sums, so wide models get fewer.
_MOST_GROUPS, _FEWEST_GROUPS, _GROUP_BYTES = 32, 2, 32 * 2**20
_NEW_GROUPS = 4  # an update keeps one group in so many for the new chunks, however few their rows
_GOLDEN = (5**0.5 - 1) / 2


def spread_order(count: int, seed: int) -> ndarray:
    """An order in which any first part is spread evenly, and falls in step with no period.

    The multiples of the golden ratio, modulo 1, leave gaps of at most three sizes (Sós, 1958).
    """
    points = (np.random.default_rng(seed).random() + _GOLDEN * np.arange(count)) % 1
    return np.argsort(np.argsort(points))


def most_groups(models: Sequence[Model], grams: int) -> int:
    size = grams * sum(each.gram_bytes for each in models)
    return int(np.clip(_GROUP_BYTES // size, _FEWEST_GROUPS, _MOST_GROUPS))


class Ledger:
    def __init__(
        self,
        runner: Runner,
        models: Sequence[Model],
        null_at: Sequence[ndarray],
        wanted: WantedSums,
        history: History,
        seed: int,
        standardises: bool,
    ) -> None:
        self.models, self.tally, self._standardises = models, Tally(), standardises
        self._runner, self._wanted, count = runner, wanted, len(runner.source.chunks)
        self._index = {runner.label(index): index for index in range(count)} if runner.state.saved else {}
        # Those of the chunks that are still there.
        self.history = History(
            [replace(each, chunks=kept) for each in history.waves if (kept := self._present(each.chunks))],
            self._standing(history.revisions),
            [
                each
                for each in history.candidates
                if digest(each.coding) == digest(Coding.of(models[each.model]))
            ],
        )
        self.group_of, self.new = self._form_groups(count, seed)
        self.counts = [CellCounts(model) for model in models]
        self.spreads = [Spreads() for _ in models]
        self.nulls = list(map(NullSums, models, null_at))
        self._groups: list[dict[int, Group]] = [{} for _ in models]
        self._latest: dict[int, Anchor] = {}
        self._revised = [set[int]() for _ in models]
        self._candidates = [
            MomentSums(models[each.model], each.anchor, wanted) for each in self.history.candidates
        ]
        self._revisions = []
        for each in self.history.revisions:
            chunks = self.indices(each.chunks)
            sums = self.sums(each.model, each.coding.on(models[each.model]), each.anchor)
            runner.run("scan", [sums], list(map(Visit, chunks)))
            self._book(each.model, sums)
            self._revisions.append((each.model, sums.model, each.anchor, chunks))
        for number, _, _, chunks in self._revisions:
            self._revised[number].update(chunks)

    def _present(self, labels: Sequence[str]) -> list[str]:
        return [label for label in labels if label in self._index]

    def indices(self, labels: Sequence[str]) -> list[int]:
        return [self._index[label] for label in labels]

    def _standing(self, revisions: Sequence[Revision]) -> list[Revision]:
        last = {(each.model, label): each for each in revisions for label in self._present(each.chunks)}
        own = (
            replace(each, chunks=[x for x in each.chunks if last.get((each.model, x)) is each])
            for each in revisions
        )
        return [each for each in own if each.chunks]

    def _form_groups(self, count: int, seed: int) -> tuple[ndarray, list[ndarray]]:
        """Each chunk's group, and the groups of chunks that are yet to be scanned, in their order.

        Chunks that were last read together go stale together.
        """
        readings = [
            *(each.chunks for each in self.history.waves),
            *(each.chunks for each in self.history.revisions),
        ]
        old = list(dict.fromkeys(index for each in readings[::-1] for index in self.indices(each)))
        new = np.setdiff1d(np.arange(count), old)
        new = new[spread_order(len(new), seed)]
        most = most_groups(self.models, 1 + len(self._wanted.grams))
        for_new = min(len(new), most - bool(old), max(1, most // _NEW_GROUPS, most * len(new) // count))
        groups = np.array_split(new, for_new) if for_new else []
        group_of = np.empty(count, np.intp)
        for number, chunks in enumerate([*groups, *(np.array_split(old, most - for_new) if old else ())]):
            group_of[chunks.astype(np.intp)] = number
        return group_of, groups

    def sums(self, number: int, model: Model, anchor: Anchor, limits: ndarray = NO_LIMITS) -> MomentSums:
        """For one of the models, in any coding. Chunks that have been revised since are left out."""
        groups = {
            index: group
            for index, group in enumerate(self.group_of.tolist())
            if index not in self._revised[number]
        }
        return MomentSums(model, anchor, self._wanted, groups, limits)

    def read(
        self, collectors: Sequence[Collector], sums: Sequence[MomentSums], chunks: Sequence[int] | None = None
    ) -> None:
        """Scan some chunks, or all. The collectors fill the sums, one for each model."""
        counts = [CellCounts(each.model) for each in sums]
        nulls = [NullSums(each.model, null.intercepts) for each, null in zip(sums, self.nulls, strict=True)]
        visits = None if chunks is None else list(map(Visit, chunks))
        with self._runner.progress.stage("scan"):
            counted = [each for each in counts if each.tables]
            spreads = [SpreadSums(each.model) for each in sums if self._standardises]
            tally = self._runner.run(
                "scan", [*collectors, *counted, *nulls, *spreads, *self._candidates], visits
            )
        self.tally.add(tally)
        for own, found in zip(self.spreads, spreads, strict=False):
            own.absorb(found, tally.used)
        for number, each in enumerate(sums):
            self.counts[number].absorb(counts[number])
            self.nulls[number].merge(nulls[number].summary(), 0)
            self._book(number, each)

    def check_rows(self) -> None:
        if not self.tally.used:
            raise no_rows(self._runner, self.tally)

    def _book(self, number: int, sums: MomentSums) -> None:
        anchor, groups = sums.anchor, {key: Group(each, (each.centre,)) for key, each in sums.groups.items()}
        self._latest[number], groups = _recoded(sums.model, self.models[number], anchor, groups)
        for key, group in groups.items():
            if (before := self._groups[number].get(key)) is not None:
                group = Group(before.moments + group.moments, before.anchors + group.anchors)
            self._groups[number][key] = group

    def seen(self, number: int) -> Moments | None:
        return self.total(number) if self._groups[number] else None

    def total(self, number: int) -> Moments:
        """About the latest anchor."""
        centre, groups = self._latest[number].coefficients, sorted(self._groups[number].items())
        return reduce(add, (each.moments.about(centre) for _, each in groups))

    @property
    def levels(self) -> Levels:
        """Those that have rows."""
        return {key: found for each in self.counts for key, found in each.levels.items()}

    def recode(self, models: Sequence[Model]) -> None:
        for number, (old, new) in enumerate(zip(self.models, models, strict=True)):
            self._latest[number], self._groups[number] = _recoded(
                old, new, self._latest[number], self._groups[number]
            )
            self.counts[number] = self.counts[number].of(new)
        self.models, self._candidates = models, []

    def expansions(
        self, number: int, design: WeightedDesign, chunk: ndarray, eta: ndarray | None, reach: Reach | None
    ) -> list[Expansion]:
        """A model's own, and then those at its candidates' anchors.

        `eta` is where the scan expanded each row of the sample, unless that was at one anchor.
        """
        anchor, revisions = self._latest[number], [each for each in self._revisions if each[0] == number]
        uniform = eta is None and not revisions
        eta = expansion_points(design, anchor) if eta is None else eta
        for _, model, revised, chunks in revisions:
            at = expansion_points(design, _recoded(model, design.model, revised, {})[0])
            eta = np.where(np.isin(chunk, chunks), at, eta)
        found = [
            Expansion(anchor, dict(sorted(self._groups[number].items())), self.group_of, eta, reach, uniform)
        ]
        for sums in (each for each in self._candidates if each.model is design.model):
            groups, eta = (
                {0: Group(sums.total, (sums.anchor.coefficients,))},
                expansion_points(design, sums.anchor),
            )
            found.append(Expansion(sums.anchor, groups, 0 * self.group_of, eta, reach, True))
        return found

    def next_history(
        self,
        waves: Sequence[Wave],
        rereads: Sequence[Sequence[tuple[Anchor, ndarray]]],
        candidates: Sequence[Anchor],
    ) -> History:
        """Given each model's further reads, and the first model's candidates."""
        codings, label = list(map(Coding.of, self.models)), self._runner.label
        revisions = [
            Revision(list(map(label, chunks.tolist())), number, codings[number], anchor)
            for number, own in enumerate(rereads)
            for anchor, chunks in own
        ]
        return History(
            waves,
            [*self.history.revisions, *revisions],
            [Revision([], 0, codings[0], each) for each in candidates],
        )


def _recoded(
    source: Model, target: Model, anchor: Anchor, groups: dict[int, Group]
) -> tuple[Anchor, dict[int, Group]]:
    if source is target or digest(Coding.of(source)) == digest(Coding.of(target)):
        return anchor, groups
    back, forth = recoding(source, target), recoding(target, source)

    def recoded(group: Group) -> Group:
        moments = group.moments.recoded(back, forth @ group.moments.centre, target.gram_shape.compact)
        return Group(moments, tuple(forth @ each for each in group.anchors))

    groups = dict(zip(groups, helpers.get()(recoded, groups.values()), strict=True))
    return replace(anchor, coefficients=forth @ anchor.coefficients), groups
