"""`storage_options=` and `filesystem=`, as the store that a job's URLs lead to."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow.fs as pafs

from streamsub.errors import UsageError
from streamsub.options import Options
from streamsub.sources.locations import GIVEN_STORE, Store, is_url, scheme_of


@contextlib.contextmanager
def connected(data: Any, options: Options) -> Iterator[Any]:
    """Yields the data, with paths on a given file system as URLs."""
    settings, filesystem = options.storage_options, options.filesystem
    several = isinstance(data, list | tuple)
    items = [os.fspath(x) if isinstance(x, os.PathLike) else x for x in (data if several else [data])]
    schemes = [scheme_of(each) for each in items if isinstance(each, str) and is_url(each)]
    if settings is not None and not isinstance(settings, Mapping):
        raise UsageError(f"storage_options must be a dict, not a {type(settings).__name__}.")
    if settings and filesystem is not None:
        raise UsageError("Give storage_options or filesystem, and not both.")
    # Where the data is not in a store, the options are for the outputs.
    store = Store(next(iter(schemes), None), dict(settings)) if settings else None
    if filesystem is not None and (store := store_of(filesystem, *schemes[:1])):
        items = [f"{store.scheme}://{x}" if isinstance(x, str) and not is_url(x) else x for x in items]
        data = items if several else items[0]
    token = GIVEN_STORE.set(store)
    try:
        yield data
    finally:
        GIVEN_STORE.reset(token)


def store_of(filesystem: Any, scheme: str | None = None) -> Store | None:
    """For a file system of pyarrow or fsspec. None for the local one."""
    inner = getattr(getattr(filesystem, "handler", None), "fs", filesystem)
    if isinstance(inner, pafs.FileSystem):
        name = "filesystem" if isinstance(inner, pafs.PyFileSystem) else inner.type_name
    elif hasattr(inner, "_strip_protocol"):
        name = inner.protocol if isinstance(inner.protocol, str) else inner.protocol[0]
        filesystem = pafs.PyFileSystem(pafs.FSSpecHandler(inner))
    else:
        raise UsageError(f"filesystem must be one of pyarrow or fsspec, not a {type(filesystem).__name__}.")
    return None if name in ("local", "file") else Store(scheme or name, {}, filesystem)
