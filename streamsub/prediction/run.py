"""A prediction from start to end: plan, map over the parts, publish or gather."""

import contextlib
import functools
import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from streamsub.design.nodes import Node
from streamsub.design.row_filter import RowFilter
from streamsub.errors import UsageError
from streamsub.execution.budget import Budget, reader_bytes
from streamsub.execution.executor import Executor
from streamsub.execution.opening import open_data
from streamsub.execution.passes import Tally, batch_rows
from streamsub.execution.progress import Progress, log
from streamsub.model_file.schema import AverageRecord, FitRecord
from streamsub.prediction.destination import open_destination
from streamsub.prediction.formats import GROUP_BYTES
from streamsub.prediction.kept import kept_column
from streamsub.prediction.predictor import OUTSIDE, Predictor
from streamsub.prediction.request import PredictionRequest
from streamsub.prediction.restore import Restored, restore, wanted_by
from streamsub.prediction.tasks import ABSENT, Part, PredictionPlan, compute_part, write_part
from streamsub.sources import Chunk, Source, locations

# Small chunks are joined, so that many tiny files do not make as many parts.
_PART_ROWS = 500_000
_PART_CHUNKS = 1_000


def predict(
    record: FitRecord, data: Any, request: PredictionRequest
) -> tuple[np.ndarray | pd.DataFrame | None, list[str]]:
    """The predictions, or None where they were written; and any warnings."""
    options, counts, result = request.options, Counter[str](), None
    # The stage outlives the executor, so that no task is still writing when it is removed.
    with contextlib.ExitStack() as outputs:
        with open_data(data, options, request.client, wanted_by(record, kept=request.keep)) as (
            source,
            where,
            executor,
        ):
            restored = restore(record, source)
            plan = _plan(Predictor.of(restored, record, request), source, where, request.keep)
            runs = _runs(source.chunks)
            if source.chunks:
                _fit_into_memory(plan, source, executor, request)
            run = functools.partial(_run, plan, executor, Progress(options.quiet), counts)
            if request.out is None:
                result = _gather(run(compute_part, list(map(Part, runs))), plan)
            else:
                destination = outputs.enter_context(
                    open_destination(request.out, source, plan.schema, len(runs))
                )
                sizes = list(
                    run(
                        functools.partial(write_part, destination.format),
                        list(map(Part, runs, destination.parts)),
                    )
                )
        if request.out is not None:
            destination.publish(sizes)
            log.info(
                f"Wrote {counts['rows']:,} rows to {locations.redact(request.out)}"
                + (f"; {counts['missing']:,} are null for a missing input." if counts["missing"] else "."),
                extra={"rows": counts["rows"]},
            )
    if isinstance(result, pd.DataFrame) and isinstance(data, pd.DataFrame) and len(result) == len(data):
        result.index = data.index
    caveats = [*source.warnings, *plan.row_filter.caveats, *_tally(counts).warnings(source)]
    return result, [*caveats, *_warnings(record, restored, request, counts)]


def _plan(predictor: Predictor, source: Source, where: Node | None, keep: Sequence[str]) -> PredictionPlan:
    row_filter = RowFilter.over(
        predictor.inputs, source.columns, where=where, derived=predictor.values_per_row
    )
    for name in set(keep) & set(predictor.kind.schema.names):
        raise UsageError(f"Cannot keep {name!r}: the predictions have a column of that name.")
    kept = [kept_column(name, source) for name in keep]
    columns = {column.name: column for column in (*row_filter.columns, *(column for column, _ in kept))}
    return PredictionPlan(
        predictor, row_filter, tuple(columns.values()), pa.schema([field for _, field in kept])
    )


def _runs(chunks: Sequence[Chunk]) -> list[list[Chunk]]:
    """Data with no rows has one empty run, so that its output still has a schema."""
    runs: list[list[Chunk]] = [[]]
    rows = 0
    for chunk in chunks:
        if rows >= _PART_ROWS or len(runs[-1]) >= _PART_CHUNKS:
            runs.append([])
            rows = 0
        runs[-1].append(chunk)
        rows += chunk.rows
    return runs


def _fit_into_memory(
    plan: PredictionPlan, source: Source, executor: Executor, request: PredictionRequest
) -> None:
    budget = Budget(request.options.memory_limit)
    # As Arrow tables, and again as what is returned.
    gathered = 0 if request.out else 2 * 8 * len(plan.schema) * sum(chunk.rows for chunk in source.chunks)
    batch = 8 * batch_rows(plan.row_filter) * (len(plan.columns) + plan.predictor.values_per_row)
    each_thread = (reader_bytes(source, plan.columns) + 2 * batch + 3 * GROUP_BYTES) * executor.local
    threads = budget.threads(lambda count: gathered + count * each_thread, executor.threads)
    if not threads:
        advice = "" if request.out else ", or write the predictions to disk with out"
        raise budget.refusal("prediction", gathered + each_thread, advice)
    if threads < executor.threads:
        log.info(f"Using {threads} thread(s) to stay within the memory limit.")
        executor.threads = threads


def _run(
    plan: PredictionPlan,
    executor: Executor,
    progress: Progress,
    counts: Counter[str],
    task: Callable[[PredictionPlan, Part], tuple[Any, Counter[str]]],
    parts: list[Part],
) -> Iterator[Any]:
    with progress.reading("predict", sum(part.rows for part in parts)) as advance:
        results = executor.map(functools.partial(task, plan), parts, advance)
        for (result, found), part in zip(results, parts, strict=True):
            counts.update(found)
            if not executor.local:
                advance(part.rows)
            yield result


def _gather(tables: Iterator[pa.Table], plan: PredictionPlan) -> np.ndarray | pd.DataFrame:
    table, kind = pa.concat_tables(list(tables)), plan.predictor.kind
    if not plan.kept and kind.level is None:
        return kind.to_numpy(table)
    frame = table.to_pandas()
    for name in table.column_names:
        # pandas would turn these into floats, which cannot hold every key.
        if pa.types.is_integer(table[name].type) and table[name].null_count:
            frame[name] = pd.array(table[name].to_pandas(integer_object_nulls=True))
    return frame


def _tally(counts: Counter[str]) -> Tally:
    outside, absent = (
        {key.removeprefix(kind): count for key, count in counts.items() if key.startswith(kind)}
        for kind in (OUTSIDE, ABSENT)
    )
    return Tally(
        outside=outside, absent=[json.loads(x) for x, rows in absent.items() if rows == counts["read"]]
    )


def _warnings(
    record: FitRecord, restored: Restored, request: PredictionRequest, counts: Counter[str]
) -> Iterator[str]:
    if request.out is not None and not counts["rows"]:
        yield f"There were no rows to predict, so {locations.redact(request.out)} now holds none."
    if request.out is not None and 2 * counts["missing"] > counts["rows"]:
        yield f"Most rows have no prediction: {counts['missing']:,} of {counts['rows']:,} lack an input."
    if counts["unseen"]:
        yield f"{counts['unseen']:,} row(s) have a level that the fit never saw, so no prediction."
    if counts["no effect"]:
        yield f"{counts['no effect']:,} row(s) have a level that the fit dropped, so no prediction."
    if counts["separated"]:
        yield (
            f"{counts['separated']:,} row(s) depend on a separated term "
            f"({restored.names(restored.separated)}). They have no interval. Where the linear predictor "
            "grows without bound it is null, and the mean is its limit or null. Fit with --ridge to give "
            "them values."
        )
    yield from restored.warnings
    if request.interval is not None and isinstance(record, AverageRecord):
        yield (
            "These intervals include the spread between the candidates, but an average is not normal, so "
            "their level is approximate. The full model's intervals are the cautious choice."
        )
