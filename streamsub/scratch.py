"""Temporary files on the local disk: room for them, and a directory that outlives no process."""

import contextlib
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from streamsub import cleanup
from streamsub.errors import OutputError

# Its input ends when our process does, even by SIGKILL.
_JANITOR = "import shutil, sys; sys.stdin.buffer.read(); shutil.rmtree(sys.argv[1], ignore_errors=True)"
_ELSEWHERE = "Set TMPDIR to a larger disk"


@contextlib.contextmanager
def private_directory() -> Iterator[Path]:
    with using_disk():
        path = tempfile.mkdtemp(prefix="streamsub-")
    with contextlib.ExitStack() as stack:
        stack.enter_context(cleanup.finally_(partial(shutil.rmtree, path, ignore_errors=True)))
        with contextlib.suppress(OSError):  # a sandbox may forbid other processes
            janitor = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _JANITOR, path],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            stack.enter_context(janitor)
            stack.callback(janitor.kill)
        yield Path(path)


def check_disk(size: int, purpose: str, advice: str = "", folder: Path | None = None) -> None:
    """`folder` is one that the user chose. Otherwise it is the temporary one."""
    with using_disk(folder):
        free = shutil.disk_usage(place := folder or tempfile.gettempdir()).free
    if size > free:
        raise OutputError(
            f"{purpose} needs about {size / 1e9:,.1f} GB in {place}, which has {free / 1e9:,.1f} GB free. "
            f"{'Put it on a larger disk' if folder else _ELSEWHERE}{advice}."
        )


@contextlib.contextmanager
def using_disk(folder: Path | None = None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if folder is not None:
            raise OutputError(f"Cannot write in {folder}: {error.strerror or error}.") from None
        raise OutputError(
            f"Cannot use a temporary file in {tempfile.tempdir or 'any usual place'}: "
            f"{error.strerror or error}. Set TMPDIR to a disk with more room."
        ) from None
