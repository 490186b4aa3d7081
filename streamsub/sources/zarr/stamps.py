"""Telling whether the stored objects behind some rows of a Zarr array have changed."""

import itertools
import re
import zlib
from typing import Any

import numpy as np
import pyarrow.fs as pafs

from streamsub.sources.discovery import walk
from streamsub.sources.locations import Place

_CHUNK_KEY = re.compile(r"(?:c[./])?([0-9]+)(?:[./]([0-9]+))?")


def stamp(place: Place, info: pafs.FileInfo, key: str = "") -> int:
    if info.type != pafs.FileType.File:
        return 0
    # An object store's listing gives fractions of a second that its other replies leave out.
    modified = (info.mtime_ns or 0) // (10**9 if place.url else 1)
    return zlib.crc32(f"{key} {info.size} {modified}".encode())


def object_grid(array: Any) -> tuple[tuple[int, ...], list[int]]:
    """The shape of one stored object, and how many lie along each axis."""
    shape = array.shards or array.chunks
    return shape, [-(-size // step) for size, step in zip(array.shape, shape, strict=True)]


def listed_stamps(place: Place, array: Any, axis: int, spans: list[tuple[int, int]]) -> list[int]:
    """A stamp for each span of rows, from one listing of the array's directory."""
    shape, counts = object_grid(array)
    sums = np.zeros(counts[axis], np.int64)
    for key, info in walk(place):
        if match := _CHUNK_KEY.fullmatch(key):
            position = [int(index) for index in match.groups() if index is not None]
            if len(position) == len(counts) and all(map(int.__lt__, position, counts)):
                sums[position[axis]] += stamp(place, info, key)
    return [int(sums[start // shape[axis] : -(-stop // shape[axis])].sum()) for start, stop in spans]


def current_stamps(place: Place, array: Any, axis: int, start: int, stop: int) -> int:
    """What `listed_stamps` would now give for one span."""
    shape, counts = object_grid(array)
    indices = [range(count) for count in counts]
    indices[axis] = range(start // shape[axis], -(-stop // shape[axis]))
    keys = [array.metadata.encode_chunk_key(position) for position in itertools.product(*indices)]
    infos = place.request(lambda: place.filesystem.get_file_info([place.child(key).path for key in keys]))
    return sum(stamp(place, info, key) for key, info in zip(keys, infos, strict=True))
