"""Rows of a Zarr array that no stored chunk holds, which Zarr reads as the fill value without a word."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from streamsub.errors import DataError
from streamsub.sources.discovery import walk
from streamsub.sources.ranges import REQUESTS_IN_FLIGHT
from streamsub.sources.zarr.chunk import DAMAGED, ZarrArray
from streamsub.sources.zarr.stamps import object_grid
from streamsub.sources.zarr.stores import OpenGroup

_STORED, _ABSENT, _BROKEN = range(3)
_NO_CHUNK = 2**64 - 1  # in a shard's index
_CHECKSUM_BYTES = 4


class DeferredCaveats(Sequence[str]):
    """Worked out when first read. That can take a request for each chunk, which unused columns are spared."""

    def __init__(self, known: Sequence[str], find: Callable[[], Iterable[str]]) -> None:
        self._known, self._find = known, find

    @functools.cached_property
    def _texts(self) -> tuple[str, ...]:
        return *self._known, *self._find()

    def __getitem__(self, index: Any) -> Any:
        return self._texts[index]

    def __len__(self) -> int:
        return len(self._texts)

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()  # columns are pickled for workers, which issue no warnings


class Gaps:
    """The caveats about one array's chunks."""

    def __init__(self, opened: OpenGroup, variable: ZarrArray) -> None:
        self._opened, self._variable, self._array = opened, variable, variable.array

    def of(self, member: int) -> Iterator[str]:
        """Those that bear on one of the array's columns."""
        across = self._array.chunks[1 - self._variable.axis] if self._array.ndim == 2 else 1
        return (
            text
            for text, affected in self._found
            if affected is None or self._variable.spelled or affected[member // across]
        )

    @functools.cached_property
    def _found(self) -> list[tuple[str, np.ndarray | None]]:
        """Each caveat, and whether it bears on each column of chunks."""
        variable = self._variable
        try:
            with variable.place.reading(DAMAGED):
                states = np.moveaxis(self._states(), variable.axis, 0)
        except DataError as error:
            return [(str(error), None)]
        states = states[:, np.newaxis] if states.ndim == 1 else states
        return [
            (self._describe(state, (states == state).any(axis=1)), (states == state).any(axis=0))
            for state in (_ABSENT, _BROKEN)
            if (states == state).any()
        ]

    def _describe(self, state: int, chunks: np.ndarray) -> str:
        variable = self._variable
        step, rows = self._array.chunks[variable.axis], self._array.shape[variable.axis]
        starts = np.flatnonzero(chunks) * step
        where = (
            f"{np.minimum(rows - starts, step).sum():,} of its {rows:,} rows, the first at row {starts[0]:,}"
        )
        if state == _BROKEN:
            return f"{variable.place.shown} has empty or cut chunks for {where}. Write it again."
        return (
            f"{variable.place.shown} has no stored chunk for {where}. They are read as its fill value, "
            f"{variable.shown_fill}. That is right if they were written as that value, which Zarr does not "
            "store; otherwise the array was not written or copied in full."
        )

    def _states(self) -> np.ndarray:
        """What became of each chunk, also within shards."""
        array = self._array
        shape, counts = object_grid(array)
        keys = [array.metadata.encode_chunk_key(position) for position in np.ndindex(*counts)]
        inner = [outer // step for outer, step in zip(shape, array.chunks, strict=True)]
        states = np.empty([count * within for count, within in zip(counts, inner, strict=True)], np.int8)
        with ThreadPoolExecutor(REQUESTS_IN_FLIGHT) as pool:
            sizes = self._sizes(keys, pool.map)
            if array.shards:
                found = pool.map(functools.partial(self._within_shard, inner), keys, sizes)
                for position, state in zip(np.ndindex(*counts), found, strict=True):
                    states[
                        tuple(slice(at * n, (at + 1) * n) for at, n in zip(position, inner, strict=True))
                    ] = state
            else:
                states.flat[:] = [_ABSENT if size is None else _STORED if size else _BROKEN for size in sizes]
        # The last shards reach past the end of the array.
        return states[
            tuple(slice(-(-size // step)) for size, step in zip(array.shape, array.chunks, strict=True))
        ]

    def _sizes(self, keys: Sequence[str], each: Callable[..., Iterator[Any]]) -> list[int | None]:
        """The bytes of each stored object, or None where there is none."""
        from zarr.core.sync import sync

        def asked(key: str) -> int | None:
            try:
                return sync(self._array.store.getsize(f"{self._array.path}/{key}"))
            except FileNotFoundError:
                return None

        if self._opened.listable:
            listed = {key: info.size for key, info in walk(self._variable.place)}
            return [listed.get(key) for key in keys]
        if self._opened.archive:
            return [self._opened.archived_sizes.get(f"{self._array.path}/{key}") for key in keys]
        return list(each(asked, keys))

    def _within_shard(self, inner: Sequence[int], key: str, size: int | None) -> np.ndarray | int:
        """A shard's index has an offset and a length for each chunk, as 64-bit integers."""
        from zarr.abc.store import RangeByteRequest
        from zarr.core.sync import sync

        if size is None:
            return _ABSENT
        sharding = self._array.metadata.codecs[0].to_dict()["configuration"]
        serializer, *checksums = sharding["index_codecs"]
        entries = 16 * math.prod(inner)
        length = entries + _CHECKSUM_BYTES * len(checksums)
        if size < length:
            return _BROKEN
        start = 0 if sharding["index_location"] == "start" else size - length
        content = sync(
            (self._array.store_path / key).get(byte_range=RangeByteRequest(start, start + entries))
        )
        order = ">" if serializer.get("configuration", {}).get("endian") == "big" else "<"
        index = np.frombuffer(content.to_bytes(), f"{order}u8").reshape(*inner, 2)
        beyond = index.sum(axis=-1, dtype=float) > size
        return np.select([index[..., 0] == _NO_CHUNK, beyond], [_ABSENT, _BROKEN], _STORED)
