"""A read-only Zarr store on any remote file system, so that Zarr and Parquet share settings and retries."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from concurrent.futures import ThreadPoolExecutor

import pyarrow.fs as pafs
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from streamsub.sources.discovery import walk
from streamsub.sources.files import OpenFile
from streamsub.sources.locations import Place, explain, is_absence
from streamsub.sources.ranges import REQUESTS_IN_FLIGHT

# asyncio's own pool is sized by the number of cores, which is too few to hide latency.
_REQUESTS = ThreadPoolExecutor(2 * REQUESTS_IN_FLIGHT, thread_name_prefix="streamsub-fetch")


class RemoteStore(Store):
    supports_writes = False
    supports_deletes = False
    supports_partial_writes = False

    def __init__(self, place: Place) -> None:
        super().__init__(read_only=True)
        self.place = place

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.place == self.place

    def __repr__(self) -> str:
        return self.place.shown

    @property
    def supports_listing(self) -> bool:
        return not self.place.is_http

    def _open_file(self, key: str) -> OpenFile | None:
        try:
            return OpenFile(self.place.child(key))
        except FileNotFoundError as error:
            # Zarr fills in for an absent chunk, so a refusal or an outage must never pass for absence.
            if is_absence(error):
                return None
            raise OSError(explain(error, self.place.url, self.place.store)) from None

    def _read(self, key: str, request: ByteRequest | None) -> bytes | None:
        if (file := self._open_file(key)) is None:
            return None
        with file:
            if request is None:
                start, stop = 0, file.size
            elif isinstance(request, RangeByteRequest):
                start, stop = request.start, request.end
            elif isinstance(request, OffsetByteRequest):
                start, stop = request.offset, file.size
            else:
                start, stop = max(file.size - request.suffix, 0), file.size
            return file.read(start, stop - start)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await asyncio.wrap_future(_REQUESTS.submit(self._read, key, byte_range))
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, request) for key, request in key_ranges))

    async def getsize(self, key: str) -> int:
        if (file := await asyncio.wrap_future(_REQUESTS.submit(self._open_file, key))) is None:
            raise FileNotFoundError(key)
        with file:
            return file.size

    async def exists(self, key: str) -> bool:
        return (await asyncio.to_thread(self.place.child(key).info)).type == pafs.FileType.File

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def set_partial_values(self, key_start_values: object) -> None:  # abstract in zarr 3.1.0
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(lambda: [key for key, _ in walk(self.place)]):
            if name.startswith(prefix):
                yield name

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        place = self.place.child(prefix) if prefix else self.place
        selector = pafs.FileSelector(place.path, allow_not_found=True)
        for info in await asyncio.to_thread(place.request, lambda: place.filesystem.get_file_info(selector)):
            yield info.base_name
