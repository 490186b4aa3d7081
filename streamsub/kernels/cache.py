"""Compiled kernels on disk, in the directory that Numba chooses.

Numba's own files will not do. They are keyed on a kernel's own source file, though its code holds helpers
and constants of others; they ignore NUMBA_BOUNDSCHECK; and their machine code is run unchecked.
"""

import contextlib
import functools
import hashlib
import importlib.resources
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, config, serialize

from streamsub.kernels.notice import announce_compiling

# Numba's settings that change the machine code, besides the processor.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Writing an entry takes milliseconds, so a partial one of this age was left by a process that was killed.
_ABANDONED_SECONDS = 3600


def cache_for(function: Callable[..., Any]) -> Any:
    try:
        return _Cache(function)
    except (RuntimeError, OSError):  # Numba found no directory that it can write
        return _NoCache()


class _NoCache(caching.NullCache):
    def lacks(self, sig: Any, target_context: Any) -> bool:
        return False

    def load_overload(self, sig: Any, target_context: Any) -> None:
        announce_compiling(cached=False)


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        package, _, module = function.__module__.rpartition(".")
        self._cache_file = _Entries(Path(self.cache_path), f"{module}.{function.__name__}", _version(package))

    def lacks(self, sig: Any, target_context: Any) -> bool:
        return not self._cache_file.holds(self._index_key(sig, target_context.codegen()))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba's own would first register all of its types, a third of a second that only compiling
        needs."""
        compiled = None
        with self._guard_against_spurious_io_errors():
            compiled = self._load_overload(sig, target_context)
        if compiled is None:
            announce_compiling(cached=True)
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        # A full disk costs the next run its time, and this run nothing.
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


class _Entries:
    """One kernel's files, KERNEL.VARIANT.VERSION.nbc, each a checksum and then a pickle.

    A file appears whole and there is no index, so processes that compile at once need no lock. Variants, for
    other processors or settings, live side by side. Other versions are stale.
    """

    def __init__(self, directory: Path, kernel: str, version: str) -> None:
        self._directory, self._kernel, self._ending = directory, kernel, f".{version}.nbc"

    def holds(self, key: Any) -> bool:
        return os.path.exists(self._path(key))

    def load(self, key: Any) -> Any:
        """None if the entry is absent or damaged. The kernel is then compiled, and saved over it."""
        path = self._path(key)
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(pickled) if checksum == _checksum(path, pickled) else None

    def save(self, key: Any, compiled: Any) -> None:
        self._remove_stale()
        path, pickled = self._path(key), serialize.dumps(compiled)
        partial = self._directory / f"{uuid.uuid4().hex}.nbc-partial"
        try:
            partial.write_bytes(_checksum(path, pickled) + pickled)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        """Numba's key has the signature and the processor."""
        config.reload_config()  # as the compiler will
        variant = _digest(
            key, sys.implementation.cache_tag, [getattr(config, name, None) for name in _SETTINGS]
        )
        return self._directory / f"{self._kernel}.{variant}{self._ending}"

    def _remove_stale(self) -> None:
        for path in self._directory.glob("*.nb[ci]*"):
            with contextlib.suppress(OSError):
                if path.suffix == ".nbc-partial":
                    stale = time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
                else:
                    stale = not path.name.endswith(self._ending)
                if stale:
                    path.unlink()


@functools.cache
def _version(package: str) -> str:
    """A digest of the compiler's version and of every source file in the package."""
    files = (each for each in importlib.resources.files(package).iterdir() if each.name.endswith(".py"))
    sources = sorted(
        (each.name, hashlib.sha256(each.read_bytes()).digest()) for each in files if each.is_file()
    )
    return _digest(numba.__version__, llvmlite.__version__, sources)


def _digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def _checksum(path: Path, pickled: bytes) -> bytes:
    """It covers the name, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + pickled).digest()
