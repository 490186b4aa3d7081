"""The state directory: a cache of chunk summaries and of a job's decisions, never trusted."""

import contextlib
import copy
import errno
import hashlib
import os
import re
import shutil
import sys
import warnings
from pathlib import Path
from typing import Any

from streamsub import paths
from streamsub._version import __version__
from streamsub.errors import OutputError, StreamsubWarning
from streamsub.execution import records

_MAGIC = b"streamsub state\n"
_OURS = re.compile(r"[0-9a-f]{32}\.(entry|partial)")
_ROWS = re.compile(r"[0-9a-f]{32}\.rows")
# Another process has the lock. Any other failure means that the file system has no locks.
_HELD = {errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES, errno.EDEADLK}


class State:
    """Remembers nothing. `SavedState` remembers across jobs."""

    saved = had_entries = False

    @property
    def lasting(self) -> "State":
        """For the entries that outlive a change of options or of version."""
        return self

    def get(self, *key: str) -> Any:
        return None

    def put(self, value: Any, *key: str) -> None:
        """Without a directory there is nowhere to keep a summary."""

    def tidy(self) -> None:
        """Delete what this job had no use for."""

    def close(self) -> None:
        """Release the directory."""


class SavedState(State):
    saved = True

    def __init__(self, directory: str, definition: str = "") -> None:
        self._folder = Path(paths.absolute(directory, OutputError)) / "streamsub-state"
        self._code = records.digest(__version__, code_digest())
        self._definition = records.digest(self._code, definition)
        self._used: set[str] = set()
        with contextlib.ExitStack() as stack:
            try:
                self._make_private(directory)
                lock = os.open(self._folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
                stack.callback(os.close, lock)
                _claim(lock, directory)
                self.had_entries = any(_OURS.fullmatch(name) for name in os.listdir(self._folder))
            except OSError as error:
                raise OutputError(f"Cannot keep state in {directory}: {error.strerror}.") from None
            self._release = stack.pop_all()

    @property
    def lasting(self) -> State:
        view = copy.copy(self)
        view._definition = "lasting"
        return view

    def of(self, definition: str) -> State:
        """The same directory, with the entries of one job."""
        view = copy.copy(self)
        view._definition = records.digest(self._code, definition)
        return view

    def folder(self, *key: str) -> Path:
        return self._folder / f"{self._name(key)}.rows"

    def _make_private(self, directory: str) -> None:
        self._folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        self._folder.mkdir(0o700, exist_ok=True)
        if sys.platform == "win32":
            return
        if self._folder.stat().st_uid != os.geteuid():
            raise OutputError(f"The state in {directory} belongs to another user. Choose another directory.")
        with paths.where_supported():
            self._folder.chmod(0o700)
        if self._folder.stat().st_mode & 0o077:
            _warn(f"The file system cannot make the state in {directory} private. It holds rows of the data.")

    def get(self, *key: str) -> Any:
        name = self._name(key)
        try:
            data = (self._folder / f"{name}.entry").read_bytes()
            body = data[len(_MAGIC) + 32 :]
            return records.decode(body) if data[: len(_MAGIC) + 32] == _seal(name, body) else None
        except Exception:
            # Absent or damaged in any way: it is computed again.
            return None

    def put(self, value: Any, *key: str) -> None:
        name, body = self._name(key), records.encode(value)
        partial = self._folder / f"{name}.partial"
        try:
            partial.unlink(missing_ok=True)
            with open(partial, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_seal(name, body))
                file.write(body)
            partial.replace(partial.with_suffix(".entry"))
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise OutputError(f"Cannot write state in {self._folder.parent}: {error.strerror}.") from None

    def tidy(self) -> None:
        for path in self._folder.iterdir():
            if _ROWS.fullmatch(path.name) and path.stem not in self._used:
                shutil.rmtree(path, ignore_errors=True)
            if _OURS.fullmatch(path.name) and (path.stem not in self._used or path.suffix == ".partial"):
                with contextlib.suppress(OSError):
                    with path.open("rb") as file:
                        start = file.read(len(_MAGIC))
                    if start == _MAGIC or (not start and path.suffix == ".partial"):
                        path.unlink()

    def close(self) -> None:
        self._release.close()

    def _name(self, key: tuple[str, ...]) -> str:
        name = records.digest(self._definition, key)
        self._used.add(name)
        return name


def _seal(name: str, body: bytes) -> bytes:
    """The checksum covers the name, so that an entry under another's name is not believed."""
    checksum = hashlib.sha256(name.encode())
    checksum.update(body)
    return _MAGIC + checksum.digest()


def code_digest() -> str:
    """Installs from a checkout can differ under one version number."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _claim(lock: int, directory: str) -> None:
    try:
        _lock(lock)
    except OSError as error:
        if error.errno in _HELD:
            raise OutputError(
                f"The state in {directory} is locked: another job is using it. Wait for that job, or give "
                "this one its own directory."
            ) from None
        # Entries are sealed and renamed into place, so a second job can fail this one but not mislead it.
        _warn(
            f"The file system cannot lock the state in {directory} ({error.strerror}), so this job runs "
            "without a lock. Do not let two jobs use it at once."
        )


def _warn(text: str) -> None:
    warnings.warn(text, StreamsubWarning, stacklevel=2)


def _lock(descriptor: int) -> None:
    """The system releases this lock when the process ends, however it ends."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
