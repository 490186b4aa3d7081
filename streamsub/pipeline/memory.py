"""Fitting a job into its memory limit: fewer threads, then no prefetch, then a refusal."""

from collections.abc import Sequence
from functools import partial

from streamsub.design.model import Model
from streamsub.execution.budget import Budget, reader_bytes
from streamsub.execution.passes import LONG_BATCH_BYTES, Runner, batch_rows
from streamsub.execution.resources import usable_memory
from streamsub.kernels.jit import compile_all
from streamsub.options import Options
from streamsub.sampling.ledger import most_groups
from streamsub.sampling.sizes import raw_bytes, row_bytes

# Counted from the code and checked in bench/limits.py: the square matrices held at once while fitting, and
# by a thread while it reads; a pick without its row, with the copies that pruning makes; and for a sampled
# row, its derivatives, and the arrays that each further model's estimate keeps for each of its predictors.
_FITTING_MATRICES, _READING_MATRICES = 22, 8
_GRAM_SUMS = 2  # that a group of chunks keeps, at most
_SWEEP_BYTES = 2**20  # a model's tiles and sums by cell
_PICK_BYTES, _DERIVATIVE_BYTES, _ESTIMATE_BYTES = 120, 100, 420
_ROOM_FOR_A_COMPILER = 2 * 10**9  # several times what a second process takes, beside a usual job


def has_room_to_compile(runner: Runner, options: Options) -> bool:
    """In a second process. A limit that the user has set covers no such thing."""
    spare_core = runner.executor.local and runner.executor.threads > 1
    return spare_core and options.memory_limit is None and (usable_memory() or 0) >= _ROOM_FOR_A_COMPILER


def fit_into_memory(runner: Runner, options: Options, models: Sequence[Model], pilot: int, kept: int) -> bool:
    """Set the threads, and say whether to prefetch. Neither alters the result.

    `kept` is the most rows that a pass holds.
    """
    if options.memory_limit is not None:
        compile_all()  # the compiler keeps much memory, which must be counted
    budget, columns = Budget(options.memory_limit), runner.row_filter.columns
    raw, full = raw_bytes(columns), row_bytes(columns, models)
    squares = sum(model.gram_bytes for model in models)
    groups = _GRAM_SUMS * squares * min(most_groups(models, _GRAM_SUMS), len(runner.source.chunks))
    # Two batches as read, and one more for what is derived from a batch or copied when rows are dropped.
    batches = batch_rows(runner.row_filter) * (raw + full)
    longest = max((chunk.rows for chunk in runner.source.chunks), default=0)
    batches = max(batches, min(LONG_BATCH_BYTES, longest * (raw + full)))
    each_thread = reader_bytes(runner.source, columns) + batches + _READING_MATRICES * squares
    each_thread += _SWEEP_BYTES * len(models)
    matrices = [model.row_bytes for model in models]
    estimates = _ESTIMATE_BYTES * models[0].family.predictors * (len(models) - 1)
    each_row = full + sum(matrices) - max(matrices) + _DERIVATIVE_BYTES + estimates
    rows, squares_of_a_fit = max(pilot, kept), _FITTING_MATRICES * max(m.gram_bytes for m in models)

    def need(threads: int, prefetch: bool) -> int:
        pool = kept * (_PICK_BYTES + 2 * raw * prefetch)
        reading = (
            min(threads, len(runner.source.chunks)) * each_thread * runner.executor.local + pool + pilot * raw
        )
        further_fits = (min(threads, len(models)) - 1) * (rows * full + squares_of_a_fit)
        fitting = rows * each_row + squares_of_a_fit + further_fits
        # The allocator keeps about half of what the step before has freed.
        return groups + max(reading + pilot * full // 2, fitting + reading // 2)

    most = min(runner.executor.threads, max(len(runner.source.chunks), len(models)))
    for prefetch in (True, False) if options.prefetch else (False,):
        if threads := budget.threads(partial(need, prefetch=prefetch), most):
            if threads < most or prefetch != options.prefetch:
                without = "" if prefetch == options.prefetch else " and no prefetch"
                runner.progress.note(f"Using {threads} thread(s){without} to stay within the memory limit.")
                runner.executor.threads = threads
            return prefetch
    raise budget.refusal("job", need(1, False), ", or lower --size and --pilot-size")
