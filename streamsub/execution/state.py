"""The state directory: a cache of chunk summaries and of a job's decisions, never trusted."""

import contextlib
import hashlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from streamsub._version import __version__
from streamsub.errors import OutputError
from streamsub.execution import records

_T = TypeVar("_T")
_MAGIC = b"streamsub state\n"
_OURS = re.compile(r"[0-9a-f]{32}\.(entry|partial)")
_DECISIONS = "decisions"


class State:
    """Remembers for the length of one job only. `SavedState` remembers across jobs."""

    saved = False

    def __init__(self) -> None:
        self.decisions: dict[str, Any] = {}

    def decide(self, name: str, choose: Callable[[], _T]) -> _T:
        """What an earlier run of this job chose, or else a new choice."""
        if name not in self.decisions:
            self.record({**self.decisions, name: choose()})
        return self.decisions[name]

    def record(self, decisions: dict[str, Any]) -> None:
        """Replace all decisions in one step."""
        self.decisions = decisions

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

    def __init__(self, directory: str, definition: str) -> None:
        self._folder = Path(directory).expanduser() / "streamsub-state"
        self._definition = records.digest(__version__, code_digest(), definition)
        self._used: set[str] = set()
        try:
            self._folder.parent.mkdir(0o700, parents=True, exist_ok=True)
            self._folder.mkdir(0o700, exist_ok=True)
            if sys.platform != "win32" and self._folder.stat().st_uid != os.geteuid():
                raise OutputError(
                    f"The state in {directory} belongs to another user. Choose another directory."
                )
            self._folder.chmod(0o700)
            self._lock = os.open(self._folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise OutputError(f"Cannot keep state in {directory}: {error.strerror}.") from None
        try:
            _lock(self._lock)
        except OSError:
            os.close(self._lock)
            raise OutputError(
                f"The state in {directory} is locked: another job is using it. Wait for that job, or give "
                "this one its own directory."
            ) from None
        self.decisions = self.get(_DECISIONS) or {}
        self.had_entries = any(_OURS.fullmatch(name) for name in os.listdir(self._folder))

    def record(self, decisions: dict[str, Any]) -> None:
        self.put(decisions, _DECISIONS)
        self.decisions = decisions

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
            if _OURS.fullmatch(path.name) and (path.stem not in self._used or path.suffix == ".partial"):
                with contextlib.suppress(OSError):
                    with path.open("rb") as file:
                        start = file.read(len(_MAGIC))
                    if start == _MAGIC or (not start and path.suffix == ".partial"):
                        path.unlink()

    def close(self) -> None:
        os.close(self._lock)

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


def _lock(descriptor: int) -> None:
    """The system releases this lock when the process ends, however it ends."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
