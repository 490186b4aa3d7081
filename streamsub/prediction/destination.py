"""Where predictions go: staged out of readers' sight, then published whole."""

import contextlib
import ctypes
import functools
import os
import re
import secrets
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa
from pyarrow import fs

from streamsub import cleanup
from streamsub.errors import OutputError
from streamsub.output import Stream, keep_mode, target_of, writing
from streamsub.prediction.formats import Parquet, file_format
from streamsub.sources import Source
from streamsub.sources.locations import Place, is_url

# The name shows who wrote a part. The run's token in it keeps new parts from overwriting earlier ones.
_OWN_PART = re.compile(r"part-\d+-streamsub-[0-9a-f]{8}\.parquet")
_SUCCESS = "_SUCCESS"
_PARQUET = (".parquet", ".parq", ".pq")
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@contextlib.contextmanager
def open_destination(location: str, source: Source, schema: pa.Schema, parts: int) -> Iterator["Destination"]:
    """Fails at once if the place cannot be used. Whatever is not published is removed, also on a signal."""
    if isinstance(target_of(location), Stream):
        raise OutputError(
            f"{location} is an open stream, and predictions cannot be written to one. Name a directory or a "
            ".parquet or .csv file that no stream is redirected to."
        )
    with writing(location):
        destination = Destination(location, schema, parts)
        destination.check(source)
    with cleanup.finally_(destination.discard):
        with writing(location):
            destination.prepare()
        yield destination


class Destination:
    """A directory of parts, or one file where the name ends in .parquet or .csv."""

    def __init__(self, location: str, schema: pa.Schema, parts: int) -> None:
        self._location, self._schema = location, schema
        target = Place.of(location)
        if not target.url:
            target = Place(target.shown, os.path.realpath(target.path))
        self._target, self._found = target, target.info().type
        is_directory = location.endswith("/") or self._found == fs.FileType.Directory
        named = None if is_directory else file_format(target.shown)
        self._single, self.format = named is not None, named or Parquet()
        token, digits = secrets.token_hex(4), max(5, len(str(parts)))
        self._names = [f"part-{number:0{digits}d}-streamsub-{token}.parquet" for number in range(parts)]
        self._beside = self._single or not (target.url or self._must_stay())
        home = target.parent() if self._beside else target
        stage = home.child(f".{target.name[:50]}.{token}.partial")
        self._stage = replace(stage, shown=target.shown)
        self._unconfirmed: list[Place] = []

    @property
    def parts(self) -> list[Place]:
        """The files for the tasks to write. Messages call them by the name that the user gave."""
        staged = map(self._stage.child, self._names)
        return [replace(place, shown=self._target.shown) for place in staged]

    def check(self, source: Source) -> None:
        self.format.check(self._schema)
        target, shown = self._target.resolved, self._target.shown
        roots = [_real(root) for root in source.roots]
        files = [_real(name) for name in source.file_names] if roots else []
        if any(_within(target, root) for root in roots) or any(_within(f, target) for f in (*roots, *files)):
            raise OutputError(
                f"{shown} overlaps the input, {source.label}. Write the predictions somewhere else."
            )
        if not self._target.url and not os.path.isdir(os.path.dirname(target)):
            raise FileNotFoundError
        if self._found == fs.FileType.Directory:
            for name in self._contents()[1]:
                if name.lower().endswith(_PARQUET) and not name.startswith((".", "_")):
                    raise OutputError(
                        f"{shown} holds {name}, which streamsub did not write and which would be read along "
                        "with the predictions. Name another directory."
                    )
        elif self._found != fs.FileType.NotFound and not (
            self._single
            and self._found == fs.FileType.File
            and self.format.is_earlier(self._target, self._schema)
        ):
            raise OutputError(
                f"{shown} exists, and is not an earlier set of predictions, or is CSV with other columns. "
                "Remove it, or give another name."
            )

    def prepare(self) -> None:
        stage = self._stage
        if not stage.url and os.path.isdir(self._target.path) and not os.access(self._target.path, os.W_OK):
            raise PermissionError("Permission denied")
        stage.request(lambda: stage.filesystem.create_dir(stage.path))
        _touch(stage.child(_SUCCESS))

    def publish(self, sizes: Sequence[int]) -> None:
        with writing(self._location):
            staged = {info.base_name: info.size for info in _listing(self._stage)}
            if [staged.get(name) for name in self._names] != list(sizes):
                raise OSError("some parts did not arrive. Every worker must see the same directory")
            if self._single:
                self._publish_file()
                return
            with cleanup.publishing:
                if not self._swap():
                    self._replace_parts()

    def discard(self) -> None:
        for place in self._unconfirmed:
            with contextlib.suppress(OSError):
                place.filesystem.delete_file(place.path)
        with contextlib.suppress(OSError):
            self._stage.filesystem.delete_dir(self._stage.path)

    def _must_stay(self) -> bool:
        """Whether the local directory itself cannot or should not be replaced by another."""
        path = self._target.path
        return os.path.isdir(path) and (
            os.path.ismount(path)
            or not os.access(os.path.dirname(path), os.W_OK)
            or os.path.samefile(path, os.curdir)
        )

    def _contents(self) -> tuple[list[str], list[str]]:
        """The names that an earlier run wrote, and all the others."""
        own: list[str] = []
        others: list[str] = []
        for info in _listing(self._target):
            name = info.base_name
            ours = info.is_file and (_OWN_PART.fullmatch(name) or (name == _SUCCESS and not info.size))
            (own if ours else others).append(name)
        return own, others

    def _publish_file(self) -> None:
        joined = self._stage.child("whole")
        whole = joined.request(lambda: self.format.join(self.parts, joined, self._schema))
        if not whole.url:
            keep_mode(self._target.path, whole.path)
        with cleanup.publishing:
            _move(whole, self._target)

    def _swap(self) -> bool:
        """Publish in one step that no crash can split, if that is possible here."""
        stage, target = self._stage.path, self._target.path
        if not self._beside:
            return False
        if not os.path.exists(target):
            os.rename(stage, target)
            return True
        if sys.platform != "linux" or set(os.listdir(target)) - set(self._contents()[0]):
            return False
        exchange = getattr(ctypes.CDLL(None), "renameat2", None)
        keep_mode(target, stage)
        paths = (_AT_FDCWD, os.fsencode(stage), _AT_FDCWD, os.fsencode(target))
        return exchange is not None and exchange(*paths, _RENAME_EXCHANGE) == 0

    def _replace_parts(self) -> None:
        """The earlier parts go only once all new ones are in. The marker is absent while both are there."""
        target, (earlier, others) = self._target, self._contents()
        marker = target.child(_SUCCESS)
        if _SUCCESS in earlier:
            _delete(marker)
        try:
            for part, name in zip(self.parts, self._names, strict=True):
                self._unconfirmed.append(target.child(name))
                _move(part, target.child(name))
        except BaseException:
            self.discard()
            if _SUCCESS in earlier:
                _touch(marker)
            raise
        self._unconfirmed = []
        for name in earlier:
            if name != _SUCCESS:
                _delete(target.child(name))
        if _SUCCESS not in others:
            _touch(marker)


def _real(location: str) -> str:
    return location if is_url(location) else os.path.realpath(os.path.expanduser(location))


def _within(inner: str, outer: str) -> bool:
    inner, outer = (re.sub(r"^s3[an]:", "s3:", each.replace(os.sep, "/")) for each in (inner, outer))
    return f"{inner}/".startswith(f"{outer.rstrip('/')}/")


def _listing(directory: Place) -> list[fs.FileInfo]:
    selector = fs.FileSelector(directory.path, allow_not_found=True)
    return directory.request(lambda: directory.filesystem.get_file_info(selector))


def _touch(place: Place) -> None:
    place.request(lambda: place.filesystem.open_output_stream(place.path, compression=None).close())


def _delete(place: Place) -> None:
    with contextlib.suppress(FileNotFoundError):
        place.request(functools.partial(place.filesystem.delete_file, place.path))


def _move(start: Place, end: Place) -> None:
    # A store has no rename. A copy can be repeated after a failure, and the original goes with the stage.
    action = start.filesystem.copy_file if start.url else start.filesystem.move
    start.request(functools.partial(action, start.path, end.path))
