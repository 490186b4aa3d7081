"""Finding out, before any work, whether the processes that will read the data can see it."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow.fs as pafs

from streamsub.errors import DataError
from streamsub.sources.base import Mapper
from streamsub.sources.locations import Place, explain

_THIS_PROCESS = uuid.uuid4().hex


@dataclass(frozen=True)
class AccessCheck:
    """A function that a mapper with workers calls on every one. Its error follows the worker's name."""

    planner: str  # the process that found the data, and need not look again

    def __call__(self, places: Sequence[Place]) -> None:
        for place in places if self.planner != _THIS_PROCESS else ():
            try:
                if place.info().type != pafs.FileType.NotFound:
                    continue
                reason = "it does not exist there"
            except Exception as error:  # file systems are plug-ins, with errors of their own
                reason = explain(error, place.url, place.store)
            advice = (
                "Workers use their own environment, so give them the store's credentials and endpoint."
                if place.url
                else "Mount the data at that path on every worker, or put it in an object store."
            )
            raise DataError(f"cannot see {place.resolved}: {reason}. {advice}")


def check_access(places: Sequence[Place], mapper: Mapper) -> None:
    list(mapper(AccessCheck(_THIS_PROCESS), [places]))
