"""An open file, local or remote, that can tell whether it has changed."""

import os

import pyarrow as pa
import pyarrow.fs as pafs

from streamsub.errors import DataError
from streamsub.sources.locations import Place

# S3's client fails, and does not retry, where an error's text is longer than the request.
_FEWEST_BYTES = 2048


def changed(place: Place) -> DataError:
    return DataError(
        f"{place.shown} changed while it was being used. Wait until whatever writes it has finished, "
        "and run again."
    )


def local_stamp(status: os.stat_result) -> str:
    return f"{status.st_size}-{status.st_mtime_ns}"


def stamped_size(stamp: str) -> int:
    return int(stamp.partition("-")[0])


class OpenFile:
    """Reads ranges of bytes, from any thread.

    `stamp` differs once the file is rewritten. `touched` also differs after harmless changes such as
    a new owner, so it only says when to look again at the contents.
    """

    def __init__(self, place: Place) -> None:
        self.place = place
        self.native: pa.NativeFile | None = None
        self._fsspec = None
        self._descriptor: int | None = None
        if not place.url:
            self.stamp, self.touched = self._local_stamps()
            self.native = pa.OSFile(place.path)
            self.size = self.native.size()
            return
        filesystem = place.filesystem
        if isinstance(filesystem, pafs.PyFileSystem):
            # fsspec's file objects read ahead, and serve one thread at a time.
            self._fsspec = getattr(filesystem.handler, "fs", None)
        self.size, self.stamp = place.request(self._open_remote)
        self.touched = 0

    def _local_stamps(self) -> tuple[str, int]:
        status = os.stat(self.place.path)
        return local_stamp(status), status.st_ctime_ns

    def _open_remote(self) -> tuple[int, str]:
        if self._fsspec is not None:
            details = self._fsspec.info(self.place.path)
            if details.get("size") is None:
                raise OSError("the server does not give its size, so parts of it cannot be fetched")
            marks = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")
            mark = next((details[name] for name in marks if details.get(name)), "")
            return details["size"], f"{details['size']}-{mark}"
        self.native = self.place.filesystem.open_input_file(self.place.path)
        tag = self.native.metadata().get("ETag", b"").decode().strip('"')
        return self.native.size(), f"{self.native.size()}-{tag or self.place.info().mtime_ns}"

    def read(self, start: int, length: int) -> bytes:
        def fetch() -> bytes:
            if self._fsspec is not None:
                return self._fsspec.cat_file(self.place.path, start=start, end=start + length)
            assert self.native is not None
            size = max(length, min(_FEWEST_BYTES, self.size)) if self.place.url else length
            first = max(0, min(start, self.size - size)) if size > length else start
            return self.native.read_at(size, first)[start - first :][:length]

        content = self.place.request(fetch) if length else b""
        if len(content) != length:
            raise OSError(f"{length:,} bytes were asked for at {start:,}, and {len(content):,} came")
        return content

    def descriptor(self) -> int:
        """A local file's descriptor, closed with it. Before version 25, pyarrow does not give its own."""
        if self._descriptor is None:
            self._descriptor = os.open(self.place.path, os.O_RDONLY)
        return self._descriptor

    def current_stamp(self) -> str:
        """The stamp of whatever has this file's name now."""
        if not self.place.url:
            return self._local_stamps()[0]
        with OpenFile(self.place) as again:
            return again.stamp

    def __enter__(self) -> "OpenFile":
        return self

    def __exit__(self, *exception: object) -> None:
        if self.native is not None:
            self.native.close()
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
