"""Finding and opening the Zarr group that a path, URL or zarr object stands for."""

import os
import sys
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any

import pyarrow.fs as pafs

from streamsub.errors import DataError, listing
from streamsub.sources.discovery import ZARR_MARKERS
from streamsub.sources.foreign import is_csv
from streamsub.sources.locations import Place, is_url, redact

METADATA_FILES = (*ZARR_MARKERS, ".zattrs", ".zmetadata")


@dataclass(frozen=True)
class OpenGroup:
    group: Any
    place: Place
    listable: bool = False  # whether `place` is a directory whose files can be listed
    archive: Place | None = None
    contents: str = ""  # changes with the data, where there are no files to tell
    archived_sizes: Mapping[str, int] = field(default_factory=dict)  # of the files in `archive`
    consolidated: Any = None  # the group as its consolidated metadata has it, if the store cannot be listed
    warnings: tuple[str, ...] = ()


def is_zarr_object(data: Any) -> bool:
    if "zarr" not in sys.modules:
        return False
    import zarr
    from zarr.abc.store import Store

    return isinstance(data, zarr.Group | zarr.Array | Store | zarr.storage.StorePath)


def is_zarr_location(location: str | os.PathLike[str]) -> bool:
    if not os.fspath(location):
        return False
    place = Place.of(location)
    with place.reading("Check the name, and that you may read it."):
        found = _type_of(place)
        if found == pafs.FileType.File and place.name.lower().endswith(".zip"):
            return not is_csv(place.name)
        if found != pafs.FileType.Directory and not place.is_http:
            return False
        if place.is_http and found == pafs.FileType.File and ".zarr" not in place.shown:
            return False
        return any(place.child(marker).info().type == pafs.FileType.File for marker in ZARR_MARKERS)


def _type_of(place: Place) -> pafs.FileType:
    try:
        return place.info().type
    except FileNotFoundError as error:
        # Web servers commonly forbid the index page of a directory whose files they serve.
        if getattr(error.__cause__, "status", None) != HTTPStatus.FORBIDDEN:
            raise
        return pafs.FileType.Unknown


def open_group(data: Any) -> OpenGroup:
    import zarr
    from zarr.abc.store import Store
    from zarr.storage import LocalStore, ZipStore

    from streamsub.sources.zarr.remote import RemoteStore

    path = ""
    others: list[str] = []
    if is_zarr_object(data):
        store, path = (data, "") if isinstance(data, Store) else (data.store, data.path)
        root = _place_of(store)
        # Opened again by absolute path, for workers that have another working directory.
        if type(store) is LocalStore:
            store = LocalStore(root.path, read_only=True)
        elif type(store) is ZipStore and store.read_only:
            store = ZipStore(root.path, mode="r")
    else:
        root = Place.of(data)
        if root.name.lower().endswith(".zip") and root.info().type == pafs.FileType.File:
            path, *others = _stores_in_zip(root)
            store = ZipStore(root.path, mode="r")
        else:
            store = RemoteStore(root) if root.url else LocalStore(root.path, read_only=True)

    place = root.child(path) if path else root
    with place.reading("Check that it is a complete Zarr group."):
        if isinstance(store, ZipStore) and not store.read_only:
            raise DataError(f"{root.shown} is open for writing. Close it, and give its path.")
        try:
            group = zarr.open_group(store, path=path, mode="r", use_consolidated=False)
        except (
            zarr.errors.ContainsArrayError,
            zarr.errors.GroupNotFoundError,
            zarr.errors.NodeTypeValidationError,
        ):
            zarr.open_array(store, path=path, mode="r")
            raise DataError(
                f"{place.shown} is a single Zarr array. Name a group that holds the response and the "
                "predictors as arrays."
            ) from None
        if isinstance(store, ZipStore):
            with zipfile.ZipFile(root.path) as archive:
                entries = archive.infolist()
            unread = f"Only {path} was read of the Zarr stores in {root.shown}, and not {listing(others, 5)}."
            return OpenGroup(
                group,
                place,
                archive=root,
                contents=str([(entry.filename, entry.CRC) for entry in entries]),
                archived_sizes={entry.filename: entry.file_size for entry in entries},
                warnings=(unread,) if others else (),
            )
        if not store.supports_listing:
            # It goes stale when an array is appended to, so it only supplies the names.
            consolidated = zarr.open_group(store, path=path, mode="r", use_consolidated=True)
            return OpenGroup(group, place, contents=uuid.uuid4().hex, consolidated=consolidated)
    if isinstance(store, LocalStore | RemoteStore):
        return OpenGroup(group, place, listable=True)
    return OpenGroup(group, place, contents=uuid.uuid4().hex)


def _place_of(store: Any) -> Place:
    from zarr.storage import LocalStore, MemoryStore, ZipStore

    if isinstance(store, LocalStore | ZipStore):
        return Place.of(store.root if isinstance(store, LocalStore) else store.path)
    if isinstance(store, MemoryStore):
        return Place("the Zarr store in memory", "")
    path = str(getattr(store, "path", ""))
    return Place(redact(path) if is_url(path) else path or f"the {type(store).__name__}", "")


def _stores_in_zip(place: Place) -> list[str]:
    """Where each store begins: zipping its directory puts it one level down."""
    if place.url:
        raise DataError(f"{place.shown} is a zip file in a remote store. Download it, or unpack it there.")
    with place.reading(), zipfile.ZipFile(place.path) as archive:
        names = [name.rpartition("/") for name in archive.namelist()]
    directories = [directory for directory, _, name in names if name in ZARR_MARKERS]
    if not directories:
        raise DataError(f"{place.shown} is a zip file that holds no Zarr store. Unpack it first.")
    stores: list[str] = []
    for directory in sorted(directories, key=len):
        if not any(f"{directory}/".startswith(f"{store}/".lstrip("/")) for store in stores):
            stores.append(directory)
    return stores
