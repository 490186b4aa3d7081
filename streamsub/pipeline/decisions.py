"""What a job has decided so far. With a state directory, later runs carry on from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from numpy import ndarray

from streamsub.design.layout import Levels
from streamsub.execution.passes import Runner
from streamsub.execution.records import digest, storable
from streamsub.objective.moments import Anchor
from streamsub.sampling.rows import Sample
from streamsub.sampling.sizes import Sizes

_KEY = "decisions"
# Sizes and pilot were chosen for the data as it was. Past this ratio of rows they no longer suit it.
_OUTGROWN = 16

Manifest = dict[str, str]  # a digest of each file's chunks
Anchors = list[tuple[int, Anchor]]  # each with its model's number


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
    carried: Anchors = field(default_factory=list)  # the last run's, which this run's scan takes sums at too
    reached: Anchors | None = None  # this run's, for the next


class Journal:
    """The latest decisions. Unchanged data replays them step for step, so a resumed job is identical."""

    def __init__(self, runner: Runner, seed: int) -> None:
        self._runner = runner
        self.decisions: Decisions = runner.state.get(_KEY) or Decisions(seed)
        if runner.state.saved:
            self._compare_with_last_run()

    def record(self, decisions: Decisions) -> None:
        self._runner.state.put(decisions, _KEY)
        self.decisions = decisions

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
        chunks: dict[str, list[str]] = {}
        for index, chunk in enumerate(runner.source.chunks):
            chunks.setdefault(chunk.key.rpartition("#")[0], []).append(
                digest(chunk.key, runner.version(index))
            )
        before, now = last.manifest, {file: digest(versions) for file, versions in chunks.items()}
        if before == now:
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
        if not last.origin.items() & now.items():
            note("Reading all data: none of the files that the pilot was taken from is left.")
            self.start_over(now)
        elif last.sizes is not None and not 1 / _OUTGROWN <= runner.rows / last.sizes.rows <= _OUTGROWN:
            note(
                f"Reading all data: it had {last.sizes.rows:,} rows when the pilot was taken, and has "
                f"{runner.rows:,}."
            )
            self.start_over(now)
        else:
            carried = last.carried if last.reached is None else last.reached
            self.record(replace(last, manifest=now, carried=carried, updated=True))
