"""What a Zarr group holds: the arrays that open, and what else a user would miss."""

import contextlib
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from streamsub.errors import listing
from streamsub.sources.foreign import is_named_like_data
from streamsub.sources.locations import Place, explain
from streamsub.sources.ranges import REQUESTS_IN_FLIGHT
from streamsub.sources.zarr.stores import METADATA_FILES, OpenGroup

# What zarr raises for metadata that it cannot parse. A failed request is none of these.
_BAD_METADATA = (ValueError, TypeError, AttributeError, AssertionError)


@dataclass
class Members:
    arrays: dict[str, Any] = field(default_factory=dict)  # those with at least one dimension
    subgroups: dict[str, list[str]] = field(default_factory=dict)  # each with the names in it
    unreadable: dict[str, str] = field(default_factory=dict)  # each with the reason
    warnings: list[str] = field(default_factory=list)


def members_of(opened: OpenGroup) -> Members:
    """Each member by its own metadata. Zarr's own listing stops at a damaged one and skips a lost one."""
    from streamsub.sources.zarr.checked import checked

    place, members = opened.place, Members()
    summary = dict(opened.consolidated.members()) if opened.consolidated is not None else {}
    names = sorted({*summary, *_linked_names(place), *_names(opened.group, "")} - {"", *METADATA_FILES})
    with ThreadPoolExecutor(REQUESTS_IN_FLIGHT) as pool:
        nodes = dict(zip(names, pool.map(functools.partial(_open, opened), names), strict=True))
    for name, node in nodes.items():
        if node is None and name in summary:
            node = "is in the consolidated metadata, but its own metadata is gone"
        if isinstance(node, str):
            members.unreadable[name] = f"{name!r} in {place.shown} {node}. Write it again, or leave it out."
        elif getattr(node, "ndim", 0):
            members.arrays[name] = checked(node)
        elif node is not None and not hasattr(node, "ndim"):
            held = {*_names(opened.group, name), *getattr(summary.get(name), "keys", list)()}
            members.subgroups[name] = sorted(held - set(METADATA_FILES))
    if strays := [name for name, node in nodes.items() if node is None and is_named_like_data(name)]:
        members.warnings.append(
            f"Only the Zarr arrays of {place.shown} were read, and not {listing(strays, 5)} beside them."
        )
    if summary and (stale := [n for n, a in members.arrays.items() if _layout(summary.get(n)) != _layout(a)]):
        members.warnings.append(
            f"The consolidated metadata of {place.shown} is out of date for {listing(map(repr, stale), 5)}. "
            "Each array was read by its own metadata, but any that were added since may have been missed. "
            "Run zarr.consolidate_metadata on the store again."
        )
    return members


def _open(opened: OpenGroup, name: str) -> Any:
    """An array or group, or why what should be one is not, or None for any other file."""
    group, place = opened.group, opened.place.child(name)
    try:
        node = group[name]
        # Zarr takes a .zarray that has no shape for a group.
        if hasattr(node, "ndim") or ".zarray" not in _names(group, name):
            return node
    except _BAD_METADATA as error:
        return f"has metadata that cannot be read: {explain(error, place.url)}"
    except KeyError:
        if opened.listable and not place.url and not os.path.exists(place.path):
            return "is a link to something that is not there"
        if name.startswith((".", "__")) or is_named_like_data(name) or not _names(group, name):
            return None
    return f"has no valid metadata of Zarr format {group.metadata.zarr_format}"


def _layout(array: Any) -> list[Any]:
    return [getattr(array, name, None) for name in ("shape", "chunks", "dtype")]


def _names(group: Any, member: str) -> list[str]:
    """The names directly below a member, or below the group itself, if the store can be listed."""
    from zarr.core.sync import sync

    async def listed() -> list[str]:
        return [name async for name in group.store.list_dir(f"{group.path}/{member}".strip("/")) if name]

    with contextlib.suppress(NotADirectoryError):
        return sync(listed()) if group.store.supports_listing else []
    return []


def _linked_names(place: Place) -> set[str]:
    """The names in a web server's index page, if it has one. They may include arrays added lately."""
    if place.is_http:
        with contextlib.suppress(Exception):  # servers refuse in many ways, and none of them matters
            links = place.filesystem.handler.fs.ls(place.child("").path, detail=False)
            names = {unquote(link.partition("?")[0].rstrip("/").rpartition("/")[2]) for link in links}
            return {name for name in names if name.strip(".") and "/" not in name}
    return set()
