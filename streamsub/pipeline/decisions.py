"""What a job has decided so far. With a state directory, later runs carry on from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from numpy import ndarray

from streamsub.design.layout import Levels
from streamsub.execution.passes import Runner
from streamsub.execution.records import digest, storable
from streamsub.sampling.history import History
from streamsub.sampling.rows import Sample
from streamsub.sampling.sizes import Sizes
from streamsub.sources.base import members

_KEY = "decisions"
# Sizes and pilot were chosen for the data as it was. Past this ratio of rows they no longer suit it.
_OUTGROWN = 16

Manifest = dict[str, list[str]]  # the labels of each file's chunks


@storable
@dataclass(frozen=True)
class Decisions:
    """None stands for not yet decided."""

    seed: int
    manifest: Manifest | None = None
    origin: Manifest | None = None  # when what follows was decided
    levels: Levels | None = None
    guessed: bool = False  # the levels are those that dictionaries list
    sizes: Sizes | None = None
    pilot: Sample | None = None
    estimates: list[ndarray] | None = None  # each model's first
    totals: dict[str, ndarray] = field(default_factory=dict)  # that the sampler read for, by its own names
    updated: bool = False  # the data has changed since the origin
    history: History = field(default_factory=History)  # as the last run on other data left it
    reached: History | None = None  # as this run leaves it


class Journal:
    """The latest decisions. Unchanged data replays them step for step, so a resumed job is identical."""

    def __init__(self, runner: Runner, seed: int) -> None:
        self._runner, self._repeats = runner, False
        self.decisions: Decisions = runner.state.get(_KEY) or Decisions(seed)
        if runner.state.saved:
            self._compare_with_last_run()

    def record(self, decisions: Decisions) -> None:
        self._runner.state.put(decisions, _KEY)
        self.decisions = decisions

    def finish(self, reached: History) -> None:
        if self._repeats and self._runner.decoded:
            self._runner.progress.note(
                "Read unchanged data again, since the state lacked its sums. That follows damage, a change "
                "of prefetch, or another kind of processor or build of BLAS."
            )
        self.record(replace(self.decisions, reached=reached))

    def remember(self, name: str, find: Callable[[], ndarray]) -> ndarray:
        if name not in self.decisions.totals:
            self.record(replace(self.decisions, totals=self.decisions.totals | {name: find()}))
        return self.decisions.totals[name]

    def start_over(self, manifest: Manifest | None = None, levels: Levels | None = None) -> None:
        """Drop all that shapes the sample, such as the pilot."""
        manifest = manifest or self.decisions.manifest
        self.record(Decisions(self.decisions.seed, manifest, manifest, levels))

    def _compare_with_last_run(self) -> None:
        runner, last, note = self._runner, self.decisions, self._runner.progress.note
        before, now = last.manifest, Manifest()
        for index, chunk in enumerate(runner.source.chunks):
            for each in members(chunk):
                label = runner.label(index) if each is chunk else digest(each.key, each.version)
                now.setdefault(each.key.rpartition("#")[0], []).append(label)
        if before == now:
            self._repeats = last.reached is not None
            return
        if before is None or last.origin is None:
            if runner.state.had_entries:
                note(
                    "Reading all data to renew a state from another formula, options or version, or damaged."
                )
            self.start_over(now)
            return
        changed = sum(before[file] != now[file] for file in before.keys() & now.keys())
        note(
            f"Since the last run: {len(now.keys() - before.keys())} file(s) added, {changed} changed, "
            f"{len(before.keys() - now.keys())} removed."
        )
        history = last.reached or last.history
        # A moving anchor leaves the pilot behind, so it suits any number of further rows.
        most = math.inf if history.waves else _OUTGROWN
        if not any(set(labels) & set(now.get(file, ())) for file, labels in last.origin.items()):
            note("Reading all data: none of the files that the pilot was taken from is left.")
            self.start_over(now)
        elif last.sizes is not None and not 1 / _OUTGROWN <= runner.rows / last.sizes.rows <= most:
            note(
                f"Reading all data: it had {last.sizes.rows:,} rows when the pilot was taken, and has "
                f"{runner.rows:,}."
            )
            self.start_over(now)
        else:
            self.record(replace(last, manifest=now, history=history, reached=None, updated=True))
