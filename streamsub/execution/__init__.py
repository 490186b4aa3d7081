"""Mapping a task over chunks and merging in order: threads, Dask, saved state, resource limits."""

from typing import Any

from streamsub.execution.executor import Executor, Threads
from streamsub.execution.resources import usable_cores
from streamsub.options import Options


def open_executor(options: Options, client: Any = None) -> Executor:
    """Threads, unless a Dask scheduler or client is given. The caller closes it."""
    threads = options.threads or usable_cores()
    if options.scheduler is None and client is None:
        return Threads(threads)
    from streamsub.execution.cluster import Cluster

    return Cluster(options.scheduler, client, threads)
