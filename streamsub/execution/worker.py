"""What runs in a cluster's worker process."""

import contextlib
import importlib.metadata
import pickle
import threading
import time
import traceback
from collections.abc import Iterator

from streamsub.errors import StreamsubError
from streamsub.execution.batching import Reply
from streamsub.execution.resources import one_blas_thread
from streamsub.execution.state import _code_digest
from streamsub.sources.locations import redact

_LIBRARIES = ("numpy", "scipy", "numba", "pyarrow")


class _SharedBlasLimit:
    """The limit is the whole process's, so it must last from the first task's start to the last one's end."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limit = contextlib.ExitStack()
        self._tasks = 0

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._tasks:
                self._limit.enter_context(one_blas_thread())
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self._limit.close()


_BLAS = _SharedBlasLimit()


def run_batch(batch: bytes) -> bytes:
    """A pickled reply. A failure is part of it, since Dask would log one that was raised."""
    results, failure, start = [], None, time.perf_counter()
    try:
        function, items = pickle.loads(batch)
        with _BLAS.held():
            # Restarted because a process's first batch spends far longer on imports than on work.
            start = time.perf_counter()
            for item in items:
                results.append(function(item))
    except Exception as error:
        failure = _portable(error)
    return pickle.dumps(Reply(results, failure, time.perf_counter() - start), pickle.HIGHEST_PROTOCOL)


def _portable(error: Exception) -> Exception:
    """The error as the driver can rebuild it. Pickling drops the traceback, which a bug report needs."""
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(redact(repr(error)))
    if not isinstance(error, StreamsubError):
        copy.add_note(redact("On a worker:\n" + "".join(traceback.format_exception(error))))
    return copy


def installation(_: object = None) -> tuple[str, dict[str, str]]:
    """A digest of streamsub's code here, and the versions of the libraries that its arithmetic rests on."""
    return _code_digest(), {name: importlib.metadata.version(name) for name in _LIBRARIES}
