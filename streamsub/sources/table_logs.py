"""Delta, Iceberg and Hudi tables, where only the log says which rows of the Parquet files are live."""

import os
import re
from collections.abc import Iterable, Sequence

import pyarrow.fs as pafs

from streamsub.errors import DataError
from streamsub.sources.locations import Place

DELTA, ICEBERG = "a Delta", "an Iceberg"
_LOGS = {"_delta_log": DELTA, ".hoodie": "a Hudi"}
_ICEBERG_LOG = re.compile(r"(^|/)metadata/[^/]*\.metadata\.json(\.gz)?$")


def _refusal(root: Place, kind: str) -> DataError:
    advice = "Name the table itself, alone, and choose rows with where."
    if kind == _LOGS[".hoodie"]:
        advice = "Export the current version to plain Parquet, and use that."
    return DataError(
        f"{root.shown} is {kind} table. Its Parquet files include deleted and replaced rows, and only its "
        f"log says which. {advice}"
    )


def _kind(directory: Place) -> str | None:
    """The kind of table that has its log in this directory."""
    selector = pafs.FileSelector(directory.child("metadata").path)
    try:
        for log, kind in _LOGS.items():
            if directory.child(log).info().type == pafs.FileType.Directory:
                return kind
        if directory.child("metadata").info().type == pafs.FileType.Directory:
            infos = directory.request(lambda: directory.filesystem.get_file_info(selector))
            return ICEBERG if any(_ICEBERG_LOG.search(info.path) for info in infos) else None
    except OSError:  # the right to read some files need not extend to their neighbours
        pass
    return None


def is_table(locations: Sequence[str] | None, kind: str) -> bool:
    if locations is None or len(locations) > 1:
        return False
    place = Place.of(locations[0])
    with place.reading("Check the name, and that you may read it."):
        return not place.is_http and _kind(place) == kind


def check_above(root: Place, named: bool) -> list[str]:
    """Refuse a directory that holds a table's data. Single files may have come from its log, so only warn."""
    if root.is_http:
        return []
    for directory in (root, root.parent()) if root.name in ("data", *_LOGS) else (root,):
        if kind := _kind(directory):
            if not named:
                raise _refusal(directory, kind)
            return [
                f"{directory.shown} is {kind} table. The files named are read as they are, with any rows "
                "that its log has deleted."
            ]
    return []


def check_listing(base: Place, names: Iterable[str]) -> None:
    """Refuse a listing that has a table's log in it."""
    for name in names:
        if _ICEBERG_LOG.search(name):
            raise _refusal(base.child(name).parent().parent(), ICEBERG)
        for log in _LOGS.keys() & name.split("/"):
            raise _refusal(base.child(name[: name.index(log)] + log).parent(), _LOGS[log])


def check_matches(base: Place, names: Iterable[str]) -> None:
    """Refuse a local glob that matches a table's data files and misses its log."""
    seen = {""}
    for name in names:
        while (name := os.path.dirname(name)) not in seen:
            seen.add(name)
            if kind := _kind(base.child(name)):
                raise _refusal(base.child(name), kind)
