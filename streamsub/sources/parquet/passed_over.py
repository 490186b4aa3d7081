"""Data that lies among the Parquet files and is not read. Its rows must not go missing without a word."""

import os
import re
from collections.abc import Collection, Sequence

from streamsub.errors import DataError, listing
from streamsub.sources.discovery import Entry, Listing
from streamsub.sources.foreign import conversion_advice, converted_names, format_of, is_named_like_data
from streamsub.sources.locations import Place

# Every model file begins with this field, and one is often saved beside its data.
_MODEL_FILE_START = b'{"format_version":'
_BACKUP = re.compile(r"(.+\.parquet)(?:[.~][^/]*)")  # .bak, .orig, .tmp, ~ and the like


def unread_data(skipped: Sequence[Entry], read: Collection[Place]) -> list[Entry]:
    """Of the files that are not Parquet, those that hold data and have no converted copy among those read."""
    paths = {place.resolved for place in read}
    return [
        entry
        for entry in skipped
        if is_named_like_data(entry.place.name)
        and not _is_converted(entry.place, paths)
        and not _is_model(entry.place)
    ]


def _is_converted(place: Place, read: Collection[str]) -> bool:
    copies = [name for name in converted_names(place.resolved) if name in read]
    return any(place.url or os.path.getmtime(copy) >= os.path.getmtime(place.path) for copy in copies)


def _is_model(place: Place) -> bool:
    if place.url or not place.name.endswith(".json"):
        return False
    with place.reading(), open(place.path, "rb") as file:
        return b"".join(file.read(2 * len(_MODEL_FILE_START)).split()).startswith(_MODEL_FILE_START)


def passed_over_warnings(
    found: Listing, unread: Sequence[Entry], empty: Sequence[str] = (), format: str = "Parquet"
) -> list[str]:
    """What a fit of the files in one format leaves out. A file that the user named is an error."""
    if any(entry.named for entry in unread):
        raise DataError(conversion_advice([entry.place for entry in unread]))
    kinds = (
        ([entry.place for entry in unread], f"they are not {format}", f"Convert them to {format}"),
        (found.stores, "a Zarr store is read only on its own", f"Convert it to {format}"),
        (found.hidden, "a name in their path starts with _ or .", "Rename them, or name each file,"),
    )
    return [
        f"Data files were not read, because {cause}: {listing((place.shown for place in places), 5)}. "
        f"{remedy} if the rows belong to the data."
        for places, cause, remedy in kinds
        if places
    ] + [f"Skipped for having zero bytes: {listing(empty, 5)}."] * bool(empty)


def backup_warnings(read: Collection[Entry]) -> list[str]:
    """For files that are read beside the one that they seem to be a copy of."""
    keys = {entry.key for entry in read}
    copies = [
        x.place.shown
        for x in read
        if not x.named and (found := _BACKUP.fullmatch(x.key)) and found[1] in keys
    ]
    warning = f"Read as further rows, though named like backups of other parts: {listing(copies, 5)}."
    return [warning] * bool(copies)


def nothing_to_read(label: str, found: Listing, unread: Sequence[Entry], empty: Sequence[str]) -> DataError:
    if empty:
        return DataError(f"There is no data in {label}. These have zero bytes: {listing(empty, 5)}.")
    if found.stores:
        return DataError(f"{found.stores[0].shown} is a Zarr store. Name that store itself.")
    if unread:
        return DataError(conversion_advice([entry.place for entry in unread]))
    if found.hidden:
        return DataError(f"There is no data to read in {label}. {passed_over_warnings(found, ())[0]}")
    entries = found.entries
    if len(entries) == 1 and entries[0].named:
        if format_of(entries[0].place.name):
            return DataError(conversion_advice([entries[0].place]))
        return DataError(f"{label} is neither Parquet nor Zarr. If it is CSV, give its --delimiter.")
    held = f" It holds {listing((entry.key for entry in entries), 5)}." if entries else ""
    return DataError(
        f"There are no Parquet or CSV files in {label}, and it is not a Zarr store.{held} Check the name."
    )
