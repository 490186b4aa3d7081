"""Run what a cache does not hold yet, and add each batch to it as it ends."""

import contextlib
import itertools
import json
import multiprocessing
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

import streamsub
from bench.papers.cases import seed_of
from bench.papers.estimates import OPEN, ratio, verdict
from bench.papers.study import Arm, Key, Panel, Run, Runs, Study
from bench.papers.trials import FAILED

# Every method advances together, so a run that is cut short has some repeats of each.
_ROUNDS = 8

Done = dict[tuple[Key, int], Run]


@dataclass(frozen=True)
class Batch:
    study: str
    panel: Panel
    trials: Sequence[tuple[int, Arm, int]]  # repeat, method, size


def run_batch(batch: Batch) -> tuple[str, Done]:
    done: Done = {}
    panel, case, loaded = batch.panel, None, None
    with warnings.catch_warnings(), threadpool_limits(1):
        # What the warnings say is in each run's status.
        warnings.simplefilter("ignore", streamsub.StreamsubWarning)
        for repeat, arm, size in batch.trials:
            if case is None or (panel.fresh and repeat != loaded):
                case, loaded = panel.load(repeat) if panel.fresh else panel.load(), repeat
            key = Key(panel.name, arm.name, size)
            try:
                done[key, repeat] = arm.trial(case, size, seed_of(batch.study, panel.name, size, repeat))
            except streamsub.FitError as error:
                done[key, repeat] = {"status": FAILED, "reason": str(error)}
    return batch.study, done


def _held(done: Done, counts: dict[Key, int]) -> Runs:
    """Up to the first that is missing, so that pairs stay in line."""
    return {
        key: list(itertools.takewhile(bool, (done.get((key, repeat), {}) for repeat in range(count))))
        for key, count in counts.items()
    }


@dataclass(frozen=True)
class Runner:
    cache: Path
    repeats: int | None = None  # in place of each method's own
    processes: int = 1
    doublings: int = 0  # how often the repeats of a comparison that is not settled may be doubled

    def run(self, studies: Sequence[Study]) -> None:
        """The same processes serve every doubling, since they keep the cases that they have loaded."""
        with contextlib.ExitStack() as stack:
            each = map
            if self.processes > 1:
                each = stack.enter_context(
                    multiprocessing.get_context("spawn").Pool(self.processes)
                ).imap_unordered
            while batches := list(self._batches(studies)):
                self._keep(each(run_batch, batches), len(batches))

    def _keep(self, results: Iterable[tuple[str, Done]], count: int) -> None:
        self.cache.mkdir(parents=True, exist_ok=True)
        start = time.monotonic()
        for number, (study, done) in enumerate(results, 1):
            # The leading newline keeps this batch apart from a line that an interruption cut short.
            with self._path(study).open("a") as file:
                file.write("\n" + json.dumps([[*key, repeat, run] for (key, repeat), run in done.items()]))
            print(f"{number} of {count}, {time.monotonic() - start:.0f} s: {study}", file=sys.stderr)

    def runs(self, study: Study) -> Runs:
        """What the cache holds of the repeats that are asked for."""
        done = self._read(study.name)
        return _held(done, self._counts(study, done))

    def _counts(self, study: Study, done: Done) -> dict[Key, int]:
        """Each cell's repeats, as far as the runs that are done can tell."""
        counts = {
            Key(panel.name, arm.name, size): self.repeats or count
            for panel in study.panels
            for arm in panel.arms
            for size, count in arm.repeats.items()
        }
        for _ in range(self.doublings):
            runs = _held(done, counts)
            if any(len(runs[key]) < count for key, count in counts.items()):
                break
            for pair in study.orderings:
                if verdict(ratio(study, study.panels, runs, *pair)) == OPEN:
                    for panel in study.panels:
                        arms = [study.curve(panel, name)[0] for name in pair]
                        for size in arms[0].repeats:
                            keys = [Key(panel.name, arm.name, size) for arm in arms]
                            wanted = 2 * min(len(runs[key]) for key in keys)
                            counts |= {key: max(counts[key], wanted) for key in keys}
        return counts

    def _batches(self, studies: Sequence[Study]) -> Iterator[Batch]:
        rounds = defaultdict(list)
        for study in studies:
            done = self._read(study.name)
            counts = self._counts(study, done)
            for panel in study.panels:
                trials = defaultdict(list)
                for arm, key in (
                    (x, Key(panel.name, x.name, size)) for x in panel.arms for size in x.repeats
                ):
                    for repeat in range(count := counts[key]):
                        if (key, repeat) not in done:
                            trials[repeat * _ROUNDS // count].append((repeat, arm, key.size))
                for number, each in trials.items():
                    rounds[number].append(Batch(study.name, panel, sorted(each, key=lambda trial: trial[0])))
        for number in sorted(rounds):
            yield from rounds[number]

    def _path(self, study: str) -> Path:
        return self.cache / f"{study}.jsonl"

    def _read(self, study: str) -> Done:
        path, done = self._path(study), {}
        for line in path.read_text().splitlines() if path.exists() else ():
            try:
                rows = json.loads(line)
            except json.JSONDecodeError:
                continue
            done.update({(Key(*key), repeat): run for *key, repeat, run in rows})
        return done
