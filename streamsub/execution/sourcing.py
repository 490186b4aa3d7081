"""A source with what it may need for as long as a job lasts: a store, threads, and room for copies."""

import contextlib
from collections.abc import Iterator
from typing import Any

from streamsub.execution.budget import Budget
from streamsub.execution.executor import Executor, Threads
from streamsub.options import Options
from streamsub.sources import Mapper, Source, open_source
from streamsub.sources.connecting import connected

_MOST_COPYING = 8  # one thread reads for them all, and cannot feed more


@contextlib.contextmanager
def opened(data: Any, options: Options, executor: Executor, **context: Any) -> Iterator[Source]:
    """`context` has further fields of `Opening`."""

    def threads(each: int) -> Mapper:
        budget = Budget(options.memory_limit)
        if not (count := budget.threads(lambda count: count * each, min(executor.threads, _MOST_COPYING))):
            raise budget.refusal("data", each, "")
        return stack.enter_context(contextlib.closing(Threads(count))).map

    with contextlib.ExitStack() as stack:
        data = stack.enter_context(connected(data, options))
        yield open_source(data, mapper=executor.map, options=options, threads=threads, stack=stack, **context)
