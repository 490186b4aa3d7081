"""What a format is given to plan a data set with."""

import contextlib
import functools
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from streamsub.errors import UsageError, listing
from streamsub.options import Options
from streamsub.sources.base import Mapper, Prune, Source
from streamsub.sources.discovery import Listing, discover
from streamsub.sources.locations import redact

_DOT = re.compile(r"""(?<![\w.)\]`'"])\.(?![\w'"`])""")  # in a formula, every other column


def _plain(text: str) -> str:
    """Without the ways in which quoting and Python's parser change a name."""
    return re.sub(
        r"""[\\`'"]""", " ", unicodedata.normalize("NFKC", text).replace("\\", "").replace("``", "`")
    )


@dataclass(frozen=True)
class Wanted:
    """The columns that a job may use, for a source that must copy them before their types are known."""

    texts: Sequence[str] = (".",)  # its formulas and expressions
    kept: Collection[str] | None = ()  # the names that it only passes on; None for all
    factors: Collection[str] = ()  # the names that held text when its model was fitted
    keys: Sequence[str] = ()  # the texts that name its clusters, folds, groups and absorbed effects
    # Raises what the job would on seeing these columns, so that a slip is found before a long copy.
    rehearse: Callable[[Source], object] = bool
    rows: bool = True  # or only a description

    def __contains__(self, name: str) -> bool:
        return self.kept is None or name in self.kept or self._uses(name)

    def takes_text(self, name: str) -> bool:
        """Whether text will do, where the values are not plainly of one type."""
        as_factor = rf"\b(C|fold)\(\s*(Q\(\s*)?{re.escape(_plain(name))}\s*[,)]"
        is_key = any(
            _plain(name).strip() in map(str.strip, re.split("[+,]", _plain(each))) for each in self.keys
        )
        return is_key or not self._uses(name) or re.search(as_factor, self._text) is not None

    @functools.cached_property
    def _text(self) -> str:
        return _plain("\n".join(self.texts))

    @functools.cached_property
    def _all(self) -> bool:
        return any(map(_DOT.search, self.texts))

    def _uses(self, name: str) -> bool:
        """It errs only towards yes, as for a name that is also a quoted value."""
        if self._all or not name.isprintable():
            return True
        name = _plain(name)
        return name in self._text and bool(re.search(rf"(?<!\w){re.escape(name)}(?![\w(])", self._text))


class Cache(Protocol):
    """A job's state."""

    def get(self, *key: str) -> Any: ...

    def put(self, value: Any, *key: str) -> None: ...

    def folder(self, *key: str) -> Path:
        """For files that stay as long as each job asks for it."""


@dataclass(frozen=True)
class Opening:
    data: Any
    mapper: Mapper = map  # runs the check of access and the reads of Parquet footers
    # Called with the unified columns. Rows that its test of bounds rules out are left out of the chunks.
    prune: Prune | None = None
    options: Options = field(default_factory=Options)
    wanted: Wanted = field(default_factory=Wanted)
    # Given what each thread holds, in bytes, a mapper that runs in this process.
    threads: Callable[[int], Mapper] = lambda _: map
    cache: Callable[[], Cache] | None = None
    stack: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)  # ends with the job

    @functools.cached_property
    def locations(self) -> list[str] | None:
        """None unless the data is paths, globs and URLs."""
        items = self.data if isinstance(self.data, list | tuple) else [self.data]
        if not all(isinstance(item, str | os.PathLike) for item in items):
            return None
        if not items or not all(map(os.fspath, items)):
            raise UsageError("No data was named. Give a path, glob or URL.")
        return list(map(os.fspath, items))

    @functools.cached_property
    def listing(self) -> Listing:
        return discover(self.locations or ())

    @property
    def label(self) -> str:
        return listing(map(redact, self.locations or ()), 3)
