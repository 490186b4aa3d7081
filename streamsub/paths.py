"""What a name on this machine leads to. Quick to import; `sources.locations` has the remote stores."""

import contextlib
import errno
import os
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from streamsub.errors import DataError, StreamsubError, UsageError

Location = str | os.PathLike[str]

# One slash is enough, as pathlib leaves no more of a URL. One letter is a drive.
_SCHEME = re.compile(r"(?:[\w+.-]+::)*([A-Za-z][\w+.-]+):/")
_FILE_URL = re.compile(r"file:(?://(?:localhost)?)?(/(?!/).*)", re.IGNORECASE | re.DOTALL)
_STANDARD_STREAMS = {"/dev/stdin": 0, "/dev/stdout": 1, "/dev/stderr": 2}
_MOST_LINKS = 40  # as in Linux
# How file systems decline chmod or fsync. FAT and SMB mounts say EPERM, and some FUSE ones EINVAL.
_UNSUPPORTED = {errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EPERM, errno.EINVAL}


def has_scheme(location: Location) -> bool:
    return _SCHEME.match(os.fspath(location)) is not None


def without_file_scheme(location: Location) -> str:
    """The path of a file:// URL on this machine, and anything else as it is."""
    match = _FILE_URL.fullmatch(text := os.fspath(location))
    return unquote(match[1]) if match else text


def local_only(name: str, location: Location) -> str:
    """The path for an option that cannot be in a remote store. The refusal shows no credentials."""
    path = without_file_scheme(location)
    if url := _SCHEME.match(path):
        raise UsageError(
            f"{name} must be a path on this machine, not a URL ({url[1]}://...). Name a local or mounted "
            "file system."
        )
    return path


def absolute(location: Location, error: type[StreamsubError]) -> str:
    """With ~ expanded. A job may have no home, and its working directory may have been deleted."""
    path = os.path.expanduser(location)
    if re.match(r"~($|[^/]*/)", path) and not os.path.lexists(path.partition("/")[0]):
        raise error(f"There is no home directory for the ~ in {path}. Set HOME, or give an absolute path.")
    try:
        return path if os.path.isabs(path) else os.path.join(os.getcwd(), path)
    except FileNotFoundError:
        raise error(
            f"{path} is relative to the working directory, which no longer exists. Give an absolute path."
        ) from None


def check_inputs(data: Any) -> None:
    """Refuse paths that start from a directory that is not there."""
    for item in data if isinstance(data, list | tuple) else [data]:
        if isinstance(item, str | os.PathLike) and not has_scheme(item):
            absolute(item, DataError)


@contextlib.contextmanager
def where_supported() -> Iterator[None]:
    """Go on without a step that the file system does not offer."""
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def descriptor_of(path: str) -> int | None:
    """The descriptor of this process that an absolute path such as /dev/stdout or a link to it names.

    Opening such a path anew would empty the file behind it, and fails for a socket.
    """
    own = re.compile(rf"(?:/dev|/proc/(?:self|{os.getpid()})(?:/task/\d+)?)/fd/(\d{{1,9}})")
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(path)
        path = os.path.join(folder := os.path.realpath(folder), name)
        if match := own.fullmatch(path):
            return int(match[1])
        if path in _STANDARD_STREAMS or not os.path.islink(path):
            break
        path = os.path.join(folder, os.readlink(path))
    return _STANDARD_STREAMS.get(path)
