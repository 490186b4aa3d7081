"""Compiling kernels in a second process, since Numba compiles one at a time in each.

They come back through the cache. If the process fails, each is compiled at its first call as usual.
"""

import contextlib
import os
import pkgutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from streamsub import cleanup
from streamsub.kernels.jit import AWAITED, compiled, missing_from_cache


@contextlib.contextmanager
def compiling_ahead(kernels: Sequence[Any]) -> Iterator[None]:
    """Within the block, a call of one of these waits for that process. It ends with the block."""
    wanted = [each for each in kernels if each not in AWAITED and missing_from_cache(each)]
    if not wanted or (process := _start(wanted)) is None:
        yield
        return

    def end() -> None:
        process.kill()
        process.wait()
        for each in wanted:
            AWAITED.pop(each, None)

    with cleanup.finally_(end):
        AWAITED.update(dict.fromkeys(wanted, process))
        yield


def _start(kernels: Sequence[Any]) -> subprocess.Popen[bytes] | None:
    # Where Python is embedded or frozen, the executable is some other program.
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return None
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *(f"{x.__module__}:{x.__name__}" for x in kernels)],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except OSError:
        return None


if __name__ == "__main__":
    for name in sys.argv[1:]:
        compiled(pkgutil.resolve_name(name))
