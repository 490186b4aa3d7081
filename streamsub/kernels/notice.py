"""Saying why a first run is slow."""

import contextlib
import functools
import logging
import multiprocessing
import sys

log = logging.getLogger("streamsub")


@functools.cache
def announce_compiling(cached: bool) -> None:
    """Once in a process: to the log, and to a person at a prompt who has set no logging up."""
    message = "Compiling streamsub's kernels, which takes some seconds. " + (
        "Later runs load them from a cache."
        if cached
        else "No cache can be written, so every run does this: set NUMBA_CACHE_DIR to a writable directory."
    )
    log.info(message)
    configured = log.handlers or log.level or (log.hasHandlers() and log.isEnabledFor(logging.INFO))
    # A worker process shares the terminal of a command that may have been told to be quiet.
    if configured or sys.stderr is None or multiprocessing.parent_process() is not None:
        return
    with contextlib.suppress(OSError, ValueError):  # the stream is closed
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            print(message, file=sys.stderr, flush=True)
