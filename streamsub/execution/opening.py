"""What every job does first: start its executor, and plan the data."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamsub.design.expression import parse_condition
from streamsub.design.matrix import helpers
from streamsub.design.nodes import Node
from streamsub.execution import open_executor
from streamsub.execution.executor import Executor, Threads
from streamsub.execution.resources import one_blas_thread
from streamsub.execution.sourcing import opened
from streamsub.options import Options
from streamsub.sources import Column, MayMatch, Source
from streamsub.sources.base import Bounds
from streamsub.sources.opening import Cache, Wanted


class OpenData(NamedTuple):
    source: Source  # without the chunks that the filter rules out
    where: Node | None
    executor: Executor


def _shared(
    executor: Executor, threads: Threads, function: Callable[[Any], Any], items: Iterable[Any]
) -> Iterator[Any]:
    """Among as many threads as the memory limit has left the executor."""
    if executor.threads == 1:
        return map(function, items)
    threads.threads = executor.threads
    # The readers' own threads can use again the memory that their allocators have kept.
    pool = executor if executor.local else threads
    # A thread does not inherit the job's rule for floating-point errors.
    return pool.map(np.errstate(all="ignore")(function), items)


@contextlib.contextmanager
def open_data(
    data: Any, options: Options, client: Any, wanted: Wanted, cache: Callable[[], Cache] | None = None
) -> Iterator[OpenData]:
    """The filter is added to what is wanted."""
    uniform: set[tuple[str, str]] = set()

    def may_match(condition: Node, bounds: Mapping[str, Bounds]) -> bool:
        uniform.update(
            (name, x.low) for name, x in bounds.items() if isinstance(x.low, str) and x.low == x.high
        )
        return True in condition.outcomes(bounds)

    def prune(columns: Mapping[str, Column]) -> tuple[Sequence[str], MayMatch]:
        condition = parse_condition(str(options.where), columns)
        return condition.columns, partial(may_match, condition)

    def rehearse(source: Source) -> None:
        prune(source.columns)
        wanted.rehearse(source)

    with (
        np.errstate(all="ignore"),
        one_blas_thread(),
        contextlib.closing(open_executor(options, client)) as executor,
        contextlib.closing(Threads(executor.threads)) as threads,
        contextlib.ExitStack() as stack,
    ):
        stack.callback(helpers.reset, helpers.set(partial(_shared, executor, threads)))
        context: dict[str, Any] = {"wanted": wanted, "cache": cache}
        if options.where is not None:
            both = replace(wanted, texts=(*wanted.texts, options.where), rehearse=rehearse)
            context |= {"wanted": both, "prune": prune}
        source = stack.enter_context(opened(data, options, executor, **context))
        where = None if options.where is None else parse_condition(options.where, source.columns)
        yield OpenData(replace(source, uniform_texts=frozenset(uniform)), where, executor)
