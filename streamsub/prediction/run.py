"""A prediction from start to end: plan, map over the parts, publish or gather."""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from streamsub.design.expression import parse_condition
from streamsub.design.row_filter import RowFilter
from streamsub.errors import UsageError, listing
from streamsub.execution import open_executor
from streamsub.execution.executor import Executor
from streamsub.execution.passes import batch_rows
from streamsub.execution.progress import Progress, log
from streamsub.execution.resources import one_blas_thread, resident_memory, usable_memory
from streamsub.model_file.schema import AverageRecord, FitRecord
from streamsub.prediction.destination import open_destination
from streamsub.prediction.kept import kept_column
from streamsub.prediction.parquet import GROUP_BYTES
from streamsub.prediction.predictor import Predictor
from streamsub.prediction.request import PredictionRequest
from streamsub.prediction.restore import Restored, restore
from streamsub.prediction.tasks import Part, PredictionPlan, compute_part, write_part
from streamsub.sources import Chunk, Column, MayMatch, Source, locations, open_source

# Small chunks are joined, so that many tiny files do not make as many parts.
_PART_ROWS = 500_000
_PART_CHUNKS = 1_000
# What the libraries and allocators take on beyond the arrays that are counted.
_OVERHEAD = 60 * 10**6


def predict(record: FitRecord, data: Any, request: PredictionRequest) -> tuple[Any, list[str]]:
    """The predictions, or None where they were written; and any warnings."""
    options, counts, result = request.options, Counter[str](), None
    # The stage outlives the executor, so that no task is still writing when it is removed.
    with contextlib.ExitStack() as outputs:
        with one_blas_thread(), contextlib.closing(open_executor(options, request.client)) as executor:
            prune = None if options.where is None else functools.partial(_pruning, options.where)
            source = open_source(data, mapper=executor.map, prune=prune)
            restored = restore(record, source)
            plan = _plan(restored, record, source, request)
            runs = _runs(source.chunks)
            _fit_into_memory(plan, source, executor, request)
            run = functools.partial(_run, plan, executor, Progress(options.quiet), counts)
            if request.out is None:
                result = _gather(run(compute_part, list(map(Part, runs))), plan, request)
            else:
                destination = outputs.enter_context(open_destination(request.out, source, len(runs)))
                sizes = list(run(write_part, list(map(Part, runs, destination.parts))))
        if request.out is not None:
            destination.publish(sizes, plan.schema)
            log.info(
                f"Wrote {counts['rows']:,} rows to {locations.redact(request.out)}"
                + (f"; {counts['missing']:,} are null for a missing input." if counts["missing"] else "."),
                extra={"rows": counts["rows"]},
            )
    if isinstance(result, pd.DataFrame) and isinstance(data, pd.DataFrame) and len(result) == len(data):
        result.index = data.index
    return result, [*source.warnings, *plan.row_filter.caveats, *_warnings(record, restored, request, counts)]


def _pruning(where: str, columns: Mapping[str, Column]) -> tuple[Sequence[str], MayMatch]:
    condition = parse_condition(where, columns)
    return condition.columns, lambda bounds: True in condition.outcomes(bounds)


def _plan(
    restored: Restored, record: FitRecord, source: Source, request: PredictionRequest
) -> PredictionPlan:
    predictor = Predictor.of(restored, record, request)
    where = request.options.where
    row_filter = RowFilter.over(
        restored.inputs,
        source.columns,
        where=None if where is None else parse_condition(where, source.columns),
        derived=predictor.values_per_row,
    )
    for name in set(request.keep) & set(predictor.schema.names):
        raise UsageError(f"Cannot keep {name!r}: the predictions have a column of that name.")
    kept = [kept_column(name, source) for name in request.keep]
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
    limit = request.options.memory_limit or usable_memory()
    if limit is None or not source.chunks:
        return
    fixed = resident_memory() + _OVERHEAD
    if request.out is None:
        # As Arrow tables, and again as what is returned.
        fixed += 2 * 8 * len(plan.schema) * sum(chunk.rows for chunk in source.chunks)
    some = source.chunks[:: 1 + len(source.chunks) // 64]
    batch = 8 * batch_rows(plan.row_filter) * (len(plan.columns) + plan.predictor.values_per_row)
    each = max(chunk.reader_bytes(plan.columns) for chunk in some) + 2 * batch + 3 * GROUP_BYTES
    each *= executor.local
    if fixed + each > limit:
        advice = "" if request.out else ", or write the predictions to disk with out"
        smallest = math.ceil(1.02 * (fixed + each) / 10**7) * 10
        raise UsageError(
            f"This prediction needs a memory limit of at least {smallest}MB, "
            f"and has {limit / 1e6:.0f}MB. Raise the limit{advice}."
        )
    if each and (threads := (limit - fixed) // each) < executor.threads:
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


def _gather(tables: Iterator[pa.Table], plan: PredictionPlan, request: PredictionRequest) -> Any:
    table = pa.concat_tables(list(tables))
    if request.keep or request.interval is not None:
        frame = table.to_pandas()
        for name in table.column_names:
            # pandas would turn these into floats, which cannot hold every key.
            if pa.types.is_integer(table[name].type) and table[name].null_count:
                frame[name] = pd.array(table[name].to_pandas(integer_object_nulls=True))
        return frame
    if request.kind == "class" and table[0].null_count:
        return np.array(table[0].to_pylist(), object)
    if request.kind == "class":
        return table[0].to_numpy().copy()
    values = np.empty((len(table), table.num_columns))
    start = 0
    for batch in table.to_batches():
        for number, column in enumerate(batch.columns):
            values[start : start + len(batch), number] = column.to_numpy(zero_copy_only=False)
        start += len(batch)
    return values if plan.predictor.model.family.name == "softmax" else values[:, 0]


def _warnings(
    record: FitRecord, restored: Restored, request: PredictionRequest, counts: Counter[str]
) -> Iterator[str]:
    def names(chosen: np.ndarray) -> str:
        return listing(np.array(restored.model.layout.names)[chosen.any(axis=0)])

    if counts["unseen"]:
        yield f"{counts['unseen']:,} row(s) have a level that the fit never saw, so no prediction."
    if counts["separated"]:
        yield (
            f"{counts['separated']:,} row(s) depend on a separated term ({names(restored.separated)}). They "
            "have no interval. Where the linear predictor grows without bound it is null, and the mean is "
            "its limit or null. Fit with --ridge to give them values."
        )
    if restored.dropped.any():
        yield (
            f"The fit dropped {names(restored.dropped)} as constant or collinear. The predictions hold only "
            "for rows where that is still so."
        )
    if request.interval is not None and isinstance(record, AverageRecord):
        yield (
            "These intervals include the spread between the candidates, but an average is not normal, so "
            "their level is approximate. The full model's intervals are the cautious choice."
        )
