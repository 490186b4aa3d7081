"""The standard streams as a scheduler may leave them: closed, full, or in an ASCII locale."""

import contextlib
import io
import os
import sys
from typing import Any

from streamsub.errors import OutputError


class _Log(io.FileIO):
    """A log that cannot be written must not fail the job, or change its exit code."""

    def write(self, data: Any) -> int:
        with contextlib.suppress(OSError):
            if written := super().write(data):
                return written
        return len(data)


def prepare_streams() -> None:
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:
            # Otherwise the next file that is opened takes this number, and gets what is meant for the
            # stream. Opened for reading, it still refuses writes.
            os.open(os.devnull, os.O_RDONLY)
    if sys.stderr is sys.__stderr__ and sys.platform != "win32":
        log = io.BufferedWriter(_Log(2, "w", closefd=False))
        encoding = getattr(sys.stderr, "encoding", None)
        sys.stderr = io.TextIOWrapper(log, encoding, "backslashreplace", line_buffering=True)


def restart_for_utf8() -> None:
    """Where file names are ASCII, Python and Arrow cannot agree on any other name, in a path or a formula.

    Python's UTF-8 mode settles that, but can only be chosen at the start. The output stays ASCII.
    """
    if sys.getfilesystemencoding() == "ascii" and "utf8" not in sys._xoptions:
        os.environ.setdefault("PYTHONIOENCODING", "ascii")
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])


def check_outputs(*locations: str) -> bool:
    """Whether to print the result as well. It would spoil a file that goes to standard output."""
    from streamsub.output import STDOUT, Stream, target_of

    if sys.stdout is None and not locations:
        raise OutputError("Standard output is closed, so the result would be lost.")
    targets = {each: target_of(each) for each in locations}
    for location, target in targets.items():
        if isinstance(target, Stream) and not _is_inherited(target.descriptor):
            raise OutputError(f"Cannot write {location}: it is not open for writing.")
    return sys.stdout is not None and Stream(STDOUT) not in targets.values()


def emit(text: str) -> None:
    """Write a result to standard output."""
    if sys.stdout is None:
        raise OutputError("Cannot write to standard output: it is closed.")
    encoding = sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.rstrip("\n").encode(encoding, "backslashreplace").decode(encoding) + "\n")
        sys.stdout.flush()
    except OSError as error:
        give_up_output(error)


def give_up_output(error: OSError) -> None:
    # Otherwise the interpreter fails on the same buffer when it exits.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if not isinstance(error, BrokenPipeError):
        raise OutputError(f"Cannot write to standard output: {error.strerror}.") from None


def _is_inherited(descriptor: int) -> bool:
    """Any other is one that this process opened for itself."""
    try:
        return os.get_inheritable(descriptor)
    except OSError:
        return False
