"""Writing files whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import pyarrow as pa
from pyarrow import fs

from streamsub import cleanup
from streamsub.errors import OutputError
from streamsub.sources import locations

Location = str | os.PathLike[str]


def check_writable(location: Location, inputs: Sequence[str] = ()) -> None:
    """Fail now, before any work, if a file could not be written here. `inputs` must not be overwritten."""
    with writing(location):
        if locations.is_url(location):
            if locations.redact(location).rstrip("/") in (
                locations.redact(each).rstrip("/") for each in inputs
            ):
                raise OutputError(f"{locations.redact(location)} is part of the input. Write somewhere else.")
            filesystem, path = locations.resolve(location)
            if filesystem.get_file_info(path).type == fs.FileType.Directory:
                raise IsADirectoryError("it is a directory")
            probe = f"{path}.{secrets.token_hex(4)}.partial"
            locations.retrying(lambda: _put(filesystem, probe, b""))
            with contextlib.suppress(OSError):
                filesystem.delete_file(probe)
            return
        target = local_path(location)
        if target.is_dir():
            raise IsADirectoryError("it is a directory")
        if target.is_file() and any(not locations.is_url(each) and _same(target, each) for each in inputs):
            raise OutputError(f"{os.fspath(location)} is part of the input. Write somewhere else.")
        if not _is_device(target):
            with staged(target) as partial:
                partial.touch()


def write_files(contents: Mapping[Location, bytes]) -> None:
    """Every local file is complete on disk before any of them takes its name."""
    with contextlib.ExitStack() as stack:
        ready = []
        for location, data in contents.items():
            with writing(location):
                if locations.is_url(location):
                    filesystem, path = locations.resolve(location)
                    # An object appears only once its upload is complete.
                    locations.retrying(lambda: _put(filesystem, path, data))  # noqa: B023
                elif _is_device(target := local_path(location)):
                    target.write_bytes(data)
                else:
                    partial = stack.enter_context(staged(target))
                    with partial.open("xb") as file:
                        if target.exists():
                            shutil.copymode(target, partial)
                        file.write(data)
                        file.flush()
                        os.fsync(file.fileno())
                    ready.append((location, partial, target))
        with cleanup.publishing:
            for location, partial, target in ready:
                with writing(location):
                    partial.replace(target)


@contextlib.contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A hidden name beside the target. Whatever is left under it is removed, also on a signal."""
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")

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
            reason = "its directory does not exist"
        raise OutputError(f"Cannot write {locations.redact(location)}: {reason.rstrip('.')}.") from None


def local_path(location: Location) -> Path:
    path = Path(location).expanduser()
    return path if _is_device(path) else Path(os.path.realpath(path))


def _is_device(path: Path) -> bool:
    """Such as /dev/stdout or a pipe, which a rename would replace."""
    return (path.exists() and not path.is_file() and not path.is_dir()) or str(path) in (
        "/dev/stdout",
        "/dev/stderr",
    )


def _same(path: Path, other: str) -> bool:
    return os.path.exists(other) and path.samefile(other)


def _put(filesystem: fs.FileSystem, path: str, data: bytes) -> None:
    with filesystem.open_output_stream(path, compression=None) as stream:
        stream.write(data)
