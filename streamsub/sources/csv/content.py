"""The bytes of a text file, unpacked, and in UTF-8 where its encoding is known."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from streamsub.errors import DataError, listing
from streamsub.sources.files import OpenFile
from streamsub.sources.foreign import is_csv
from streamsub.sources.locations import Place

_BUFFER_BYTES = 2**18
_REMOTE_BUFFER_BYTES = 2**22  # a request's latency is then a small part of its time
# The longer marks first, since that of UTF-32 begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Ranges(io.RawIOBase):
    """A file that is read by requests that can be repeated."""

    def __init__(self, file: OpenFile) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(0, offset + (0, self._position, self._file.size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        size = max(0, min(len(buffer), self._file.size - self._position))
        buffer[:size] = self._file.read(self._position, size)
        self._position += size
        return size


class _Download(io.RawIOBase):
    """One request for a whole file, since a web server need not serve ranges."""

    def __init__(self, file: OpenFile) -> None:
        place, self._size = file.place, file.size
        self._stream = place.request(lambda: place.filesystem.handler.fs.open(place.path, block_size=0))
        self._position = 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        content = self._stream.read(len(buffer))
        if not content and self._position < self._size:
            raise OSError(f"the download ended after {self._position:,} of {self._size:,} bytes")
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)

    def close(self) -> None:
        self._stream.close()
        super().close()


def _only_member(stream: Any) -> Any:
    archive = zipfile.ZipFile(stream)
    names = [name for name in archive.namelist() if is_csv(name) and not name.startswith("__MACOSX/")]
    if len(names) != 1:
        raise OSError(f"it must hold one CSV file, and holds {listing(archive.namelist(), 4) or 'nothing'}")
    return archive.open(names[0])


_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"(\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)": lambda stream: pa.CompressedInputStream(stream, "zstd"),
    rb"\x04\x22\x4d\x18": lambda stream: pa.CompressedInputStream(stream, "lz4"),
    rb"PK\x03\x04": _only_member,
}


class Content:
    def __init__(self, place: Place, stored: Any, unpacked: Any, encoding: str | None) -> None:
        self._place, self._stored, self._unpacked = place, stored, unpacked
        start = unpacked.read(4)
        self._encoding = _encoding(start, encoding)
        self._decoder = codecs.getincrementaldecoder(self._encoding)() if self._encoding else None
        self._lines = 0
        self._held = self._recoded(start, not start).removeprefix(codecs.BOM_UTF8)

    @property
    def position(self) -> int:
        """In the file as it is stored."""
        return self._stored.tell()

    def read(self, size: int) -> bytes:
        """About so many bytes, and none only at the end."""
        held, self._held = self._held, b""
        while True:
            content = self._unpacked.read(size)
            if (recoded := held + self._recoded(content, not content)) or not content:
                return recoded

    def _recoded(self, content: bytes, last: bool) -> bytes:
        if self._decoder is None:
            return content
        try:
            recoded = self._decoder.decode(content, last).encode()
        except UnicodeError as error:
            good = getattr(error, "object", b"")[: getattr(error, "start", 0)]
            line = self._lines + good.decode(self._encoding or "", "ignore").count("\n") + 1
            raise DataError(
                f"{self._place.shown}, line {line:,}, is not valid {self._encoding}. Check that the file is "
                "whole, or give its --encoding."
            ) from None
        self._lines += recoded.count(b"\n")
        return recoded


def _encoding(start: bytes, given: str | None) -> str | None:
    """A byte-order mark outweighs what was given, which may be meant for other files."""
    if start.startswith(codecs.BOM_UTF8):
        return None
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if re.fullmatch(rb"([^\0]\0){2}|(\0[^\0]){2}", start) and not marked and given in (None, "utf-16"):
        return "utf-16-le" if start[0] else "utf-16-be"
    return marked or given


@contextlib.contextmanager
def open_content(file: OpenFile, encoding: str | None) -> Iterator[Content]:
    place = file.place
    raw: Any
    if not place.url:
        raw = io.FileIO(place.path)
    else:
        raw = _Download(file) if place.is_http and not place.name.lower().endswith(".zip") else _Ranges(file)
    with io.BufferedReader(raw, _REMOTE_BUFFER_BYTES if place.url else _BUFFER_BYTES) as stored:
        start = stored.peek(8)[:8]
        unpack = next((each for magic, each in _UNPACKERS.items() if re.match(magic, start)), None)
        with contextlib.closing(unpack(stored) if unpack else stored) as unpacked:
            yield Content(place, raw, unpacked, encoding)
