"""Reading stored chunks so that an emptied, cut or unreachable one never passes for fill values."""

import os
from typing import Any

import zarr
from zarr.abc.store import ByteRequest, RangeByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore, StorePath, WrapperStore


class CheckedStore(WrapperStore[Any]):
    """Zarr itself fills in for a shard that gives no bytes, and for a link that leads nowhere."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await self._store.get(key, prototype, byte_range)
        if content is None:
            if isinstance(self._store, LocalStore) and _behind_broken_link(self._store.root / key):
                raise OSError(f"its chunk {key} is behind a link to something that is not there")
        elif len(content) < (
            byte_range.end - byte_range.start if isinstance(byte_range, RangeByteRequest) else 1
        ):
            raise OSError(f"its chunk {key} has zero bytes or is cut short")
        return content

    async def getsize(self, key: str) -> int:
        return await self._store.getsize(key)


def _behind_broken_link(path: Any) -> bool:
    nearest = next(each for each in (path, *path.parents) if os.path.lexists(each))
    return not os.path.exists(nearest)


def checked(array: Any) -> Any:
    """The same array, read through a CheckedStore."""
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(CheckedStore(array.store), array.path)))
