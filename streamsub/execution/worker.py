"""What runs in a cluster's worker process."""

import copyreg
import importlib.metadata
import io
import pickle
import time
import traceback
from typing import Any

import pyarrow as pa

from streamsub.design.taken import Taken, concatenate
from streamsub.errors import StreamsubError
from streamsub.execution.batching import Reply
from streamsub.execution.resources import one_blas_thread
from streamsub.execution.state import code_digest
from streamsub.kernels.vectors import NARROW
from streamsub.sources.locations import redact

_LIBRARIES = ("numpy", "scipy", "numba", "pyarrow")


def run_batch(batch: bytes) -> bytes:
    """A pickled reply. A failure is part of it, since Dask would log one that was raised."""
    results, failure, start = [], None, time.perf_counter()
    try:
        function, items = pickle.loads(batch)
        with one_blas_thread():
            # Restarted because a process's first batch spends far longer on imports than on work.
            start = time.perf_counter()
            for item in items:
                results.append(function(item))
    except Exception as error:
        failure = _portable(error)
    return pack_reply(Reply(results, failure, time.perf_counter() - start))


def pack_reply(reply: Reply) -> bytes:
    packed = io.BytesIO()
    pickler = pickle.Pickler(packed, pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = {**copyreg.dispatch_table, pa.Table: _as_stream, Taken: _as_stream}
    pickler.dump(reply)
    return packed.getvalue()


def _as_stream(rows: pa.Table | Taken) -> tuple[Any, ...]:
    """Most chunks return a table of a few rows, and the driver reads one five times faster this way."""
    sink, table = pa.BufferOutputStream(), concatenate([rows])
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return _from_stream, (sink.getvalue().to_pybytes(),)


def _from_stream(stream: bytes) -> pa.Table:
    return pa.ipc.open_stream(stream).read_all()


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
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return code_digest(), libraries | {"vectors of": f"{NARROW} bytes"}
