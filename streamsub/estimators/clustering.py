"""The read that gives fits their clustered covariance."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy import ndarray

from streamsub.covariance.cluster_sums import ClusterMeat, ClusterSums, ClusterTable, Gradients, Nesting, ways
from streamsub.covariance.clustered import check_clusters, corrected_meat
from streamsub.design.frame import ModelFrame
from streamsub.design.identifiers import frame_keys
from streamsub.design.model import Model
from streamsub.design.variables import Variable
from streamsub.errors import FitError
from streamsub.estimators.outcome import Outcome
from streamsub.estimators.refinement import refine
from streamsub.estimators.rereads import run_together
from streamsub.estimators.stopping import EXACT_TOLERANCE
from streamsub.execution.budget import Budget, reader_bytes
from streamsub.execution.passes import Collector, Runner, batch_rows
from streamsub.execution.records import digest
from streamsub.execution.state import State
from streamsub.sources.base import Chunk

_TASK_BYTES = 4 * 2**20  # a task's table, which stays in cache
# A distance from the full-data fit alters the errors by about its share of them over the root of the number
# of clusters. From this many, the usual tolerance keeps that within 1%.
_MANY_CLUSTERS = 100
_CANCELLED = 0.25  # of HC0's variance. One below it is a difference, which magnifies the Hessian's error.


@dataclass
class _ChunkScores:
    """For each clustering: some sums and some rows, with their keys."""

    parts: list[list[tuple[ndarray, Gradients]]]
    nestings: dict[Variable, list[Nesting]] = field(default_factory=dict)  # of each absorbed factor


class _Scores(Collector):
    def __init__(
        self,
        model: Model,
        coefficients: ndarray,
        clusters: Sequence[Variable],
        sums: Sequence[ClusterSums] = (),
    ) -> None:
        self._model, self._coefficients, self._clusters, self._sums = model, coefficients, clusters, sums
        self._tables: list[ClusterTable] = []
        self._crowded = [False] * _way_count(clusters)
        nestings = {x: [Nesting(len(model.levels[x.key])) for _ in clusters] for x in model.formula.absorbed}
        self.found = _ChunkScores([[] for _ in self._crowded], nestings)

    def identity(self) -> Any:
        return "clusters", self._model.formula.text, self._model.levels, self._model.basis, self._coefficients

    def spawn(self, index: int, chunk: Chunk) -> Self:
        return type(self)(self._model, self._coefficients, self._clusters)

    def add(self, frame: ModelFrame) -> None:
        model, keys = self._model, [frame_keys(each, frame) for each in self._clusters]
        rows = model.encode(frame, keep=True)
        gradient = model.family.losses(rows.predictor(self._coefficients), rows.y).gradient
        scores = Gradients.of(rows.matrix, rows.weighted(gradient))
        self._tables = self._tables or [ClusterTable(model.parameters, _TASK_BYTES) for _ in self._crowded]
        for number, own in enumerate(ways(keys)):
            # Where a batch shows that few rows share a cluster, summing them here would only cost time.
            self._crowded[number] |= _mostly_distinct(own)
            left = (own, scores) if self._crowded[number] else self._tables[number].add(own, scores)
            self.found.parts[number].append(left)
        for factor, nestings in self.found.nestings.items():
            codes, table = model.cells((factor,), frame)
            for nesting, own in zip(nestings, keys, strict=True):
                nesting.add(table[codes], own)

    def summary(self) -> _ChunkScores:
        for parts, each in zip(self.found.parts, self._tables, strict=False):
            parts.append((each.table.keys, Gradients.dense(1.0, each.sums.T)))
        return self.found

    def merge(self, summary: _ChunkScores, index: int) -> None:
        for sums, parts in zip(self._sums, summary.parts, strict=True):
            while parts:
                sums.add(*parts.pop())
        for factor, nestings in summary.nestings.items():
            for own, other in zip(self.found.nestings[factor], nestings, strict=True):
                own.merge(other)


def _mostly_distinct(keys: ndarray, probed: int = 2048) -> bool:
    return len(keys) >= probed and len(np.unique(keys[:probed])) > 0.98 * probed


def _way_count(clusters: Sequence[Variable]) -> int:
    return 2 ** len(clusters) - 1


def with_clusters(
    runner: Runner,
    outcomes: Sequence[Outcome | FitError],
    clusters: Sequence[Variable],
    tolerance: float,
    memory_limit: int | None,
) -> list[Outcome | FitError]:
    """A fit that is too far from the full-data fit, by its clustered errors, is made exact first."""
    plain = {n: each for n, each in enumerate(outcomes) if isinstance(each, Outcome)}
    found: dict[int, Outcome | FitError] = {**_clustered(runner, plain, clusters, memory_limit)}
    rough = {
        number: refine(estimate.inputs, estimate.control, estimate.space, EXACT_TOLERANCE)
        for number, each in found.items()
        if isinstance(each, Outcome) and tolerance > EXACT_TOLERANCE and _too_rough(each, tolerance)
        if (estimate := each.estimate) is not None and estimate.control is not None
    }
    refined = run_together(runner, rough)
    found |= {n: each for n, each in refined.items() if isinstance(each, FitError)}
    exact = {n: plain[n].after(each) for n, each in refined.items() if not isinstance(each, FitError)}
    found |= _clustered(runner, exact, clusters, memory_limit)
    return [found.get(number, each) for number, each in enumerate(outcomes)]


def _too_rough(outcome: Outcome, tolerance: float) -> bool:
    assert outcome.estimate is not None
    allowed = tolerance**2 * min(_MANY_CLUSTERS, *(outcome.clusters or {}).values()) / _MANY_CLUSTERS
    whole, sampling = outcome.space.variances(outcome.covariance), outcome.sampling_variance
    shown = np.tile(outcome.inputs.model.shown, outcome.inputs.model.family.predictors)
    robust = outcome.space.variances(outcome.estimate.data_covariance)
    rough = (sampling > allowed * (whole - sampling)) | (whole - sampling < _CANCELLED * robust)
    return bool(rough[outcome.estimate.judged & shown].any())


def _clustered(
    runner: Runner, outcomes: Mapping[int, Outcome], clusters: Sequence[Variable], memory_limit: int | None
) -> dict[int, Outcome]:
    """The state keeps the result, and not each chunk's part, which is as large as its rows."""
    if not outcomes:
        return {}
    fits = [(each.inputs.model, each.coefficients) for each in outcomes.values()]
    identities = [_Scores(*each, clusters).identity() for each in fits]
    key = digest(identities, list(map(runner.label, range(len(runner.source.chunks)))))
    if (found := runner.state.get(key)) is None:
        runner.state.put(found := _read(runner, list(outcomes.values()), clusters, memory_limit), key)
    return {
        number: _with_meats(outcome, [ClusterMeat(*each) for each in meats], nested, clusters)
        for (number, outcome), (meats, nested) in zip(outcomes.items(), found, strict=True)
    }


def _read(
    runner: Runner, outcomes: Sequence[Outcome], clusters: Sequence[Variable], memory_limit: int | None
) -> list[tuple[list[ClusterMeat], int]]:
    """Each fit's meats, and how many of its parameters are those of absorbed factors within a cluster."""
    models, count = [each.inputs.model for each in outcomes], _way_count(clusters)
    room = _fit_into_memory(runner, models, count, memory_limit) // (len(models) * count)
    with contextlib.ExitStack() as stack, runner.progress.stage("check"):
        every = [
            [stack.enter_context(contextlib.closing(ClusterSums(x.parameters, room))) for _ in range(count)]
            for x in models
        ]
        scores = [
            _Scores(each.inputs.model, each.coefficients, clusters, sums)
            for each, sums in zip(outcomes, every, strict=True)
        ]
        if outcomes[0].inputs.expansions:
            runner.progress.note("Reading again for each cluster's gradient at the fit.", once=False)
            runner.decoded += replace(runner, state=State()).run("check", scores).read
        else:  # every row is at hand
            for each in scores:
                (own := each.spawn(0, runner.source.chunks[0])).add(outcomes[0].inputs.frame)
                each.merge(own.summary(), 0)
        nested = [
            sum(
                len(x.levels[key.key]) - 1
                for key, own in each.found.nestings.items()
                if any(n.holds for n in own)
            )
            for x, each in zip(models, scores, strict=True)
        ]
        return [([each.meat() for each in sums], own) for sums, own in zip(every, nested, strict=True)]


def _fit_into_memory(runner: Runner, models: Sequence[Model], count: int, memory_limit: int | None) -> int:
    """Set the threads, and give the room for the clusters' sums."""
    a_row = sum(2 * each.row_bytes + 8 * (each.family.predictors + count) for each in models)
    reading = (
        reader_bytes(runner.source, runner.row_filter.columns) + 2 * batch_rows(runner.row_filter) * a_row
    )
    summary = max(each.rows for each in runner.source.chunks) * a_row // 2 + len(models) * count * _TASK_BYTES
    squares = 3 * count * sum(8 * each.parameters**2 for each in models)
    return Budget(memory_limit).room(runner.executor, reading, summary, squares)


def _with_meats(
    outcome: Outcome, meats: Sequence[ClusterMeat], nested: int, clusters: Sequence[Variable]
) -> Outcome:
    estimate, model = outcome.estimate, outcome.inputs.model
    assert estimate is not None
    counts = {each.label: meat.clusters for each, meat in zip(clusters, meats, strict=False)}
    warnings, parameters = check_clusters(counts), outcome.rank
    if model.formula.absorbed:  # pyfixest counts every level, unless its factor is nested
        levels = sum(len(model.levels[each.key]) - 1 for each in model.formula.absorbed)
        parameters = (
            (outcome.space.kept & model.shown).sum() + 1 + levels - nested
        ) * model.family.predictors
    meat = corrected_meat(meats, outcome.inputs.count, parameters, bool(model.formula.absorbed))
    covariance = estimate.inverse @ (estimate.inverse @ meat).T + np.asarray(estimate.sampling_covariance)
    return replace(outcome, covariance=covariance, clusters=counts, warnings=(*outcome.warnings, *warnings))
