"""Mapping a task over chunks and merging in order: threads, Dask, saved state, resource limits."""

from typing import Any

from streamsub.execution.executor import Executor, Threads
from streamsub.execution.resources import usable_cores
from streamsub.options import Options


def open_executor(options: Options, client: Any = None) -> Executor:
    return Threads(options.threads or usable_cores())
