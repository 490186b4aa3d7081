"""From the paths, globs and URLs that a user names to the files that may hold data."""

import fnmatch
import glob
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow.fs as pafs

from streamsub.errors import DataError, suggest
from streamsub.sources import table_logs
from streamsub.sources.foreign import PARQUET_SUFFIX
from streamsub.sources.locations import Place

_WILDCARD = re.compile(r"[*?[]")
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")

# Where writers and tools keep unfinished parts, logs and copies. Parquet in them is no part of the data.
_SCRATCH = re.compile(
    r"streamsub-state|_temporary|_delta_log|_spark_metadata|_impala_insert_staging|__MACOSX|__pycache__|\._.*"
    r"|\.(.*staging.*|.*cache|hoodie|git|hg|svn|dvc|venv.*|tox|ipynb_checkpoints|snapshots?|zfs|Trash.*)"
)
_HIDDEN_SEARCH = 1000  # names looked at in a hidden directory, which may be huge and none of our business


@dataclass(frozen=True, slots=True)
class Entry:
    place: Place
    key: str  # the path below the data set's root
    named: bool  # by the user, so it cannot be passed over as a stray file


@dataclass(frozen=True)
class Listing:
    entries: tuple[Entry, ...]
    roots: tuple[str, ...]
    top: str  # directories below this one may be partitions
    warnings: tuple[str, ...]
    hidden: tuple[Place, ...]  # Parquet files that were passed over for their names
    stores: tuple[Place, ...]  # Zarr stores among the files

    def directory_of(self, entry: Entry) -> str:
        """The part of its path that may hold partition keys."""
        return os.path.dirname(entry.place.resolved[len(self.top) :])


def discover(locations: Sequence[str]) -> Listing:
    """Each file once: in the order named, and in order of path within a directory or glob."""
    entries: dict[str, Entry] = {}
    seen: set[str] = set()
    roots: list[str] = []
    bases: dict[Place, Place] = {}
    warnings: list[str] = []
    hidden: list[Place] = []
    stores: list[Place] = []
    for location in locations:
        place = Place.of(location)
        with place.reading("Check the name, and that you may read it."):
            base, names, named = _expand(place)
            if base not in bases:
                bases[base] = _above_partitions(base)
                warnings += table_logs.check_above(bases[base], named)
        if not named and len(locations) > 1 and _is_hidden(place.name):
            # A shell expands `data/*` to a writer's `_temporary` too.
            warnings.append(f"Skipped {place.shown}, which is named like a writer's own directory.")
            continue
        roots.append((place if named else base).resolved)
        prefix = len(bases[base].resolved.rstrip("/")) + 1
        if not named:
            hidden += (base.child(name) for name in sorted(names) if _is_hidden_part(name))
            inside = _zarr_stores(names)
            stores += (base.child(name.rstrip("/")) if name else base for name in inside)
            names = [n for n in _visible(names) if not n.startswith(inside) or PARQUET_SUFFIX.search(n)]
        for name in names:
            file = place if named else base.child(name)
            if (identity := _identity(file)) not in seen:
                seen.add(identity)
                key = _unused_key(file, file.resolved[prefix:].replace(os.sep, "/"), entries)
                entries[key] = Entry(file, key, named)
    top = _common_directory([root.resolved for root in bases.values()])
    return Listing(
        tuple(entries.values()),
        tuple(dict.fromkeys(roots)),
        top,
        tuple(dict.fromkeys(warnings)),
        tuple(file for file in dict.fromkeys(hidden) if _identity(file) not in seen),
        tuple(dict.fromkeys(stores)),
    )


def _identity(file: Place) -> str:
    return file.shown if file.url else os.path.realpath(file.path)


def _zarr_stores(names: Iterable[str]) -> tuple[str, ...]:
    """The outermost directories that have Zarr metadata, each as a prefix of names."""
    marked = (name for name in names if name.endswith(ZARR_MARKERS))
    stores: list[str] = []
    for directory, slash, name in sorted(
        (name.rpartition("/") for name in marked), key=lambda p: p[0] + p[1]
    ):
        if (
            name in ZARR_MARKERS
            and _visible([directory])
            and not (directory + slash).startswith(tuple(stores))
        ):
            stores.append(directory + slash)
    return tuple(stores)


def _common_directory(directories: Sequence[str]) -> str:
    levels = zip(*(name.replace(os.sep, "/").rstrip("/").split("/") for name in directories), strict=False)
    return "".join(
        f"{level[0]}/" for level in itertools.takewhile(lambda names: len(set(names)) == 1, levels)
    )


def walk(directory: Place) -> Iterator[tuple[str, pafs.FileInfo]]:
    """Every file below a directory, with its path from there."""
    selector = pafs.FileSelector(directory.path, recursive=True, allow_not_found=True)
    prefix = directory.path.strip("/")
    for info in directory.request(lambda: directory.filesystem.get_file_info(selector)):
        if info.type == pafs.FileType.File:
            yield info.path.lstrip("/").removeprefix(prefix).lstrip("/"), info


def _expand(place: Place) -> tuple[Place, list[str], bool]:
    """A directory, the files meant below it with hidden ones, and whether the place is itself one file."""
    found = place.info().type
    if found == pafs.FileType.File:
        return place.parent(), [place.name], True
    if found == pafs.FileType.Directory:
        return place, _names(place), False

    # Brackets in the name of a directory that exists are not a pattern.
    base, pattern = place.parent(), [place.name]
    while _WILDCARD.search(base.resolved) and base.info().type != pafs.FileType.Directory:
        base, pattern = base.parent(), [base.name, *pattern]
    if not any(map(_WILDCARD.search, pattern)):
        raise DataError(f"{place.shown} does not exist. {_nearest(place)}")
    names = _glob(base, pattern)
    if not _visible(names) and not any(map(_is_hidden_part, names)):
        raise DataError(f"No files match {place.shown}. Check the pattern; ** matches any depth.")
    return base, names, False


def _nearest(place: Place) -> str:
    parent = place.parent()
    names = os.listdir(parent.path) if not place.url and os.path.isdir(parent.path) else []
    hint = suggest(place.name, names)
    return hint if hint.startswith("Did you mean") else "Check the name."


def _names(directory: Place) -> list[str]:
    if directory.url:
        names = [name for name, _ in walk(directory)]
    else:
        names = list(_local_names(directory.path, "", frozenset()))
    table_logs.check_listing(directory, names)
    return names


def _local_names(directory: str, prefix: str, ancestors: frozenset[str]) -> Iterator[str]:
    real = os.path.realpath(directory)
    if real in ancestors:  # a link back up the tree
        return
    with os.scandir(directory) as scan:
        children = list(scan)
    for child in children:
        if _is_hidden(child.name):
            yield prefix + child.name  # it may mark a table's log
            if child.is_dir() and not _SCRATCH.fullmatch(child.name):
                below = (f"{prefix}{child.name}/{name}" for name in _first_names(child.path))
                yield from filter(_is_hidden_part, below)
        elif child.is_dir():
            yield from _local_names(child.path, f"{prefix}{child.name}/", ancestors | {real})
        elif child.is_file() or not os.path.exists(child.path):  # a broken link may be a lost part
            yield prefix + child.name


def _first_names(directory: str) -> Iterator[str]:
    paths = (
        os.path.join(top, name) for top, folders, files in os.walk(directory) for name in files + folders
    )
    for path in itertools.islice(paths, _HIDDEN_SEARCH):
        yield os.path.relpath(path, directory).replace(os.sep, "/")


def _glob(base: Place, pattern: list[str]) -> list[str]:
    if base.url:
        return [name for name in _names(base) if _matches(name.split("/"), pattern)]
    names: set[str] = set()
    for match in glob.glob("/".join(pattern), root_dir=base.path, recursive=True):
        match = match.replace(os.sep, "/").rstrip("/")
        if os.path.isdir(base.child(match).path):
            names.update(f"{match}/{name}" for name in _names(base.child(match)))
        else:
            names.add(match)
    table_logs.check_matches(base, names)
    return list(names)


def _matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether the pattern matches this path, or a directory that it is in."""
    if not pattern or not parts:
        return not pattern
    if pattern[0] == "**":
        return any(_matches(parts[skipped:], pattern[1:]) for skipped in range(len(parts)))
    return fnmatch.fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])


def _is_hidden(name: str) -> bool:
    return (
        name.startswith(".")
        or (name.startswith("_") and "=" not in name)
        or name.endswith(("_$folder$", "streamsub-state"))
    )


def _is_hidden_part(name: str) -> bool:
    if not PARQUET_SUFFIX.search(name):
        return False
    steps = name.split("/")
    return any(map(_is_hidden, steps)) and not any(map(_SCRATCH.fullmatch, steps))


def _visible(names: Iterable[str]) -> list[str]:
    return sorted(name for name in names if not any(map(_is_hidden, name.split("/"))))


def _above_partitions(directory: Place) -> Place:
    """One partition of a data set keeps the keys and columns that it has in the whole."""
    while "=" in directory.name:
        directory = directory.parent()
    return directory


def _unused_key(file: Place, key: str, taken: dict[str, Entry]) -> str:
    """Where two roots hold the same name, the later file takes in directories until it differs."""
    above = file.resolved.replace(os.sep, "/").removesuffix(key).rstrip("/").split("/")
    while key in taken:
        key = f"{above.pop() if above else '_'}/{key}"
    return key
