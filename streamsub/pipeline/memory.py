"""Fitting a job into its memory limit: fewer threads, then no prefetch, then a refusal."""

import heapq
import math
from collections.abc import Sequence

from streamsub.design.model import Model
from streamsub.errors import UsageError
from streamsub.execution.passes import batch_rows
from streamsub.execution.resources import resident_memory, usable_memory
from streamsub.families.base import pairs
from streamsub.pipeline.job import Job
from streamsub.sampling.sizes import raw_bytes, row_bytes

# Measured: what the libraries and allocators take on beyond the arrays that are counted here.
_OVERHEAD = 50 * 10**6
_SQUARE_MATRICES = 22  # held at once while fitting
_PICK_BYTES = 120  # without its row, with the copies that pruning makes


def fit_into_memory(job: Job, models: Sequence[Model], pilot: int, kept: int) -> None:
    """`kept` is the most rows that a pass holds. Neither change that this may make alters the result."""
    options, runner = job.settings.options, job.runner
    limit = options.memory_limit or usable_memory()
    if limit is None:
        return
    columns, resident = runner.screen.columns, resident_memory()
    raw, full = raw_bytes(columns), row_bytes(columns, models)
    squares = [8 * model.layout.padded**2 * len(pairs(model.family.width)) for model in models]
    reader = max(
        each.reader_bytes(columns) for each in heapq.nlargest(3, runner.source.chunks, lambda c: c.rows)
    )
    # Two batches as read, and one more for what is derived from a batch or copied when rows are dropped.
    each_thread = reader + batch_rows(runner.screen) * (raw + full) + 8 * sum(squares)
    matrices = sum(model.row_bytes + 100 for model in models) - max(model.row_bytes for model in models)
    fitting = (
        max(pilot, kept) * (full + matrices) + _SQUARE_MATRICES * 8 * max(m.parameters for m in models) ** 2
    )

    def need(threads: int, prefetch: bool) -> int:
        pool = kept * (_PICK_BYTES + 2 * raw * prefetch)
        reading = threads * each_thread * runner.executor.local + pool + pilot * raw
        return resident + _OVERHEAD + max(reading + pilot * full // 2, fitting + reading // 2)

    most = min(runner.executor.threads, len(runner.source.chunks))
    for prefetch in (True, False) if job.prefetch else (False,):
        for threads in range(most, 0, -1):
            if need(threads, prefetch) <= limit:
                if threads < most or prefetch != job.prefetch:
                    without = "" if prefetch == job.prefetch else " and no prefetch"
                    job.note(f"Using {threads} thread(s){without} to stay within the memory limit.")
                    runner.executor.threads, job.prefetch = threads, prefetch
                return
    smallest = math.ceil(1.02 * need(1, False) / 10**7) * 10
    raise UsageError(
        f"This job needs a memory limit of at least {smallest}MB, and has {limit / 1e6:.0f}MB. "
        "Raise the limit, or lower --size and --pilot-size."
    )
