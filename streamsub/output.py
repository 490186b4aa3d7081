"""Writing files whole or not at all, and streams without disturbing what they hold."""

import abc
import contextlib
import errno
import os
import secrets
import select
import shutil
import stat
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import pyarrow as pa
from pyarrow import fs

from streamsub import cleanup, paths
from streamsub.errors import OutputError
from streamsub.paths import Location
from streamsub.sources import locations

STDOUT, _STDERR = 1, 2


class Target(abc.ABC):
    """Somewhere to write. Two that are equal are the same place."""

    # Whether a write shows at once, rather than when the target is published.
    immediate: ClassVar[bool] = True

    @abc.abstractmethod
    def probe(self) -> None:
        """Raise what a write would, as far as that can be known without one."""

    @abc.abstractmethod
    def write(self, data: bytes, stack: contextlib.ExitStack) -> Path | None:
        """Returns the file that is still to be renamed, if any. It is removed with the stack."""


@dataclass(frozen=True)
class Stream(Target):
    """An open descriptor, written at its own position."""

    descriptor: int

    def probe(self) -> None:
        self._send(b"")

    def write(self, data: bytes, stack: contextlib.ExitStack) -> None:
        for earlier in filter(None, (sys.stdout, sys.stderr)):
            with contextlib.suppress(OSError, ValueError):
                earlier.flush()
        left = memoryview(data)
        while left:
            left = left[self._send(left) :]

    def _send(self, data: bytes | memoryview) -> int:
        try:
            return os.write(self.descriptor, data)
        except BlockingIOError:
            select.select([], [self.descriptor], [])
            return 0
        except OSError as error:
            raise OSError("it is not open for writing") if error.errno == errno.EBADF else error from None


@dataclass(frozen=True)
class _Device(Target):
    """Such as /dev/null or a named pipe, which a rename would replace."""

    path: Path

    def probe(self) -> None:
        if not os.access(self.path, os.W_OK):
            raise PermissionError("Permission denied")

    def write(self, data: bytes, stack: contextlib.ExitStack) -> None:
        self.path.write_bytes(data)


@dataclass(frozen=True)
class _File(Target):
    path: Path
    immediate = False

    def probe(self) -> None:
        if self.path.is_dir():
            raise IsADirectoryError("it is a directory")
        with staged(self.path) as partial:
            partial.touch()

    def write(self, data: bytes, stack: contextlib.ExitStack) -> Path:
        partial = stack.enter_context(staged(self.path))
        with partial.open("xb") as file:
            keep_mode(self.path, partial)
            file.write(data)
            file.flush()
            sync(file.fileno())
        return partial


@dataclass(frozen=True)
class _Object(Target):
    """In a store, where it appears only once its upload is complete."""

    url: str

    def probe(self) -> None:
        filesystem, path = locations.resolve(self.url)
        if filesystem.get_file_info(path).type == fs.FileType.Directory:
            raise IsADirectoryError("it is a directory")
        probe = f"{path}.{secrets.token_hex(4)}.partial"
        _put(filesystem, probe, b"")
        with contextlib.suppress(OSError):
            filesystem.delete_file(probe)

    def write(self, data: bytes, stack: contextlib.ExitStack) -> None:
        _put(*locations.resolve(self.url), data)


def target_of(location: Location) -> Target:
    """The file that standard output is redirected to counts as standard output."""
    with writing(location):
        if _is_remote(location):
            return _Object(os.fspath(location))
        path = _absolute(location)
        if (descriptor := paths.descriptor_of(path)) is not None:
            return Stream(STDOUT if _same_file(descriptor, STDOUT) else descriptor)
        if _same_file(path, _STDERR):
            raise OSError("standard error is redirected to it. Give the log a file of its own")
        if _same_file(path, STDOUT):
            return Stream(STDOUT)
        if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
            return _Device(Path(path))
        return _File(local_path(location))


def has_neighbours(location: Location) -> bool:
    """Whether it is in a directory, unlike a stream or a device."""
    return isinstance(target_of(location), _File | _Object)


def check_writable(location: Location, inputs: Sequence[str] = ()) -> None:
    """Fail now, before any work, if a file could not be written here. `inputs` must not be overwritten."""
    with writing(location):
        shown = locations.redact(location)
        if _is_remote(location):
            is_input = shown.rstrip("/") in (locations.redact(each).rstrip("/") for each in inputs)
        else:
            local = (_absolute(each) for each in inputs if not _is_remote(each))
            path = _absolute(location)
            is_input = os.path.isfile(path) and any(_same_file(path, each) for each in local)
        if is_input:
            raise OutputError(f"{shown} is part of the input. Write somewhere else.")
        target_of(location).probe()


def write_files(contents: Mapping[Location, bytes]) -> None:
    """Every local file is complete on disk before anything shows, and takes its name last."""
    targets = {location: target_of(location) for location in contents}
    with contextlib.ExitStack() as stack:
        partials = {}
        for location in sorted(targets, key=lambda each: targets[each].immediate):
            with writing(location):
                if partial := targets[location].write(contents[location], stack):
                    partials[location] = partial
        with cleanup.publishing:
            for location, partial in partials.items():
                with writing(location):
                    partial.replace(local_path(location))


@contextlib.contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A hidden name beside the target. Whatever is left under it is removed, also on a signal."""
    partial = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.partial")

    def remove() -> None:
        shutil.rmtree(partial, ignore_errors=True)
        with contextlib.suppress(OSError):
            partial.unlink()

    with cleanup.finally_(remove):
        yield partial


@contextlib.contextmanager
def writing(location: Location) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, ImportError, pa.ArrowException) as error:
        reason = locations.explain(error, os.fspath(location))
        if isinstance(error, FileNotFoundError):
            reason = "its parent directory does not exist"
        raise OutputError(f"Cannot write {locations.redact(location)}: {reason.rstrip('.')}.") from None


def local_path(location: Location) -> Path:
    return Path(os.path.realpath(_absolute(location)))


def keep_mode(earlier: Location, replacement: Location) -> None:
    """Give a replacement the permissions of what it replaces, if that exists."""
    if os.path.exists(earlier):
        with paths.where_supported():
            shutil.copymode(earlier, replacement)


def sync(descriptor: int) -> None:
    with paths.where_supported():
        os.fsync(descriptor)


def _is_remote(location: Location) -> bool:
    return locations.is_url(location) and not os.fspath(location).lower().startswith("file://")


def _absolute(location: Location) -> str:
    path = paths.without_file_scheme(location)
    return locations.resolve(path)[1] if locations.is_url(path) else paths.absolute(path, OutputError)


def _same_file(first: str | int, second: str | int) -> bool:
    """Whether two paths or descriptors lead to one regular file."""
    try:
        found = os.stat(first)
        return stat.S_ISREG(found.st_mode) and os.path.samestat(found, os.stat(second))
    except OSError:
        return False


def _put(filesystem: fs.FileSystem, path: str, data: bytes) -> None:
    def upload() -> None:
        with filesystem.open_output_stream(path, compression=None) as stream:
            stream.write(data)

    locations.retrying(upload)
