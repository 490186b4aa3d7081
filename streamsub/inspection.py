"""Describing a data set. It stands apart from `api`, since it needs no kernel to be compiled."""

from contextlib import closing
from typing import Any

from streamsub.execution.executor import Threads
from streamsub.execution.resources import usable_cores
from streamsub.paths import check_inputs
from streamsub.sources import open_source
from streamsub.sources.describe import describe


def inspect(data: Any) -> dict[str, Any]:
    """A data set's files, rows and columns, with types, null counts and drift, from its metadata alone."""
    check_inputs(data)
    with closing(Threads(usable_cores())) as threads:
        return describe(open_source(data, mapper=threads.map))
